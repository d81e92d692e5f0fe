"""The protocol of a pool, which runs tasks, and the simplest one: this process."""

import queue
import threading
from collections.abc import Sequence
from itertools import chain, count
from typing import NamedTuple, Protocol, TypeVar

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import FailedBlock
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.execution.tasks.scope import task_scope
from mimc_dist.execution.tasks.task import Task, TaskResult, draw

T = TypeVar("T")


class LostTask(NamedTuple):
    """The outcome of a task that was given up because the workers running it kept dying."""

    last_worker: str


Outcome = tuple[Task, TaskResult | LostTask | BaseException]


class PoolStatus(NamedTuple):
    """A pool's status: `slots` tasks can run now, `capacity` at most; `note` explains any wait."""

    workers: int
    slots: int
    capacity: int
    note: str = ""
    #: The cause of the latest worker death, if known, such as "exited with status 1".
    last_death: str = ""
    #: Notes on worker faults and deaths, which are kept in the run's result.
    troubles: tuple[str, ...] = ()


class Pool(Protocol):
    """The protocol of an executor that runs one sampler's tasks."""

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        """Submit `tasks` singly, and each of `bundles`, a list of very short tasks, as one unit."""

    def collect(self, timeout: float) -> list[Outcome]:
        """The tasks that have ended, waiting up to `timeout` seconds for the first."""

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        """The pool's status, given the thread-seconds of work left if known. It is called often."""

    def close(self) -> None:
        """Drop all pending tasks, and release the pool's resources."""


def drain(outcomes: "queue.SimpleQueue[T]", timeout: float) -> list[T]:
    try:
        first = outcomes.get(timeout=timeout)
    except queue.Empty:
        return []
    return [first, *(outcomes.get() for _ in range(outcomes.qsize()))]


class InProcessPool:
    """A pool of one thread, which leaves the main thread free for progress and Ctrl-C."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        #: Tasks in the order of their coming, but blocks that have failed first.
        self._tasks = queue.PriorityQueue[tuple[bool, int, Task | None]]()
        self._serial, self._failed = count(), set[tuple[Index, int]]()
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._closed = False
        self._thread = threading.Thread(target=self._work, args=(hierarchy,), daemon=True)
        self._thread.start()

    def _work(self, hierarchy: Hierarchy) -> None:
        while (task := self._tasks.get()[-1]) and not self._closed:
            try:
                with task_scope(lambda: self._closed):
                    drawn = draw(hierarchy, task)
                self._outcomes.put((task, drawn))
            except BaseException as error:
                if isinstance(error, FailedBlock):
                    self._failed.add((task.index, error.block))
                self._outcomes.put((task, error))

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        for task in chain(tasks, *bundles):
            self._tasks.put(
                ((task.index, task.first) not in self._failed, next(self._serial), task)
            )

    def collect(self, timeout: float) -> list[Outcome]:
        return drain(self._outcomes, timeout)

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        return PoolStatus(workers=0, slots=1, capacity=1)

    def close(self) -> None:
        self._closed = True
        self._tasks.put((False, next(self._serial), None))
        self._thread.join(timeout=2)
