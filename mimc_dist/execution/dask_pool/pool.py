"""The pool that runs tasks on a Dask cluster."""

import asyncio
import concurrent.futures
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count, repeat
from typing import Any, NamedTuple

from distributed import Future, KilledWorker

from mimc_dist.common.errors import ClusterError, FailedBlock
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.execution.clusters.cluster import Cluster, lost_scheduler
from mimc_dist.execution.clusters.polling import CLOSING_SECONDS, start
from mimc_dist.execution.clusters.worker_versions import advice, mismatch_finder
from mimc_dist.execution.dask_pool.failing_workers import FailingWorkers
from mimc_dist.execution.dask_pool.fetching import ResultFetcher
from mimc_dist.execution.dask_pool.health_monitor import HealthMonitor
from mimc_dist.execution.dask_pool.scheduler_state import SchedulerState
from mimc_dist.execution.dask_pool.stragglers import Attempt, PendingBatch, StragglerTracker
from mimc_dist.execution.tasks.pool import LostTask, Outcome, PoolStatus, drain
from mimc_dist.execution.tasks.serialisation import pack
from mimc_dist.execution.tasks.task import Task, TaskResult
from mimc_dist.execution.tasks.throughput import COOLDOWN_SECONDS, Throughput, WorkerSpeeds

#: A sampler larger than this is sent once, and not with every task.
_INLINE_BYTES = 2**16
#: The least seconds that a batch is expected to take before any has finished.
_UNKNOWN_SECONDS = 3.0
#: As Dask does, give a batch up when this many workers have died under it.
_MOST_STRANDINGS = 4
#: The seconds before a result that could not be fetched is asked for again.
_RETRY_SECONDS = 0.5


class _Reply(NamedTuple):
    """The outcomes of the tasks in one attempt at a batch."""

    batch: PendingBatch
    attempt: Attempt
    outcomes: Iterable[TaskResult | LostTask | BaseException]


class DaskPool:
    """A pool that submits batches of tasks to Dask workers, and resubmits overdue batches."""

    def __init__(self, cluster: Cluster, hierarchy: Hierarchy) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._function = _task_function()
        self._cost, self._stated = hierarchy.spec.memoised().cost, hierarchy.unit_seconds or 0.0
        self._throughput, self._failing = Throughput(self._cost), FailingWorkers()
        # Keys are never reused, so no run can be handed another's result.
        self._token, self._serial = uuid.uuid4().hex, count()
        self._stragglers = StragglerTracker(self._expected)
        self._speeds, self._idled = WorkerSpeeds(), dict[str, str]()
        self._monitor = HealthMonitor(cluster, self._stragglers)
        #: Each attempt's Dask future, and the coroutine that waits for its result.
        self._sent: dict[Attempt, tuple[Future[Any], concurrent.futures.Future[None]]] = {}
        self._replies: queue.SimpleQueue[_Reply] = queue.SimpleQueue()
        self._fetcher = ResultFetcher(self._client)
        self._sampler = pack(hierarchy)
        self._package = self._sampler_argument()
        #: The workers that were already excluded when the sampler was last shared.
        self._blamed: set[str] = set()
        self._earlier_deaths = len(cluster.deaths)

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        batches = [PendingBatch(bundle) for bundle in (*([task] for task in tasks), *bundles)]
        self._stragglers.batches.update(batches)
        for batch in batches:
            batch.failed_on = self._failing.tried(batch.bundle[0])
            if batch.failed_on:
                workers = self._trusted() or self._cluster.threads()
                self._send([batch], self._package, self._failing.best_for(batch.bundle[0], workers))
        self._send([each for each in batches if not each.failed_on], self._package, self._trusted())

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for batch, attempt, results in drain(self._replies, timeout):
            if attempt not in self._sent:
                continue
            if isinstance(results, list):
                self._time(batch, attempt, results)
                if self._has_failed(batch, attempt, results) and self._is_spare(batch, attempt):
                    continue
            is_first = batch in self._stragglers.batches
            for each in (attempt, *self._stragglers.answered(batch, attempt)):
                self._forget(each)
            if is_first:
                outcomes += zip(batch.bundle, results, strict=False)
            # Workers get the sampler from each other, and may be waiting on one that never answers.
            if is_first and batch.is_starved and self._stragglers.excluded - self._blamed:
                self._package = self._sampler_argument(attempt.worker)
                self._blamed = self._stragglers.excluded
        return outcomes

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        (demands := self._cluster.demands)[self._token] = seconds_left
        known = [seconds for seconds in demands.values() if seconds is not None]
        pool_status = self._cluster.pool_status(sum(known) if known else None)
        laggards = self._speeds.laggards(self._cluster.threads, time.monotonic())
        ends = self._cluster.history.cooldowns
        cooldowns = (worker for worker, end in ends.items() if time.monotonic() < end)
        self._stragglers.cooldowns = {*laggards, *cooldowns}
        for worker, factor in laggards.items():
            note = f"Worker {worker} is {factor:.0f} times slower than the rest, and is left idle."
            self._idled.setdefault(worker, note)
        if trusted := self._trusted():
            pool_status = pool_status._replace(slots=sum(trusted.values()))
        if state := self._monitor.look(time.monotonic(), pool_status.slots):
            self._chase(state)
        note = "; ".join(filter(None, (pool_status.note, self._monitor.news)))
        troubles = (*pool_status.troubles, *self._idled.values(), *self._monitor.notes)
        if deaths := self._cluster.deaths[self._earlier_deaths :]:
            pool_status = pool_status._replace(last_death=deaths[-1])
            remedy = "It was replaced, and its batches were drawn again."
            troubles += tuple(f"A worker {how}. {remedy}" for how in dict.fromkeys(deaths))
        return pool_status._replace(note=note, troubles=troubles)

    def close(self) -> None:
        self._cluster.demands.pop(self._token, None)
        self._monitor.close()
        useless = self._stragglers.excluded & self._stragglers.faults.keys()
        end = time.monotonic() + COOLDOWN_SECONDS
        self._cluster.history.cooldowns |= dict.fromkeys(useless, end)
        futures = [self._package] if isinstance(self._package, Future) else []
        for future, request in self._sent.values():
            request.cancel()
            futures.append(future)
        self._sent = {}

        async def cancel() -> None:
            await self._client.cancel(futures)

        if futures:
            with suppress(Exception):  # A scheduler that has gone holds nothing.
                start(self._client, cancel()).result(CLOSING_SECONDS)

    def _expected(self, bundle: list[Task]) -> float:
        if not self._throughput.unit_time:
            work = sum(len(task.samples) * self._cost(task.index) for task in bundle)
            return max(_UNKNOWN_SECONDS, work * self._stated)
        return sum(self._throughput.seconds_for(task.index, len(task.samples)) for task in bundle)

    def _time(self, batch: PendingBatch, attempt: Attempt, results: list[Any]) -> None:
        if attempt.worker and all(isinstance(each, TaskResult) for each in results):
            if self._throughput.unit_time:
                seconds, expected = sum(r.seconds for r in results), self._expected(batch.bundle)
                self._speeds.note(attempt.worker, seconds, expected, time.monotonic())
            for task, drawn in zip(batch.bundle, results, strict=True):
                self._throughput.note(task, drawn.seconds)

    def _has_failed(self, batch: PendingBatch, attempt: Attempt, results: list[Any]) -> bool:
        """Record how each task fared on the attempt's worker, and return whether any failed."""
        worker = attempt.worker or ""
        for task, result in zip(batch.bundle, results, strict=True):
            if isinstance(result, TaskResult):
                self._failing.succeeded(task, worker)
            elif isinstance(result, FailedBlock):
                batch.failed_on.add(worker)
                if self._failing.failed(task.index, result.block, worker):
                    self._cluster.history.cooldowns[worker] = time.monotonic() + COOLDOWN_SECONDS
                    note = f"The solver keeps failing in {result.worker}, which is left idle."
                    self._idled.setdefault(worker, note)
        return any(isinstance(result, FailedBlock) for result in results)

    def _is_spare(self, batch: PendingBatch, failed: Attempt) -> bool:
        """Drop a batch's first copy that fails, so that it does not end a slow, sound attempt."""
        if batch.has_failed_copy or failed not in batch.attempts[1:]:
            return False
        batch.has_failed_copy = True
        batch.attempts.remove(failed)
        self._forget(failed)
        return batch in self._stragglers.batches

    def _trusted(self) -> dict[str, int]:
        """The thread counts of the workers that may get new batches; empty if none is excluded."""
        excluded = self._stragglers.excluded
        threads = self._cluster.threads() if excluded else {}
        return {worker: slots for worker, slots in threads.items() if worker not in excluded}

    def _sampler_argument(self, worker: str | None = None) -> bytes | Future[Any]:
        """The pickled sampler as a task's argument: bytes if small, else a shared Dask future."""
        if len(self._sampler) <= _INLINE_BYTES:
            return self._sampler
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self._client.submit(bytes, self._sampler, key=self._key("sampler"), **where)

    def _key(self, name: str) -> str:
        return f"{name}-{self._token}-{next(self._serial)}"

    def _chase(self, state: SchedulerState) -> None:
        """Resubmit batches whose allowed workers have all gone, and duplicate overdue batches."""
        for batch, attempt in list(self._stragglers.attempts()):
            if attempt.key in state.stranded and batch in self._stragglers.batches:
                batch.strandings += 1
                if batch.strandings >= _MOST_STRANDINGS:
                    self._replies.put(_Reply(batch, attempt, repeat(LostTask("a worker now gone"))))
                    continue
                batch.attempts.remove(attempt)
                self._forget(attempt)
                if not batch.attempts:
                    self._send([batch], self._package, self._trusted())
        for batch, worker in list(self._stragglers.copies(state, time.monotonic())):
            self._send([batch], self._sampler if batch.is_starved else self._package, [worker])
            batch.attempts[-1].worker = worker

    def _send(self, batches: list[PendingBatch], package: object, workers: Iterable[str]) -> None:
        if not batches:
            return
        keys = [self._key(_name(batch.bundle)) for batch in batches]
        requests = [pickle.dumps(batch.bundle) for batch in batches]
        try:
            # Dask would share a large keyword argument between runs, under its name.
            packages, where = [package] * len(keys), list(workers) or None
            # A retry goes first, so that a solver that always hangs ends the run soon.
            options: Any = {"key": keys, "workers": where, "priority": len(batches[0].failed_on)}
            futures = self._client.map(self._function, requests, packages, **options)
        except Exception as error:
            raise lost_scheduler(error) from error
        for batch, key, future in zip(batches, keys, futures, strict=True):
            batch.attempts.append(attempt := Attempt(key, time.monotonic()))
            self._sent[attempt] = future, start(self._client, self._await(batch, attempt, future))

    def _forget(self, attempt: Attempt) -> None:
        if attempt in self._sent:
            future, request = self._sent.pop(attempt)
            request.cancel()
            future.release()

    async def _await(self, batch: PendingBatch, attempt: Attempt, future: Future[Any]) -> None:
        outcomes: Iterable[TaskResult | LostTask | BaseException]
        try:
            worker, reply = await self._fetch(attempt, future)
            attempt.is_answered, attempt.worker = True, worker
            if isinstance(reply, str):
                raise ClusterError(f"Worker {attempt.worker} {reply}. {advice()}")
            outcomes = pickle.loads(reply)
        except KilledWorker as error:
            outcomes = repeat(LostTask(error.last_worker.address))
        except ClusterError as error:
            outcomes = repeat(error)
        except (Exception, asyncio.CancelledError) as error:
            failure = ClusterError(
                f"Dask cancelled or failed a task at index {batch.bundle[0].index} "
                f"({type(error).__name__}: {error}). Check that the scheduler is running and was "
                "not restarted, then resume."
            )
            outcomes = repeat(failure)
        self._replies.put(_Reply(batch, attempt, outcomes))

    async def _fetch(self, attempt: Attempt, future: Future[Any]) -> tuple[str, bytes | str]:
        """Fetch a task's result as soon as it is ready, since it would be lost with its worker."""
        while True:
            await future.exception(asynchronous=True)
            if future.status != "finished":
                return await self._client.gather(future, asynchronous=True)  # type: ignore[no-any-return]
            attempt.finished = attempt.finished or time.monotonic()
            if reply := await self._fetcher.fetch(attempt.key):
                return reply  # type: ignore[no-any-return]
            await asyncio.sleep(_RETRY_SECONDS)
            if not future.done():  # It went with its worker, and is being drawn again.
                attempt.finished = None


def _task_function() -> Callable[[bytes, bytes], tuple[str, bytes | str]]:
    """The Dask task function, which returns its worker's address, and results or a mismatch.

    It is nested to pickle by value, and it takes and returns plain bytes. The scheduler thus
    needs nothing installed, and a worker with the wrong version is found before it is trusted.
    """
    mismatch = mismatch_finder()

    def sample(request: bytes, package: bytes) -> tuple[str, bytes | str]:
        from importlib import import_module

        from distributed import get_worker

        worker = get_worker()
        if reason := mismatch():
            return worker.address, reason
        key = worker.get_current_task()

        def is_cancelled() -> bool:
            return getattr(worker.state.tasks.get(key), "state", None) == "cancelled"

        serve = import_module("mimc_dist.execution.tasks.serialisation").serve
        return worker.address, bytes(serve(package, request, is_cancelled))

    return sample


def _name(bundle: list[Task]) -> str:
    """The prefix of a batch's Dask key, naming its index. The dashboard groups tasks by prefix."""
    indices = {task.index for task in bundle}
    return "indices" if len(indices) > 1 else f"index({','.join(map(str, indices.pop()))})"
