"""The detection of jumps in quantities and starts, and the filter or diagonal that each needs."""

from collections.abc import Iterator

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import LAPLACIAN
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import FieldSymbol, Node
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import SEARCHED_MODES, Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.block_spectrum import BlockSpectrum
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.tuning.regularity import exponents, smoothness_of

#: From one octave of wavenumbers to the next, a jump's energy falls by 2 and a kink's by 8.
_JUMP_RATIO = 4.0
#: An octave with less than this share of the energy holds only rounding and quadrature errors.
_FAINTEST = 1e-13
#: A point is on the boundary if it is within this fraction of the box's side from it.
_ON_A_WALL = 1e-9
#: A function jumps at a point if it changes by this share of itself, within that distance of it.
_LEAST_JUMP = 1e-4


def needs_filter(equation: Equation, quantity: Quantity) -> bool:
    """Whether a point value or maximum, unfiltered, would suffer from Gibbs's phenomenon."""
    if quantity.form not in ("points", "max") or quantity.request.kind == "value":
        return False
    node = quantity.phi.tree if quantity.phi else tree.name(FieldSymbol(quantity.field or 0))
    smoothness = smoothness_of(equation)
    meets_jumps = quantity.form == "max" or _is_on_a_wall(equation, quantity)
    reads_the_start = quantity.follows_the_path or 0 in quantity.request.times
    for name in node.fields:
        is_smoothed = smoothness.is_smoothed(node, name)
        keeps_the_start = reads_the_start or not is_smoothed
        if (meets_jumps and not is_smoothed) or (
            quantity.form == "max" and _layers(equation, node)
        ):
            return True
        order = smoothness.order(node, name)
        sources = _sources(equation, name) if keeps_the_start else ()
        if any(_start_jumps(equation, source, order - gain) for source, gain in sources):
            return True
    return False


def _sources(equation: Equation, field: FieldSymbol) -> list[tuple[FieldSymbol, float]]:
    """The fields whose starts the linear part carries to `field`, and the derivatives they gain."""
    if not equation.has_blocks:
        return [(field, 0.0)]
    gains = BlockSpectrum.of(equation).noise_orders[field.number]
    return [
        (FieldSymbol(j), gain - gains[field.number])
        for j, gain in enumerate(gains)
        if gain < np.inf
    ]


def starts_to_filter(equation: Equation) -> list[int]:
    """The numbers of the fields with discontinuous initial data, if a step uses the grid."""
    fields = equation.normal_form.fields
    if not (equation.has_multiplicative_g or any(terms.remainder for terms in fields)):
        return []
    return [j for j in range(len(fields)) if _start_jumps(equation, FieldSymbol(j), 0)]


def parabolic_rate(equation: Equation) -> float | None:
    """The modes' doublings for each of the steps' that keep lambda_N tau fixed, if a run needs it.

    The derivative of a start that jumps is a spike, whose height grows with N. The first step
    integrates it over all of tau. On a steeper diagonal that error stays, and no difference shows.
    """
    phis = [q.phi.tree for q in equation.quantities.values() if q.phi and q.time == "integral"]
    drifts = [field.drift.tree for field in equation.fields if field.drift]
    readings = [*phis, *(part for drift in drifts for part in drift.walk() if _reads_spikes(part))]
    readings = [node for node in readings if node.has(*tree.NONLOCAL)]
    # A capacity that jumps multiplies the second derivative, and so takes a spike's height too.
    layered = [
        FieldSymbol(j)
        for j, field in enumerate(equation.fields)
        if any(
            each.outer.jumps_in(COORDINATES) or each.outer.has("table") for each in field.diffusions
        )
    ]
    if not (readings or layered):
        return None
    smoothness, own = smoothness_of(equation), exponents(equation)
    orders = {(u, smoothness.order(node, u)) for node in readings for u in node.fields}
    orders |= {(u, 1) for u in layered}
    spiky = [u for u, order in orders if order >= 1 and _start_jumps(equation, u, order - 1)]
    spiky += layered * equation.has_rough_noise
    return min((1 / own[u.number].nu for u in spiky if own[u.number].nu > 0), default=None)


def interface_warnings(equation: Equation) -> Iterator[str]:
    """Warnings of slopes that are read where a diffusivity jumps, since the slope jumps there too.

    A sum of modes gives the mean of its two sides, so a factor that jumps makes that no flux.
    """
    read = [(field.drift, None) for field in equation.fields]
    for formula, quantity in [*read, *((q.phi, q) for q in equation.quantities.values())]:
        if not (formula and _layers(equation, formula.tree)):
            continue
        places = [(at, np.array([at.detail])) for at in formula.tree.walk() if at.op == "at"]
        if quantity and quantity.points is not None and quantity.request.kind == "points":
            places.append((formula.tree, quantity.points))
        is_met = any(
            _jumps_at(equation, d, at) for node, at in places for d in _layers(equation, node)
        )
        if is_met or (quantity and quantity.form == "max" and formula.tree.jumps_in(COORDINATES)):
            yield (
                f"{formula.key} reads a slope where the diffusivity jumps. The slope jumps there "
                "too, and the modes give neither of its sides, so the estimate may be wrong. Read "
                "it a little way into one layer, or smooth the jump."
            )


def _layers(equation: Equation, node: Node) -> list[Node]:
    """The diffusivities that jump, of the fields whose derivatives are in a formula."""
    slopes = {
        u for part in node.walk() if part.op in ("derivative", "multiplier") for u in part.fields
    }
    factors = (
        each.tree for u in sorted(slopes) for each in equation.fields[u.number].diffusivities
    )
    return [factor for factor in factors if factor.jumps_in(COORDINATES)]


def _jumps_at(equation: Equation, node: Node, points: Floats) -> bool:
    """Whether a function of position jumps at any of the `points`."""
    typical, lengths = equation.typical(Formula("", node)), np.array(equation.basis.lengths)
    moves = _ON_A_WALL * np.vstack([np.diag(lengths), -np.diag(lengths)])
    around = (points[:, None] + moves).clip(_ON_A_WALL * lengths, (1 - _ON_A_WALL) * lengths)
    values = typical(**dict(zip(COORDINATES, around.T, strict=False)))
    return bool((np.ptp(values, axis=0) > _LEAST_JUMP * values.max(axis=0)).any())


def wall_spike_warnings(equation: Equation) -> Iterator[str]:
    """Warnings of derivatives of functions that may not meet the condition which the modes impose.

    Such a derivative gains a spike on the wall, which counts in every integral.
    """
    if all(equation.basis.periodic):
        return
    sums = [q for q in equation.quantities.values() if q.phi and q.request.kind != "points"]
    at_first = {q.phi for q in sums if 0 in q.request.times}
    drifts = [field.drift for field in equation.fields]
    for formula in filter(None, (*(q.phi for q in sums), *drifts)):
        for u in sorted(formula.tree.fields) if formula.tree.has(*tree.NONLOCAL) else ():
            field, order = equation.fields[u.number], smoothness_of(equation).order(formula.tree, u)
            if order >= 2 and not (field.eigenvalues.names or exponents(equation)[u.number].nu):
                yield (
                    f"{formula.key} takes a second derivative of {field.name}, which does not "
                    "diffuse. That is right only if it meets the condition of its modes on the "
                    "walls. Give it a little diffusion, and the walls that you mean."
                )
            if order >= 1 and formula in at_first and _start_jumps(equation, u, order - 1):
                yield (
                    f"{formula.key} takes a derivative of {field.name} at time 0, where the start "
                    "jumps or misses a wall's condition. That jump counts in the derivative, as it "
                    "does just after time 0. Leave that time out, or let the start meet its walls."
                )
        if formula.key.startswith("equation") and any(map(_imposes_walls, formula.tree.walk())):
            yield (
                f"{formula.key} takes the Laplacian of a term that varies with position. At this "
                "order that term obeys the walls of space.basis, as a chemical potential does. If "
                "only the field should, write the derivatives out, as in dx(dx(c * u))."
            )


def _imposes_walls(node: Node) -> bool:
    is_a_laplacian = node.op == "multiplier" and node.detail == LAPLACIAN
    return is_a_laplacian and any(each.variable in COORDINATES for each in node.walk())


def _reads_spikes(node: Node) -> bool:
    """Whether a part of a drift grows with a spike's height: its value at a point, or a power."""
    slopes = [each.has("derivative") for each in node.arguments]
    return (node.op in ("at", "pow") and slopes[0]) or (node.op == "mul" and all(slopes))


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
