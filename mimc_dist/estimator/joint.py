"""Any number of quantities from one set of samples, each to its own tolerance.

Every quantity has an index set and a schedule of its own, and a round draws at each index the most
that any of them asks for. So one quantity never has to pay for the fine indices of another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mimc_dist.arrays import Floats
from mimc_dist.estimator.intervals import half_widths
from mimc_dist.estimator.lattice import Counts, Lattice, at_least
from mimc_dist.estimator.moments import ROUNDING
from mimc_dist.estimator.requests import COMPARED, TESTED, UNNAMED, Request
from mimc_dist.estimator.schedule import Assessment, Measured, Plan, Schedule, Stop, counts_of
from mimc_dist.estimator.tails import RULE_OF_THREE
from mimc_dist.estimator.thresholds import resolving_indices, unseen_variances

#: An estimate is lost in its error within this many of them. A relative tolerance then asks only
#: for an error so many times smaller.
_LOST = 3.0
#: With no tolerance, a run always aims at an error this many times below the one that it has.
_AHEAD = 4.0
#: A lost estimate is taken for zero once its error is this share of one sample's size; or the
#: second share, after so many spare works.
_ZERO, _ZERO_IF_DEAR, _DEAR = 1 / 300, 1 / 30, 64
#: One sample that settles the side of a threshold may take so many spare works, or all so far.
_MOST_FOR_A_THRESHOLD = 4
#: Of the reasons for which the quantities stop, the run gives the first in this list.
_STOPS: list[Stop] = ["budget", "heavy_tails", "unreachable", "near_zero", "completed", "converged"]


@dataclass(frozen=True)
class Answer:
    """One quantity's. Its errors are in the norm of its tolerance, unlike those of `assessment`."""

    assessment: Assessment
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
class Joint:
    lattice: Lattice
    #: From a quantity's lattice and its tolerance in the Euclidean norm.
    schedule_for: Callable[[Lattice, float], Schedule]
    request_for: Callable[[str], Request]
    #: How many of an index's entries are levels.
    directions: int
    confidence: float

    def first(self, limit: float) -> Plan:
        return self.schedule_for(self.lattice, self.request_for(UNNAMED).tol or 1.0).first(limit)

    def next(self, measured: Measured, plan: Plan, limit: float) -> Plan | Stop:
        """`plan` is the round that is complete."""
        strands, work = self._strands(measured, plan), self.lattice.work
        floors = {s.name: at_least(s.share, counts_of(s.measured)) for s in strands}

        def decide(room: float) -> dict[str, Plan | Stop]:
            return {s.name: s.next(floors[s.name], work(floors[s.name]) + room) for s in strands}

        if len(strands) == 1:
            return strands[0].next(floors[strands[0].name], limit)
        room = limit - work(plan.ahead)
        joint = self._together(decisions := decide(room), floors)
        if isinstance(joint, Plan) and work(joint.ahead) > limit:  # They must share what is left.
            claims = sum(isinstance(decision, Plan) for decision in decisions.values())
            joint = self._together(decide(room / claims), floors)
        if not isinstance(joint, Plan):
            return joint
        affordable = joint.affordable and joint.projected_work <= limit
        return replace(
            joint, projected_work=min(joint.projected_work, limit), affordable=affordable
        )

    def _together(self, decided: dict[str, Plan | Stop], floors: dict[str, Counts]) -> Plan | Stop:
        plans = {name: each for name, each in decided.items() if isinstance(each, Plan)}
        if not plans:
            return next(stop for stop in _STOPS if stop in decided.values())
        shares = floors | {name: plan.ahead for name, plan in plans.items()}
        needed = at_least(*floors.values(), *(plan.needed for plan in plans.values()))
        ahead = at_least(*shares.values())
        forecast = at_least(ahead, *(plan.forecast for plan in plans.values()))
        projected = max(self.lattice.work(forecast), *(p.projected_work for p in plans.values()))
        certain = max(plan.certain_work for plan in plans.values())
        reachable = all(plan.reachable for plan in plans.values())
        affordable = all(plan.affordable for plan in plans.values())
        return Plan(needed, ahead, forecast, projected, certain, reachable, shares, affordable)

    def assess(self, measured: Measured, plan: Plan) -> dict[str, Answer]:
        """It is empty until every quantity has an answer."""
        found = {strand.name: strand.answer() for strand in self._strands(measured, plan)}
        return {name: each for name, each in found.items() if each and all(found.values())}

    def _strands(self, measured: Measured, plan: Plan) -> list["_Strand"]:
        apart = {index: moments.apart() for index, moments in measured.items()}
        names = apart.get(self.lattice.origin, {})

        def strand(name: str) -> _Strand:
            share = plan.shares.get(name, plan.ahead)
            own, *watched = (
                {i: parts[key] for i, parts in apart.items() if i in share and key in parts}
                for key in (name, COMPARED + name, TESTED + name)
            )
            return _Strand(self, name, share, own, watched)

        return [strand(name) for name in names if not name.startswith(COMPARED)]


class _Strand:
    """One quantity, with the samples on its own index set."""

    def __init__(
        self,
        joint: Joint,
        name: str,
        share: Counts,
        measured: Measured,
        watched: Sequence[Measured],
    ) -> None:
        self.name, self.share, self.measured = name, share, measured
        self._joint, self._request = joint, joint.request_for(name)
        self._lattice, self._is_undecided = joint.lattice.of(name), False
        thresholds, crossing = (self._request.levels, [0.0]), self._lattice.crossing
        for values, at in zip(watched, thresholds, strict=True):
            if values:
                self._look_past_thresholds(values, at, crossing)
                crossing = 0.0  # Only the last comparison's crossings change a sample whole.
        origin = measured[self._lattice.origin]
        typical = math.hypot(self._lattice.size(origin.mean), math.sqrt(origin.variance))
        self._typical, self._is_zero = max(typical, self._lattice.scale), False
        self._schedule = joint.schedule_for(self._lattice, self._aim())

    def _look_past_thresholds(self, values: Measured, at: Sequence[float], crossing: float) -> None:
        lattice, levels = self._lattice, self._joint.directions
        rest, tol = lattice.origin[levels:], self._request.tolerance(1.0) or 1.0
        differences = {
            index: moments for index, moments in values.items() if index[levels:] == rest
        }
        tol = tol / math.sqrt(crossing) if crossing else math.inf
        wanted = resolving_indices(differences, at, lattice, levels, tol)
        most = max(_MOST_FOR_A_THRESHOLD * lattice.spare_work, lattice.work(counts_of(values)))
        allowed = [i for i in wanted if lattice.allows(i + rest) and lattice.cost(i + rest) <= most]
        self._is_undecided |= allowed != wanted
        self._lattice = replace(lattice, past_threshold=(*lattice.past_threshold, *allowed))
        if crossing and not lattice.deterministic:
            unseen = unseen_variances(differences, at, lattice).items()
            least = {index[:levels]: crossing * variance for index, variance in unseen}
            self._lattice = replace(self._lattice, least_variance=least)

    def _aim(self) -> float:
        """The tolerance that the schedule works to. Without one, a budget ends the run."""
        request, lattice = self._request, self._lattice
        least = ROUNDING * (self._typical or 1.0)
        fixed = (request.tol or 0.0) * request.averaging
        if fixed and not request.rel_tol:
            return fixed
        rough = max(fixed, (request.rel_tol or _ZERO) * self._typical, least)
        if (found := self._joint.schedule_for(lattice, rough).assess(self.measured)) is None:
            return rough
        if not request.rel_tol:
            return max(found.rmse / _AHEAD, least)
        size = lattice.size(found.estimate)
        if size > _LOST * found.rmse + least:
            return max(fixed, request.rel_tol * size)
        if fixed:  # Far short of that, the estimate may show that the relative one will do.
            return max(fixed, found.rmse / _LOST)
        is_dear = lattice.work(counts_of(self.measured)) > _DEAR * lattice.spare_work
        self._is_zero = found.rmse <= (_ZERO_IF_DEAR if is_dear else _ZERO) * self._typical + least
        # What is taken for zero must pass the checks of any other answer first.
        return max(_LOST * found.rmse if self._is_zero else found.rmse / _LOST, least)

    def next(self, committed: Counts, limit: float) -> Plan | Stop:
        decision = self._schedule.next(self.measured, committed, limit)
        return "near_zero" if self._is_zero and decision == "converged" else decision

    def answer(self) -> Answer | None:
        if (found := self._schedule.assess(self.measured)) is None:
            return None
        request, lattice, averaging = self._request, self._lattice, self._request.averaging
        half = half_widths(found, lattice, self._joint.confidence)
        if request.is_probability and not lattice.deterministic:
            # A chance that was never seen to vary may still differ by this much.
            most = max(row.moments.count for row in found.rows if row.counted)
            half = half.clip(max(-math.log1p(-self._joint.confidence), RULE_OF_THREE) / most)
        estimate, low, high = found.estimate, found.estimate - half, found.estimate + half
        if not lattice.spectral:  # The bounds of a statistic are those of a field's values.
            estimate = request.possible(estimate)
            low, high = request.possible(estimate - half), request.possible(estimate + half)
        tol = request.tolerance(lattice.size(found.estimate) / averaging)
        errors = found.bias / averaging, found.std_error / averaging
        return Answer(found, estimate, *errors, tol, (low, high), found.warnings + self._doubts())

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
