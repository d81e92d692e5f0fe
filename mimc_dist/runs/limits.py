"""A run's time and work limits. The clock can only shrink the work budget or end the run."""

import math
import time
from dataclasses import dataclass
from typing import Any

from mimc_dist.execution.tasks.dispatcher import Dispatcher
from mimc_dist.monitor.formatting import YEAR, duration
from mimc_dist.runs.run import Run

#: The seconds past its time limit that a run may spend on tuning and pilot samples, so that it
#: has any estimate at all.
_GRACE = 3.0
#: A forecast that rests on extrapolated bias ends a run only after this many rounds and seconds.
_PATIENCE_ROUNDS, _PATIENCE_SECONDS = 3, 10.0
#: The time left is shown once this share of the work is done, or after this many seconds.
_TELLING_SHARE, _TELLING_SECONDS = 0.05, 30.0
#: A solver's speed is remarked on after this many samples at the origin, if one takes these seconds
#: or is stated to, and the stated time is missing or wrong by this factor.
_TIMED_SAMPLES, _SLOW_SECONDS, _MISSTATED = 8, 1.0, 10.0
SPEED_NOTE = "One solution at the coarsest index takes about"


def latest_end(started: float, max_time: float | None) -> float:
    """The monotonic time at which a run ends even with no estimate: `max_time` plus a grace."""
    return started + (max_time or math.inf) + _GRACE


@dataclass
class BudgetTracker:
    """A run's time and work limits, and the forecast of the time that it still needs."""

    run: Run
    dispatcher: Dispatcher
    started: float
    _hopeful_round: int | None = None

    def _time_left(self) -> float:
        return (self.run.settings.max_time or math.inf) - (time.monotonic() - self.started)

    def _work_in_time(self) -> float:
        throughput = self.dispatcher.throughput.unit_time
        slots = self.dispatcher.pool_status.slots
        if not (throughput and slots):
            return math.inf
        return self.run.store.work() + 0.9 * max(self._time_left(), 0) * slots / throughput

    def work(self) -> float:
        """The most work, in all, that the schedule may plan for."""
        return min(self.run.work_limit, self._work_in_time())

    def is_early(self) -> bool:
        """Whether `max_time` binds but over half is left, so the speed may be mostly overhead."""
        is_half_left = 2 * self._time_left() > (self.run.settings.max_time or math.inf)
        return is_half_left and self.binding() == "max_time"

    def binding(self) -> str:
        return "max_work" if self.run.work_limit <= self._work_in_time() else "max_time"

    def seconds_for(self, work: float) -> float | None:
        """The seconds until the total work done reaches `work`, with the pool at full capacity."""
        throughput = self.dispatcher.throughput.unit_time
        pool_status = self.dispatcher.pool_status
        if not (throughput and pool_status.capacity):
            return None
        return max(work - self.run.store.work(), 0) * throughput / pool_status.capacity

    def projected_work(self) -> float:
        """The run's projected total work. Without a budget, at least the plan's certain work."""
        plan, settings = self.run.store.plan, self.run.settings
        return max(plan.projected_work, 0 if settings.has_budget else plan.certain_work)

    def seconds_left(self) -> float | None:
        """The time that the run still needs, or None until the pilot samples have shown it."""
        store = self.run.store
        if not (store.round or store.plan.certain_work):
            return None
        seconds = self.seconds_for(self.projected_work())
        return seconds and min(seconds, max(self._time_left(), 0))

    def forecast(self) -> float | None:
        """The seconds left to show the user; None until the measured speed is reliable."""
        if (budget := self.budget()) and budget["limit"] == "max_time":
            return max(self._time_left(), 0.0)
        return self.seconds_left() if self._is_forecast_reliable() else None

    def _is_forecast_reliable(self) -> bool:
        """Whether enough has run to trust the measured speed. Early rounds are mostly overhead."""
        is_begun = self.run.store.work() >= _TELLING_SHARE * self.projected_work()
        is_old = time.monotonic() - self.started >= _TELLING_SECONDS
        return (is_begun or is_old) and self.seconds_left() is not None

    def budget(self) -> dict[str, Any] | None:
        """The limit that is expected to end the run and the fraction of it spent; else None."""
        settings, plan = self.run.settings, self.run.store.plan
        if not settings.has_budget:
            return None
        is_short = not plan.affordable or plan.projected_work > self.work()
        if self.run.has_tolerances and not (is_short and self._is_forecast_reliable()):
            return None
        if settings.max_time and (not settings.max_work or self.binding() == "max_time"):
            return {"limit": "max_time", "spent": min(1 - self._time_left() / settings.max_time, 1)}
        return {"limit": "max_work", "spent": min(self.run.store.work() / self.run.work_limit, 1)}

    def forecast_warnings(self) -> list[str]:
        warnings = []
        if not self.run.store.plan.reachable and self.run.has_tolerances:
            warnings.append(
                "The tolerance looks out of reach: the differences decay too slowly for the finest "
                "resolution allowed to remove the bias. Loosen the tolerance."
            )
        # The pilots are mostly overhead, so their speed alone can promise days that are minutes.
        patience = 86400 if self.dispatcher.throughput.seconds > 5 else YEAR
        if (seconds := self.seconds_left() or 0.0) > patience:
            warnings.append(
                f"The projected cost of this tolerance is {self.projected_work():.1e} work, or "
                f"about {duration(seconds)} on these workers. Loosen the tolerance, add workers, "
                "or set a time or work limit to get the best answer within it."
            )
        return warnings

    def speed_note(self) -> str:
        """Advice to state `seconds`, for a slow solver that has not, or has done so wrongly."""
        hierarchy, store = self.run.hierarchy, self.run.store
        origin, throughput = store.spec.origin, self.dispatcher.throughput
        if not hierarchy.takes_seconds or throughput.samples[origin] < _TIMED_SAMPLES:
            return ""
        stated = (hierarchy.unit_seconds or 0.0) * store.spec.cost(origin)
        least, most = sorted((stated, measured := throughput.seconds_for(origin, 1)))
        if most < _SLOW_SECONDS or most < _MISSTATED * least:
            return ""
        gain = "cut the pilots and checks down to a budget" if measured > stated else "check more"
        return f"{SPEED_NOTE} {measured:.2g} s. Give the solver that as `seconds`, to {gain}."

    def _has_pilots(self) -> bool:
        """Whether the pilot round is done or, for fixed sample counts, every index has samples."""
        store = self.run.store
        is_begun = all(store.trees[index].nodes for index in store.plan.needed)
        return bool(store.round or (store.plan.certain_work and is_begun))

    def reason_to_stop(self) -> str | None:
        store, settings = self.run.store, self.run.settings
        if self._time_left() < (0 if self._has_pilots() else -_GRACE):
            return "max_time"
        if settings.has_budget:
            return None
        plan, busy = store.plan, self.dispatcher.throughput.seconds
        is_endless = (self.seconds_left() or 0.0) > YEAR
        if self._hopeful_round is None or (plan.reachable and not is_endless):
            self._hopeful_round = store.round
        if busy > 1 and (self.seconds_for(plan.certain_work) or 0.0) > YEAR:
            return "too_expensive"
        if store.round - self._hopeful_round >= _PATIENCE_ROUNDS and busy > _PATIENCE_SECONDS:
            return "too_expensive" if plan.reachable else "unreachable"
        return None
