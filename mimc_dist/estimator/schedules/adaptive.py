"""The adaptive loop of MIMC. With one direction it is adaptive MLMC."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from mimc_dist.estimator.error.bias_probes import split_off_checks
from mimc_dist.estimator.error.fit import ErrorFit, fit_so_far
from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, Wanted, at_least
from mimc_dist.estimator.planning.allocation import Allocator
from mimc_dist.estimator.planning.continuation import NEARLY_ALL, next_round
from mimc_dist.estimator.planning.index_set import CandidateSets, pilot_round
from mimc_dist.estimator.planning.safeguards import required_samples
from mimc_dist.estimator.planning.skipped_checks import skipped_checks
from mimc_dist.estimator.planning.stopping import after_checks, stopping_test, with_checks
from mimc_dist.estimator.samples.moments import counts_of
from mimc_dist.estimator.schedule import EstimateWithError, Measured, RoundPlan, Stop


class ErrorStatus(NamedTuple):
    """A run's current error fit, bias and standard error, and the samples safeguards request."""

    fit: ErrorFit
    bias: float
    std_error: float
    wanted: Wanted


@dataclass(frozen=True)
class AdaptiveSchedule:
    """The adaptive MIMC and MLMC schedule, which plain Monte Carlo's schedule subclasses."""

    spec: HierarchySpec
    tol: float

    def first(self, limit: float) -> RoundPlan:
        return pilot_round(self.spec, limit)

    def assess(self, measured: Measured) -> EstimateWithError | None:
        fit = fit_so_far(measured, self.spec, self.tol)
        return replace(fit.assessment(), skipped_checks=skipped_checks(fit)) if fit else None

    def next(self, measured: Measured, committed: Counts, limit: float) -> RoundPlan | Stop:
        """Plan the next round, or say why to stop. The engine calls this after every round."""
        spec, (drawn, _) = self.spec, split_off_checks(counts_of(measured))
        committed, checks = split_off_checks(committed)
        budget = limit - spec.work(checks)

        # 1. Fit the means and variances, and extrapolate the bias (fit.py, bias.py).
        status = self._status(measured)
        fit, rmse = status.fit, math.hypot(status.bias, status.std_error)

        # 2. Stop if the error is within the tolerance and believed (stopping.py, safeguards.py).
        required = at_least(committed, spec.rounded(status.wanted))
        decision: RoundPlan | Stop | None
        if decision := stopping_test(fit, rmse, limit, needs_no_more=required == drawn):
            checks = self._checks(checks, fit.counts, fit)
        elif spec.work(required) <= budget:
            decision = self._allocate(status, measured, required, budget)
        else:
            decision = self._allocate(status, measured, committed, budget)
            decision = decision if isinstance(decision, RoundPlan) else "budget"
        if isinstance(decision, RoundPlan):
            checks = self._early_checks(decision, checks, fit, limit)
        return after_checks(decision, checks, counts_of(measured), spec, limit)

    def _status(self, measured: Measured) -> ErrorStatus:
        fit = ErrorFit(measured, self.spec, self.tol)
        return ErrorStatus(fit, fit.model.bias, fit.model.std_error, required_samples(fit))

    def _checks(self, begun: Counts, counts: Counts, fit: ErrorFit) -> Counts:
        return with_checks(begun, counts, fit)

    def _allocate(
        self, status: ErrorStatus, measured: Measured, floor: Counts, budget: float
    ) -> RoundPlan | Stop:
        fit = status.fit

        # 3. List ever larger index sets, each with the bias that it leaves (index_set.py).
        sets = CandidateSets(fit.model, floor, self.tol)

        # 4. Choose the set and the samples that reach the tolerance most cheaply (allocation.py).
        allocation = Allocator(fit.model, sets, floor)
        goal = allocation.goal(self.tol, budget)

        # 5. Go part of the way there (continuation.py).
        plan = next_round(allocation, goal, fit.counts, self.tol, budget)
        return plan or ("unreachable" if goal.is_affordable else "budget")

    def _early_checks(self, plan: RoundPlan, checks: Counts, fit: ErrorFit, limit: float) -> Counts:
        """The bias checks to draw; brought forward into a likely last round, to save a round."""
        work = self.spec.work
        if work(plan.needed) <= NEARLY_ALL * plan.projected_work:
            return checks
        more = self._checks(checks, plan.needed, fit)
        return more if work(at_least(plan.ahead, more)) <= limit else checks
