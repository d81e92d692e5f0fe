"""The search for the fewest time steps and modes at which the scheme is stable for the drift."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import SamplingError
from mimc_dist.estimator.samples.moments import ROUNDING
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.scheme.block_spectrum import mode_rates, observed_fields
from mimc_dist.spde.tuning.blow_up import blow_up_time
from mimc_dist.spde.tuning.data_scales import find_data_scales, steps_to_follow
from mimc_dist.spde.tuning.dispersion import UnstableBand, amplified_band
from mimc_dist.spde.tuning.drift_slopes import DriftSlopes, measure_slopes, stable_steps
from mimc_dist.spde.tuning.pilots import Pilots, Trajectories

_FEWEST_MODES = 4
#: A pilot has run away if shorter steps make the drift's slope along it this many times steeper.
_RUNAWAY = 8.0
#: Steps are unstable, whatever the slopes say, if shorter ones leave this many times less energy.
_AMPLIFIED = 4.0
#: Modes are too few if the drift's slope is this many times steeper than on a resolved solution.
_OUT_OF_RANGE = 2.0
#: A solution is resolved if the finer half of its modes has less than this share of its energy.
_RESOLVED = 1e-6
#: The cap on the modes that the data ask of the first pilot; also the modes of the initial state.
_FIRST_MODES = 256
#: The initial state is tested with this many draws of the parameters, each at its own point.
_AT_THE_START = 8
#: The equation itself blows up if `_CONFIRMING` levels in a row do, at times within the ratio
#: `_SAME_TIME`, and the finest has `_TO_AN_AXIS` modes along each axis or `_IN_ALL` modes in all.
_CONFIRMING, _TO_AN_AXIS, _IN_ALL, _SAME_TIME = 3, 128, 1024, 1.1
#: The most steps on the coarsest level of a run for which no pilot was stable.
_MOST_UNTRUSTED_STEPS = 4096
#: The most steps that a pilot takes only to follow the formulas in time.
_MOST_TO_FOLLOW = 1024


class StableResolution(NamedTuple):
    """The drift's derivatives and the coarsest stable resolution, as found by pilot solutions."""

    slopes: DriftSlopes
    #: The fewest steps that are stable, and the fewest modes at which the solution stays in range.
    steps: int
    modes: int
    #: The modes that it takes to carry the fronts and patterns that the drift makes.
    resolved_modes: int
    #: The largest coefficient on any stable path, if there was one.
    largest: float = 0.0
    #: Whether `steps` suit these `modes` only, and must double whenever the modes do.
    is_cfl_limited: bool = False


def _solve(
    equation: Equation, pilots: Pilots, steps: int, modes: int
) -> tuple[Trajectories, DriftSlopes] | None:
    """Tamed pilot paths, and the drift's derivatives along them; None if over budget."""
    paths = pilots.trajectories(equation.tamed(True), steps, modes)
    return paths and (paths, measure_slopes(equation, paths, steps))


def _is_steeper(slopes: DriftSlopes, factor: float, than: DriftSlopes, equation: Equation) -> bool:
    return not slopes.steepest < factor * max(than.steepest, 1 / equation.final_time)


def _is_amplified(equation: Equation, paths: Trajectories, finer: Trajectories) -> bool:
    """Whether `paths` have far more energy than `finer` ones, as when Euler feeds oscillations."""
    with np.errstate(all="ignore"):
        coarse, fine = (each.variation(equation) for each in (paths, finer))
    return coarse > _AMPLIFIED * fine


def is_unresolved(equation: Equation, states: Floats, steepest: float, share: float) -> bool:
    """Whether the finest modes have over this `share` of the energy, and A is outweighed there."""
    modes, finest = states.shape[1] // len(equation.fields), slice(states.shape[1] // 2, None)
    varies, damping = equation.varies(modes), mode_rates(equation, modes).barrier[finest].max()
    energy = (states**2).sum(axis=0) * np.tile(observed_fields(equation), modes)
    total = max(energy[varies].sum(), ROUNDING * energy.sum())
    return bool(varies.any() and damping < steepest and energy[finest].sum() > share * total)


def _refuse_a_blow_up(equation: Equation, times: dict[int, float | None], modes: int) -> None:
    """Refuse an equation that blows up at nearly the same `times` with ever more modes."""
    last = [times.get(modes >> back) or np.nan for back in range(_CONFIRMING)]
    is_fine = modes >= min(_TO_AN_AXIS**equation.basis.dimensions, _IN_ALL)
    levels = f"with {modes >> _CONFIRMING - 1:,} to {modes:,} modes and "
    if not equation.basis.has_space:
        last, is_fine, levels = last[:1], True, ""
    if is_fine and np.max(last) <= _SAME_TIME * np.min(last):
        raise SamplingError(
            f"The equation itself blows up: some of its solutions become infinite near t = "
            f"{last[0]:.3g}, {levels}however short the steps. Check the signs in the drift, or "
            "end well before that time."
        )


def _start(equation: Equation) -> Trajectories:
    modes = _FIRST_MODES if equation.basis.has_space else 1
    return Trajectories.at_the_start(equation, modes, _AT_THE_START)


def slopes_at_the_start(equation: Equation, steps: int = 1) -> DriftSlopes:
    return measure_slopes(equation, _start(equation), steps)


def first_modes(equation: Equation) -> tuple[int, int, UnstableBand]:
    """What the data alone ask for: the fewest modes, those of a first pilot, and any band."""
    if not equation.basis.has_space:
        return 1, 1, UnstableBand()
    data, band = find_data_scales(equation, 0.0), amplified_band(equation, _start(equation))
    # Modes that grow need finer ones, which are damped, to pass their energy to.
    fewest = max(_FEWEST_MODES, 1 << max(data.growing, band.last_growing).bit_length())
    return fewest, max(min(max(2 * _FEWEST_MODES, data.modes), _FIRST_MODES), 2 * fewest), band


def pilot_steps(equation: Equation) -> int:
    """The fewest steps of a pilot. Longer ones average away a force or a flow that reverses."""
    return min(1 << (steps_to_follow(equation) - 1).bit_length(), _MOST_TO_FOLLOW)


def explore(equation: Equation, pilots: Pilots) -> StableResolution:
    """Refine pilots until the time step is stable for the drift, and the modes resolve the paths.

    A truncated solution can leave the range where the drift is stable, as it does below zero in
    Fisher's equation. Shorter steps then only make its slopes steeper: it needs more modes.
    """
    slope = 0.0 if equation.is_exact_in_blocks else equation.affine_slope
    if slope is not None and not equation.has_multiplicative_g:
        slopes = DriftSlopes(slope, abs(slope), abs(slope))
        fewest = _FEWEST_MODES if equation.basis.has_space else 1
        return StableResolution(slopes, stable_steps(equation, slopes), fewest, 1)
    fewest, first, band = first_modes(equation)
    steps, modes = stable_steps(equation, DriftSlopes(0.0, 0.0, 0.0)), first
    found, trusted = StableResolution(DriftSlopes(0.0, 0.0, 0.0), steps, fewest, 1), None
    steps = max(steps, pilot_steps(equation))
    blow_ups: dict[int, float | None] = {}
    solve, least_steps = cache(partial(_solve, equation, pilots)), 1
    while modes <= MAX_MODES // 8 and (now := solve(steps, modes)):
        paths, slopes = now
        needed = stable_steps(equation, slopes)
        finer = solve(4 * steps, modes)
        if finer and _is_steeper(finer[1], _RUNAWAY, slopes, equation):
            if modes not in blow_ups:
                blow_ups[modes] = blow_up_time(equation, pilots, modes)
                _refuse_a_blow_up(equation, blow_ups, modes)
            steps, modes = (steps, 2 * modes) if blow_ups[modes] else (4 * steps, modes)
            continue
        if needed <= steps and finer and _is_amplified(equation, paths, finer[0]):
            least_steps = 4 * steps
        if needed <= steps and finer and (truly := stable_steps(equation, finer[1])) > 2 * steps:
            least_steps = truly  # These steps leap over where the drift is steep, and are unstable.
        needed = max(needed, least_steps)
        if needed <= steps or not trusted:
            found = StableResolution(slopes, needed, fewest, modes if modes > first else 1)
            trusted = paths if needed <= steps else None
        if needed > steps:
            steps *= 4
        elif is_unresolved(equation, paths.states[paths.times > 0], slopes.undamped, _RESOLVED):
            modes *= 2
        else:
            break
    if not trusted:  # The run will go on from finer levels, if a sample blows up.
        steps = min(max(found.steps, steps), _MOST_UNTRUSTED_STEPS)
        fewest = max([fewest, *(2 * count for count in blow_ups if blow_ups[count])])
        # The slopes of paths that ran away say nothing, so those at the start stand for them.
        slopes = slopes_at_the_start(equation, steps)
        return StableResolution(slopes, steps, fewest, band.peak)
    lowest = max(found.resolved_modes, first)
    while lowest > fewest:
        fewer = max(lowest // 2, fewest)
        now = solve(8 * found.steps, fewer)
        if now and _is_steeper(now[1], _OUT_OF_RANGE, found.slopes, equation):
            break
        lowest = fewer
    peak = max(band.peak, amplified_band(equation, trusted).peak)
    largest = float(abs(trusted.states).max())
    resolved = max(found.resolved_modes, peak)
    return StableResolution(found.slopes, found.steps, lowest, resolved, largest)
