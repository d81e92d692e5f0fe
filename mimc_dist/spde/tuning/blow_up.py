"""Whether a truncated equation itself blows up, or only its scheme does.

A fixed step overflows in both cases. Here a few paths take Heun steps that shrink with the drift's
local Lipschitz constant. That keeps a stiff solution stable, and follows a true blow-up.
"""

from dataclasses import replace

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.numpy_backend import SolutionState
from mimc_dist.spde.scheme.step import Resolution, Step
from mimc_dist.spde.steppers import EULER, STEPPERS
from mimc_dist.spde.tuning.pilots import Pilots

#: The paths; the fewest steps that they take; and the most steps, and steps x modes, to be tried.
_PATHS, _FEWEST_STEPS, _MOST_STEPS, _MOST_WORK = 16, 64, 600, 2**19
#: A step is accepted if its length times the drift's local Lipschitz constant is at most this.
_ACCURACY = 0.4
#: The Lipschitz estimate divides by a change of at least this fraction of the state's norm.
_NEGLIGIBLE = 1e-3
#: The step-size controller's safety factor, and the most by which it lengthens a step.
_SAFETY, _LENGTHENING = 0.7, 2.0
#: A path has blown up once step / time is below `_COLLAPSED`, and its norm has grown `_GROWN`-fold
#: since step / time was sqrt(`_COLLAPSED`). Stiffness alone shrinks the steps, with no growth.
_COLLAPSED, _GROWN = 1e-6, 3.0


def blow_up_time(equation: Equation, pilots: Pilots, modes: int) -> float | None:
    """The earliest blow-up time of a few paths on `modes` modes; None if none blows up."""
    untamed, end = equation.without_variable_diffusion().tamed(False), equation.final_time
    untamed = replace(untamed, stepper=STEPPERS[EULER])
    step = Step(untamed.observing(STATE), Resolution(1, _FEWEST_STEPS, modes), None)
    rng, linear, count = np.random.default_rng(0), step.propagator, len(step.noise_std)
    paths = _PATHS if equation.is_random else 1
    drawn = equation.parameters_at(rng.standard_normal((paths, step.truncation.inputs)))

    def normals(number: int) -> Floats:
        """The normals of step `number`. The leading modes' do not depend on the mode count."""
        return np.random.default_rng([0, number]).standard_normal((count, paths)).T

    # Long steps of a noise that depends on the solution can throw it where it could never go.
    is_additive = not (equation.has_multiplicative_g or equation.noise_terms)
    is_noisy = is_additive and step.noise_std.any()
    state, time, length = SolutionState.at_the_start(step, normals(0), drawn), 0.0, step.tau
    size = 0.0
    with np.errstate(all="ignore"):
        for number in range(1, min(_MOST_STEPS, _MOST_WORK // step.size)):
            if time >= end or pilots.is_out_of_time:
                break
            phi = linear.phi(length)
            change = phi * state.drift
            ahead = SolutionState(step, state.x + change, drawn, state.taken)
            further = phi * (ahead.drift - state.drift)
            least = _NEGLIGIBLE * _norms(state.x) + 1e-300
            gain = float((_norms(further) / np.maximum(_norms(change), least)).max())
            if gain <= _ACCURACY:
                xi = is_noisy * np.sqrt(step.normals.variance(length)) * normals(number)
                heun, time = state.advanced(xi, length).x + further / 2, time + length
                state = SolutionState(step, heun, drawn, min(int(time / step.tau), step.count - 1))
                largest = float(_norms(state.x).max())
                size = largest if length > _COLLAPSED**0.5 * time else size
                if length < _COLLAPSED * time and largest > _GROWN * size:
                    return time
            factor = np.nan_to_num(_SAFETY * _ACCURACY / np.float64(gain))
            length = min(length * float(np.clip(factor, 0.1, _LENGTHENING)), step.tau)
    return None


def _norms(rows: Floats) -> Floats:
    return np.asarray(np.linalg.norm(rows, axis=1))
