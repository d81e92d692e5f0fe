"""The schedule whose sample counts are fixed in advance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, at_least
from mimc_dist.estimator.samples.moments import counts_of
from mimc_dist.estimator.schedule import EstimateWithError, Measured, RoundPlan, Stop

#: The share of the counts that the first round draws, and the factor from round to round.
_FIRST, _GROWTH = 1 / 64, 8


@dataclass(frozen=True)
class FixedSchedule:
    """A schedule that draws `counts` in growing fractions, so that they stay in proportion."""

    spec: HierarchySpec
    counts: Counts
    tol: float
    assess: Callable[[Measured], EstimateWithError | None]

    def first(self, limit: float) -> RoundPlan:
        return self._plan(_FIRST, {}, limit)

    def next(self, measured: Measured, committed: Counts, limit: float) -> RoundPlan | Stop:
        have = counts_of(measured)
        if at_least(committed, self._share(1.0)) == have:
            assessment = self.assess(measured)
            return "converged" if assessment and assessment.rmse <= self.tol else "completed"
        done = min(have.get(index, 0) / count for index, count in self.counts.items())
        plan = self._plan(max(_GROWTH * done, _FIRST), committed, limit)
        return "budget" if plan.needed == have else plan

    def _share(self, fraction: float) -> Counts:
        scaled = {index: math.ceil(min(fraction, 1) * n) for index, n in self.counts.items()}
        return self.spec.rounded({index: max(n, 1) for index, n in scaled.items()})

    def _plan(self, fraction: float, committed: Counts, limit: float) -> RoundPlan:
        def affordable(fraction: float) -> Counts:
            while fraction > 1e-30:
                counts = at_least(committed, self._share(fraction))
                if self.spec.work(counts) <= limit:
                    return counts
                fraction = 0.9 * min(fraction, 1)
            return committed or self._share(0)

        needed, whole = affordable(fraction), affordable(1.0)
        work = self.spec.work(whole)
        ahead = at_least(needed, affordable(_GROWTH / 2 * fraction))
        return RoundPlan(needed, ahead, whole, work, work)
