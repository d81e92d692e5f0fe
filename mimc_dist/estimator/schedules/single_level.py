"""Adaptive plain Monte Carlo: the mean of one solution, on the cheapest level that will do.

    minimise  N C_l    subject to    bias(l)^2 + V / N <= tol^2

MLMC's differences are drawn beside the solutions, but only to measure bias(l).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.bias_probes import split_off_checks
from mimc_dist.estimator.error.fit import ErrorFit, fit_so_far
from mimc_dist.estimator.error.tails import TailDiagnostics
from mimc_dist.estimator.error.variance_model import small_sample_factor, unseen_variance
from mimc_dist.estimator.hierarchy_spec import DIFFERENCE, SOLUTION, Counts, HierarchySpec, at_least
from mimc_dist.estimator.planning.allocation import AIM, MARGIN_OUT_OF_REACH
from mimc_dist.estimator.planning.index_set import pilot_round
from mimc_dist.estimator.planning.safeguards import required_samples
from mimc_dist.estimator.planning.skipped_checks import skipped_checks
from mimc_dist.estimator.planning.stopping import with_checks
from mimc_dist.estimator.samples.moments import Moments, counts_of
from mimc_dist.estimator.schedule import EstimateWithError, IndexEstimate, Measured, RoundPlan, Stop
from mimc_dist.estimator.schedules.adaptive import AdaptiveSchedule, ErrorStatus

#: Each difference's mean is measured to this fraction of the error that is aimed at.
PROBE_ACCURACY = 0.25
#: The fewest samples: of a solution with variance; and of a difference or a constant solution.
_FEWEST_SOLUTIONS, _FEWEST = 64, 8
#: The tolerance is in reach if the finest level leaves less bias than this share of it.
_IN_REACH = 0.9
#: Solutions on a level later outgrown are wasted, so a round divides the RMSE by `_STRIDE`, or
#: finishes if within `_LAST_STRIDE` x the final RMSE, and adds at most `_REACH` levels.
_STRIDE, _LAST_STRIDE, _REACH = 4, 6, 2
#: A round's target RMSE is at least this times its bias, and grows by this until affordable.
_EASING = 1.05
#: Differences whose counts must grow by this factor are drawn first, to confirm the level.
_UNSURE = 1.5
#: The number of levels compared for cost, from the coarsest whose bias is small enough.
_TRIED = 6


def _bias_of(level: int, model: ErrorModel) -> float:
    """A level's bias, plus the finer differences' standard error so noise cannot favour it."""
    top, variances = len(model.measured) - 1, model.variances.effective
    between = sum(model.mean((j + 1,)) for j in range(min(level, top), max(level, top)))
    noise = sum(variances[(j + 1,)] / model.measured[(j + 1,)].count for j in range(level, top))
    return max(model.bias + (between + math.sqrt(noise) if level < top else -between), 0.0)


def _as_difference(index: Index) -> Index:
    """Convert the MLMC key of a difference or bias check to plain Monte Carlo's key."""
    return type(index)((index[0], DIFFERENCE, *index[1:]))


def _parts(measured: Measured) -> tuple[Measured, Measured]:
    """Split `measured` into differences and bias checks (under MLMC's keys), and solutions."""
    solutions = {index: moments for index, moments in measured.items() if index[1] == SOLUTION}
    rest = (index for index in measured if index not in solutions)
    return {type(i)((i[0], *i[2:])): measured[i] for i in rest}, solutions


def _variance(solution: Moments, model: ErrorModel) -> float:
    """A solution's sample variance, raised toward the sum of the MLMC differences' variances.

    That sum rests on far more samples, and is weighted as if it were `kurtosis` samples.
    """
    kurtosis = max(solution.kurtosis, model.variances.kurtoses[(0,)])
    shortfall = max(sum(model.variances.values.values()) - solution.variance, 0.0)
    variance = solution.variance + shortfall * kurtosis / (kurtosis + solution.count - 1)
    return variance * small_sample_factor(kurtosis, solution.count, model.spec)


@dataclass(frozen=True)
class SingleLevelSchedule(AdaptiveSchedule):
    @cached_property
    def levels(self) -> HierarchySpec:
        """The one-direction hierarchy spec of the MLMC differences that measure the bias."""
        return self.spec.reindexed(1, _as_difference)

    def first(self, limit: float) -> RoundPlan:
        probes = pilot_round(self.levels, limit).needed
        counts = {_as_difference(index): samples for index, samples in probes.items()}
        counts[0, SOLUTION] = probes[(0,)]
        return RoundPlan(counts, counts, counts, self.spec.work(counts))

    def assess(self, measured: Measured) -> EstimateWithError | None:
        differences, solutions = _parts(measured)
        fit = fit_so_far(differences, self.levels, self.tol)
        if not (fit and solutions):
            return None
        model, mlmc = fit.model, fit.assessment()
        missed = mlmc.bias - model.bias
        variances, errors = {}, {}
        for index, m in solutions.items():
            variances[index] = variance = max(_variance(m, model), unseen_variance(m, self.levels))
            errors[index] = _bias_of(index[0], model) + missed, math.sqrt(variance / m.count)
        best = min(errors, key=lambda index: math.hypot(*errors[index]))
        rows = [replace(row, index=_as_difference(row.index), counted=False) for row in mlmc.rows]
        for i, m in sorted(solutions.items()):
            rows.append(IndexEstimate(i, m, self.spec.size(m.mean), variances[i], i == best))
        tails = TailDiagnostics(model.measured, self.levels, self.tol, {best: solutions[best]})
        warnings = tails.doubts(is_flat=model.is_flat)
        warnings += fit.obstacles(math.hypot(*errors[best]))
        rates = mlmc.weak_rates, mlmc.variance_rates
        estimate = solutions[best].mean
        found = EstimateWithError(estimate, *errors[best], rows, *rates, warnings, mlmc.edge)
        return replace(found, skipped_checks=skipped_checks(fit))

    def _status(self, measured: Measured) -> ErrorStatus:
        now = self.assess(measured)
        assert now is not None
        chosen = {row.index: row.moments for row in now.rows if row.counted}
        half = self.spec.work(counts_of(measured)) / 2
        fit = ErrorFit(_parts(measured)[0], self.levels, self.tol, chosen, safeguard_budget=half)
        # Solutions on a level that is then outgrown would be wasted, so theirs wait for the end.
        asked = required_samples(fit)
        wanted = {_as_difference(index): n for index, n in asked.items() if index not in chosen}
        wanted |= {i: n for i, n in asked.items() if i in chosen and now.rmse <= self.tol}
        return ErrorStatus(fit, now.bias, now.std_error, wanted)

    def _checks(self, begun: Counts, counts: Counts, fit: ErrorFit) -> Counts:
        checks = with_checks(counts_of(fit.checks), counts, fit)
        return {_as_difference(key): samples for key, samples in checks.items()}

    def _early_checks(self, plan: RoundPlan, checks: Counts, fit: ErrorFit, limit: float) -> Counts:
        return checks  # The level may yet change.

    def _allocate(
        self, now: ErrorStatus, measured: Measured, floor: Counts, limit: float
    ) -> RoundPlan | Stop:
        work, (drawn, _) = self.spec.work, split_off_checks(counts_of(measured))
        model, rmse = now.fit.model, math.hypot(now.bias, now.std_error)
        levels = list(takewhile(lambda level: self.levels.allows((level,)), count()))
        least_bias = _bias_of(levels[-1], model)
        reachable = least_bias < _IN_REACH * self.tol
        goal = AIM * self.tol if reachable else MARGIN_OUT_OF_REACH * least_bias
        final = self._design(goal, levels, model, measured, floor)

        near = levels[: len(model.measured) + _REACH]
        aim = goal if rmse < _LAST_STRIDE * goal else max(rmse / _STRIDE, _STRIDE * goal)
        aim = max(aim, _EASING * _bias_of(near[-1], model))
        while work(needed := self._design(aim, near, model, measured, floor)) > limit:
            if (aim := _EASING * aim) > rmse:
                needed = floor
                break
        differences = at_least(floor, {i: n for i, n in needed.items() if i[1] == DIFFERENCE})
        if any(n > _UNSURE * drawn.get(index, 0) for index, n in differences.items()):
            needed = differences
        if needed == drawn:
            return "budget" if reachable else "unreachable"
        certain = (now.std_error / self.tol) ** 2 * self.spec.cost((0, SOLUTION))
        projected = min(work(final), limit)
        forecast, affordable = at_least(needed, final), work(final) <= limit
        return RoundPlan(needed, needed, forecast, projected, certain, reachable, {}, affordable)

    def _design(
        self, aim: float, levels: list[int], model: ErrorModel, measured: Measured, floor: Counts
    ) -> Counts:
        """The samples that bring the error to `aim` for the least further work."""
        finest = measured[max(index for index in measured if index[1] == SOLUTION)]
        designs = []
        for level in levels:
            if (room := aim**2 - _bias_of(level, model) ** 2) > 0:
                variance = _variance(measured.get((level, SOLUTION), finest), model)
                enough = max(variance / room, _FEWEST_SOLUTIONS) if variance else _FEWEST
                to_show = math.sqrt(unseen_variance(finest, self.levels) * finest.count / room)
                wanted: dict[Index, float] = {(level, SOLUTION): max(enough, to_show)}
                for j in range(1, max(level + 1, len(model.measured))):
                    needed = model.variance((j,)) / (PROBE_ACCURACY * aim) ** 2
                    wanted[j, DIFFERENCE] = max(needed, _FEWEST)
                designs.append(at_least(floor, self.spec.rounded(wanted)))
                if len(designs) == _TRIED:
                    break
        return min(designs, key=self.spec.work, default=floor)
