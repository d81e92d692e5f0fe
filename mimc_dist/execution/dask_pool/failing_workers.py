"""Where a failed block is tried next, and which workers fail calls that others do not."""

from collections import Counter, defaultdict
from collections.abc import Collection

from mimc_dist.common.arrays import Index
from mimc_dist.execution.dask_pool.stragglers import host_of
from mimc_dist.execution.tasks.task import Task

#: A worker is left idle after this many failures in a row, if another has had a success.
_STRIKES = 3


class FailingWorkers:
    """The record of the workers on which calls have failed, and of those that have delivered.

    A bad node fails at once, so it is always idle, and would be given every retry.
    """

    def __init__(self) -> None:
        self._failed_on: dict[tuple[Index, int], set[str]] = defaultdict(set)
        self._strikes, self._proven = Counter[str](), set[str]()

    def succeeded(self, task: Task, worker: str) -> None:
        self._failed_on.pop((task.index, task.first), None)
        self._strikes.pop(worker, None)
        self._proven.add(worker)

    def failed(self, index: Index, block: int, worker: str) -> bool:
        """Record a block's failure, and return whether its worker should now be left idle."""
        self._failed_on[index, block].add(worker)
        self._strikes[worker] += 1
        return self._strikes[worker] >= _STRIKES and bool(self._proven - self._strikes.keys())

    def tried(self, task: Task) -> set[str]:
        """The workers on which the first block of `task` has failed."""
        return set(self._failed_on.get((task.index, task.first), ()))

    def best_for(self, task: Task, workers: Collection[str]) -> list[str]:
        """The best `workers` for a retry: untried, proven, and on another host, in that order."""
        tried = self.tried(task)
        hosts = set(map(host_of, tried))

        def demerits(worker: str) -> tuple[bool, bool, bool]:
            is_doubtful = worker not in self._proven or worker in self._strikes
            return worker in tried, is_doubtful, host_of(worker) in hosts

        least = min(map(demerits, workers), default=None)
        return [worker for worker in workers if demerits(worker) == least]
