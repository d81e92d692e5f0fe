"""The protocol of a pool, which runs tasks, and the simplest one: this process."""

import queue
import threading
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.execution.tasks.task import Task, TaskResult, draw

T = TypeVar("T")


class LostTask(NamedTuple):
    """A task that was given up because workers kept dying while they held it."""

    last_worker: str


Outcome = tuple[Task, TaskResult | LostTask | BaseException]


class PoolStatus(NamedTuple):
    """A pool's workers: `slots` tasks can run now, and `capacity` ever. It awaits `note`."""

    workers: int
    slots: int
    capacity: int
    note: str = ""
    #: How the latest worker to die did so, if that is known: "exited with status 1".
    last_death: str = ""
    #: What has gone wrong with workers, for the user to keep.
    troubles: tuple[str, ...] = ()


class Pool(Protocol):
    """A place where one sampler's tasks run."""

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        """Send tasks. Each bundle holds some that are too short to be worth sending apart."""

    def collect(self, timeout: float) -> list[Outcome]:
        """The tasks that have ended, waiting up to `timeout` seconds for the first."""

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        """The pool's status. It is asked often, and told the slot-seconds left, if known."""

    def close(self) -> None:
        """Drop all tasks, and leave nothing behind."""


def drain(outcomes: "queue.SimpleQueue[T]", timeout: float) -> list[T]:
    try:
        first = outcomes.get(timeout=timeout)
    except queue.Empty:
        return []
    return [first, *(outcomes.get() for _ in range(outcomes.qsize()))]


class InProcessPool:
    """A pool of one thread, which leaves the main one to report progress and take Ctrl-C."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._closed = False
        self._thread = threading.Thread(target=self._work, args=(hierarchy,), daemon=True)
        self._thread.start()

    def _work(self, hierarchy: Hierarchy) -> None:
        while (task := self._tasks.get()) and not self._closed:
            try:
                self._outcomes.put((task, draw(hierarchy, task)))
            except BaseException as error:
                self._outcomes.put((task, error))

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        for task in chain(tasks, *bundles):
            self._tasks.put(task)

    def collect(self, timeout: float) -> list[Outcome]:
        return drain(self._outcomes, timeout)

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        return PoolStatus(workers=0, slots=1, capacity=1)

    def close(self) -> None:
        self._closed = True
        self._tasks.put(None)
        self._thread.join(timeout=2)
