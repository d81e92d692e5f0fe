"""The dispersion relation: how fast each mode grows about a uniform state.

About such a state the linearised equation is one small matrix for each wavenumber w,

    J(w) - diag(lambda(w)),    J[i, j] = the change in field i's drift for a wave in field j

and the growth rate sigma(w) is the largest real part of its eigenvalues. If sigma peaks at some
w > 0, as in a Turing or a spinodal instability, a pattern forms there. On a wide domain that is far
beyond the first levels, which all agree that nothing happens.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.tree import FieldSymbol, Node, RandomField, RandomParameter
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.blocks import field_groups
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.model.multipliers import symbol_values
from mimc_dist.spde.scheme.propagator import decay_integral
from mimc_dist.spde.tuning.pilots import Trajectories

#: The mode numbers that are scanned, geometrically spaced.
_RANKS = np.unique(np.geomspace(1, MAX_MODES, 400).round())
#: The number of uniform states, each the value of one pilot state at its own random point.
_STATES = 16
#: A peak counts if its variance gain is this many times that of both the first and the last mode.
_PEAK = 2.0
#: A test wave's amplitude relative to the field's value, and the floor on that value's size.
_AMPLITUDE, _LEAST_SIZE = 1e-6, 1e-6
#: The cap on growth rate x final time, which keeps the exponential finite.
_MOST_GROWTH = 300.0


class UnstableBand(NamedTuple):
    """The most amplified mode number, and the last that grows; both 0 if growth has no peak."""

    peak: int = 0
    last_growing: int = 0


def amplified_band(equation: Equation, paths: Trajectories) -> UnstableBand:
    """The finest linearly unstable band of modes, about uniform states taken from the `paths`."""
    sigma, time = growth_rates(equation, paths.thinned(_STATES)), equation.final_time
    gain = decay_integral(-2 * np.minimum(sigma, _MOST_GROWTH / time), time)
    is_peaked = gain.max(axis=1) > _PEAK * gain[:, [0, -1]].max(axis=1)
    if not is_peaked.any():
        return UnstableBand()
    sigma = sigma[is_peaked]
    growing = (sigma > np.maximum(sigma[:, -1:], 1 / time)).any(axis=0)
    peak = _RANKS[sigma.argmax(axis=1).max()]
    return UnstableBand(int(peak), int(_RANKS[growing].max(initial=0)))


def growth_rates(equation: Equation, paths: Trajectories) -> Floats:
    """The linear growth rates (states, modes), about each state's value at a random point."""
    basis, count, states = equation.basis, len(equation.fields), len(paths.states)
    w, modes = basis.weyl(_RANKS), paths.states.shape[1] // count
    points = np.random.default_rng(0).random((states, basis.dimensions)) * basis.lengths
    by_field = paths.states.reshape(states, modes, count)
    own = np.array([field.basis.values(modes, points) for field in equation.fields])
    values = np.einsum("fsm,smf->fs", own, by_field)
    known: dict[Any, Floats] = {"t": paths.times, **dict(zip(COORDINATES, points.T, strict=False))}
    drawn = equation.parameters_at(paths.normals)
    known |= {RandomParameter(j): drawn[:, j] for j in range(len(equation.distributions))}
    known |= {RandomField(j): np.zeros(states) for j in range(len(equation.random_fields))}
    known |= {FieldSymbol(j): values[j] for j in range(count)}
    known = {name: each[:, None] for name, each in known.items()}

    def symbol(node: Node) -> Floats:
        return symbol_values(node, np.append(0.0, w), max(basis.lengths))

    matrix = np.zeros((states, len(w), count, count))
    for i, field in enumerate(equation.fields):
        matrix[..., i, i] -= field.eigenvalues(**basis.far_variables(_RANKS))
        for name in field.drift.tree.fields if field.drift else ():
            assert field.drift
            size = _AMPLITUDE * np.maximum(abs(known[name]), _LEAST_SIZE)
            _, change = _response(expanded(field.drift.tree), known, {name: size}, w, symbol)
            matrix[..., i, name.number] += change / size
    for group in field_groups(equation) if equation.has_blocks else ():
        rows, columns = np.ix_(*[list(group.fields)] * 2)
        even = group.couplings(basis.far_variables(_RANKS))[
            :, : len(group.fields), : len(group.fields)
        ]
        matrix[..., rows, columns] += even
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)  # A state may be outside a formula's domain.
    return np.asarray(np.linalg.eigvals(matrix).real.max(axis=-1))


def _response(
    node: Node,
    known: Mapping[Any, Floats],
    wave: Mapping[Any, Floats],
    w: Floats,
    symbol: Callable[[Node], Floats],
) -> tuple[Floats, Floats]:
    """A formula's value at a uniform state, and its response to a small `wave` at each w.

    An odd derivative only moves a wave along, and is left out. An even one acts along its axis.
    """
    if not node.arguments:
        return tree.evaluate(node, known), wave.get(node.variable, np.zeros(1))
    parts = [_response(argument, known, wave, w, symbol) for argument in node.arguments]
    with np.errstate(all="ignore"):
        if node.op == "multiplier":
            (value, change), weights = parts[0], symbol(node.detail)
            return weights[0] * value, weights[1:] * change
        if node.op in tree.REDUCTIONS:  # One wave hardly changes it.
            return parts[0][0], np.zeros(1)
        if node.op == "derivative":
            order, is_along_x = sum(node.detail), not any(node.detail[1:])
            return np.zeros(1), is_along_x * (1j**order).real * w**order * parts[0][1]
        value = tree.operated(node, [each for each, _ in parts])
        return value, tree.operated(node, [each + change for each, change in parts]) - value
