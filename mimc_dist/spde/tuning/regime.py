"""The steps and modes below which the drift makes a solution meaningless."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.array_backend import apply_drift
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import Solution, drift_of
from mimc_dist.spde.scheme.truncation import decay_integral, truncate
from mimc_dist.spde.tuning.features import find_features
from mimc_dist.spde.tuning.pilots import Pilots

#: The most steps that are explored unasked.
_MOST_STEPS = 2**20
_FEWEST_MODES = 4
#: A solution has run away if shorter steps make the drift's slope there this many times steeper.
_RUNAWAY = 8.0
#: A coarse one is out of range if the slope there is this many times that of a resolved one.
_OUT_OF_RANGE = 2.0
#: A solution is resolved if the finer half of its modes has less than this share of its energy.
_RESOLVED = 1e-6


class Slopes(NamedTuple):
    """The drift's slope where the solution goes: on average, and as large as stability feels."""

    typical: float
    steepest: float


def _measure_slopes(equation: Equation, states: Floats) -> Slopes:
    truncation = truncate(equation, states.shape[1])
    drift, states = drift_of(truncation), np.vstack([states, truncation.start_mean])
    push = np.random.default_rng(0).standard_normal(states.shape)
    size = 1e-2 * max(float(np.sqrt((states**2).sum(axis=1).mean())), 1e-6)

    def respond(at: Floats, direction: Floats) -> tuple[Floats, Floats]:
        unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        ahead, behind = (apply_drift(drift, at + s * size * unit) for s in (1, -1))
        return unit, (ahead - behind) / (2 * size)

    unit, change = respond(states, push)
    typical = float((unit * change).sum(axis=1).mean())
    # Untamed, a single stray sample can blow up, so look well beyond those that were seen.
    reach = states if equation.taming else states + 0.75 * (states - states.mean(axis=0))
    for _ in range(6):  # power iteration
        _, push = respond(reach, push)
    norms = np.linalg.norm(push, axis=1)
    return Slopes(typical, float(norms.mean() if equation.taming else norms.max()))


def _stable_steps(equation: Equation, steepest: float) -> int:
    """The fewest steps, a power of two, at which one step's drift cannot overshoot."""
    slowest = equation.spectrum(1024).eigenvalues.min(keepdims=True)
    steps = 2
    while steps < _MOST_STEPS:
        if decay_integral(slowest, equation.final_time / steps)[0] * steepest <= 1:
            break
        steps *= 2
    return steps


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
    tamed = replace(equation, taming=True, quantity=Quantity())
    states = pilots.draw(tamed, None, 64, Solution(1, steps, modes))
    with np.errstate(all="ignore"):
        return None if states is None else (states, _measure_slopes(equation, states))


def _is_steeper(slopes: Slopes, factor: float, than: Slopes, equation: Equation) -> bool:
    return not slopes.steepest <= factor * max(than.steepest, 1 / equation.final_time)


def _is_unresolved(equation: Equation, states: Floats, steepest: float) -> bool:
    """Whether the drift overpowers the damping of the finest modes, and is putting them to use."""
    energy, finest = (states**2).sum(axis=0), slice(states.shape[1] // 2, None)
    damping = equation.spectrum(states.shape[1]).eigenvalues[finest].max()
    return bool(damping < steepest and energy[finest].sum() > _RESOLVED * energy.sum())


def explore(equation: Equation, pilots: Pilots) -> Regime:
    """Refine until the steps are stable for the slopes that they meet, and the modes suffice.

    A truncated solution can leave the range where the drift is stable, as it does below zero in
    Fisher's equation. Shorter steps then only make its slopes steeper: it needs more modes.
    """
    if equation.affine_drift:
        slope = equation.affine_drift[0]
        steps = _stable_steps(equation, abs(slope))
        return Regime(Slopes(slope, abs(slope)), steps, _FEWEST_MODES, 1)
    first = min(max(2 * _FEWEST_MODES, find_features(equation, 0.0).modes), 256)
    steps, modes = 2, first
    found = Regime(Slopes(0.0, 0.0), steps, _FEWEST_MODES, 1)
    is_trusted = False
    while modes <= MAX_MODES // 8 and (now := _solve(equation, pilots, steps, modes)):
        states, slopes = now
        needed = _stable_steps(equation, slopes.steepest)
        finer = _solve(equation, pilots, 4 * steps, modes)
        if finer and _is_steeper(finer[1], _RUNAWAY, slopes, equation):
            modes *= 2
            continue
        if needed <= steps or not is_trusted:
            found = Regime(slopes, needed, _FEWEST_MODES, modes if modes > first else 1)
            is_trusted = needed <= steps
        if needed > steps:
            steps *= 4
        elif _is_unresolved(equation, states, slopes.steepest):
            modes *= 2
        else:
            break
    if not is_trusted:  # The run itself will say which sample blew up.
        return found._replace(steps=min(found.steps, 4096), resolved_modes=1)
    lowest = max(found.resolved_modes, first)
    while lowest > _FEWEST_MODES:
        fewer = max(lowest // 2, _FEWEST_MODES)
        now = _solve(equation, pilots, 8 * found.steps, fewer)
        if now and _is_steeper(now[1], _OUT_OF_RANGE, found.slopes, equation):
            break
        lowest = fewer
    return found._replace(modes=lowest)
