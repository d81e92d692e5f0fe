"""The choice of the step of a central difference, by pilots on one noise.

Where a path's quantity is continuous in the parameter, a short step gives its derivative. Where it
jumps, as an indicator does, a short step gives 0 on nearly every path, and a huge value on a few.
So it does where paths part at the edge of a basin. The step is then as long as a difference of
fourth order allows, and the run measures what is left.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula.tree import STEPS
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.tuning.cost_model import tolerance_for
from mimc_dist.spde.tuning.pilots import Pilots

#: The first step that is tried, as a share of the parameter: where paths are continuous, and not.
SHORT, _LONG = 1e-3, 1 / 8
#: The factor between two steps that are tried, and the most of them.
_FACTOR, _MOST_TRIED = 4.0, 8
#: A short step will do if a shorter one moves the derivative by under this share of the tolerance.
#: It is shortened further while that pays, down to this share of the derivative.
_SETTLED, _EXACT = 0.01, 1e-8
#: A change below this share of the values is lost in their rounding.
_ROUNDING = 1e-9
#: A long step changes the paths' values by at most this share of their spread.
_MOST_CHANGE = 0.7
#: At a step H that does so, a second-order difference is off by about spread / (`_BEND` H).
_BEND = 64.0
#: A probability that goes from 0 to 1 within a step h has a step error of 1 / (12 h).
_SHOWN = 24.0
#: A value at which the problem changes its nature stays this many steps away.
_REACH = 4.0
_SAMPLES, _WORK = 512, 2**19

#: The equation with the parameter moved by some amount. It raises InputError if that cannot be.
Moved = Callable[[float], Equation]


def has_jumps(equations: list[Equation]) -> bool:
    """Whether a path's quantities may jump with a parameter, in which these `equations` differ."""
    if any(q.request.levels or q.time == "first" for q in equations[0].quantities.values()):
        return True
    trees = [[formula.tree for formula in each.of_the_solution()] for each in equations]
    for own, each in zip(trees, equations, strict=True):
        own += [term.response.tree for term in each.noise_terms]
        own += [field.start.tree for field in each.fields if field.start]
    first, second = ({n for tree in own for n in tree.walk() if n.op in STEPS} for own in trees)
    is_opaque = not equations[0].is_traced
    return is_opaque or first != second or any(node.fields for node in first)


def _is_special(moved: Moved, move: float) -> bool:
    """Whether the problem is refused after this `move`, or loses its noise, as at a strength 0."""
    try:
        return moved(0.0).is_random and not moved(move).is_random
    except InputError:
        return True


def choose_step(moved: Moved, value: float, pilots: Pilots, size: Resolution) -> tuple[float, bool]:
    """The step for all the quantities of `moved`, and whether its difference is of fourth order."""
    scale = abs(value) or 1.0
    room = scale if value and _is_special(moved, -value) else math.inf

    @cache
    def values(name: str, is_long: bool, step: float) -> Floats | None:
        """Pilots (2, samples, entries) a `step` to either side; None if there are none."""
        if is_long and _REACH * step > room:
            return None
        try:
            equations = [moved(sign * step) for sign in (1, -1, 2, -2)[: 2 + 2 * is_long]][:2]
        except InputError:
            return None
        coupled = (CoupledSolutions(e.observing(e.quantities[name]), (size,)) for e in equations)
        above, below = (pilots.of(each, _SAMPLES, _WORK) for each in coupled)
        if above is None or below is None:
            return None
        pair = np.array(np.broadcast_arrays(above, below))  # One side may have no noise.
        return pair if np.isfinite(pair).all() else None

    def steps(choose: Callable[..., float], *, is_long: bool) -> dict[str, float]:
        return {n: choose(partial(values, n, is_long), q, scale) for n, q in quantities.items()}

    def is_nearly_a_jump(name: str) -> bool:
        """Whether slopes and secants vary unlike over the paths, as when a few part for good."""
        near, far = values(name, False, short[name]), values(name, True, long[name])
        if near is None or far is None or len(near[0]) == 1:
            return False
        slopes, secants = np.subtract(*near) / short[name] / 2, np.subtract(*far) / long[name] / 2
        gap, *sizes = (math.sqrt(a.var(axis=0).sum()) for a in (secants - slopes, secants, slopes))
        return gap > max(min(sizes), tolerance_for(quantities[name].request, secants))

    quantities = moved(0.0).quantities
    jumps = has_jumps([moved(sign * SHORT * scale) for sign in (1, -1)])
    short = {} if jumps else steps(_short_step, is_long=False)
    long = steps(_long_step, is_long=True) if jumps or moved(SHORT * scale).is_random else {}
    is_long = jumps or any(map(is_nearly_a_jump, long))
    return min((long if is_long else short).values()), is_long


def _short_step(
    values: Callable[[float], Floats | None], quantity: Quantity, scale: float
) -> float:
    step, before = SHORT * scale, math.inf
    if (pair := values(step)) is not None and step < SHORT and values(SHORT) is not None:
        is_lost = abs(pair[0] - pair[1]).max() < _ROUNDING * abs(pair).max()
        step = SHORT if is_lost else step
    for _ in range(_MOST_TRIED):
        long, short = values(step), values(step / _FACTOR)
        if long is None or short is None:
            break
        slopes = (long[0] - long[1]) / (2 * step), (short[0] - short[1]) * _FACTOR / (2 * step)
        gap = float(np.linalg.norm(np.subtract(*slopes).mean(axis=0)))
        is_lost = abs(short[0] - short[1]).max() < _ROUNDING * abs(short).max()
        pays = _EXACT * np.linalg.norm(slopes[1].mean(axis=0)) < gap < before / _FACTOR
        if is_lost or (gap < _SETTLED * tolerance_for(quantity.request, slopes[1]) and not pays):
            break
        step, before = step / _FACTOR, gap
    return step


def _long_step(values: Callable[[float], Floats | None], quantity: Quantity, scale: float) -> float:
    def change(step: float) -> float:
        """The RMS change of a path's value, over that between two independent paths."""
        if (pair := values(step)) is None:
            return math.inf
        spread = pair.reshape(-1, pair.shape[-1]).var(axis=0).sum()
        spread += (pair**2).mean(axis=(0, 1)).sum() * (len(pair[0]) == 1) / _BEND
        return math.sqrt(((pair[0] - pair[1]) ** 2).sum(axis=1).mean() / (2 * spread + 1e-300))

    step = _LONG * scale
    for _ in range(_MOST_TRIED):
        if change(step) > _MOST_CHANGE:
            step /= 2 if change(step) < 1 else _FACTOR
        elif change(step) < _MOST_CHANGE / math.sqrt(2) and change(2 * step) <= _MOST_CHANGE:
            step *= 2
        else:
            break
    if (pair := values(step)) is None:
        return SHORT * scale / 2
    tol = tolerance_for(quantity.request, (pair[0] - pair[1]).mean(axis=0)[None] / (2 * step))
    spread = math.sqrt(pair.reshape(-1, pair.shape[-1]).var(axis=0).sum())
    if quantity.request.is_probability and quantity.request.tol:
        step = min(step, 1 / (_SHOWN * quantity.request.tol))
    is_bent = spread and quantity.request.has_tolerance and change(step) > _MOST_CHANGE / _FACTOR
    return step * min(math.sqrt(_BEND * tol * step / spread), 1.0) if is_bent else step
