"""Adaptive MIMC. With one direction it is adaptive MLMC."""

import math
from dataclasses import dataclass

from mimc_dist.estimator.allocation import EARLY, Choice, Options
from mimc_dist.estimator.lattice import Counts, Lattice
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.probes import probes_for, split
from mimc_dist.estimator.safeguards import Safeguards, with_probes
from mimc_dist.estimator.schedule import (
    Assessment,
    Measured,
    Plan,
    Stop,
    assess_sum,
    at_least,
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
        return assess_sum(measured, self.lattice, self.tol)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        lattice, tol = self.lattice, self.tol
        guards = Safeguards(measured, lattice, tol)
        outlook = guards.outlook
        if outlook.rmse > tol and limit == math.inf and guards.tails.is_hopeless:
            return "heavy_tails"
        have = {index: moments.count for index, moments in measured.items()}
        committed, probes = split(committed, lattice)
        least_work = outlook.least_work / max(tol, outlook.rmse) ** 2
        rare = lattice.rounded(guards.tails.required(least_work))
        required = at_least(committed, guards.index_set(), rare)
        inside = split(have, lattice)[0]
        decision = self._plan(outlook, inside, committed, required, limit - lattice.work(probes))
        if decision == "converged":
            probes = at_least(probes, probes_for(inside, outlook, tol))
        elif isinstance(decision, Plan) and decision.is_last(lattice):
            early = at_least(probes, probes_for(decision.needed, outlook, tol))
            if lattice.work(at_least(decision.ahead, early)) <= limit:
                probes = early
        return with_probes(decision, probes, have, lattice, limit)

    def _plan(
        self, outlook: Outlook, have: Counts, committed: Counts, required: Counts, limit: float
    ) -> Plan | Stop:
        lattice, tol, rmse = self.lattice, self.tol, outlook.rmse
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
