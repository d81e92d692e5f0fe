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
#: One that is not yet seen to run is given these seconds more, as it may have just begun.
_UNSEEN_SECONDS = 5.0
#: One that has finished is late if it has not been fetched within these seconds.
_UNFETCHED_SECONDS = 2.5
#: A worker is called slow once it has held a batch this many times too long, and so much more.
_SLOW_FACTOR, _SLOW_SECONDS = 10.0, 30.0
#: This many attempts at one batch may be in hands that could well deliver. Another is made only
#: when the last is slow, and each further one waits this many times longer.
_MOST_HOPEFUL, _BACKING_OFF = 2, 4.0
#: A worker is silent after these seconds, and one more for so many workers: heartbeats thin out.
_SILENCE, _WORKERS_A_SECOND = 3.0, 30


@dataclass(eq=False)
class Attempt:
    key: str
    sent: float
    #: As last surveyed: where it is, and whether it was still waiting for its sampler.
    worker: str | None = None
    is_starved: bool = False
    #: Whether its worker has had it for too long, and whether it only waits its turn there.
    is_late: bool = False
    is_queued: bool = False
    #: When the scheduler said that it had finished.
    finished: float | None = None
    is_answered: bool = False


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
        #: Workers that are done without for other reasons, and those that have just delivered.
        self.resting: set[str] = set()
        self._heard: set[str | None] = set()

    @property
    def shunned(self) -> set[str]:
        ailing = (worker for worker, ailment in self.ailments.items() if not ailment.is_honest)
        return {*self.debts, *self.resting, *ailing}

    def attempts(self) -> Iterator[tuple[Flight, Attempt]]:
        yield from ((flight, attempt) for flight in self.flights for attempt in flight.attempts)
        yield from self.debts.values()

    def lateness(self, flight: Flight, now: float) -> float:
        """The seconds by which its latest attempt is overdue."""
        return now - flight.attempts[-1].sent - self._allowed(flight)

    def _slow_after(self, flight: Flight) -> float:
        return _SLOW_FACTOR * self._expected(flight.bundle) + _SLOW_SECONDS

    def _allowed(self, flight: Flight) -> float:
        return _OVERDUE_FACTOR * self._expected(flight.bundle) + _OVERDUE_SECONDS

    def answered(self, flight: Flight, winner: Attempt) -> list[Attempt]:
        """Book an answer, and return the attempts that are now worth stopping.

        A copy that lost is already running, and is left to end, so that its slot counts as taken.
        """
        self._heard.add(winner.worker)
        if flight not in self.flights:
            self.debts = {w: debt for w, debt in self.debts.items() if debt[1] is not winner}
            self.ailments.pop(winner.worker or "", None)
            return []
        self.flights.remove(flight)
        needless = []
        for attempt in flight.attempts[: flight.attempts.index(winner)]:
            if attempt.worker and attempt.worker not in self.debts and attempt.is_late:
                self.debts[attempt.worker] = flight, attempt
            else:
                needless.append(attempt)
        return needless

    def see(self, survey: Survey, now: float) -> None:
        """Take in where each attempt was at the time `now`, and what ailed each worker."""
        self.debts = {w: debt for w, debt in self.debts.items() if w in survey.workers}
        limit = _SILENCE + len(survey.workers) / _WORKERS_A_SECOND
        found: dict[str, Ailment] = {}
        for flight, attempt in self.attempts():
            if attempt.sent > now or attempt.is_answered:
                continue
            attempt.worker = survey.holders.get(attempt.key)
            attempt.is_starved = attempt.key in survey.starved
            attempt.is_late = attempt.is_queued = False
            if not attempt.worker or attempt.is_starved:
                continue
            seen, allowed = survey.workers[attempt.worker], self._allowed(flight)
            if attempt.finished:
                attempt.is_late = now - attempt.finished > _UNFETCHED_SECONDS
            elif attempt.key in survey.running:
                attempt.is_late = survey.running[attempt.key] > allowed
            else:
                attempt.is_queued = seen.free < 0
                has_waited = now - attempt.sent > allowed + _UNSEEN_SECONDS
                attempt.is_late = seen.silence > limit or (has_waited and not attempt.is_queued)
            is_withheld = attempt.finished and now - attempt.finished > limit + _UNFETCHED_SECONDS
            if is_withheld and attempt.worker not in self._heard:
                found[attempt.worker] = Ailment.UNREACHABLE
            elif now - attempt.sent > self._slow_after(flight):
                found.setdefault(attempt.worker, Ailment.SLOW)
        found |= {w: Ailment.SILENT for w, seen in survey.workers.items() if seen.silence > limit}
        self.ailments, self._heard = found, set()

    def copies(self, survey: Survey, now: float) -> Iterator[tuple[Flight, str]]:
        """Overdue batches, oldest first, each with an idle worker to draw it again."""
        shunned = self.shunned
        if not survey.workers.keys() - shunned:  # Then a resting worker is better than none.
            shunned = set(self.debts)
        free = {
            worker: seen.free
            for worker, seen in survey.workers.items()
            if seen.free > 0 and worker not in shunned and worker not in self.ailments
        }
        for flight in sorted(self.flights, key=lambda flight: flight.attempts[0].sent):
            holders = {attempt.worker for attempt in flight.attempts if not attempt.is_starved}
            if not (free and self._wants_copy(flight, holders, now)):
                continue
            if others := sorted(worker for worker in free.keys() - holders if free[worker]):
                hosts = {_host(worker) for worker in holders if worker}
                best = max(others, key=lambda worker: (_host(worker) not in hosts, free[worker]))
                free[best] -= 1
                yield flight, best

    def _wants_copy(self, flight: Flight, holders: set[str | None], now: float) -> bool:
        last = flight.attempts[-1]
        is_stuck = last.is_late or last.is_queued or last.is_starved
        if not is_stuck or self.lateness(flight, now) < 0:
            return False
        hopeless = {worker for worker, ailment in self.ailments.items() if ailment.is_hopeless}
        surplus = len(holders - {None, *hopeless, *self.debts}) - _MOST_HOPEFUL
        return surplus < 0 or now - last.sent > self._slow_after(flight) * _BACKING_OFF**surplus


def _host(address: str) -> str:
    return address.rpartition(":")[0]
