"""A sweep: a run for each point of a grid of parameters, all on one cluster."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

from mimc_dist.errors import InputError, SamplingError
from mimc_dist.estimand import Data, Estimand
from mimc_dist.execution.interrupts import in_background
from mimc_dist.runs.engine import PATIENCE, Turns, announce, turns
from mimc_dist.runs.limits import latest_end
from mimc_dist.runs.run import Run
from mimc_dist.runs.session import Session
from mimc_dist.runs.single import keep_tuning, needs_no_more, out_of_time, reopen, tuned
from mimc_dist.settings import Settings
from mimc_dist.store import header
from mimc_dist.store.checkpoint import stored_goal
from mimc_dist.store.folder import MOMENTS, RESULT, RUNS, Folder
from mimc_dist.store.results import as_found, stored_snapshot
from mimc_dist.store.snapshot import UNFINISHED, Snapshot

#: While one run is tuned, or waits for the last batches of a round, the others fill the cluster.
_AT_ONCE = 4
#: The seconds that each of several runs waits for a result in its turn, and between saves.
_SHARED_PATIENCE, _SAVE_EVERY = 0.01, 2.0
#: What a sweep's findings leave to each run's own folder.
_DETAILS = ("history", "indices", "probes", "audits", "upcoming", "problem", "versions", "picture")


@dataclass
class Point:
    parameters: dict[str, float]
    snapshot: Snapshot | None = None
    #: Why it has no result, if it failed.
    error: str | None = None

    def row(self) -> Data:
        found = self.snapshot.to_dict() if self.snapshot else {"status": "waiting"}
        found = {key: value for key, value in found.items() if key not in _DETAILS}
        failed = {"status": "failed"} if self.error else {}
        return {"parameters": self.parameters, "error": self.error} | found | failed


@dataclass
class Sweeper:
    """`variant` gives the `estimand` at other values of the parameters that `vary`."""

    estimand: Estimand
    variant: Callable[[Data], Estimand]
    vary: dict[str, list[float]]
    settings: Settings
    folder: Folder | None
    #: What was given on resuming. None goes on as before, and leaves every run that has ended.
    changes: Data | None = None
    points: list[Point] = field(init=False)

    def __post_init__(self) -> None:
        grid = product(*self.vary.values())
        self.points = [Point(dict(zip(self.vary, values, strict=True))) for values in grid]

    def findings(self) -> Data:
        return {
            "kind": "sweep",
            **self.estimand.label(),
            "vary": self.vary,
            "seed": self.settings.seed,
            "confidence": self.settings.confidence,
            "folder": self.folder and str(self.folder.path),
            "versions": header.versions(),
            "runs": [point.row() for point in self.points],
        }

    def carry_out(self, session: Session) -> None:
        """Every run has the same seed, so each is what a run by itself would be."""
        # A run that has a time limit counts on all of the workers.
        at_once = _AT_ONCE if session.cluster and not self.settings.max_time else 1
        waiting, next_save = list(enumerate(self.points))[::-1], 0.0
        going: dict[int, Turns[None]] = {}
        if session.cluster:
            session.cluster.await_workers()
        with session.signals.deferred(), ExitStack() as stack:
            self._save()  # A sweep that is killed must not keep the findings of an earlier one.
            stack.callback(self._save)
            while going or (waiting and not session.signals.received):
                before = len(going)
                if waiting and len(going) < at_once and not session.signals.received:
                    number, point = waiting.pop()
                    own = session.watched_if(partial(_is_oldest, number, going))
                    going[number] = stack.enter_context(closing(self._run(number, point, own)))
                    next(going[number])
                for number, run in list(going.items()):
                    try:
                        run.send(_SHARED_PATIENCE if at_once > 1 else PATIENCE)
                    except StopIteration:
                        del going[number]
                if len(going) < before and time.monotonic() > next_save:
                    self._save()
                    next_save = time.monotonic() + _SAVE_EVERY
        if session.signals.received:
            raise KeyboardInterrupt

    def _save(self) -> None:
        if self.folder:
            self.folder.write_json(RESULT, self.findings())

    def _run(self, number: int, point: Point, session: Session) -> Turns[None]:
        """A fault of this point's own ends only this run."""
        yield
        folder = self.folder and self.folder.part(number, RUNS)
        try:
            with folder.locked() if folder else nullcontext():
                point.snapshot = yield from self._sample(point, session, folder)
        except (InputError, SamplingError) as error:
            point.error = str(error)

    def _is_kept(self, stored: Snapshot, goal: Data, run: Run) -> bool:
        if self.changes is None:
            return stored.status not in UNFINISHED and goal == run.ledger.goal
        return needs_no_more(stored, goal, run, self.changes)

    def _sample(self, point: Point, session: Session, folder: Folder | None) -> Turns[Snapshot]:
        estimand, settings = self.variant(point.parameters), self.settings
        session = replace(session, started=time.monotonic())
        if folder and folder.has(MOMENTS):
            header.check_same_problem(folder, estimand)
            stored, goal = stored_snapshot(folder), stored_goal(folder)
            run = reopen(folder, estimand, settings)
            if stored and self._is_kept(stored, goal, run):
                return as_found(stored, folder, is_locked=True)
            header.amend_header(folder, settings, estimand.label()["problem"])
            earlier = announce(estimand, settings, session, folder, stored)
        else:
            earlier = announce(estimand, settings, session, folder)
            tuning = in_background(partial(tuned, estimand, settings))
            while not tuning.done():
                if session.signals.received:
                    return replace(earlier, status="interrupted", activity="")
                if time.monotonic() > latest_end(session.started, settings.max_time):
                    return out_of_time(earlier, session)
                with suppress(TimeoutError):
                    tuning.exception((yield))
            stored_tuning, run = tuning.result()
            keep_tuning(folder, run, stored_tuning)
        return (yield from turns(run, earlier, session, folder))


def _is_oldest(number: int, going: Iterable[int]) -> bool:
    return number == min(going, default=number)
