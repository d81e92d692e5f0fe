"""How a quantity is read from one state, described once for both back ends."""

import math
from typing import Literal, NamedTuple

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.filtering import filtered
from mimc_dist.spde.scheme.stages import CONTROLLED, STATE, Stage, Stager
from mimc_dist.spde.scheme.truncation import Truncation

_ALL = slice(None)


class Reading(NamedTuple):
    """`weight` times a `reduction` of the numbers that are `where` in the `source`."""

    reduction: Literal["entries", "squares", "sum", "sum_of_squares", "largest"]
    source: str
    where: slice = _ALL
    weight: float = 1.0


class Gauge(NamedTuple):
    """After the `stages`, its `size` values are the sum of the `readings`, padded with zeros.

    A `readout` then multiplies them. Being linear, it can wait until they are summed over time.
    """

    stages: list[Stage]
    readings: list[Reading]
    size: int
    readout: Floats | None = None


def gauge(quantity: Quantity, stager: Stager, truncation: Truncation) -> Gauge:
    """Of any quantity but a function of the coefficients, which is left to the back end."""
    equation, modes, points = truncation.equation, truncation.modes, quantity.points
    state = CONTROLLED if quantity.is_linear else STATE
    where = quantity.observed(len(equation.fields))
    node = expanded(quantity.phi.tree) if quantity.phi else tree.name(tree.field_name(where.start))
    node = filtered(node, equation.basis, modes) if quantity.is_filtered else node
    size, readout = 1, None
    if polynomial := quantity.polynomial:
        squares = Reading("sum_of_squares", state, where, polynomial.square)
        readings = [squares] if polynomial.square else []
        if polynomial.linear:
            weights = truncation.projected(polynomial.linear)[None]
            readings.append(Reading("entries", stager.multiplied_out(state, where, weights)))
    elif quantity.form == "integral":
        values = stager.values(node, quantity.offsets(modes))
        readings = [Reading("sum", values, weight=truncation.grid.cell)]
    elif quantity.form == "max":
        readings = [Reading("largest", stager.values(node))]
    elif quantity.is_on_grid:
        size, readings = math.prod(truncation.grid.shape), [Reading("entries", stager.values(node))]
    elif points is not None and (quantity.phi or quantity.is_filtered):
        values = stager.at_points(node, points, is_filtered=quantity.is_filtered)
        size, readings = len(points), [Reading("entries", values)]
    elif points is not None and quantity.time in ("max", "listed"):
        values = stager.multiplied_out(state, where, equation.basis.values(modes, points))
        size, readings = len(points), [Reading("entries", values)]
    else:
        if quantity.phi:
            state, where = stager.combined(node), slice(0, None, 1)
        size = modes * (len(equation.fields) if quantity.field is None else 1)
        readings = [Reading("entries", state, where)]
        readout = None if points is None else equation.basis.values(modes, points)
        if quantity.form == "spectrum":
            first = slice(where.start, quantity.modes * where.step, where.step)
            size, readings = quantity.modes, [Reading("squares", state, first)]
    return Gauge(stager.take(), readings, size, readout)
