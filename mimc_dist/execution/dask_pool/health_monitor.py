"""The health monitor, which polls the scheduler while batches are overdue, to diagnose workers."""

import math

from mimc_dist.common.errors import ClusterError
from mimc_dist.execution.clusters.cluster import Cluster
from mimc_dist.execution.clusters.polling import Poller
from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.dask_pool.scheduler_state import SchedulerState, examine, scheduler_state
from mimc_dist.execution.dask_pool.stragglers import StragglerTracker

#: The pause between polls, as a fraction of a batch's lateness, and its bounds in seconds.
_SHARE, _SOONEST, _LATEST = 0.1, 0.2, 5.0
#: The seconds of lateness that are put down to queueing while every worker thread has a batch.
_WAITING_ITS_TURN = 3.0
#: A worker is given up once its fault has been `WorkerFault.is_hopeless` for this many seconds.
_PATIENCE = 20.0
#: A silent worker is examined again when its silence has grown by this factor. One that holds the
#: GIL accepts no connection, so many pings would fill its queue, and it would seem to be hung.
_EXAMINE_AGAIN = 1.5
_MOST_NAMED = 20


class HealthMonitor:
    def __init__(self, cluster: Cluster, stragglers: StragglerTracker) -> None:
        self._cluster, self._stragglers = cluster, stragglers
        self._state: Poller[SchedulerState] = Poller(cluster.client)
        self._examination: Poller[dict[str, WorkerFault]] = Poller(cluster.client)
        #: Each silent worker's seconds without a heartbeat when it was last examined.
        self._examined: dict[str, float] = {}
        self._history = cluster.history
        self._next_look = 0.0
        #: By worker: the current fault, for the progress line; and a note for the run's result.
        self._news: dict[str, str] = {}
        self._notes: dict[str, str] = {}

    @property
    def news(self) -> str:
        faulty = [self._news[w] for w in self._stragglers.faults if w in self._news]
        return "".join(faulty[:1]) + f" (and {len(faulty) - 1} more faulty)" * (len(faulty) > 1)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes.values())[:_MOST_NAMED]

    def look(self, now: float, slots: int) -> SchedulerState | None:
        """Poll the scheduler if due. Pass a new state to `stragglers`, and return it once."""
        try:
            self._history.causes |= self._examination.answer() or {}
            found = self._state.answer()
        except ClusterError as error:
            self._notes[""] = f"Overdue batches cannot be drawn again. {error}"
            return None
        except OSError:  # A lost scheduler is for the tasks to report.
            return None
        if found:
            self._stragglers.see(found, self._state.asked)
            self._diagnose(found, now)
        elif now >= self._next_look:
            self._next_look = now + _SOONEST
            if self._state.is_due(now, self._pause(now, slots)):
                keys = [attempt.key for _, attempt in self._stragglers.attempts()]
                self._state.ask(scheduler_state(self._cluster.client, keys), now)
        return found

    def close(self) -> None:
        self._state.drop()
        self._examination.drop()

    def _pause(self, now: float, slots: int) -> float:
        stragglers = self._stragglers
        excused = _WAITING_ITS_TURN * (len(stragglers.batches) >= slots)
        old = [batch for batch in stragglers.batches if now - batch.attempts[-1].sent > excused]
        late = [stragglers.lateness(batch, now) - excused for batch in old]
        pauses = [_SHARE * seconds for seconds in late if seconds > 0]
        pauses += [_SHARE * _PATIENCE] * bool(stragglers.outstanding or self._cluster.faulty)
        return min(max(min(pauses), _SOONEST), _LATEST) if pauses else math.inf

    def _diagnose(self, found: SchedulerState, now: float) -> None:
        faults, names = self._stragglers.faults, {w: s.name for w, s in found.workers.items()}
        history = self._history
        silent = {w: found.workers[w].silence for w in faults if faults[w] is WorkerFault.SILENT}
        history.causes = {w: history.causes.get(w, WorkerFault.SILENT) for w in silent}
        self._examined = {worker: self._examined.get(worker, 0.0) for worker in silent}
        due = {w: span for w, span in silent.items() if span > _EXAMINE_AGAIN * self._examined[w]}
        if due and self._examination.is_due(now, 0.0):
            self._examination.ask(examine(self._cluster.client, list(due)), now)
            self._examined |= due
        for worker, cause in history.causes.items():
            faults[worker] = self._cluster.cause_of_silence(names[worker]) or cause

        since = history.hopeless_since
        since = {w: since.get(w, now) for w, fault in faults.items() if fault.is_hopeless}
        given_up = {names[w]: faults[w] for w in since if now - since[w] > _PATIENCE}
        history.hopeless_since = since
        self._cluster.faulty = {names[worker]: each for worker, each in faults.items()}
        self._cluster.given_up = given_up

        self._news = {}
        for worker, fault in faults.items():
            who = worker if names[worker] == worker else f"{names[worker]} at {worker}"
            self._news[worker] = f"worker {who} {fault.value}"
            note = f"Worker {who} {fault.value}."
            is_overtaken = worker in self._stragglers.outstanding and fault is not WorkerFault.BUSY
            limit = found.time_to_live or math.inf
            if not fault.is_hopeless and found.workers[worker].silence > limit / 2:
                self._notes[worker] = (
                    f"{note} This scheduler ends a worker after {limit:g} s of silence. To let it "
                    "work, start the scheduler with distributed.scheduler.worker-ttl set to null."
                )
            elif is_overtaken or names[worker] in given_up:
                self._notes[worker] = f"{note} Its batches went to others."
