"""How long tasks take, learnt from those that have finished."""

from collections import defaultdict, deque
from collections.abc import Callable
from statistics import median_low

from mimc_dist.arrays import Index
from mimc_dist.execution.drawing import Task

#: An index's pace is the median of this many tasks, so that one slow worker does not set it.
_RECENT = 5


class Pace:
    """In slot-seconds for a unit of work."""

    def __init__(self, cost: Callable[[Index], float]) -> None:
        self._cost = cost
        self._recent: dict[Index, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self._at: dict[Index, float] = {}
        self.seconds, self._work = 0.0, 0.0

    def note(self, task: Task, seconds: float) -> None:
        work = len(task.samples) * self._cost(task.index)
        self._recent[task.index].append(max(seconds, 1e-6) / work)
        self._at[task.index] = median_low(self._recent[task.index])
        self.seconds, self._work = self.seconds + seconds, self._work + work

    @property
    def overall(self) -> float | None:
        return self.seconds / self._work if self._work else None

    def seconds_for(self, index: Index, samples: int) -> float:
        """Until some task has finished, this is only in proportion to the truth."""
        return samples * self._cost(index) * (self._at.get(index) or self.overall or 1.0)
