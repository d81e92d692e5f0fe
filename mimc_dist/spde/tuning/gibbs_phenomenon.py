"""The detection of quantities and initial conditions that jump, and so need a spectral filter."""

import numpy as np

from mimc_dist.formula import tree
from mimc_dist.formula.tree import FieldSymbol
from mimc_dist.spde.model.equation import SEARCHED_MODES, Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.tuning.regularity import smoothness_of

#: From one octave of wavenumbers to the next, a jump's energy falls by 2 and a kink's by 8.
_JUMP_RATIO = 4.0
#: An octave with less than this share of the energy holds only rounding and quadrature errors.
_FAINTEST = 1e-13
#: A point is on the boundary if it is within this fraction of the box's side from it.
_ON_A_WALL = 1e-9


def needs_filter(equation: Equation, quantity: Quantity) -> bool:
    """Whether a point value or maximum, unfiltered, would suffer from Gibbs's phenomenon."""
    if quantity.form not in ("points", "max") or quantity.request.kind == "value":
        return False
    node = quantity.phi.tree if quantity.phi else tree.name(FieldSymbol(quantity.field or 0))
    smoothness = smoothness_of(equation)
    meets_jumps = quantity.form == "max" or _is_on_a_wall(equation, quantity)
    reads_the_start = quantity.time == "max" or 0 in quantity.request.times
    for name in node.fields:
        is_smoothed = smoothness.is_smoothed(node, name)
        keeps_the_start = reads_the_start or not is_smoothed
        if meets_jumps and not is_smoothed:
            return True
        if keeps_the_start and _start_jumps(equation, name, smoothness.order(node, name)):
            return True
    return False


def starts_to_filter(equation: Equation) -> list[int]:
    """The numbers of the fields with discontinuous initial data, if a step uses the grid."""
    fields = equation.normal_form.fields
    if not (equation.has_multiplicative_g or any(terms.remainder for terms in fields)):
        return []
    return [j for j in range(len(fields)) if _start_jumps(equation, FieldSymbol(j), 0)]


def _is_on_a_wall(equation: Equation, quantity: Quantity) -> bool:
    if quantity.points is None:
        return False
    walled = np.logical_not(equation.basis.periodic)
    shares = quantity.points / np.array(equation.basis.lengths)
    return bool((np.minimum(shares, 1 - shares) < _ON_A_WALL)[:, walled].any())


def _start_jumps(equation: Equation, field: FieldSymbol, order: float) -> bool:
    """Whether the initial data's derivative of this `order` jumps, inside or at the boundary."""
    start = truncate(equation, SEARCHED_MODES).typical_start
    squares = start[field.number :: len(equation.fields)] ** 2
    w = equation.fields[field.number].basis.modes(SEARCHED_MODES).w
    last, before = ((w > w[-1] / n) & (w <= 2 * w[-1] / n) for n in (2, 4))
    if squares[last].sum() <= _FAINTEST * squares.sum():
        return False
    finer, coarser = ((squares[each] * w[each] ** (2 * order)).sum() for each in (last, before))
    return bool(_JUMP_RATIO * finer > coarser)
