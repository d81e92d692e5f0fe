"""The schedule for several quantities from one set of samples, each to its own tolerance.

Every quantity has an index set and a schedule of its own, and a round draws at each index the most
that any of them asks for. So one quantity never has to pay for the fine indices of another.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mimc_dist.estimator.functions.quantities import QuantitySamples
from mimc_dist.estimator.functions.sampled import Residual, Sampled
from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, at_least
from mimc_dist.estimator.samples.moments import counts_of
from mimc_dist.estimator.samples.request import UNNAMED, NeverPassed, QuantityRequest
from mimc_dist.estimator.schedule import Measured, Restart, RoundPlan, Schedule, Stop
from mimc_dist.estimator.schedules.one_quantity import QuantityEstimate, QuantitySchedule

#: Of the reasons for which the quantities stop, the run gives the first in this list.
_STOPS: list[Stop] = ["budget", "heavy_tails", "unreachable", "near_zero", "completed", "converged"]


def passive_among(requests: Mapping[str, QuantityRequest]) -> set[str]:
    """The quantities that ask for no samples: they have no tolerance, and serve derived ones."""
    used = {name for each in requests.values() if each.formula for name in each.formula.inputs}
    return {name for name in used if not requests[name].has_tolerance}


@dataclass(frozen=True)
class JointSchedule:
    """The schedule of a whole run, which merges the plans of all its quantities."""

    spec: HierarchySpec
    #: Builds a quantity's schedule from its hierarchy and its tolerance in the Euclidean norm.
    schedule_for: Callable[[HierarchySpec, float], Schedule]
    #: The requests that are known before sampling, by name; and that of any other quantity.
    requests: Mapping[str, QuantityRequest]
    default: QuantityRequest
    #: The number of leading entries of an index that are refinement levels.
    directions: int
    confidence: float
    #: The tuning that would leave less of a residual bias, if there is one.
    retuned: Callable[[Residual], dict[str, Any] | None] = lambda _: None

    def request_for(self, name: str) -> QuantityRequest:
        return self.requests.get(name, self.default)

    def first(self, limit: float) -> RoundPlan:
        return self.schedule_for(self.spec, self.request_for(UNNAMED).tol or 1.0).first(limit)

    def next(self, measured: Measured, plan: RoundPlan, limit: float) -> RoundPlan | Stop | Restart:
        """The next round or the reason to stop, once the round `plan` is complete."""
        schedules, work = self._quantity_schedules(measured, plan), self.spec.work
        schedules = [each for each in schedules if not each.is_passive]
        for residual in filter(None, (each.limiting for each in schedules)):
            if tuning := self.retuned(residual):
                return Restart(tuning)
        floors = {s.name: at_least(_share(plan, s.name), counts_of(s.measured)) for s in schedules}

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
        found = {
            s.name: s.answer(self.confidence) for s in self._quantity_schedules(measured, plan)
        }
        return {name: each for name, each in found.items() if each and all(found.values())}

    def samples(self, measured: Measured) -> QuantitySamples:
        """The samples of every quantity, at all of the `measured` indices."""

        def bare(name: str, own: Measured) -> Sampled:
            given = self.spec.of(name), self.request_for(name), self.schedule_for, self.directions
            return Sampled(name, own, *given)

        return QuantitySamples({index: each.apart() for index, each in measured.items()}, bare)

    def _quantity_schedules(self, measured: Measured, plan: RoundPlan) -> list[QuantitySchedule]:
        if not (origin := measured.get(self.spec.origin)):
            return []
        names = [name for name in origin.apart() if isinstance(name, str)]
        names += [name for name, request in self.requests.items() if request.formula]
        passive, on_set, found = passive_among(self.requests), dict[Any, QuantitySamples](), []
        for name in names:
            indices = tuple(index for index in measured if index in _share(plan, name))
            if indices not in on_set:
                on_set[indices] = self.samples({index: measured[index] for index in indices})
            own, never = on_set[indices].of(name), on_set[indices].output(NeverPassed(name))
            found.append(QuantitySchedule(own, never, is_passive=name in passive))
        return found


def _share(plan: RoundPlan, name: str) -> Counts:
    """A quantity's index set, and its own part of the samples that are planned."""
    return plan.shares.get(name, plan.ahead)
