"""One quantity's schedule and answer: its aim for a round, its interval, and its doubts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.error.intervals import half_widths
from mimc_dist.estimator.error.tails import RULE_OF_THREE
from mimc_dist.estimator.error.threshold_crossings import resolving_indices, unseen_variances
from mimc_dist.estimator.functions.quantities import LOST
from mimc_dist.estimator.functions.sampled import ROUGH, Cause, Residual, Sampled, Threshold
from mimc_dist.estimator.hierarchy_spec import Counts
from mimc_dist.estimator.samples.moments import ROUNDING, counts_of, sum_of_means
from mimc_dist.estimator.schedule import EstimateWithError, Measured, RoundPlan, Stop

#: With no tolerance, each round aims to divide the current RMSE by this factor.
_AHEAD = 4.0
#: An estimate within `LOST` RMSEs of zero is taken for zero once its RMSE is `ROUGH` times one
#: sample's size; or `_ZERO_IF_COSTLY` times, after `_COSTLY` x `spare_work` of work.
_ZERO_IF_COSTLY, _COSTLY = 1 / 30, 64
#: Where every sample has been zero there is no such size, and so many of them decide.
_UNSEEN, _UNSEEN_IF_COSTLY = 2**21, 2**16
#: A sample that resolves a threshold may cost this many x `spare_work`, or all the work so far.
_MOST_FOR_A_THRESHOLD = 4
#: The largest share of the tolerance that a residual bias may take.
_MOST_RESIDUAL = 0.6

_UNDECIDED = (
    "A threshold lies so near the value that it is compared with that no affordable level "
    "tells on which side. The error estimate leaves that out. Move the threshold."
)
_ZERO = (
    "The estimate cannot be told from zero, so no relative tolerance can be met. Give an "
    "absolute one too, as tol."
)
_POLE = (
    "A denominator, or the argument of a logarithm, cannot be told from zero: it is {value:.2g} "
    "± {error:.2g}. The estimate and its error mean nothing then. Change the formula, or make the "
    "event that it conditions on less rare."
)
_RESIDUALS: dict[Cause, str] = {
    "knots": "A quantile{of} lies at a jump in the law, or far from where pilot samples put it, "
    "and is known only to {size:.2g}. Ask for the distribution function instead.",
    "step": "The derivative{of} changes by {size:.2g} with the step of its difference, however "
    "short that is made. The statistic may have a kink or a jump at this value of the parameter.",
    "start": "The start has not been forgotten: the value{of} differs by {size:.2g} between "
    "starts, or still drifts. The equation may have no stationary law, or several, as with a "
    "conserved mass; or it may leave a well too rarely. Ask for a time average instead.",
    "grid": "The field{of} is too rough for its grid, which leaves an error of {size:.2g}. Ask for "
    'kind = "points" instead.',
    "undefined": "The formula{of} has no finite value at the estimates of its quantities, as with "
    "the root or the logarithm of a negative number. Change it.",
}


@dataclass(frozen=True)
class QuantityEstimate:
    """One quantity's estimate, with errors in the norm of its tolerance."""

    assessment: EstimateWithError
    estimate: Floats
    bias: float
    std_error: float
    tol: float | None
    interval: tuple[Floats, Floats]
    warnings: list[str]
    #: Whether it is estimated only for the sake of derived quantities.
    is_passive: bool = False
    #: For a first passage time: the share of the paths that have not passed by the final time.
    never_passed: Floats | None = None

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.std_error)


class QuantitySchedule:
    """One quantity's schedule, with the samples on its own index set."""

    def __init__(
        self, own: Sampled, never_passed: Measured | None = None, *, is_passive: bool = False
    ) -> None:
        self.name, self.measured, self.is_passive = own.name, own.measured, is_passive
        self._own, self._request, self._never_passed = own, own.request, never_passed
        self._averaging = own.request.averaging_of(own.measured[own.spec.origin].mean.size)
        self._spec = replace(own.spec, residual=sum(each.size for each in own.residuals))
        self._is_undecided = self._is_zero = False
        for threshold in own.thresholds:
            self._look_past(threshold)
        self._tol = self._aim()
        self._schedule = own.schedule_for(self._spec, self._tol)

    def _look_past(self, threshold: Threshold) -> None:
        (values, at, crossing), spec, levels = threshold, self._spec, self._own.directions
        rest, tol = spec.origin[levels:], self._request.tolerance(1.0) or 1.0
        differences = {index: each for index, each in values.items() if index[levels:] == rest}
        tol = tol / math.sqrt(crossing) if crossing else math.inf
        wanted = resolving_indices(differences, at, spec, levels, tol)
        most = max(spec.for_a_check(_MOST_FOR_A_THRESHOLD), spec.work(counts_of(values)))
        allowed = [i for i in wanted if spec.allows(i + rest) and spec.cost(i + rest) <= most]
        self._is_undecided |= allowed != wanted
        self._spec = replace(spec, past_threshold=(*spec.past_threshold, *allowed))
        if crossing and not spec.deterministic:
            least = dict(spec.least_variance)
            for index, variance in unseen_variances(differences, at, spec).items():
                least[index[:levels]] = least.get(index[:levels], 0.0) + crossing * variance
            self._spec = replace(self._spec, least_variance=least)

    def _aim(self) -> float:
        """The absolute tolerance for this round. If none was given, a share of the error."""
        request, spec, typical = self._request, self._spec, self._own.typical
        least = ROUNDING * (typical or 1.0)
        fixed = (request.tol or 0.0) * self._averaging
        if fixed and not request.rel_tol:
            return fixed
        rough = max(fixed, (request.rel_tol or ROUGH) * typical, least)
        if (found := self._own.schedule_for(spec, rough).assess(self.measured)) is None:
            return rough
        if not request.rel_tol:
            ahead = found.rmse if self.is_passive else found.rmse / _AHEAD
            return max(ahead, min(spec.residual / _MOST_RESIDUAL, found.rmse), least)
        size = spec.size(request.whole(found.estimate))
        if size > LOST * found.rmse + least:
            return max(fixed, request.rel_tol * size)
        if fixed:  # Far short of that, the estimate may show that the relative one will do.
            return max(fixed, found.rmse / LOST)
        is_costly = spec.work(counts_of(self.measured)) > _COSTLY * spec.for_a_check()
        share, count = (_ZERO_IF_COSTLY, _UNSEEN_IF_COSTLY) if is_costly else (ROUGH, _UNSEEN)
        is_unseen = size <= least and self.measured[spec.origin].count >= count
        self._is_zero = is_unseen or found.rmse <= share * typical + least
        # What is taken for zero must pass the checks of any other answer first.
        return max(LOST * found.rmse if self._is_zero else found.rmse / LOST, least)

    @property
    def limiting(self) -> Residual | None:
        """The largest residual bias, if those put the tolerance out of reach."""
        if self._own.pole or self._spec.residual <= _MOST_RESIDUAL * self._tol * (1 + ROUNDING):
            return None
        return max(self._own.residuals, key=lambda each: each.size)

    def next(self, committed: Counts, limit: float) -> RoundPlan | Stop:
        if pole := self._own.pole:
            decision = QuantitySchedule(pole).next(committed, limit)
            return "near_zero" if decision == "converged" else decision
        if self.limiting:
            return "unreachable"
        decision = self._schedule.next(self.measured, committed, limit)
        return "near_zero" if self._is_zero and decision == "converged" else decision

    def answer(self, confidence: float) -> QuantityEstimate | None:
        if (found := self._schedule.assess(self.measured)) is None:
            return None
        request, spec, averaging = self._request, self._spec, self._averaging
        half = half_widths(found, spec, confidence)
        if request.is_probability and not spec.deterministic:
            # A chance that was never seen to vary may still differ by this much.
            most = max(row.moments.count for row in found.rows if row.counted)
            half = half.clip(max(-math.log1p(-confidence), RULE_OF_THREE) / most)
        estimate = found.estimate + (request.known(half.shape[-1]) if request.known else 0)
        low, high = estimate - half, estimate + half
        if not spec.spectral:  # The bounds of a statistic are those of a field's values.
            estimate = request.possible(estimate)
            low, high = request.possible(estimate - half), request.possible(estimate + half)
        tol = request.tolerance(spec.size(request.whole(found.estimate)) / averaging)
        bias, std_error, never = found.bias / averaging, found.std_error / averaging, None
        if self._never_passed:
            never = np.clip(sum_of_means(self._own.counted(self._never_passed)), 0, 1)
        rest = self._doubts(found), self.is_passive, never
        return QuantityEstimate(found, estimate, bias, std_error, tol, (low, high), *rest)

    def _doubts(self, found: EstimateWithError) -> list[str]:
        if pole := self._own.pole:
            return [_POLE.format(value=float(pole.value), error=float(pole.errors))]
        if self.is_passive:  # It could not ask for samples, and what it serves has its own doubts.
            return []
        if residual := self.limiting:
            of = f" of {residual.name}" * (residual.name != self.name)
            return [_RESIDUALS[residual.cause].format(of=of, size=residual.size / self._averaging)]
        return found.warnings + [_UNDECIDED] * self._is_undecided + [_ZERO] * self._is_zero
