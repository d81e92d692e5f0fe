"""Choosing the coarsest level and the control variate, before the run's own samples are drawn.

The pilots here use a noise stream of their own, the same for every seed. What they choose is
therefore a constant as far as the estimate is concerned, and cannot bias it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde import array_scheme
from mimc_dist.spde.equation import Equation, Quantity
from mimc_dist.spde.features import find_features
from mimc_dist.spde.sampler import Tuning, signed_sum
from mimc_dist.spde.truncation import Solution, decay_integral, truncate

_PILOT_KEY = 0x6D696D63
#: The most work that pilots may take, and the most steps that are explored unasked.
_MOST_WORK, _MOST_STEPS = 2**26, 2**20
#: A control variate adds about this much to the cost of a sample.
_CONTROL_COST = 1.15


class _Pilots:
    def __init__(self, budget: float) -> None:
        self.budget, self.work = budget, 0

    def draw(
        self, equation: Equation, slope: float | None, most: int, *solutions: Solution
    ) -> Floats | None:
        """Samples (count, outputs), or None if they cannot be afforded."""
        cost = solutions[0].steps * solutions[0].modes
        count = min(max(2**18 // cost, 16), most)
        if self.work + count * cost > self.budget:
            return None
        self.work += count * cost
        return signed_sum(equation, solutions, slope, range(count), _PILOT_KEY).reshape(count, -1)

    def effort(self, equation: Equation, slope: float | None, *sizes: tuple[int, int]) -> float:
        """sqrt(variance x cost) of one solution or of a difference of two; NaN if unknown."""
        solutions = (Solution(sign, *size) for sign, size in zip((1, -1), sizes, strict=False))
        values = self.draw(equation, slope, 512, *solutions)
        if values is None:
            return math.nan
        with np.errstate(all="ignore"):
            return math.sqrt((values - values[0]).var(axis=0).sum() * math.prod(sizes[0]))


class _Slopes(NamedTuple):
    """The drift's slope where the solution goes: on average, and as large as stability feels."""

    typical: float
    steepest: float


def _measure_slopes(equation: Equation, states: Floats) -> _Slopes:
    truncation = truncate(equation, states.shape[1])
    states = np.vstack([states, truncation.start_mean])
    push = np.random.default_rng(0).standard_normal(states.shape)
    size = 1e-2 * max(float(np.sqrt((states**2).sum(axis=1).mean())), 1e-6)

    def respond(at: Floats, direction: Floats) -> tuple[Floats, Floats]:
        unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        ahead, behind = (array_scheme.drift(truncation, at + s * size * unit) for s in (1, -1))
        return unit, (ahead - behind) / (2 * size)

    unit, change = respond(states, push)
    typical = float((unit * change).sum(axis=1).mean())
    # Untamed, a single stray sample can blow up, so look well beyond those that were seen.
    reach = states if equation.taming else states + 0.75 * (states - states.mean(axis=0))
    for _ in range(6):  # power iteration
        _, push = respond(reach, push)
    norms = np.linalg.norm(push, axis=1)
    return _Slopes(typical, float(norms.mean() if equation.taming else norms.max()))


def _stable_steps(equation: Equation, steepest: float) -> int:
    """The fewest steps, a power of two, at which one step's drift cannot overshoot."""
    slowest = equation.spectrum(1024).eigenvalues.min(keepdims=True)
    steps = 2
    while steps < _MOST_STEPS:
        if decay_integral(slowest, equation.final_time / steps)[0] * steepest <= 1:
            break
        steps *= 2
    return steps


def _explore(equation: Equation, pilots: _Pilots) -> tuple[int, _Slopes]:
    """Stable steps and the slopes, which for a nonlinear drift depend on each other."""
    if equation.affine_drift:
        slope = equation.affine_drift[0]
        return _stable_steps(equation, abs(slope)), _Slopes(slope, abs(slope))
    tamed = replace(equation, taming=True, quantity=Quantity())
    modes = min(max(8, find_features(equation, 0.0).modes), 256)
    steps, slopes = 2, _Slopes(0.0, 0.0)
    while (states := pilots.draw(tamed, None, 64, Solution(1, steps, modes))) is not None:
        with np.errstate(all="ignore"):
            measured = _measure_slopes(equation, states)
        if np.isfinite(measured).all():
            slopes, needed = measured, _stable_steps(equation, measured.steepest)
            if needed <= steps:
                return needed, slopes
        elif steps >= 512:
            break  # The run itself will say which sample blew up.
        steps *= 4
    return min(steps, 4096), slopes


def _choose_slope(
    equation: Equation, pilots: _Pilots, steps: int, modes: int, typical: float
) -> float | None:
    if equation.affine_drift:
        return typical  # The control variate then removes all of the noise.

    def effort(slope: float | None) -> float:
        base = (steps, modes)
        # Each axis's first difference stands for the several that follow it.
        total = pilots.effort(equation, slope, base)
        total += 3 * pilots.effort(equation, slope, (2 * steps, modes), base)
        total += 3 * pilots.effort(equation, slope, (steps, 2 * modes), base)
        return total**2 * (1.0 if slope is None else _CONTROL_COST)

    without = effort(None)

    def leaves_only_rare_kicks(slope: float) -> bool:
        """Most samples are then equal, and a run's pilots could take them all to be."""
        values = pilots.draw(equation, slope, 64, Solution(1, 2 * steps, modes))
        if values is None:
            return True
        gaps = np.abs(values - np.median(values, axis=0)).max(axis=1)
        return bool(np.median(gaps) <= 1e-9 * math.sqrt(without / (steps * modes)))

    best, least = None, without
    for slope in dict.fromkeys(float(f"{typical * f:.3g}") for f in (1.0, 1.15, 0.85, 0.5)):
        if (cost := effort(slope)) < least and not leaves_only_rare_kicks(slope):
            best, least = slope, cost
    return best


def _drop_levels(
    equation: Equation, pilots: _Pilots, slope: float | None, size: tuple[int, int], axis: int
) -> tuple[int, int]:
    """Refine along `axis` while a level and its correction cost more than the next level alone."""
    effort = pilots.effort(equation, slope, size)
    while math.prod(size) < 2**16:
        finer = (2 * size[0], size[1]) if axis == 0 else (size[0], 2 * size[1])
        alone = pilots.effort(equation, slope, finer)
        if not alone < 0.98 * (effort + pilots.effort(equation, slope, finer, size)):
            break
        size, effort = finer, alone
    return size


def tune(
    equation: Equation,
    steps: int | None = None,
    modes: int | None = None,
    *,
    control_variate: bool = False,
    budget: float = math.inf,
) -> Tuning:
    """Fill in `steps` and `modes` where they are None, spending at most `budget` on pilots."""
    pilots = _Pilots(min(budget, _MOST_WORK))
    stable, slopes = _explore(equation, pilots)
    size, slope = (steps or stable, modes or 4), None
    features = find_features(equation, slopes.typical)
    if control_variate and equation.quantity.is_linear:
        seen = max(size[1], min(features.modes, 256))
        slope = _choose_slope(equation, pilots, size[0], seen, slopes.typical)
    for axis in (1, 0):
        if (steps, modes)[axis] is None:
            size = _drop_levels(equation, pilots, slope, size, axis)

    # The drift and the multiplicative noise are all that a step does not treat exactly.
    spectrum = equation.spectrum(features.modes)
    coupling = slopes.steepest + sum(
        (z**2 * spectrum.variances).max() for z in spectrum.coefficients
    )
    relaxation = features.eigenvalue / 4 if coupling > 1e-5 * features.eigenvalue else 0.0
    resolved_steps = math.ceil(equation.final_time * max(relaxation, slopes.steepest / 2, 1e-9))
    warnings = features.warnings
    if size[0] < stable / 2:
        warnings.append(
            f"hierarchy.steps = {size[0]} looks unstable for this drift, which makes the run slow "
            f"or ends it. Raise it to {stable}, or leave it out."
        )
    if resolved_steps * features.modes > 2**26:
        resolved_steps = 2**26 // features.modes
        warnings.append(
            "The fastest modes that matter relax too quickly for the first levels to follow, "
            "so the bias in time may be underestimated. Raise hierarchy.steps to check it."
        )
    resolved = resolved_steps, features.modes
    return Tuning(
        *size, slope, *resolved, pilots.work, tuple(warnings), float(coupling), features.tone
    )
