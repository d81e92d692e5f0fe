"""A quantity's reduction over time in NumPy, as `kernels/observables.py` makes it."""

from collections.abc import Callable

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.tree import STEPS
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import Step

#: The mean overshoot of a Gaussian random walk, in deviations of one step: -zeta(1/2) / sqrt(2 pi).
_OVERSHOOT = 0.5826
#: That deviation comes from the second differences of about this many steps before.
ROUGHNESS_STEPS = 8


def continuity_correction(quantity: Quantity, equation: Equation) -> float:
    """How much nearer a passage's barrier is put, in deviations of one step of its gap.

    That makes up for the excursions between steps. A jump in the gap would be taken for noise.
    """
    is_continuous = quantity.phi is not None and not quantity.phi.tree.has(*STEPS)
    return _OVERSHOOT * (quantity.time == "first" and is_continuous and equation.is_random)


def _peak(before: Floats, middle: Floats, after: Floats) -> Floats:
    """The peak of the parabola through three values, if it lies among them; else the middle one."""
    slope, bend = (after - before) / 2, 2 * middle - before - after
    return np.where(abs(slope) < bend, middle + slope**2 / (2 * bend), middle)


def _hat_up_to(distance: float) -> float:
    """The integral of a step's hat function, up to this `distance` beyond its middle."""
    half = max(1 - abs(distance), 0) ** 2 / 2
    return half if distance < 0 else 1 - half


class OverTime:
    """One solution's values of a quantity: `kept` has one array for each of its times."""

    def __init__(self, quantity: Quantity, step: Step) -> None:
        self._quantity, self._step = quantity, step
        self.kept: list[Floats] = []
        self._recent: list[Floats] = []
        self._has_passed: np.ndarray = np.array(False)
        self._shift, self._rough = continuity_correction(quantity, step.equation), np.zeros(())

    def note(self, read: Callable[[int], Floats], taken: int, time: float | None) -> None:
        """Take in the state after so many steps or, if it has a `time`, at that output time."""
        quantity, step, kept = self._quantity, self._step, self.kept
        is_last = quantity.time == "final" and taken == step.count
        if time in quantity.request.times or (time is None and is_last):
            kept.append(read(len(kept)))
        if time is not None or not quantity.is_read_at_every_step:
            return
        recent = self._recent = [*self._recent[-2:], now := read(taken)]
        if quantity.time == "max":
            peaks = [_peak(*recent)] if quantity.interpolates_peaks and taken > 1 else []
            kept[:] = [np.max([*kept, now, *peaks], axis=0)]
        elif quantity.time == "first":
            over = now + self._shift * np.sqrt(self._rough)
            left = np.where(over > 0, over / np.maximum(over, now - recent[-2]), 0) if taken else 0
            earlier = kept[0] if kept else 0.0
            kept[:] = [np.where(self._has_passed, earlier, step.tau * (taken - left)) + 0 * now]
            self._has_passed = self._has_passed | (over > 0)
            if taken > 1 and self._shift:
                change = (now - 2 * recent[1] + recent[0]) ** 2 / 2 - self._rough
                self._rough = self._rough + change / min(taken - 1, ROUGHNESS_STEPS)
        else:
            low, high, weight = quantity.steps_of(step.equation.final_time, step.count)
            weight *= _hat_up_to(high - taken) - _hat_up_to(low - taken)
            kept[:] = [sum(kept) + weight * now]
