"""A sweep: a run for each point of a grid of parameters, all on one cluster."""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace

from mimc_dist.common.errors import FileInUse, InputError, SamplingError
from mimc_dist.estimand.protocol import Data, Estimand, lacks_code
from mimc_dist.estimand.settings import Settings
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.headline import fraction_done
from mimc_dist.monitor.studies import sweep_table
from mimc_dist.monitor.study_progress import StudyProgress, phase
from mimc_dist.runs.engine import PATIENCE, RunCoroutine, check_same_samples
from mimc_dist.runs.resuming import begin_or_resume, reopen
from mimc_dist.runs.session import ClusterSession, open_session
from mimc_dist.store import header, sweeps
from mimc_dist.store.folder import MOMENTS, RESULT, RUNS, Folder
from mimc_dist.store.results import as_found, resume_command
from mimc_dist.store.snapshot import Snapshot
from mimc_dist.store.sweeps import SweepPoint

#: The concurrent runs: while one is tuned, or waits for a round to end, others fill the cluster.
_AT_ONCE = 4
#: The seconds that each of several runs waits for a result in its turn.
_SHARED_PATIENCE = 0.01
#: The least seconds between overviews and saves, and the most of the time that saving may take.
_SHOW_EVERY, _SAVE_EVERY, _SHARE = 0.5, 2.0, 0.05


@dataclass
class SweepDriver:
    """The driver of a sweep, which makes the runs of the pending `points`, all on one seed."""

    #: The sweep's `run.json` header, which exists here even if the sweep has no folder.
    header: Data
    #: Builds the estimand for a point's parameters.
    variant: Callable[[Data], Estimand]
    settings: Settings
    points: list[SweepPoint]
    folder: Folder | None
    #: The settings changed on resuming. If None, runs that have ended are left as they are.
    changes: Data | None = None
    #: By point number: each active run's coroutine, and the fraction of its work that is done.
    _going: dict[int, RunCoroutine[None]] = field(init=False, default_factory=dict)
    _shares: dict[int, float] = field(init=False, default_factory=dict)

    def findings(self) -> Data:
        return sweeps.findings(self.header, self.points, self.folder)

    def save(self) -> None:
        if self.folder:
            self.folder.write_json(RESULT, self.findings())

    def check_same_code(self) -> None:
        """Refuse changed callables, by redrawing samples of the first and last sampled runs."""
        if not (self.folder and lacks_code(self.header["problem"])):
            return
        folders = {j: sweeps.point_folder(self.folder, j) for j in range(len(self.points))}
        begun = [number for number, folder in folders.items() if folder.has(MOMENTS)]
        for number in {*begun[:1], *begun[-1:]}:
            estimand = self.variant(self.points[number].parameters)
            if ready := reopen(folders[number], estimand, self.settings):
                check_same_samples(ready.run)

    def carry_out(self, placement: Placement) -> None:
        """Make the pending runs. A sweep that has none starts no workers."""
        if any(point.pending for point in self.points):
            with open_session(placement) as session:
                self._run_pending(session)

    def _run_pending(self, session: ClusterSession) -> None:
        # A run that has a time limit counts on all of the workers.
        at_once = _AT_ONCE if session.cluster and not self.settings.max_time else 1
        waiting = [number for number, point in enumerate(self.points) if point.pending][::-1]
        overview, going, signals = self._first_overview(), self._going, session.signals
        session.show_overview(overview)
        session.await_workers()
        started, planned, next_show, next_save = time.monotonic(), len(waiting), 0.0, 0.0
        with signals.deferred(), ExitStack() as stack:
            stack.callback(self.save)
            while going or (waiting and not signals.received):
                if waiting and len(going) < at_once and not signals.received:
                    run = self._run(number := waiting.pop(), session)
                    going[number] = stack.enter_context(closing(run))
                    next(run)
                ended = self._take_turns(_SHARED_PATIENCE if at_once > 1 else PATIENCE)
                if (now := time.monotonic()) > next_show or ended:
                    left = len(waiting) + sum(1 - self._shares.get(j, 0.0) for j in going)
                    is_reliable = len(waiting) + len(going) < planned or planned - left > 0.5
                    is_reliable &= left > 0 and not signals.received
                    seconds = (now - started) * left / (planned - left) if is_reliable else None
                    overview = replace(self._updated(overview, ended), seconds_left=seconds)
                    session.show_overview(overview)
                    next_show = now + _SHOW_EVERY
                if ended and now > next_save:
                    with suppress(FileInUse):  # The next save will do.
                        self.save()
                    next_save = now + max(_SAVE_EVERY, (time.monotonic() - now) / _SHARE)
        if signals.received:
            raise KeyboardInterrupt
        session.show_overview(overview.ended("ended"))

    def _take_turns(self, patience: float) -> list[SweepPoint]:
        """Advance each active run's coroutine once, and return the points whose runs ended."""
        ended = []
        for number, run in list(self._going.items()):
            try:
                run.send(patience)
            except StopIteration:
                del self._going[number]
                ended.append(self.points[number])
        return ended

    def _first_overview(self) -> StudyProgress:
        head, *_ = sweep_table(sweeps.findings(self.header, [], None))
        resume = resume_command(self.folder, self.header["problem"]) if self.folder else None
        title = f"Sweep of {self.header['name']}"
        blank = StudyProgress(uuid.uuid4().hex, title, head, resume=resume)
        return self._updated(blank, [point for point in self.points if not point.pending])

    def _updated(self, overview: StudyProgress, ended: list[SweepPoint]) -> StudyProgress:
        _, *rows = sweep_table(sweeps.findings(self.header, ended, None))
        phases = Counter(point.pending or phase(point.outcome) for point in self.points)
        return replace(overview.with_rows(rows), phases=dict(phases))

    def _run(self, number: int, session: ClusterSession) -> RunCoroutine[None]:
        """The coroutine of one point's run. An input or sampling error fails only that point."""
        point = self.points[number]
        point.pending = "running"
        yield
        folder = self.folder and self.folder.part(number, RUNS)
        try:
            with folder.locked() if folder else nullcontext():
                view = self._view(number, session)
                point.snapshot = yield from self._sample(number, view, folder)
        except (InputError, SamplingError) as error:
            point.snapshot, point.error = None, str(error)
        point.pending = None

    def _view(self, number: int, session: ClusterSession) -> ClusterSession:
        """The session for one point's run. Only the oldest active run is shown in the terminal."""

        def show(snapshot: Snapshot) -> None:
            self._shares[number] = fraction_done(snapshot) or 0.0
            if self.folder:  # It is the sweep that the user resumes.
                snapshot = as_found(snapshot, self.folder, is_locked=True)
            session.show(snapshot, is_in_terminal=number == min(self._going, default=number))

        return session.for_one_run(show)

    def _sample(
        self, number: int, session: ClusterSession, folder: Folder | None
    ) -> RunCoroutine[Snapshot]:
        estimand, settings = self.variant(self.points[number].parameters), self.settings
        if (ready := reopen(folder, estimand, settings)) and folder:
            header.amend_header(folder, settings, estimand.label()["problem"])
            if final := ready.final_result(self.changes):
                return as_found(final, folder, is_locked=True)
        run_id = sweeps.point_id(self.header, number)
        return (yield from begin_or_resume(session, estimand, settings, folder, ready, run_id))
