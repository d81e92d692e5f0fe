"""The schedule for several quantities from one set of samples, each to its own tolerance.

Every quantity has an index set and a schedule of its own, and a round draws at each index the most
that any of them asks for. So one quantity never has to pay for the fine indices of another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.error.intervals import half_widths
from mimc_dist.estimator.error.tails import RULE_OF_THREE
from mimc_dist.estimator.error.threshold_crossings import resolving_indices, unseen_variances
from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, at_least
from mimc_dist.estimator.samples.moments import ROUNDING, counts_of
from mimc_dist.estimator.samples.request import UNNAMED, CdfVariable, QuantityRequest, ThresholdGap
from mimc_dist.estimator.schedule import EstimateWithError, Measured, RoundPlan, Schedule, Stop

#: An estimate within this many RMSEs of zero cannot set a relative tolerance, so a round then aims
#: only to divide the RMSE by this factor.
_LOST = 3.0
#: With no tolerance, each round aims to divide the current RMSE by this factor.
_AHEAD = 4.0
#: An estimate within `_LOST` RMSEs of zero is taken for zero once its RMSE is `_ZERO` times one
#: sample's size; or `_ZERO_IF_COSTLY` times, after `_COSTLY` x `spare_work` of work.
_ZERO, _ZERO_IF_COSTLY, _COSTLY = 1 / 300, 1 / 30, 64
#: A sample that resolves a threshold may cost this many x `spare_work`, or all the work so far.
_MOST_FOR_A_THRESHOLD = 4
#: Of the reasons for which the quantities stop, the run gives the first in this list.
_STOPS: list[Stop] = ["budget", "heavy_tails", "unreachable", "near_zero", "completed", "converged"]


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

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.std_error)


@dataclass(frozen=True)
class JointSchedule:
    """The schedule of a whole run, which merges the plans of all its quantities."""

    spec: HierarchySpec
    #: Builds a quantity's schedule from its hierarchy and its tolerance in the Euclidean norm.
    schedule_for: Callable[[HierarchySpec, float], Schedule]
    request_for: Callable[[str], QuantityRequest]
    #: The number of leading entries of an index that are refinement levels.
    directions: int
    confidence: float

    def first(self, limit: float) -> RoundPlan:
        return self.schedule_for(self.spec, self.request_for(UNNAMED).tol or 1.0).first(limit)

    def next(self, measured: Measured, plan: RoundPlan, limit: float) -> RoundPlan | Stop:
        """The next round or the reason to stop, once the round `plan` is complete."""
        schedules, work = self._quantity_schedules(measured, plan), self.spec.work
        floors = {s.name: at_least(s.share, counts_of(s.measured)) for s in schedules}

        def decide(room: float) -> dict[str, RoundPlan | Stop]:
            return {s.name: s.next(floors[s.name], work(floors[s.name]) + room) for s in schedules}

        if len(schedules) == 1:
            return schedules[0].next(floors[schedules[0].name], limit)
        room = limit - work(plan.ahead)
        joint = self._together(decisions := decide(room), floors)
        # They must share what is left.
        if isinstance(joint, RoundPlan) and work(joint.ahead) > limit:
            claims = sum(isinstance(decision, RoundPlan) for decision in decisions.values())
            joint = self._together(decide(room / claims), floors)
        if not isinstance(joint, RoundPlan):
            return joint
        affordable = joint.affordable and joint.projected_work <= limit
        projected = min(joint.projected_work, limit)
        return replace(joint, projected_work=projected, affordable=affordable)

    def _together(
        self, decided: dict[str, RoundPlan | Stop], floors: dict[str, Counts]
    ) -> RoundPlan | Stop:
        plans = {name: each for name, each in decided.items() if isinstance(each, RoundPlan)}
        if not plans:
            return next(stop for stop in _STOPS if stop in decided.values())
        shares = floors | {name: plan.ahead for name, plan in plans.items()}
        needed = at_least(*floors.values(), *(plan.needed for plan in plans.values()))
        ahead = at_least(*shares.values())
        forecast = at_least(ahead, *(plan.forecast for plan in plans.values()))
        projected = max(self.spec.work(forecast), *(p.projected_work for p in plans.values()))
        certain = max(plan.certain_work for plan in plans.values())
        reachable = all(plan.reachable for plan in plans.values())
        affordable = all(plan.affordable for plan in plans.values())
        return RoundPlan(needed, ahead, forecast, projected, certain, reachable, shares, affordable)

    def assess(self, measured: Measured, plan: RoundPlan) -> dict[str, QuantityEstimate]:
        """Each quantity's estimate, by name; empty until every quantity has an estimate."""
        found = {each.name: each.answer() for each in self._quantity_schedules(measured, plan)}
        return {name: each for name, each in found.items() if each and all(found.values())}

    def _quantity_schedules(self, measured: Measured, plan: RoundPlan) -> list["_QuantitySchedule"]:
        apart = {index: moments.apart() for index, moments in measured.items()}
        names = apart.get(self.spec.origin, {})

        def of_one(name: str) -> _QuantitySchedule:
            share = plan.shares.get(name, plan.ahead)
            keys = name, CdfVariable(name), ThresholdGap(name)
            mine = [i for i in apart if i in share]
            own, *watched = ({i: apart[i][key] for i in mine if key in apart[i]} for key in keys)
            return _QuantitySchedule(self, name, share, own, *watched)

        return [of_one(name) for name in names if isinstance(name, str)]


class _QuantitySchedule:
    """One quantity's schedule, with the samples on its own index set."""

    def __init__(
        self, joint: JointSchedule, name: str, share: Counts, own: Measured, *watched: Measured
    ) -> None:
        self.name, self.share, self.measured = name, share, own
        self._joint, self._request = joint, joint.request_for(name)
        self._spec, self._is_undecided = joint.spec.of(name), False
        thresholds, crossing = (self._request.levels, [0.0]), self._spec.crossing
        for values, at in zip(watched, thresholds, strict=True):
            if values:
                self._look_past_thresholds(values, at, crossing)
                crossing = 0.0  # Only the last comparison's crossings change a sample whole.
        origin = own[self._spec.origin]
        typical = math.hypot(
            self._spec.size(self._request.whole(origin.mean)), math.sqrt(origin.variance)
        )
        self._typical, self._is_zero = max(typical, self._spec.scale), False
        self._schedule = joint.schedule_for(self._spec, self._aim())

    def _look_past_thresholds(self, values: Measured, at: Sequence[float], crossing: float) -> None:
        spec, levels = self._spec, self._joint.directions
        rest, tol = spec.origin[levels:], self._request.tolerance(1.0) or 1.0
        differences = {index: each for index, each in values.items() if index[levels:] == rest}
        tol = tol / math.sqrt(crossing) if crossing else math.inf
        wanted = resolving_indices(differences, at, spec, levels, tol)
        most = max(_MOST_FOR_A_THRESHOLD * spec.spare_work, spec.work(counts_of(values)))
        allowed = [i for i in wanted if spec.allows(i + rest) and spec.cost(i + rest) <= most]
        self._is_undecided |= allowed != wanted
        self._spec = replace(spec, past_threshold=(*spec.past_threshold, *allowed))
        if crossing and not spec.deterministic:
            unseen = unseen_variances(differences, at, spec).items()
            least = {index[:levels]: crossing * variance for index, variance in unseen}
            self._spec = replace(self._spec, least_variance=least)

    def _aim(self) -> float:
        """The absolute tolerance for this round. If none was given, a share of the error."""
        request, spec = self._request, self._spec
        least = ROUNDING * (self._typical or 1.0)
        fixed = (request.tol or 0.0) * request.averaging
        if fixed and not request.rel_tol:
            return fixed
        rough = max(fixed, (request.rel_tol or _ZERO) * self._typical, least)
        if (found := self._joint.schedule_for(spec, rough).assess(self.measured)) is None:
            return rough
        if not request.rel_tol:
            return max(found.rmse / _AHEAD, least)
        size = spec.size(request.whole(found.estimate))
        if size > _LOST * found.rmse + least:
            return max(fixed, request.rel_tol * size)
        if fixed:  # Far short of that, the estimate may show that the relative one will do.
            return max(fixed, found.rmse / _LOST)
        is_costly = spec.work(counts_of(self.measured)) > _COSTLY * spec.spare_work
        share = _ZERO_IF_COSTLY if is_costly else _ZERO
        self._is_zero = found.rmse <= share * self._typical + least
        # What is taken for zero must pass the checks of any other answer first.
        return max(_LOST * found.rmse if self._is_zero else found.rmse / _LOST, least)

    def next(self, committed: Counts, limit: float) -> RoundPlan | Stop:
        decision = self._schedule.next(self.measured, committed, limit)
        return "near_zero" if self._is_zero and decision == "converged" else decision

    def answer(self) -> QuantityEstimate | None:
        if (found := self._schedule.assess(self.measured)) is None:
            return None
        request, spec, averaging = self._request, self._spec, self._request.averaging
        half = half_widths(found, spec, self._joint.confidence)
        if request.is_probability and not spec.deterministic:
            # A chance that was never seen to vary may still differ by this much.
            most = max(row.moments.count for row in found.rows if row.counted)
            half = half.clip(max(-math.log1p(-self._joint.confidence), RULE_OF_THREE) / most)
        estimate = found.estimate + (request.known(half.shape[-1]) if request.known else 0)
        low, high = estimate - half, estimate + half
        if not spec.spectral:  # The bounds of a statistic are those of a field's values.
            estimate = request.possible(estimate)
            low, high = request.possible(estimate - half), request.possible(estimate + half)
        tol = request.tolerance(spec.size(request.whole(found.estimate)) / averaging)
        errors = found.bias / averaging, found.std_error / averaging
        warnings = found.warnings + self._doubts()
        return QuantityEstimate(found, estimate, *errors, tol, (low, high), warnings)

    def _doubts(self) -> list[str]:
        undecided = (
            "A threshold lies so near the value that it is compared with that no affordable level "
            "tells on which side. The error estimate leaves that out. Move the threshold."
        )
        zero = (
            "The estimate cannot be told from zero, so no relative tolerance can be met. Give an "
            "absolute one too, as tol."
        )
        return [undecided] * self._is_undecided + [zero] * self._is_zero
