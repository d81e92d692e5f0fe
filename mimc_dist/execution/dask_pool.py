"""Tasks on a Dask cluster."""

from __future__ import annotations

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

from mimc_dist.errors import ClusterError
from mimc_dist.execution.cluster import Cluster, lost_scheduler
from mimc_dist.execution.drawing import Drawn, Task
from mimc_dist.execution.errands import CLOSING_SECONDS, start
from mimc_dist.execution.fetching import Fetcher
from mimc_dist.execution.lookout import Lookout
from mimc_dist.execution.pace import REST_SECONDS, Pace, Speeds
from mimc_dist.execution.pool import Crew, Lost, Outcome, drain
from mimc_dist.execution.shipping import pack
from mimc_dist.execution.stragglers import Attempt, Flight, Stragglers
from mimc_dist.execution.survey import Survey
from mimc_dist.execution.worker_versions import advice, mismatch_finder
from mimc_dist.hierarchies import Hierarchy

#: A sampler larger than this is sent once, and not with every task.
_INLINE_BYTES = 2**16
#: The seconds that a batch is expected to take before any has finished.
_UNKNOWN_SECONDS = 3.0
#: As Dask does, give a batch up when this many workers have died under it.
_MOST_STRANDINGS = 4
#: The seconds before a result that could not be fetched is asked for again.
_RETRY_SECONDS = 0.5


class _Reply(NamedTuple):
    flight: Flight
    attempt: Attempt
    outcomes: Iterable[Drawn | Lost | BaseException]


class DaskPool:
    def __init__(self, cluster: Cluster, hierarchy: Hierarchy) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._function, self._pace = _task_function(), Pace(hierarchy.lattice.memoised().cost)
        # Keys are never reused, so no run can be handed another's result.
        self._token, self._serial = uuid.uuid4().hex, count()
        self._stragglers = Stragglers(self._expected)
        self._speeds, self._laggards = Speeds(), dict[str, str]()
        self._lookout = Lookout(cluster, self._stragglers)
        #: Each attempt's task, and the errand that waits for it.
        self._sent: dict[Attempt, tuple[Future[Any], concurrent.futures.Future[None]]] = {}
        self._replies: queue.SimpleQueue[_Reply] = queue.SimpleQueue()
        self._fetcher = Fetcher(self._client)
        self._sampler = pack(hierarchy)
        self._package = self._shared()
        #: The workers that were already shunned when the sampler was last shared.
        self._blamed: set[str] = set()
        self._earlier_deaths = len(cluster.deaths)

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        flights = [Flight(bundle) for bundle in (*([task] for task in tasks), *bundles)]
        self._stragglers.flights.update(flights)
        self._send(flights, self._package, self._trusted())

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for flight, attempt, results in drain(self._replies, timeout):
            if attempt not in self._sent:
                continue
            if isinstance(results, list):
                self._time(flight, attempt, results)
            is_first = flight in self._stragglers.flights
            for each in (attempt, *self._stragglers.answered(flight, attempt)):
                self._forget(each)
            if is_first:
                outcomes += zip(flight.bundle, results, strict=False)
            # Workers get the sampler from each other, and may be waiting on one that never answers.
            if is_first and flight.is_starved and self._stragglers.shunned - self._blamed:
                self._package, self._blamed = self._shared(attempt.worker), self._stragglers.shunned
        return outcomes

    def crew(self, seconds_left: float | None) -> Crew:
        (demands := self._cluster.demands)[self._token] = seconds_left
        known = [seconds for seconds in demands.values() if seconds is not None]
        crew = self._cluster.crew(sum(known) if known else None)
        laggards = self._speeds.laggards(self._cluster.threads, time.monotonic())
        resting = (w for w, end in self._cluster.history.resting.items() if time.monotonic() < end)
        self._stragglers.resting = {*laggards, *resting}
        for worker, factor in laggards.items():
            note = f"Worker {worker} is {factor:.0f} times slower than the rest, and is left idle."
            self._laggards.setdefault(worker, note)
        if trusted := self._trusted():
            crew = crew._replace(slots=sum(trusted.values()))
        if survey := self._lookout.look(time.monotonic(), crew.slots):
            self._chase(survey)
        note = "; ".join(filter(None, (crew.note, self._lookout.news)))
        troubles = (*crew.troubles, *self._laggards.values(), *self._lookout.notes)
        if deaths := self._cluster.deaths[self._earlier_deaths :]:
            crew = crew._replace(last_death=deaths[-1])
            troubles += tuple(
                f"A worker {how}. It was replaced, and its batches were drawn again."
                for how in dict.fromkeys(deaths)
            )
        return crew._replace(note=note, troubles=troubles)

    def close(self) -> None:
        self._cluster.demands.pop(self._token, None)
        self._lookout.close()
        useless = self._stragglers.shunned & self._stragglers.ailments.keys()
        self._cluster.history.resting |= dict.fromkeys(useless, time.monotonic() + REST_SECONDS)
        futures = [self._package] if isinstance(self._package, Future) else []
        for future, errand in self._sent.values():
            errand.cancel()
            futures.append(future)
        self._sent = {}

        async def cancel() -> None:
            await self._client.cancel(futures)

        if futures:
            with suppress(Exception):  # A scheduler that has gone holds nothing.
                start(self._client, cancel()).result(CLOSING_SECONDS)

    def _expected(self, bundle: list[Task]) -> float:
        if not self._pace.overall:
            return _UNKNOWN_SECONDS
        return sum(self._pace.seconds_for(task.index, len(task.samples)) for task in bundle)

    def _time(self, flight: Flight, attempt: Attempt, results: list[Any]) -> None:
        if attempt.worker and all(isinstance(each, Drawn) for each in results):
            if self._pace.overall:
                seconds, expected = sum(r.seconds for r in results), self._expected(flight.bundle)
                self._speeds.note(attempt.worker, seconds, expected, time.monotonic())
            for task, drawn in zip(flight.bundle, results, strict=True):
                self._pace.note(task, drawn.seconds)

    def _trusted(self) -> dict[str, int]:
        """The workers that may have new batches, with their slots. It is empty if all may."""
        shunned = self._stragglers.shunned
        threads = self._cluster.threads() if shunned else {}
        return {worker: slots for worker, slots in threads.items() if worker not in shunned}

    def _shared(self, worker: str | None = None) -> bytes | Future[Any]:
        """The sampler, as a task takes it."""
        if len(self._sampler) <= _INLINE_BYTES:
            return self._sampler
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self._client.submit(bytes, self._sampler, key=self._key("sampler"), **where)

    def _key(self, name: str) -> str:
        return f"{name}-{self._token}-{next(self._serial)}"

    def _chase(self, survey: Survey) -> None:
        """Send again what no worker may take any more, and copy what is overdue."""
        for flight, attempt in list(self._stragglers.attempts()):
            if attempt.key in survey.stranded and flight in self._stragglers.flights:
                flight.strandings += 1
                if flight.strandings >= _MOST_STRANDINGS:
                    self._replies.put(_Reply(flight, attempt, repeat(Lost("a worker now gone"))))
                    continue
                flight.attempts.remove(attempt)
                self._forget(attempt)
                if not flight.attempts:
                    self._send([flight], self._package, self._trusted())
        for flight, worker in list(self._stragglers.copies(survey, time.monotonic())):
            self._send([flight], self._sampler if flight.is_starved else self._package, [worker])
            flight.attempts[-1].worker = worker

    def _send(self, flights: list[Flight], package: object, workers: Iterable[str]) -> None:
        keys = [self._key(_name(flight.bundle)) for flight in flights]
        requests = [pickle.dumps(flight.bundle) for flight in flights]
        try:
            # Dask would share a large keyword argument between runs, under its name.
            packages, where = [package] * len(keys), list(workers) or None
            futures = self._client.map(self._function, requests, packages, key=keys, workers=where)
        except Exception as error:
            raise lost_scheduler(error) from error
        for flight, key, future in zip(flights, keys, futures, strict=True):
            flight.attempts.append(attempt := Attempt(key, time.monotonic()))
            self._sent[attempt] = future, start(self._client, self._await(flight, attempt, future))

    def _forget(self, attempt: Attempt) -> None:
        if attempt in self._sent:
            future, errand = self._sent.pop(attempt)
            errand.cancel()
            future.release()

    async def _await(self, flight: Flight, attempt: Attempt, future: Future[Any]) -> None:
        outcomes: Iterable[Drawn | Lost | BaseException]
        try:
            worker, reply = await self._fetch(attempt, future)
            attempt.is_answered, attempt.worker = True, worker
            if isinstance(reply, str):
                raise ClusterError(f"Worker {attempt.worker} {reply}. {advice()}")
            outcomes = pickle.loads(reply)
        except KilledWorker as error:
            outcomes = repeat(Lost(error.last_worker.address))
        except ClusterError as error:
            outcomes = repeat(error)
        except (Exception, asyncio.CancelledError) as error:
            failure = ClusterError(
                f"Dask cancelled or failed a task at index {flight.bundle[0].index} "
                f"({type(error).__name__}: {error}). Check that the scheduler is running and was "
                "not restarted, then resume."
            )
            outcomes = repeat(failure)
        self._replies.put(_Reply(flight, attempt, outcomes))

    async def _fetch(self, attempt: Attempt, future: Future[Any]) -> tuple[str, bytes | str]:
        """Take a result at once, since it would be lost with its worker."""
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
    """The function that Dask runs. It returns its worker, and a reply or why it cannot serve.

    Being nested, it travels by value, and it takes and returns plain bytes. The scheduler thus
    needs nothing installed, and a worker with the wrong version is found before it is trusted.
    """
    mismatch = mismatch_finder()

    def sample(request: bytes, package: bytes) -> tuple[str, bytes | str]:
        from importlib import import_module

        from distributed import get_worker

        worker = get_worker().address
        if reason := mismatch():
            return worker, reason
        return worker, bytes(import_module("mimc_dist.execution.shipping").serve(package, request))

    return sample


def _name(bundle: list[Task]) -> str:
    """The dashboard groups tasks by what comes before the first hyphen of their keys."""
    indices = {task.index for task in bundle}
    return "indices" if len(indices) > 1 else f"index({','.join(map(str, indices.pop()))})"
