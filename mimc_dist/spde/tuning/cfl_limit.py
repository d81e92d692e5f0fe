"""The CFL limit: the steps that a drift with derivatives needs, as a function of the modes.

Where such a drift outweighs A, as in a shock or a turbulent flow, more modes need more steps. No
number of steps then suits every mixed index, so steps and modes have to be refined together. A
bound from the drift's slopes asks for several times too many, so the limit is found by trial.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.dispersion import amplified_band
from mimc_dist.spde.tuning.drift_slopes import DriftSlopes, measure_slopes, stable_steps
from mimc_dist.spde.tuning.pilots import Pilots, Trajectories
from mimc_dist.spde.tuning.stable_resolution import (
    StableResolution,
    first_modes,
    is_unresolved,
    pilot_steps,
)

#: A run takes this many times the steps at which the pilots are stable, for its larger paths.
_MARGIN = 2
#: Steps are unstable if half as long ones leave this many times less energy.
_AMPLIFIED = 2.0
#: A solution means something once the finer half of its modes has under this share of its energy.
_MEANINGFUL = 0.03
#: The coarsest level may lie this many levels below that solution.
_LEVELS_BELOW = 2
#: The search gives up beyond this many steps x modes.
_LARGEST_PILOT = 2**18

_Solve = Callable[[int, int], Trajectories | None]


def find_cfl_limit(equation: Equation, pilots: Pilots) -> StableResolution | None:
    """The coarsest level from which doubling both steps and modes is stable.

    None if A outweighs the drift, or if a few pilots cannot tell. Random parameters and
    multiplicative noise can make some paths far larger than any pilot.
    """
    drifts = (field.drift.tree for field in equation.fields if field.drift)
    has_tails = equation.most_inputs(1) or equation.has_multiplicative_g or equation.noise_terms
    if has_tails or not any(drift.has("derivative") for drift in drifts):
        return None
    solve = cache(partial(pilots.trajectories, equation.tamed(False)))
    is_stable = partial(_is_stable, equation, solve)
    fewest, first, band = first_modes(equation)
    least = stable_steps(equation, DriftSlopes(0.0, 0.0, 0.0))
    nodes = (node for f in equation.fields if f.drift for node in f.drift.tree.walk())
    if any(node.op == "mul" and "t" in node.names and node.has("derivative") for node in nodes):
        least = max(least, pilot_steps(equation))

    @cache
    def limit(modes: int) -> int:
        """The fewest stable steps, searched for from those of the next level down; 0 if none."""
        steps = limit(modes // 2) if modes > first else least
        while steps > least and is_stable(steps // 2, modes):
            steps //= 2
        while 0 < steps * modes <= _LARGEST_PILOT and not is_stable(steps, modes):
            steps *= 2
        return steps if steps * modes <= _LARGEST_PILOT else 0

    modes = first
    while True:
        if not (limit(modes) and (paths := solve(2 * limit(modes), modes))):
            return None
        rate = equation.stepper.stability * limit(modes) / equation.final_time
        states = paths.states[paths.times > 0]
        if modes >= band.peak and not is_unresolved(equation, states, rate, _MEANINGFUL):
            break
        modes *= 2
    if limit(2 * modes) <= least:
        return None
    lowest = modes
    while lowest > max(modes >> _LEVELS_BELOW, fewest) and is_stable(limit(lowest), lowest // 2):
        lowest //= 2
    levels = range((2 * modes // lowest).bit_length())
    coarsest = max(_MARGIN * limit(lowest << level) >> level for level in levels)
    is_limited = limit(2 * modes) > limit(lowest)
    slopes = measure_slopes(equation, paths, 2 * limit(modes))
    slopes = slopes._replace(steepest=min(slopes.steepest, rate))
    resolved = max(modes // 2, amplified_band(equation, paths).peak)
    largest = float(abs(paths.states).max())
    return StableResolution(slopes, coarsest, lowest, resolved, largest, is_limited)


def _is_stable(equation: Equation, solve: _Solve, steps: int, modes: int) -> bool:
    """Whether the pilot paths stay finite, with little more energy than on half as long steps."""
    if not ((paths := solve(steps, modes)) and np.isfinite(paths.states).all()):
        return False
    with np.errstate(all="ignore"):
        finer = solve(2 * steps, modes)
        fine = finer.variation(equation) if finer else math.nan
        return paths.variation(equation) <= _AMPLIFIED * fine < math.inf
