"""Somewhere to run tasks, and the simplest such place: this process."""

import queue
import threading
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

from mimc_dist.execution.drawing import Drawn, Task, draw
from mimc_dist.hierarchies import Hierarchy

T = TypeVar("T")


class Lost(NamedTuple):
    """A task that was given up because workers kept dying while they held it."""

    last_worker: str


Outcome = tuple[Task, Drawn | Lost | BaseException]


class Crew(NamedTuple):
    """`slots` tasks can run now, and at most `capacity` ever. `note` says what is awaited."""

    workers: int
    slots: int
    capacity: int
    note: str = ""
    #: How the latest worker to die did so, if that is known: "exited with status 1".
    last_death: str = ""
    #: What has gone wrong with workers, for the user to keep.
    troubles: tuple[str, ...] = ()


class Pool(Protocol):
    """Runs one sampler's tasks."""

    def submit(self, tasks: list[Task], bundles: Sequence[list[Task]] = ()) -> None:
        """Each bundle holds tasks that are too short to be worth sending apart."""

    def collect(self, timeout: float) -> list[Outcome]:
        """The tasks that have ended, waiting up to `timeout` seconds for the first."""

    def crew(self, seconds_left: float | None) -> Crew:
        """Called often, with the slot-seconds that the run still needs, if that is known."""

    def close(self) -> None:
        """Drop all tasks, and leave nothing behind."""


def drain(outcomes: "queue.SimpleQueue[T]", timeout: float) -> list[T]:
    try:
        first = outcomes.get(timeout=timeout)
    except queue.Empty:
        return []
    return [first, *(outcomes.get() for _ in range(outcomes.qsize()))]


class InProcess:
    """Samples on one thread, so that the main one can still report progress and take Ctrl-C."""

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

    def crew(self, seconds_left: float | None) -> Crew:
        return Crew(workers=0, slots=1, capacity=1)

    def close(self) -> None:
        self._closed = True
        self._tasks.put(None)
        self._thread.join(timeout=2)
