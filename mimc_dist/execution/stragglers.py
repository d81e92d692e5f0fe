"""Which batches to draw again, and which workers to keep new ones from.

A batch gives the same bits anywhere, so an overdue one is copied to an idle worker, and the first
answer is taken. A worker that is overtaken gets nothing new until it delivers. That one rule
serves for workers that are slow, frozen or out of reach, and it never ends honest work.

Nothing here reads a clock or knows Dask.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mimc_dist.execution.ailments import Ailment
from mimc_dist.execution.drawing import Task
from mimc_dist.execution.survey import Survey

#: A batch is overdue after this many times its expected length, and this many seconds more.
_OVERDUE_FACTOR, _OVERDUE_SECONDS = 1.5, 0.3
#: Its worker is called slow after so many.
_SLOW_FACTOR, _SLOW_SECONDS = 10.0, 30.0
#: No more than this many attempts at one batch are in hands that may well deliver.
_MOST_HOPEFUL = 2
#: A worker is silent after these seconds, and one more for so many workers: heartbeats thin out.
_SILENCE, _WORKERS_A_SECOND = 3.0, 30


@dataclass(eq=False)
class Attempt:
    key: str
    sent: float
    #: As last surveyed: where it is, and whether it was still waiting for its sampler.
    worker: str | None = None
    is_starved: bool = False
    #: When the scheduler said that it had finished.
    finished: float | None = None


@dataclass(eq=False)
class Flight:
    """A bundle of tasks that is not yet answered."""

    bundle: list[Task]
    attempts: list[Attempt] = field(default_factory=list)
    #: How often all the workers that might take it have gone.
    strandings: int = 0

    @property
    def is_starved(self) -> bool:
        return any(attempt.is_starved for attempt in self.attempts)


class Stragglers:
    """`expected` gives the seconds that a bundle should take."""

    def __init__(self, expected: Callable[[list[Task]], float]) -> None:
        self._expected = expected
        self.flights: set[Flight] = set()
        #: For each worker that was overtaken, the attempt that it has still to deliver.
        self.debts: dict[str, tuple[Flight, Attempt]] = {}
        self.ailments: dict[str, Ailment] = {}

    @property
    def shunned(self) -> set[str]:
        return {*self.debts, *(w for w, ailment in self.ailments.items() if not ailment.is_honest)}

    def attempts(self) -> Iterator[tuple[Flight, Attempt]]:
        yield from ((flight, attempt) for flight in self.flights for attempt in flight.attempts)
        yield from self.debts.values()

    def lateness(self, flight: Flight, now: float) -> float:
        """The seconds by which its latest attempt is overdue. Each is given twice the last."""
        allowed = _OVERDUE_FACTOR * self._expected(flight.bundle) + _OVERDUE_SECONDS
        return now - flight.attempts[-1].sent - allowed * 2.0 ** min(len(flight.attempts) - 1, 4)

    def answered(self, flight: Flight, winner: Attempt) -> list[Attempt]:
        """Book an answer, and return the attempts that are now worth stopping.

        A copy that lost is already running, and is left to end, so that its slot counts as taken.
        """
        if flight not in self.flights:
            if winner.worker and self.debts.get(winner.worker) == (flight, winner):
                del self.debts[winner.worker]
                self.ailments.pop(winner.worker, None)
            return []
        self.flights.remove(flight)
        needless = []
        for attempt in flight.attempts[: flight.attempts.index(winner)]:
            if attempt.worker and attempt.worker not in self.debts and not attempt.is_starved:
                self.debts[attempt.worker] = flight, attempt
            else:
                needless.append(attempt)
        return needless

    def see(self, survey: Survey, now: float) -> None:
        """Take in where each attempt is, and what ails each worker."""
        self.debts = {w: debt for w, debt in self.debts.items() if w in survey.workers}
        limit = _SILENCE + len(survey.workers) / _WORKERS_A_SECOND
        found: dict[str, Ailment] = {}
        for flight, attempt in self.attempts():
            if flight in self.flights:
                attempt.worker = survey.holders.get(attempt.key)
                attempt.is_starved = attempt.key in survey.starved
            if not attempt.worker or attempt.is_starved:
                continue
            if attempt.finished and now - attempt.finished > limit:
                found[attempt.worker] = Ailment.UNREACHABLE
            elif now - attempt.sent > _SLOW_FACTOR * self._expected(flight.bundle) + _SLOW_SECONDS:
                found.setdefault(attempt.worker, Ailment.SLOW)
        found |= {w: Ailment.SILENT for w, seen in survey.workers.items() if seen.silence > limit}
        self.ailments = found

    def copies(self, survey: Survey, now: float) -> Iterator[tuple[Flight, str]]:
        """Overdue batches, oldest first, each with an idle worker to draw it again."""
        shunned = self.shunned
        free = {
            worker: seen.free
            for worker, seen in survey.workers.items()
            if seen.free > 0 and worker not in shunned and worker not in self.ailments
        }
        for flight in sorted(self.flights, key=lambda flight: flight.attempts[0].sent):
            holders = [attempt.worker for attempt in flight.attempts if not attempt.is_starved]
            hopeful = sum(worker is not None and worker not in shunned for worker in holders)
            if not free or hopeful >= _MOST_HOPEFUL or self.lateness(flight, now) < 0:
                continue
            if others := free.keys() - holders:
                idlest = max(sorted(others), key=free.__getitem__)
                free[idlest] -= 1
                if not free[idlest]:
                    del free[idlest]
                yield flight, idlest
