"""Whether a truncated equation itself blows up, or only its scheme does.

A fixed step overflows in both cases. Here a few paths take Heun steps that shrink with the drift's
local Lipschitz constant. That keeps a stiff solution stable, and follows a true blow-up.
"""

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.array_backend import State
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.scheme.step import Solution, Step
from mimc_dist.spde.scheme.truncation import decay_integral
from mimc_dist.spde.tuning.pilots import Pilots

#: The paths; the fewest steps that they take; and the most steps, and steps x modes, to be tried.
_PATHS, _FEWEST_STEPS, _MOST_STEPS, _MOST_WORK = 16, 64, 600, 2**19
#: A step is accepted if it is at most this share of the time in which the drift changes itself.
_ACCURACY = 0.4
#: A change of less than this share of the state is too small to measure that time by.
_NEGLIGIBLE = 1e-3
#: The next step aims at this share of that limit, and is at most so many times the last.
_SAFETY, _LENGTHENING = 0.7, 2.0
#: A path has blown up once steps are this share of the time so far, and it has grown so many times
#: since they were the root of that share. Stiffness alone gives only the first.
_COLLAPSED, _GROWN = 1e-6, 3.0


def blow_up_time(equation: Equation, pilots: Pilots, modes: int) -> float | None:
    """When the first of a few paths with so many modes blows up; None if none is seen to."""
    untamed, end = equation.tamed(False).observing(STATE), equation.final_time
    step = Step(untamed, Solution(1, _FEWEST_STEPS, modes), None)
    rng, truncation = np.random.default_rng(0), step.truncation
    paths = _PATHS if equation.is_random else 1
    drawn = equation.parameters_at(rng.standard_normal((paths, len(equation.laws))))

    def normals(number: int) -> Floats:
        """The leading modes get the same numbers, however many there are."""
        return np.random.default_rng([0, number]).standard_normal((step.size, paths)).T

    # Long steps of a noise that depends on the solution can throw it where it could never go.
    variances = truncation.spectrum.variances * (
        not (equation.has_multiplicative_g or equation.noise_terms)
    )
    state, time, length, size = State.at_the_start(step, normals(0), drawn), 0.0, step.tau, 0.0
    with np.errstate(all="ignore"):
        for number in range(1, min(_MOST_STEPS, _MOST_WORK // step.size)):
            if time >= end or pilots.is_out_of_time:
                break
            phi = decay_integral(truncation.spectrum.eigenvalues, length)
            change = phi * state.drift
            further = phi * (State(step, state.x + change, drawn, state.taken).drift - state.drift)
            least = _NEGLIGIBLE * _norms(state.x) + 1e-300
            gain = float((_norms(further) / np.maximum(_norms(change), least)).max())
            if gain <= _ACCURACY:
                spread = np.sqrt(variances * decay_integral(2 * truncation.noise_rates, length))
                xi = spread * normals(number) if variances.any() else np.zeros_like(state.x)
                heun, time = state.advanced(xi, length).x + further / 2, time + length
                state = State(step, heun, drawn, min(int(time / step.tau), step.count - 1))
                largest = float(_norms(state.x).max())
                size = largest if length > _COLLAPSED**0.5 * time else size
                if length < _COLLAPSED * time and largest > _GROWN * size:
                    return time
            factor = np.clip(
                np.nan_to_num(_SAFETY * _ACCURACY / np.float64(gain)), 0.1, _LENGTHENING
            )
            length = min(length * float(factor), step.tau)
    return None


def _norms(rows: Floats) -> Floats:
    return np.asarray(np.linalg.norm(rows, axis=1))
