"""Adaptive MIMC. With one direction it is adaptive MLMC."""

import math
from dataclasses import dataclass

from mimc_dist.estimator.allocation import EARLY, Choice, Options
from mimc_dist.estimator.lattice import Counts, Lattice, box
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.schedule import (
    Assessment,
    Measured,
    Plan,
    Stop,
    assess_sum,
    at_least,
    fewest_samples,
    outlook_from,
    pilot,
)

#: The last round aims just inside the tolerance, or half of all runs would need one more.
_AIM = 0.98
#: A round may multiply the work done by this much.
_GROWTH = 6.0


@dataclass(frozen=True)
class Adaptive:
    lattice: Lattice
    tol: float

    def first(self, limit: float) -> Plan:
        return pilot(self.lattice.starting_set(), self.lattice, limit)

    def assess(self, measured: Measured) -> Assessment | None:
        return assess_sum(outlook_from(measured, self.lattice, self.tol), self.tol)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        lattice, tol = self.lattice, self.tol
        outlook = Outlook(measured, lattice, tol)
        have = {index: moments.count for index, moments in measured.items()}
        rmse = math.hypot(outlook.bias, outlook.std_error)
        required = at_least(committed, safeguards(outlook, tol))
        if rmse <= tol and required == have:
            return "converged"

        floor = required if lattice.work(required) <= limit else committed
        options = Options(outlook, floor, tol)
        least_bias = float(options.bias[-1])
        reachable = least_bias < 0.95 * tol or rmse <= tol or not options.is_exhausted
        aim = max(_AIM * tol, least_bias * (1.02 if reachable else 1.1), tol * (rmse <= tol))
        final = options.cheapest(aim)
        is_affordable = final.work <= limit
        if not is_affordable:
            final = options.most_accurate(limit, final.size)
        choice = self._stage(options, final, lattice.work(have))
        needed = options.trimmed(choice, aim, limit)
        if needed == have:  # too small a step to fill a block
            choice, needed = final, options.trimmed(final, aim, limit)
        is_futile = not is_affordable and final.work < 1.02 * lattice.work(have)
        if is_futile or needed == have or lattice.work(needed) > limit:
            if floor == have:
                return "unreachable" if is_affordable and floor is required else "budget"
            needed = floor

        most_ahead = 0.85 if choice.size == final.size else 0.6
        ahead = options.samples(choice.size, min(1.6 * choice.effort, most_ahead * final.effort))
        ahead = at_least(needed, {index: ahead[index] for index in needed})
        if lattice.work(ahead) > min(limit, 0.9 * final.work):
            ahead = needed
        forecast = at_least(ahead, options.samples(final.size, final.effort))
        projected = max(final.work, lattice.work(ahead))
        return Plan(needed, ahead, forecast, projected, options.certain_work(tol), reachable)

    def _stage(self, options: Options, final: Choice, spent: float) -> Choice:
        """How far to go toward `final` before looking again.

        Work cannot be taken back, so the forecast is checked at a quarter of the way, and again
        at three quarters, unless so little is at stake that a round would cost more.
        """
        origin = self.lattice.origin
        trifle = 8 * self.lattice.blocks(origin).efficient * self.lattice.cost(origin)
        if spent < 0.15 * final.work:
            share = min(max(_GROWTH * spent, trifle) / final.work, EARLY)
        else:
            share = 0.75 if spent < 0.55 * final.work and final.work > 4 * trifle else 1.0
        while share < 1 or not options.is_near(final):
            choice = options.toward(final, min(share, 1.0))
            if choice.size > options.sizes[0] or choice.work > 1.1 * spent or share >= 1:
                return choice
            share *= 2  # the next index costs more than this round was to spend
        return final


def safeguards(outlook: Outlook, tol: float) -> Counts:
    """The samples without which the error estimate is not to be believed."""
    lattice, variances = outlook.lattice, outlook.variances
    negligible = 0.07 * max(tol, math.hypot(outlook.bias, outlook.std_error))
    doubtful = filter(lattice.allows, outlook.unsettled() + outlook.unexplored(negligible))
    indices = set(outlook.measured).union(*map(box, doubtful))
    counts = {index: float(fewest_samples(index, lattice)) for index in indices}
    for index, moments in outlook.measured.items():
        kurtosis = variances.kurtoses[index]
        error = math.sqrt(variances.values[index] / moments.count)
        if kurtosis > 6 and error > 0.05 * tol:
            counts[index] = max(counts[index], 3 * kurtosis)
    if not (lattice.smooth or any(variances.values.values())):
        # An event of probability p shows within 3 / p samples, 19 times in 20.
        counts[lattice.origin] = min(max(3 / tol, 256), 2**14)
    return lattice.rounded(counts)
