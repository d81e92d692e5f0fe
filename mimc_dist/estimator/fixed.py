"""Sample counts that are settled in advance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mimc_dist.estimator.lattice import Counts, Lattice
from mimc_dist.estimator.schedule import Assessment, Measured, Plan, Stop, at_least


@dataclass(frozen=True)
class Fixed:
    """Draws `counts`, in growing fractions, so that a run cut short is still in proportion."""

    lattice: Lattice
    counts: Counts
    tol: float
    judge: Callable[[Measured], Assessment | None]

    def assess(self, measured: Measured) -> Assessment | None:
        return self.judge(measured)

    def first(self, limit: float) -> Plan:
        return self._plan(1 / 64, {}, limit)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        have = {index: moments.count for index, moments in measured.items()}
        if at_least(committed, self._share(1.0)) == have:
            assessment = self.assess(measured)
            return "converged" if assessment and assessment.rmse <= self.tol else "completed"
        done = min(have.get(index, 0) / count for index, count in self.counts.items())
        plan = self._plan(max(8 * done, 1 / 64), committed, limit)
        return "budget" if plan.needed == have else plan

    def _share(self, fraction: float) -> Counts:
        scaled = {index: math.ceil(min(fraction, 1) * n) for index, n in self.counts.items()}
        return self.lattice.rounded({index: max(n, 1) for index, n in scaled.items()})

    def _plan(self, fraction: float, committed: Counts, limit: float) -> Plan:
        def affordable(fraction: float) -> Counts:
            while fraction > 1e-30:
                counts = at_least(committed, self._share(fraction))
                if self.lattice.work(counts) <= limit:
                    return counts
                fraction = 0.9 * min(fraction, 1)
            return committed or self._share(0)

        needed, whole = affordable(fraction), affordable(1.0)
        work = self.lattice.work(whole)
        return Plan(needed, at_least(needed, affordable(4 * fraction)), whole, work, work)
