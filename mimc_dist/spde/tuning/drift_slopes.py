"""The derivatives of f and g along pilot paths, and the number of time steps that is stable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.numpy_backend import SolutionState
from mimc_dist.spde.scheme.block_matrix import Weights
from mimc_dist.spde.scheme.block_spectrum import mode_rates
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import Resolution, Step
from mimc_dist.spde.tuning.pilots import Trajectories

#: The most steps that the stability search may choose, and the modes on which it judges stability.
_MOST_STEPS, _JUDGED_MODES = 2**20, 1024
#: Steps use at most this share of the stepper's interval of stability.
_STABLE_SHARE = 0.5
#: Under variable diffusion, a stiff mode loses only the share 1 / contrast of itself in a step.
#: Steps are enough for it to do so this many times over, but need be no more than the second.
_RELAXATIONS, _MOST_FOR_A_CONTRAST = 4, 1024
#: One step's noise may change a small disturbance by this share of itself, in mean square.
_MOST_NOISE_GAIN = 0.25
#: The number of times at which a time-dependent drift's slopes are measured.
_MOMENTS = 5
#: The most passes in the search for the rate at which a drift acts through blocks.
_ITERATIONS = 8
#: The finite-difference step for slopes, as a fraction of the states' RMS variation.
_SECANT = 1e-2
#: The `Trajectories.variation` that is assumed when every state is zero.
_AT_REST = 1e-12
#: Without taming, one stray sample can blow up. So slopes are measured this fraction further from
#: the mean than the pilots went, with random parameters up to `_FAR_OUT` standard deviations out.
_FURTHER, _FAR_OUT = 0.75, 4.5
#: The most coefficients, in all, of the states that slopes are measured at; and the fewest states.
_MOST_NUMBERS, _FEWEST_STATES = 2**14, 9


class DriftSlopes(NamedTuple):
    """The drift's mean derivative, its largest as stability sees it, and the mean square of g'.

    A term with spatial derivatives is steepest in the finest modes, which A also damps most.
    `steepest` allows for that damping, and `undamped` does not.
    """

    typical: float
    steepest: float
    undamped: float
    noise: float = 0.0


def measure_slopes(equation: Equation, paths: Trajectories, steps: int) -> DriftSlopes:
    """Measure the derivatives of f and g along pilot paths; infinite if a path is not finite."""
    if not np.isfinite(paths.states).all():
        return DriftSlopes(0.0, math.inf, math.inf)
    untamed = equation.without_variable_diffusion().tamed(False).observing(STATE)
    size = paths.states.shape[1]
    step = Step(untamed, Resolution(1, steps, size // len(equation.fields)), None)
    paths = paths.thinned(max(_MOST_NUMBERS // size, _FEWEST_STATES))
    moments = np.linspace(0, steps - 1, _MOMENTS if equation.depends_on_time else 1)
    with np.errstate(all="ignore"):
        typical, *rest = np.array([_at(step, int(taken), paths, equation) for taken in moments]).T
    return DriftSlopes(float(typical.mean()), *(float(each.max()) for each in rest))


def _defined(values: Floats) -> Floats:
    """The `values` without NaNs, which come from outside a formula's domain; [0] if all are."""
    return values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)


def _at(step: Step, taken: int, paths: Trajectories, equation: Equation) -> DriftSlopes:
    states, rng, normals = paths.states, np.random.default_rng(0), paths.normals
    first = rng.standard_normal(states.shape)
    size = _SECANT * math.sqrt(paths.variation(equation) or _AT_REST)
    drawn = equation.parameters_at(normals)
    is_a_parameter = np.arange(normals.shape[1]) < len(equation.distributions)
    far_out = _FAR_OUT * normals / abs(normals).max(axis=0)
    extreme = equation.parameters_at(np.where(is_a_parameter, far_out, normals))
    is_tamed = all(field.taming for field in equation.fields)

    def either_side(at: Floats, direction: Floats, given: Floats) -> tuple[Floats, SolutionState]:
        unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        both = np.concatenate([at + size * unit, at - size * unit])
        return unit, SolutionState(step, both, np.tile(given, (2, 1)), taken)

    def secant(both: Floats) -> Floats:
        return np.asarray((both[: len(states)] - both[len(states) :]) / (2 * size))

    def respond(at: Floats, direction: Floats, given: Floats = drawn) -> tuple[Floats, Floats]:
        unit, pair = either_side(at, direction, given)
        return unit, secant(pair.drift)

    def steepest(weights: Weights) -> float:
        reach, push = states + (not is_tamed) * _FURTHER * (states - paths.means), first
        gains = []
        for _ in range(6):  # power iteration
            push = weights * respond(reach, push, drawn if is_tamed else extreme)[1]
            gains.append(np.linalg.norm(push, axis=1))
        norms = _defined(np.sqrt(gains[-1] * gains[-2]))  # In an oscillation they alternate.
        return float(norms.mean() if is_tamed else norms.max())

    def own_rate(weights: Callable[[float], Weights]) -> float:
        """The rate s that equals the slope as blocks pass it on in the time 1 / s.

        A force changes only a velocity, and so has no slope until the block makes that move.
        """
        rate = 1 / step.tau
        for _ in range(_ITERATIONS):
            slope = steepest(weights(1 / rate))
            if not 0 < slope < math.inf or abs(math.log2(slope / rate)) < 1:
                break
            # Powers of 2 share their flows with the step.
            rate = max(
                rate * 2 ** round(math.log2(slope / rate) / 2 * 1.01), 1 / equation.final_time
            )
        return slope

    linear, noise, ones = step.propagator, 0.0, np.ones(step.size)
    damping = abs(step.phi) / abs(step.phi).max() if equation.has_nonlocal_drift else ones
    unit, change = respond(states, damping * first)
    undamped = steepest(ones)
    if equation.has_blocks:
        undamped = max(undamped, own_rate(linear.exponential))
    if equation.has_blocks and equation.has_nonlocal_drift:
        felt = own_rate(lambda time: 1 / time * linear.phi(time))
    else:
        felt = steepest(damping) if equation.has_nonlocal_drift else undamped
    if equation.has_multiplicative_g and step.truncation.spectrum.variances.any():
        xi = step.noise_std * rng.standard_normal((len(states), len(step.noise_std)))
        gains = np.empty((step.fields, step.fields))
        for j, lowest in enumerate(np.eye(step.fields, step.size)):
            _, pair = either_side(states, lowest * np.ones_like(states), drawn)
            response = step.weights[-1].noise * secant(pair.noise(np.tile(xi, (2, 1))))
            squares = (response**2).reshape(len(states), -1, step.fields).sum(axis=1)
            gains[:, j] = [_defined(each).mean() for each in squares.T]
        # Only what comes back to a field can grow, and that does not depend on the fields' units.
        gain = abs(np.linalg.eigvals(gains)).max() if np.isfinite(gains).all() else math.inf
        variance = _noise_of_a_step(equation, step.modes, step.tau)
        noise = float(gain * step.fields * equation.basis.volume / variance)
    return DriftSlopes(float(_defined((unit * change).sum(axis=1)).mean()), felt, undamped, noise)


def _noise_of_a_step(equation: Equation, modes: int, tau: float) -> float:
    """The variance that one step's noise leaves in all of the first `modes` together."""
    rates = mode_rates(equation, modes).felt
    return float(Propagator(rates, equation.spectrum(modes).variances, rates).variance(tau).sum())


def stable_steps(equation: Equation, slopes: DriftSlopes) -> int:
    """The fewest steps, a power of two, at which one step's drift or noise cannot overshoot."""
    decay = mode_rates(equation, _JUDGED_MODES).decay
    linear, steps = Propagator(decay, equation.spectrum(_JUDGED_MODES).variances, decay), 2
    slowest = linear.rates.argmin()
    density = slopes.noise / len(equation.fields) / equation.basis.volume
    while steps < min(_RELAXATIONS * (equation.contrast - 1), _MOST_FOR_A_CONTRAST):
        steps *= 2
    while steps < _MOST_STEPS:
        tau = equation.final_time / steps
        noise_gain = density and density * _noise_of_a_step(equation, _JUDGED_MODES, tau)
        # A drift that is to check the growth of a mode must get its turn before that has gone far.
        growth = (
            0.0
            if equation.is_affine or equation.is_exact_in_blocks
            else -linear.rates[slowest] * tau
        )
        drift_gain = float(linear.phi(tau)[slowest]) * slopes.steepest / equation.stepper.stability
        if drift_gain <= _STABLE_SHARE and growth <= 1 and not noise_gain > _MOST_NOISE_GAIN:
            break
        steps *= 2
    return steps
