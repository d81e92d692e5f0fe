"""The steps and modes below which the drift makes a solution meaningless."""

from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.scheme.step import Solution
from mimc_dist.spde.tuning.features import find_features
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.slopes import Slopes, measure_slopes, stable_steps

_FEWEST_MODES = 4
#: A solution has run away if shorter steps make the drift's slope there this many times steeper.
_RUNAWAY = 8.0
#: A coarse one is out of range if the slope there is this many times that of a resolved one.
_OUT_OF_RANGE = 2.0
#: A solution is resolved if the finer half of its modes has less than this share of its energy.
_RESOLVED = 1e-6


class Regime(NamedTuple):
    """What pilot solutions show of the drift."""

    slopes: Slopes
    #: The fewest steps that are stable, and the fewest modes at which the solution stays in range.
    steps: int
    modes: int
    #: The modes that it takes to carry the fronts and patterns that the drift makes.
    resolved_modes: int


def _solve(
    equation: Equation, pilots: Pilots, steps: int, modes: int
) -> tuple[Floats, Slopes] | None:
    """Tamed final states, and the drift's slopes there. None if they cannot be afforded."""
    tamed = equation.tamed(True).observing(STATE)
    states = pilots.draw(tamed, None, 64, Solution(1, steps, modes))
    with np.errstate(all="ignore"):
        return None if states is None else (states, measure_slopes(equation, states, steps))


def _is_steeper(slopes: Slopes, factor: float, than: Slopes, equation: Equation) -> bool:
    return not slopes.steepest <= factor * max(than.steepest, 1 / equation.final_time)


def _is_unresolved(equation: Equation, states: Floats, steepest: float) -> bool:
    """Whether the drift overpowers the damping of the finest modes, and is putting them to use."""
    energy, finest = (states**2).sum(axis=0), slice(states.shape[1] // 2, None)
    damping = equation.spectrum(states.shape[1] // len(equation.fields)).eigenvalues[finest].max()
    return bool(damping < steepest and energy[finest].sum() > _RESOLVED * energy.sum())


def explore(equation: Equation, pilots: Pilots) -> Regime:
    """Refine until the steps are stable for the slopes that they meet, and the modes suffice.

    A truncated solution can leave the range where the drift is stable, as it does below zero in
    Fisher's equation. Shorter steps then only make its slopes steeper: it needs more modes.
    """
    if equation.affine_drift and not equation.has_multiplicative_g:
        slope = equation.affine_drift[0]
        slopes = Slopes(slope, abs(slope), abs(slope))
        return Regime(slopes, stable_steps(equation, slopes), _FEWEST_MODES, 1)
    features = find_features(equation, 0.0)
    # Modes that grow need finer ones, which A damps, to pass their energy to.
    fewest = max(_FEWEST_MODES, 1 << features.growing.bit_length() if features.growing else 0)
    first = max(min(max(2 * _FEWEST_MODES, features.modes), 256), 2 * fewest)
    steps, modes = stable_steps(equation, Slopes(0.0, 0.0, 0.0)), first
    found = Regime(Slopes(0.0, 0.0, 0.0), steps, fewest, 1)
    is_trusted = False
    while modes <= MAX_MODES // 8 and (now := _solve(equation, pilots, steps, modes)):
        states, slopes = now
        needed = stable_steps(equation, slopes)
        finer = _solve(equation, pilots, 4 * steps, modes)
        if finer and _is_steeper(finer[1], _RUNAWAY, slopes, equation):
            # On steps that are too long, transport gains in each, so more of them gain more.
            is_unstable = equation.has_nonlocal_drift and needed > steps
            steps, modes = (4 * steps, modes) if is_unstable else (steps, 2 * modes)
            continue
        if needed <= steps or not is_trusted:
            found = Regime(slopes, needed, fewest, modes if modes > first else 1)
            is_trusted = needed <= steps
        if needed > steps:
            steps *= 4
        elif _is_unresolved(equation, states, slopes.undamped):
            modes *= 2
        else:
            break
    if not is_trusted:  # The run itself will say which sample blew up.
        return found._replace(steps=min(found.steps, 4096), resolved_modes=1)
    lowest = max(found.resolved_modes, first)
    while lowest > fewest:
        fewer = max(lowest // 2, fewest)
        now = _solve(equation, pilots, 8 * found.steps, fewer)
        if now and _is_steeper(now[1], _OUT_OF_RANGE, found.slopes, equation):
            break
        lowest = fewer
    return found._replace(modes=lowest)
