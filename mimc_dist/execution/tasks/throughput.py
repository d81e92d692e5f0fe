"""Throughput: how long tasks take, learnt from those that have finished."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from statistics import median_low

from mimc_dist.common.arrays import Index
from mimc_dist.execution.tasks.task import Task

#: An index's speed is its last task's, or the median of this many tasks' if that is faster, so
#: that neither one slow worker nor the first, small blocks set the speed.
_RECENT = 5
#: A worker lags if its last `_WITNESSES` tasks above these seconds each ran `_LAGGING` x too long.
_WITNESSES, _TELLING_SECONDS, _LAGGING = 3, 0.02, 3.0
#: Lagging workers are left idle, up to this fraction of the cluster's speed, for these seconds.
_DISPENSABLE, COOLDOWN_SECONDS = 0.05, 120.0


class Throughput:
    """The measured thread-seconds per unit of work, overall and at each index."""

    def __init__(self, cost: Callable[[Index], float]) -> None:
        self._cost = cost
        self._recent: dict[Index, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self._at: dict[Index, float] = {}
        self.seconds, self._work = 0.0, 0.0
        #: The number of samples that have been timed at each index.
        self.samples = Counter[Index]()

    def note(self, task: Task, seconds: float) -> None:
        work = len(task.samples) * self._cost(task.index)
        self.samples[task.index] += len(task.samples)
        self._recent[task.index].append(latest := max(seconds, 1e-6) / work)
        self._at[task.index] = min(latest, median_low(self._recent[task.index]))
        self.seconds, self._work = self.seconds + seconds, self._work + work

    @property
    def unit_time(self) -> float | None:
        return self.seconds / self._work if self._work else None

    def seconds_for(self, index: Index, samples: int) -> float:
        """The expected seconds for `samples` at `index`; just their work until a task ends."""
        return samples * self._cost(index) * (self._at.get(index) or self.unit_time or 1.0)


class WorkerSpeeds:
    """The record of each worker's task durations, relative to the expected durations."""

    def __init__(self) -> None:
        self._ratios: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_WITNESSES))
        #: For each lagging worker: its slowdown factor, and when that was last measured.
        self._lags: dict[str, tuple[float, float]] = {}

    def note(self, worker: str, seconds: float, expected: float, now: float) -> None:
        if max(seconds / _LAGGING, expected) < _TELLING_SECONDS:
            return
        (ratios := self._ratios[worker]).append(seconds / expected)
        self._lags.pop(worker, None)
        if len(ratios) == _WITNESSES and min(ratios) > _LAGGING:
            self._lags[worker] = min(ratios), now

    def laggards(self, threads: Callable[[], Mapping[str, int]], now: float) -> dict[str, float]:
        """The workers so slow that a round is better off without them, with their slowdowns."""
        self._lags = {w: lag for w, lag in self._lags.items() if now - lag[1] < COOLDOWN_SECONDS}
        slots = threads() if self._lags else {}
        factors = {worker: lag[0] for worker, lag in self._lags.items() if worker in slots}
        spare = _DISPENSABLE * sum(count / factors.get(w, 1) for w, count in slots.items())
        found = {}
        for worker in sorted(factors, key=factors.__getitem__, reverse=True):
            if (spare := spare - slots[worker] / factors[worker]) >= 0:
                found[worker] = factors[worker]
        return found
