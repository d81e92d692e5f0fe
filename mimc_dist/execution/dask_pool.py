"""Tasks on a Dask cluster."""

from __future__ import annotations

import asyncio
import pickle
import queue
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count, repeat
from typing import Any

from distributed import Future, KilledWorker

from mimc_dist._version import VERSION
from mimc_dist.errors import ClusterError
from mimc_dist.execution.cluster import Cluster, lost_scheduler
from mimc_dist.execution.drawing import Drawn, Task
from mimc_dist.execution.pool import Crew, Lost, Outcome, drain
from mimc_dist.execution.shipping import pack, task_function
from mimc_dist.sampler import Sampler

#: A sampler larger than this is sent once, and not with every task.
_INLINE_BYTES = 2**16


class DaskPool:
    def __init__(self, cluster: Cluster, sampler: Sampler) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._function = task_function()
        # Keys are never reused, so no run can be handed another's result.
        self._token, self._serial = uuid.uuid4().hex, count()
        #: Under the first task of each bundle.
        self._futures: dict[Task, Future[Any]] = {}
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._package: bytes | Future[Any] = pack(sampler)
        if len(self._package) > _INLINE_BYTES:
            self._package = self._client.submit(bytes, self._package, key=f"sampler-{self._token}")

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        bundles = [*([task] for task in tasks), *bundles]
        keys = [f"{_name(bundle)}-{self._token}-{next(self._serial)}" for bundle in bundles]
        requests = [pickle.dumps(bundle) for bundle in bundles]
        try:
            futures = self._client.map(self._function, requests, key=keys, package=self._package)
        except Exception as error:
            raise lost_scheduler(error) from error
        for bundle, future in zip(bundles, futures, strict=True):
            self._futures[bundle[0]] = future
            self._client.loop.add_callback(self._fetch, bundle, future)  # type: ignore[union-attr]

    async def _fetch(self, bundle: list[Task], future: Future[Any]) -> None:
        """Gather a result at once, since it would be lost with its worker."""
        outcomes: Iterable[Drawn | Lost | BaseException]
        try:
            reply = await self._client.gather(future, asynchronous=True)
            if isinstance(reply, str):
                advice = f"Install mimc-dist {VERSION}, as here, on every worker."
                outcomes = repeat(ClusterError(f"Worker {reply}. {advice}"))
            else:
                outcomes = pickle.loads(reply)
        except KilledWorker as error:
            outcomes = repeat(Lost(error.last_worker.address))
        except (Exception, asyncio.CancelledError) as error:
            failure = ClusterError(
                f"Dask cancelled or failed a task at index {bundle[0].index} "
                f"({type(error).__name__}: {error}). Check that the scheduler is running and was "
                "not restarted, then resume."
            )
            outcomes = repeat(failure)
        for outcome in zip(bundle, outcomes, strict=False):
            self._outcomes.put(outcome)

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes = drain(self._outcomes, timeout)
        for task, _ in outcomes:
            if task in self._futures:
                self._futures.pop(task).release()
        return outcomes

    def crew(self, seconds_left: float | None) -> Crew:
        return self._cluster.crew(seconds_left)

    def close(self) -> None:
        shared = [self._package] if isinstance(self._package, Future) else []
        futures, self._futures = [*self._futures.values(), *shared], {}
        if futures:
            with suppress(Exception):  # A scheduler that has gone holds nothing.
                self._client.cancel(futures)


def _name(bundle: list[Task]) -> str:
    """The dashboard groups tasks by what comes before the first hyphen of their keys."""
    indices = {task.index for task in bundle}
    return "indices" if len(indices) > 1 else f"index({','.join(map(str, indices.pop()))})"
