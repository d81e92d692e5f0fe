"""Straggler handling: which batches to duplicate, and which workers get no new batches.

A batch gives the same bits anywhere, so an overdue one is copied to an idle worker, and the first
answer is taken. A worker beaten by a copy gets nothing new until it delivers. That one rule
serves for workers that are slow, frozen or out of reach, and it never kills one that is working.

Nothing here reads a clock or knows Dask.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.dask_pool.scheduler_state import SchedulerState
from mimc_dist.execution.tasks.task import Task

#: A batch is overdue after this many times its expected length, and this many seconds more.
_OVERDUE_FACTOR, _OVERDUE_SECONDS = 1.5, 0.3
#: The extra seconds allowed to a batch not yet reported running, as it may have just begun.
_UNSEEN_SECONDS = 5.0
#: A finished batch is late if its result has not been fetched within these seconds.
_UNFETCHED_SECONDS = 2.5
#: A worker is slow once it has held a batch for this many x the expected time, plus these seconds.
_SLOW_FACTOR, _SLOW_SECONDS = 10.0, 30.0
#: The most attempts at one batch on workers that may still deliver. A further copy waits until the
#: last attempt counts as slow, and each copy after it waits `_BACKING_OFF` times longer.
_MOST_HOPEFUL, _BACKING_OFF = 2, 4.0
#: Silence is `_SILENCE` s with no heartbeat, plus 1 s per this many workers: heartbeats thin out.
_SILENCE, _WORKERS_A_SECOND = 3.0, 30


@dataclass(eq=False)
class Attempt:
    """One submission of a batch to Dask."""

    key: str
    sent: float
    #: At the last poll: the attempt's worker, and whether it was still waiting for the sampler.
    worker: str | None = None
    is_starved: bool = False
    #: Whether the attempt is overdue on its worker, and whether it is only queued there.
    is_late: bool = False
    is_queued: bool = False
    #: The time at which the scheduler reported the attempt finished.
    finished: float | None = None
    is_answered: bool = False


@dataclass(eq=False)
class PendingBatch:
    """A batch of tasks that has no result yet, with its submissions to Dask so far."""

    bundle: list[Task]
    attempts: list[Attempt] = field(default_factory=list)
    #: How many times an attempt was stranded, because all its allowed workers had gone.
    strandings: int = 0
    #: The workers on which its solver has failed, which get no copy; and whether a copy has failed.
    failed_on: set[str] = field(default_factory=set)
    has_failed_copy: bool = False

    @property
    def is_starved(self) -> bool:
        return any(attempt.is_starved for attempt in self.attempts)


class StragglerTracker:
    """The tracker of overdue batches. `expected` gives the seconds that a bundle should take."""

    def __init__(self, expected: Callable[[list[Task]], float]) -> None:
        self._expected = expected
        self.batches: set[PendingBatch] = set()
        #: For each worker that was beaten by a copy: the attempt that it has still to deliver.
        self.outstanding: dict[str, tuple[PendingBatch, Attempt]] = {}
        self.faults: dict[str, WorkerFault] = {}
        #: Workers left idle for lagging or an earlier fault; workers that answered since a poll.
        self.cooldowns: set[str] = set()
        self._heard: set[str | None] = set()

    @property
    def excluded(self) -> set[str]:
        faulty = (worker for worker, fault in self.faults.items() if not fault.is_working)
        return {*self.outstanding, *self.cooldowns, *faulty}

    def attempts(self) -> Iterator[tuple[PendingBatch, Attempt]]:
        yield from ((batch, attempt) for batch in self.batches for attempt in batch.attempts)
        yield from self.outstanding.values()

    def lateness(self, batch: PendingBatch, now: float) -> float:
        """The seconds by which the latest submission of `batch` is overdue; negative if not yet."""
        return now - batch.attempts[-1].sent - self._allowed(batch)

    def _slow_after(self, batch: PendingBatch) -> float:
        return _SLOW_FACTOR * self._expected(batch.bundle) + _SLOW_SECONDS

    def _allowed(self, batch: PendingBatch) -> float:
        return _OVERDUE_FACTOR * self._expected(batch.bundle) + _OVERDUE_SECONDS

    def answered(self, batch: PendingBatch, winner: Attempt) -> list[Attempt]:
        """Record that the attempt `winner` returned `batch`, and return the attempts to cancel.

        A copy that lost is already running, and is left to end, so that its slot counts as taken.
        """
        self._heard.add(winner.worker)
        if batch not in self.batches:
            self.outstanding = {w: o for w, o in self.outstanding.items() if o[1] is not winner}
            self.faults.pop(winner.worker or "", None)
            return []
        self.batches.remove(batch)
        needless = []
        for attempt in batch.attempts[: batch.attempts.index(winner)]:
            if attempt.worker and attempt.worker not in self.outstanding and attempt.is_late:
                self.outstanding[attempt.worker] = batch, attempt
            else:
                needless.append(attempt)
        return needless

    def see(self, state: SchedulerState, now: float) -> None:
        """Update each attempt's worker and lateness, and workers' faults, from a poll at `now`."""
        self.outstanding = {w: owed for w, owed in self.outstanding.items() if w in state.workers}
        limit = _SILENCE + len(state.workers) / _WORKERS_A_SECOND
        found: dict[str, WorkerFault] = {}
        for batch, attempt in self.attempts():
            if attempt.sent > now or attempt.is_answered:
                continue
            attempt.worker = state.holders.get(attempt.key)
            attempt.is_starved = attempt.key in state.starved
            attempt.is_late = attempt.is_queued = False
            if not attempt.worker or attempt.is_starved:
                continue
            seen, allowed = state.workers[attempt.worker], self._allowed(batch)
            if attempt.finished:
                attempt.is_late = now - attempt.finished > _UNFETCHED_SECONDS
            elif attempt.key in state.running:
                attempt.is_late = state.running[attempt.key] > allowed
            else:
                attempt.is_queued = seen.free < 0
                has_waited = now - attempt.sent > allowed + _UNSEEN_SECONDS
                attempt.is_late = seen.silence > limit or (has_waited and not attempt.is_queued)
            is_withheld = attempt.finished and now - attempt.finished > limit + _UNFETCHED_SECONDS
            if is_withheld and attempt.worker not in self._heard:
                found[attempt.worker] = WorkerFault.UNREACHABLE
            elif now - attempt.sent > self._slow_after(batch):
                found.setdefault(attempt.worker, WorkerFault.SLOW)
        found |= {w: WorkerFault.SILENT for w, s in state.workers.items() if s.silence > limit}
        self.faults, self._heard = found, set()

    def copies(self, state: SchedulerState, now: float) -> Iterator[tuple[PendingBatch, str]]:
        """Overdue batches, oldest first, each with an idle worker to draw it again."""
        excluded = self.excluded
        if not state.workers.keys() - excluded:  # Then one in cooldown is better than none.
            excluded = set(self.outstanding)
        usable = state.workers.keys() - excluded - self.faults.keys()
        free = {w: state.workers[w].free for w in usable if state.workers[w].free > 0}
        for batch in sorted(self.batches, key=lambda batch: batch.attempts[0].sent):
            holders = {attempt.worker for attempt in batch.attempts if not attempt.is_starved}
            if not (free and self._wants_copy(batch, holders, now)):
                continue
            if others := sorted(w for w in free.keys() - holders - batch.failed_on if free[w]):
                hosts = {host_of(worker) for worker in holders if worker}
                best = max(others, key=lambda worker: (host_of(worker) not in hosts, free[worker]))
                free[best] -= 1
                yield batch, best

    def _wants_copy(self, batch: PendingBatch, holders: set[str | None], now: float) -> bool:
        last = batch.attempts[-1]
        is_stuck = last.is_late or last.is_queued or last.is_starved
        if not is_stuck or self.lateness(batch, now) < 0:
            return False
        hopeless = {worker for worker, fault in self.faults.items() if fault.is_hopeless}
        surplus = len(holders - {None, *hopeless, *self.outstanding}) - _MOST_HOPEFUL
        return surplus < 0 or now - last.sent > self._slow_after(batch) * _BACKING_OFF**surplus


def host_of(address: str) -> str:
    return address.rpartition(":")[0]
