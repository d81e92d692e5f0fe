"""Tasks on a Dask cluster."""

from __future__ import annotations

import asyncio
import pickle
import queue
import uuid
from contextlib import suppress
from itertools import count
from typing import Any

from distributed import Future, KilledWorker

from mimc_dist._version import VERSION
from mimc_dist.errors import ClusterError
from mimc_dist.execution.cluster import Cluster, lost_scheduler
from mimc_dist.execution.drawing import Task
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
        self._futures: dict[Task, Future[Any]] = {}
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._package: bytes | Future[Any] = pack(sampler)
        if len(self._package) > _INLINE_BYTES:
            self._package = self._client.submit(bytes, self._package, key=f"sampler-{self._token}")

    def submit(self, tasks: list[Task]) -> None:
        # The dashboard groups tasks by what comes before the first hyphen.
        keys = [
            f"index({','.join(map(str, task.index))})-{self._token}-{next(self._serial)}"
            for task in tasks
        ]
        requests = [pickle.dumps(task) for task in tasks]
        try:
            futures = self._client.map(self._function, requests, key=keys, package=self._package)
        except Exception as error:
            raise lost_scheduler(error) from error
        for task, future in zip(tasks, futures, strict=True):
            self._futures[task] = future
            self._client.loop.add_callback(self._fetch, task, future)  # type: ignore[union-attr]

    async def _fetch(self, task: Task, future: Future[Any]) -> None:
        """Gather a result at once, since it would be lost with its worker."""
        try:
            reply = await self._client.gather(future, asynchronous=True)
            if isinstance(reply, str):
                advice = f"Install mimc-dist {VERSION}, as here, on every worker."
                self._outcomes.put((task, ClusterError(f"Worker {reply}. {advice}")))
            else:
                self._outcomes.put((task, pickle.loads(reply)))
        except KilledWorker as error:
            self._outcomes.put((task, Lost(error.last_worker.address)))
        except (Exception, asyncio.CancelledError) as error:
            failure = ClusterError(
                f"Dask cancelled or failed a task at index {task.index} ({type(error).__name__}: "
                f"{error}). Check that the scheduler is running and was not restarted, then resume."
            )
            self._outcomes.put((task, failure))

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes = drain(self._outcomes, timeout)
        for task, _ in outcomes:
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
