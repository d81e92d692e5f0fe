"""How steep f and g are where the solution goes, and the steps that are stable there."""

from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.array_backend import State
from mimc_dist.spde.kernels.entry import parameters
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.scheme.step import Solution, Step
from mimc_dist.spde.scheme.truncation import decay_integral
from mimc_dist.spde.tuning.pilots import PILOT_KEY

#: The most steps that are explored unasked, and the modes that their stability is judged on.
_MOST_STEPS, _JUDGED_MODES = 2**20, 1024
#: One step's noise may change a small disturbance by this share of itself, in mean square.
_MOST_NOISE_GAIN = 0.25
#: A drift that depends on time is looked at in this many steps.
_MOMENTS = 5


class Slopes(NamedTuple):
    """The drift's slope on average, and as large as stability feels; and the mean square of g'.

    A derivative is steepest in the finest modes, where A also damps it most. `undamped` is the
    slope before that is allowed for.
    """

    typical: float
    steepest: float
    undamped: float
    noise: float = 0.0


def measure_slopes(equation: Equation, states: Floats, steps: int) -> Slopes:
    """At the pilots' final `states`, and at the start."""
    untamed = equation.tamed(False).observing(STATE)
    step = Step(untamed, Solution(1, steps, states.shape[1] // len(equation.fields)), None)
    states = np.vstack([states, step.truncation.typical_start])
    moments = np.linspace(0, steps - 1, _MOMENTS if equation.depends_on_time else 1)
    found = [_at(step, int(taken), states, equation) for taken in moments]
    typical, *rest = np.array(found).T
    return Slopes(float(typical.mean()), *(float(each.max()) for each in rest))


def _at(step: Step, taken: int, states: Floats, equation: Equation) -> Slopes:
    rng, drawn = np.random.default_rng(0), parameters(equation.laws, range(len(states)), PILOT_KEY)
    first = rng.standard_normal(states.shape)
    size = 1e-2 * max(float(np.sqrt((states**2).sum(axis=1).mean())), 1e-6)
    is_tamed = all(field.taming for field in equation.fields)

    def either_side(at: Floats, direction: Floats) -> tuple[Floats, list[State]]:
        unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        return unit, [State(step, at + sign * size * unit, drawn, taken) for sign in (1, -1)]

    def respond(at: Floats, direction: Floats) -> tuple[Floats, Floats]:
        unit, (ahead, behind) = either_side(at, direction)
        return unit, (ahead.drift() - behind.drift()) / (2 * size)

    def steepest(weights: Floats | float) -> float:
        # Untamed, a single stray sample can blow up, so look well beyond those that were seen.
        reach, push = states if is_tamed else states + 0.75 * (states - states.mean(axis=0)), first
        for _ in range(6):  # power iteration
            push = weights * respond(reach, push)[1]
        norms = np.linalg.norm(push, axis=1)
        return float(norms.mean() if is_tamed else norms.max())

    damping = step.phi / step.phi.max() if equation.has_nonlocal_drift else 1.0
    unit, change = respond(states, damping * first)
    undamped, noise = steepest(1.0), 0.0
    if equation.has_multiplicative_g and step.spread.any():
        xi, lowest = (
            step.spread * rng.standard_normal(states.shape),
            np.arange(step.size) < step.fields,
        )
        _, pair = either_side(states, lowest * np.ones_like(states))
        for state in pair:
            state.drift()
        ahead, behind = (state.noise(xi) for state in pair)
        gain = (((ahead - behind) / (2 * size)) ** 2).sum(axis=1).mean()
        noise = float(gain * step.fields * equation.basis.volume / (step.spread**2).sum())
    felt = steepest(damping) if equation.has_nonlocal_drift else undamped
    return Slopes(float((unit * change).sum(axis=1).mean()), felt, undamped, noise)


def stable_steps(equation: Equation, slopes: Slopes) -> int:
    """The fewest steps, a power of two, at which one step's drift or noise cannot overshoot."""
    rates, variances, *_ = equation.spectrum(_JUDGED_MODES)
    slowest, steps = rates.min(keepdims=True), 2
    density = slopes.noise / len(equation.fields) / equation.basis.volume
    while steps < _MOST_STEPS:
        tau = equation.final_time / steps
        noise_gain = density * (variances * decay_integral(2 * rates, tau)).sum()
        # A drift that is to check the growth of a mode must get its turn before that has gone far.
        growth = 0.0 if equation.affine_drift else -slowest[0] * tau
        drift_gain = decay_integral(slowest, tau)[0] * slopes.steepest
        if drift_gain <= 1 and growth <= 1 and not noise_gain > _MOST_NOISE_GAIN:
            break
        steps *= 2
    return steps
