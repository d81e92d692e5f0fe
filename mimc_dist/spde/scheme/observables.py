"""Observables: how a quantity is read from one state, described once for both back ends."""

import math
from typing import Literal, NamedTuple

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.tree import FieldSymbol, Symbol
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.builder import OperationBuilder
from mimc_dist.spde.scheme.galerkin import Truncation
from mimc_dist.spde.scheme.operations import CONTROLLED, STATE, Operation
from mimc_dist.spde.scheme.spectral_filter import filtered

_ALL = slice(None)


class ObservableTerm(NamedTuple):
    """One term of an observable: `weight` times a `reduction` of the slice `source[where]`."""

    reduction: Literal["entries", "squares", "sum", "sum_of_squares", "largest"]
    source: Symbol
    where: slice = _ALL
    weight: float = 1.0


class Observable(NamedTuple):
    """How to read a quantity: run `operations`, then sum the `readings` into `size` values.

    The `readout` matrix is applied last. Being linear, it can wait until after the sum over time.
    """

    operations: list[Operation]
    readings: list[ObservableTerm]
    size: int
    readout: Floats | None = None


def observable(quantity: Quantity, builder: OperationBuilder, truncation: Truncation) -> Observable:
    """Build a quantity's observable. A callable `psi` is left for the back end to apply."""
    equation, modes, points = truncation.equation, truncation.modes, quantity.points
    state: Symbol = CONTROLLED if quantity.is_linear else STATE
    where, basis = quantity.observed(len(equation.fields)), equation.basis_of(quantity)
    node = expanded(quantity.phi.tree) if quantity.phi else tree.name(FieldSymbol(where.start))
    node = filtered(node, basis, modes) if quantity.is_filtered else node
    size, readout = 1, None
    if polynomial := quantity.polynomial:
        squares = ObservableTerm("sum_of_squares", state, where, polynomial.square)
        readings = [squares] if polynomial.square else []
        if polynomial.linear:
            weights = truncation.projected(polynomial.linear, basis)[None]
            values = builder.multiplied_out(state, where, weights)
            readings.append(ObservableTerm("entries", values))
    elif quantity.form == "integral":
        values = builder.values(node, quantity.offsets(modes))
        readings = [ObservableTerm("sum", values, weight=truncation.grid.cell)]
    elif quantity.form == "max":
        readings = [ObservableTerm("largest", builder.values(node))]
    elif quantity.is_on_grid:
        size = math.prod(truncation.grid.shape)
        readings = [ObservableTerm("entries", builder.values(node))]
    elif points is not None and (quantity.phi or quantity.is_filtered):
        values = builder.at_points(node, points, is_filtered=quantity.is_filtered)
        size, readings = len(points), [ObservableTerm("entries", values)]
    elif points is not None and quantity.time in ("max", "first", "listed"):
        values = builder.multiplied_out(state, where, basis.values(modes, points))
        size, readings = len(points), [ObservableTerm("entries", values)]
    else:
        if quantity.phi:
            state, where = builder.combined(builder.coefficients(node, basis)), slice(0, None, 1)
        size = modes * (len(equation.fields) if quantity.field is None else 1)
        readings = [ObservableTerm("entries", state, where)]
        readout = None if points is None else basis.values(modes, points)
        if quantity.form == "spectrum":
            first = slice(where.start, quantity.modes * where.step, where.step)
            size, readings = quantity.modes, [ObservableTerm("squares", state, first)]
    return Observable(builder.take(), readings, size, readout)
