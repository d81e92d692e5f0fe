"""The search for a horizon by half of which an equation has forgotten its start.

Pilots from the start and from two others, on one noise, are followed ever longer: until the gap
between their mean states has settled, and that between their quantities is gone. A gap that is
small but does not shrink is not gone, since the starts may have been too near.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError, SamplingError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.spde.ensemble import at_length, from_elsewhere
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.block_spectrum import mode_rates
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.cost_model import tolerance_for
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.stable_resolution import explore, slopes_at_the_start

#: A pilot is read at so many times. It has at most so many samples, modes, and work.
_TIMES, _SAMPLES, _MODES, _WORK = 16, 256, 256, 2**20
_HALF = _TIMES // 2 - 1
#: The first horizon, in the equation's shortest times; the factor between two; and the last, in its
#: longest times.
_FIRST, _LONGER, _LAST = 8.0, 4.0, 4.0**10
#: The other starts lie this many root mean squares of the state away, in each of its modes.
_OFFSET = 2.5
#: What may be left of the start in a quantity, as a share of its tolerance.
_FORGOTTEN = 0.1
#: How far a gap between states may be from settled, as a share of its offset: where every quantity
#: has been seen to feel the start, and where one has not.
_FELT, _UNFELT = 0.05, 1e-3
#: A gap counts beyond this many of its standard errors.
_CLEAR = 3.5
#: A gap below this share of the values may be rounding.
_ROUNDING = 1e-10
#: The most by which a burn-in is stretched, where noise hides the end of the decay.
_MOST_STRETCHED = 3.0
#: Further starts, which look for other wells, as multiples of the offsets; and their samples.
_FURTHER, _FEW = (3.0, 9.0, 27.0, 81.0, 243.0), 8
#: A further start is stuck if it comes nearer by under this many of the state's fluctuations.
_PROGRESS = 2.0


class BurnIn(NamedTuple):
    """A horizon, the offsets of two other starts, and whether those are forgotten halfway to it."""

    horizon: float
    offsets: list[list[float]]
    forgets: bool
    #: Whether a quantity was seen to keep a gap that does not shrink.
    lingers: bool = False


def _clear_means(values: Floats, least: float | Floats) -> Floats:
    """The size of each entry's mean; 0 where noise or rounding could account for it."""
    sizes = abs(values.mean(axis=0))
    return np.where(sizes > least + _CLEAR * values.std(axis=0) / len(values) ** 0.5, sizes, 0.0)


def _persists(gaps: Floats, least: float | Floats) -> np.ndarray:
    """Whether each entry's mean is clear at the end, and has not halved since halfway."""
    return np.asarray(2 * _clear_means(gaps[:, -1], least) > abs(gaps[:, _HALF].mean(axis=0)))


def _creeps(values: Floats, least: float | Floats) -> np.ndarray:
    """Whether each entry's mean changes in the last quarter, by over half as much as before."""
    changes = np.diff(values[:, _HALF :: _TIMES // 4], axis=1)
    return np.asarray(2 * _clear_means(changes[:, 1], least) > abs(changes[:, 0].mean(axis=0)))


class _Trial:
    """The pilots of one horizon."""

    def __init__(self, equation: Equation, pilots: Pilots, horizon: float) -> None:
        stepper = max(STEPPERS.values(), key=lambda each: each.stability)
        self.horizon, self._pilots, self._given = horizon, pilots, equation
        self._equation = replace(at_length(equation, horizon), stepper=stepper)
        stable = explore(self._equation, pilots)
        modes = max(stable.modes, min(stable.resolved_modes, _MODES))
        self._size = Resolution(1, max(2 * stable.steps, _TIMES), modes)
        self._times = tuple((horizon * np.arange(1, _TIMES + 1) / _TIMES).tolist())
        self._state = Quantity(field=None, request=QuantityRequest())
        self.states = self._drawn(self._state)
        sizes = np.sqrt((self.states[:, _TIMES // 2 :] ** 2).mean(axis=(0, 1)))
        # The first mode of each field is moved even where it is at rest.
        by_field = sizes.reshape(modes, -1)
        norms = np.linalg.norm(by_field, axis=0)
        by_field[0] = np.where(norms > 0, norms, norms.max() or math.sqrt(equation.basis.volume))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], by_field.shape)
        offset = _OFFSET * (by_field * signs * signs[0]).ravel()
        self.offsets = [self._finite(offset), self._finite(-offset)]

    def _drawn(
        self, quantity: Quantity, offset: Floats | None = None, most: int = _SAMPLES
    ) -> Floats:
        """Samples (samples, times, entries), which raise SamplingError beyond the budget.

        All are tamed as another start is, so that their gaps are the starts' alone.
        """
        request = replace(quantity.request, times=self._times)
        own = replace(quantity, time="listed", request=request, is_stationary=False)
        equation = self._equation.observing(own)
        if request.is_matrix:  # Its diagonal will do, at each time.
            equation = equation.observing(
                replace(own, request=replace(request, statistic="variance"))
            )
        equation = from_elsewhere(equation, [] if offset is None else offset.tolist())
        values = self._pilots.of(CoupledSolutions(equation, (self._size,)), most, _WORK)
        if values is None or (offset is None and not (abs(values) < 1e50).all()):
            raise SamplingError
        return values.reshape(len(values), _TIMES, -1)

    def _finite(self, offset: Floats) -> Floats:
        """The offset, halved until the paths from there do not run away."""
        largest = 1e3 * (abs(self.states).max() + abs(offset).max())
        while not (abs(self._drawn(self._state, offset)) <= largest).all():
            offset = offset / 2
        return offset

    def burn_in(self) -> tuple[float, float, bool]:
        """When the start is forgotten, the largest last gap over its limit, and if one lingers."""
        times, left, share, lingers = [0.0], 0.0, _FELT, False
        apart = [(each, self._drawn(self._state, each) - self.states) for each in self.offsets]
        for quantity in self._given.quantities.values():
            own = self._drawn(quantity)
            tol = _FORGOTTEN * tolerance_for(quantity.request, own[:, -1])
            for gaps in (self._drawn(quantity, offset) - own for offset in self.offsets):
                times.append(self._end_of(gaps, tol))
                left = max(left, float(np.linalg.norm(gaps[:, -1].mean(axis=0))) / tol)
            share = share if max(times[-2:]) > self.horizon / _TIMES else _UNFELT
            lingers = lingers or any(self._lingers(quantity, own, *each) for each in apart)
        for offset, gaps in apart:
            times.append(self._end_of(gaps - gaps[:, -1:], share * float(np.linalg.norm(offset))))
        return max(times), left, lingers

    @np.errstate(all="ignore")
    def _lingers(self, quantity: Quantity, own: Floats, offset: Floats, apart: Floats) -> bool:
        """Whether a quantity feels the modes in which the states stay `apart`, however slightly.

        Those alone are offset, so that no other gap hides theirs. It feels them if its mean gap
        persists; or if that of single paths does, and one of the modes is still on its way.
        """
        by_field = np.maximum(abs(apart), abs(self.states)).reshape(-1, len(self._given.fields))
        rounding = np.tile(_ROUNDING * by_field.max(axis=0), self._size.modes)
        if not (is_kept := _persists(apart, rounding)).any():
            return False
        is_moving = (is_kept & (_creeps(apart, rounding) | _creeps(self.states, rounding))).any()
        if is_moving and not quantity.is_polynomial:  # It may be flat for now, as an indicator is.
            return True
        gaps = self._drawn(quantity, offset * is_kept) - own
        least, mean = _ROUNDING * abs(own).max(), gaps[:, _HALF].mean(axis=0)
        along = gaps @ (mean / np.linalg.norm(mean))[:, None]  # One test serves all entries.
        sizes = np.linalg.norm(gaps, axis=2, keepdims=True).mean(axis=0, keepdims=True)
        return bool(_persists(along, least) or (is_moving and _persists(sizes, least)))

    def _end_of(self, gaps: Floats, tol: float) -> float:
        """The time from which the mean of the `gaps` stays within `tol`, if it decays steadily."""
        sizes = np.linalg.norm(gaps.mean(axis=0), axis=1)
        noise = _CLEAR * np.sqrt(gaps.var(axis=0).sum(axis=1) / len(gaps))
        if not (seen := np.flatnonzero(~(sizes <= np.maximum(noise, tol)))).size:
            return self.horizon / _TIMES
        hidden = max(float(noise[min(seen[-1] + 1, _TIMES - 1)]), tol)
        top = max(float(sizes.max()), math.e * hidden)
        stretch = min(math.log(top / tol) / math.log(top / hidden), _MOST_STRETCHED)
        return float((seen[-1] + 2) / _TIMES * self.horizon * stretch)

    def in_another_well(self, offset: Floats) -> Floats:
        """The least multiple of an `offset` from which paths stay apart; or the offset itself."""
        fluctuation = math.sqrt(self.states[:, -1].var(axis=0).sum())
        for further in (factor * offset for factor in _FURTHER):
            far = self._drawn(self._state, further, _FEW)
            gaps = np.linalg.norm((far - self.states[: len(far)]).mean(axis=0), axis=1)
            halfway, last = gaps[_HALF], gaps[-1]
            least = _PROGRESS * max(fluctuation, _UNFELT * float(np.linalg.norm(offset)))
            if last > 2 * least and abs(halfway - last) < least:
                return further
        return offset


def find_burn_in(equation: Equation, pilots: Pilots) -> BurnIn:
    """The burn-in of an equation whose quantities are all stationary."""
    decay = mode_rates(equation, 4**equation.basis.has_space).decay
    slowest, known = min(abs(decay[decay != 0]), default=0.0), 1 / equation.final_time
    rate = max(slowest, slopes_at_the_start(equation).steepest)
    rate = rate if 0 < rate < math.inf else known
    # A nonlinear drift may be flat at the start, or jump there, and its slope then sets no time.
    fast, slow = (rate, rate) if equation.is_affine else (max(rate, known), min(rate, known))
    horizon, best, least, time = _FIRST / fast, None, math.inf, 0.0
    while horizon < _LAST / slow:
        try:
            found, left, lingers = (trial := _Trial(equation, pilots, horizon)).burn_in()
            time = max(time, found)  # A longer trial has fewer samples, whose noise hides more.
            if time <= horizon and not lingers:
                near = trial.offsets
                offsets = list(map(trial.in_another_well, near))
                return BurnIn(2 * time, [each.tolist() for each in offsets], True)
        except SamplingError:
            break
        if left < least / 2 or not best:
            best, least = BurnIn(horizon, [each.tolist() for each in trial.offsets], False), left
        best, horizon = best._replace(lingers=lingers), horizon * _LONGER
    if best is None:
        raise InputError(
            'time = "stationary": pilot solutions blow up, or take too long, before they could '
            "settle. Check that the equation has a stationary law, or ask for a time average."
        )
    return best
