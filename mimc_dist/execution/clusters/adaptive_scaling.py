"""Adaptive scaling: telling a cluster that has called `adapt()` how much work a run has left.

Dask scales on the tasks that its scheduler has, and a run submits only enough for the current
workers. So the scheduler's adaptive target is raised to what all the remaining tasks would give.
"""

import time
import uuid
from contextlib import suppress
from typing import Any

from distributed import Client

from mimc_dist.execution.clusters.dask_internals import changed
from mimc_dist.execution.clusters.polling import CLOSING_SECONDS, Poller, start

#: An early forecast can be far too high, so a request is at most this many x the current workers.
_MOST_GROWTH = 4
#: A request is renewed when the work left changes by this factor, at least these seconds apart.
_WORTH_TELLING, _SOONEST = 1.25, 1.0


class ScalingRequest:
    """A run's request for workers, which ends when it is closed or its client disconnects."""

    def __init__(self, client: Client) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._told: tuple[float, int] | None = None
        self._telling: Poller[None] = Poller(client)
        #: The message for the user if the scheduler cannot take scaling requests; else empty.
        self.excuse = ""

    def update(self, seconds_left: float, spare: int = 0) -> None:
        """Tell the scheduler the thread-seconds of work left, and how many workers to replace."""
        self._telling.answer()
        if self._told:
            low, high = sorted((self._told[0] + 1, seconds_left + 1))
            if high < _WORTH_TELLING * low and spare == self._told[1]:
                return
        if self._telling.is_due(now := time.monotonic(), _SOONEST):
            self._told = seconds_left, spare
            self._telling.ask(self._tell((self._client.id, seconds_left, spare)), now)

    def close(self) -> None:
        self._telling.answer(CLOSING_SECONDS)
        if not self._telling.waited(time.monotonic()):
            with suppress(TimeoutError, RuntimeError):  # The client may have been closed.
                start(self._client, self._tell(None)).result(CLOSING_SECONDS)

    async def _tell(self, demand: tuple[str, float, int] | None) -> None:
        try:
            with suppress(OSError):  # A lost scheduler is for the tasks to report.
                await self._client.run_on_scheduler(_recorder(), self._token, demand)
        except Exception as error:
            cause = changed("distributed", f"the scheduler's adaptive_target ({error})")
            self.excuse = f"A cluster that adapts will not grow with this run. {cause}"


def _recorder() -> Any:
    """The function that stores a scaling request on the scheduler, nested to pickle by value."""
    most_growth = _MOST_GROWTH

    def record(token: str, demand: tuple[str, float, int] | None, dask_scheduler: Any) -> None:
        import math

        import dask

        scheduler, usual = dask_scheduler, dask_scheduler.handlers["adaptive_target"]

        def target(target_duration: float | str | None = None) -> int:
            demands, workers = scheduler.mimc_demands, scheduler.workers.values()
            for gone in [key for key, each in demands.items() if each[0] not in scheduler.clients]:
                del demands[gone]
            if not demands:
                return int(usual(target_duration))
            span = target_duration or dask.config.get("distributed.adaptive.target-duration")
            _, seconds, spare = zip(*demands.values(), strict=True)
            threads = sum(worker.nthreads for worker in workers) / len(workers) if workers else 1
            wanted = sum(seconds) / dask.utils.parse_timedelta(span) / threads
            wanted = min(wanted, most_growth * len(workers))
            return int(max(usual(target_duration), max(math.ceil(wanted), 1) + sum(spare)))

        if not hasattr(scheduler, "mimc_demands"):
            scheduler.mimc_demands = {}
            scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = target
        scheduler.mimc_demands.pop(token, None)
        if demand:
            scheduler.mimc_demands[token] = demand

    return record
