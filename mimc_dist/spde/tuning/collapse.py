"""The detection of a wave that collapses: it grows without bound in an ever smaller place.

A truncated solution keeps its mass, and so never overflows. So a few paths are followed with ever
more modes and shorter steps. They collapse if each finer scale is reached sooner than the last,
with a higher peak, until the modes run out.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import SamplingError
from mimc_dist.formula.calculus import localised
from mimc_dist.formula.tree import Node, U, quadratic_in
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.numpy_backend import SolutionState
from mimc_dist.spde.scheme.block_spectrum import observed_fields
from mimc_dist.spde.scheme.step import Resolution, Step
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.data_scales import find_data_scales
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.regularity import has_inexact_waves
from mimc_dist.spde.tuning.stable_resolution import is_unresolved

#: The paths, the fewest steps that they take, and the most that are tried on one number of modes.
#: Once the peak has risen, so many times more are tried.
_PATHS, _FEWEST_STEPS, _MOST_STEPS, _PATIENCE = 4, 16, 100, 4
#: The paths begin with this many times the modes that hold the bulk of the start.
_BEYOND_THE_BULK = 4
#: The most modes, by the box's dimensions.
_MOST_MODES = {1: 2**11, 2: 2**14, 3: 2**15}
#: The most that a step's length times the drift's local Lipschitz constant may be.
_ACCURACY = 0.5
#: Modes are added once the finer half has this share of the energy, unless it turns this many
#: times faster than the drift acts.
_UNRESOLVED, _OUT_OF_REACH = 1e-4, 64.0
#: The last halvings of the finest scale that are judged; the least rise in the peak over each, and
#: the most of the time before that it may take.
_HALVINGS, _RISE, _SOONER = 2, 1.15, 0.7
#: A solution focuses if its peak rises by this factor as it outgrows its modes.
_FOCUSED = 1.75


def check_for_collapse(equation: Equation, pilots: Pilots) -> list[str]:
    """Raise SamplingError if a nonlinear wave collapses; return a note if that is not clear."""
    drifts = (field.drift.tree for field in equation.fields if field.drift)
    if not (has_inexact_waves(equation) and any(map(_is_nonlinear, drifts))):
        return []
    dimensions, best = equation.basis.dimensions, max(STEPPERS.values(), key=lambda s: s.order)
    with np.errstate(all="ignore"):
        reached = _cascade(replace(equation, stepper=best).tamed(False).observing(STATE), pilots)
    if not reached or reached[-1][2] < _FOCUSED * reached[0][2]:
        return []
    modes, times, peaks = np.array(reached[::-1][::dimensions][: _HALVINGS + 1][::-1]).T
    is_sooner = all(later < _SOONER * earlier for earlier, later in pairwise(np.diff(times)))
    is_followed = len(modes) > _HALVINGS and modes[-1] >= _MOST_MODES[dimensions]
    if is_followed and is_sooner and (peaks[1:] > _RISE * peaks[:-1]).all():
        raise SamplingError(
            f"The solution collapses: near t = {times[-1]:.2g} some paths grow without bound in an "
            f"ever smaller place, as far as {modes[-1]:,.0f} modes can follow. Lower the start or "
            "the focusing term, add a term that saturates it, or end well before that time."
        )
    return [
        f"The solution focuses sharply near t = {times[-1]:.2g}. If the run does not converge, it "
        "may collapse there, which is outside the method."
    ]


def _is_nonlinear(drift: Node) -> bool:
    return len(quadratic_in(U, localised(drift)) or ()) not in (1, 2)


def _cascade(equation: Equation, pilots: Pilots) -> list[tuple[int, float, float]]:
    """Each number of modes that the paths outgrow, with the time and their peak then."""
    rng, bulk = np.random.default_rng(0), find_data_scales(equation, 0.0).start_modes
    paths, most = _PATHS if equation.is_random else 1, _MOST_MODES[equation.basis.dimensions]
    modes = min(_BEYOND_THE_BULK << max(bulk - 1, 1).bit_length(), most)
    drawn = equation.parameters_at(rng.standard_normal((paths, equation.most_inputs(most))))
    step, found = Step(equation, Resolution(1, _FEWEST_STEPS, modes), None), []
    x = SolutionState.at_the_start(step, rng.standard_normal((paths, step.size)), drawn).x
    time, length, tries, first = 0.0, step.tau, _MOST_STEPS, _peak(step, x)
    # Long steps of a noise that depends on the solution can throw it where it could never go.
    strength = float(not equation.has_multiplicative_g)
    while time + length <= equation.final_time and tries and not pilots.is_out_of_time:
        state, tries = SolutionState(step, x, drawn, int(time / step.tau)), tries - 1
        phi = step.propagator.phi(length)
        change = phi * state.drift
        further = phi * (SolutionState(step, x + change, drawn, state.taken).drift - state.drift)
        gain = np.linalg.norm(further, axis=1) / (np.linalg.norm(change, axis=1) + 1e-300)
        if not gain.max() <= _ACCURACY:
            length /= 2
            continue
        deviations = strength * np.sqrt(step.normals.variance(length))
        x = state.advanced(deviations * rng.standard_normal((paths, len(deviations))), length).x
        time, slope = time + length, _OUT_OF_REACH * gain.max() / length
        length = min(length * (2 if gain.max() < _ACCURACY / 4 else 1), step.tau)
        if is_unresolved(equation, x, slope, _UNRESOLVED):
            found.append((modes, time, peak := _peak(step, x)))
            if (modes := 2 * modes) > most or not equation.allows(modes):
                break
            step = Step(equation, Resolution(1, _FEWEST_STEPS, modes), None)
            tries = _MOST_STEPS * (_PATIENCE if peak > _RISE * first else 1)
            x = np.pad(x, ((0, 0), (0, step.size - x.shape[1])))
    return found


def _peak(step: Step, x: Floats) -> float:
    """The largest size of the fields that are functions, on any path."""
    fields, grid_of = step.equation.fields, step.truncation.grid_of
    numbers = np.flatnonzero(observed_fields(step.equation))
    squares = (grid_of(fields[j].basis).to_values(x[:, j :: step.fields]) ** 2 for j in numbers)
    return math.sqrt(np.max(sum(squares)))
