"""Adaptive MIMC. With one direction it is adaptive MLMC."""

from dataclasses import dataclass

from mimc_dist.estimator.allocation import Allocation
from mimc_dist.estimator.fit import Fit, fit_so_far
from mimc_dist.estimator.index_set import CandidateSets, pilot_round
from mimc_dist.estimator.lattice import Counts, Lattice, at_least
from mimc_dist.estimator.probes import split_off_probes
from mimc_dist.estimator.safeguards import required_samples
from mimc_dist.estimator.schedule import Assessment, Measured, Plan, Stop, counts_of
from mimc_dist.estimator.staging import NEARLY_ALL, next_round
from mimc_dist.estimator.stopping import after_probes, stopping_test, with_checks


@dataclass(frozen=True)
class Adaptive:
    lattice: Lattice
    tol: float

    def first(self, limit: float) -> Plan:
        return pilot_round(self.lattice, limit)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        """One turn of the loop. The engine draws the plan's samples, and calls this again.

        The `committed` samples are on their way, and `limit` is the most work in all.
        """
        lattice, tol = self.lattice, self.tol
        committed, probes = split_off_probes(committed, lattice)
        budget = limit - lattice.work(probes)

        # 1. Fit the means and variances, and extrapolate the bias (fit.py, bias.py).
        fit = Fit(measured, lattice, tol)

        # 2. Stop if the error is within the tolerance and believed (stopping.py, safeguards.py).
        required = at_least(committed, lattice.rounded(required_samples(fit)))
        if stop := stopping_test(fit, fit.model.rmse, limit, needs_no_more=required == fit.counts):
            probes = with_checks(probes, fit.counts, fit)
            return after_probes(stop, probes, counts_of(measured), lattice, limit)

        # 3. List ever larger index sets, each with the bias that it leaves (index_set.py).
        is_affordable = lattice.work(required) <= budget
        floor = required if is_affordable else committed
        sets = CandidateSets(fit.model, floor, tol)

        # 4. Choose the set and the samples that reach the tolerance most cheaply (allocation.py).
        allocation = Allocation(fit.model, sets, floor)
        goal = allocation.goal(tol, budget)

        # 5. Go part of the way there (staging.py).
        plan = next_round(allocation, goal, fit.counts, tol, budget)
        if plan is None:
            return "unreachable" if is_affordable and goal.is_affordable else "budget"
        probes = self._probes_in_last_round(plan, probes, fit, limit)
        return after_probes(plan, probes, counts_of(measured), lattice, limit)

    def _probes_in_last_round(self, plan: Plan, probes: Counts, fit: Fit, limit: float) -> Counts:
        """Drawn with the samples that are expected to end the run, they save a round."""
        if self.lattice.work(plan.needed) <= NEARLY_ALL * plan.projected_work:
            return probes
        more = with_checks(probes, plan.needed, fit)
        return more if self.lattice.work(at_least(plan.ahead, more)) <= limit else probes

    def assess(self, measured: Measured) -> Assessment | None:
        fit = fit_so_far(measured, self.lattice, self.tol)
        return fit.assessment() if fit else None
