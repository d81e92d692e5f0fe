"""A series of runs made in turn on one cluster, which can be resumed where it stopped."""

import math
import time
import uuid
from collections import Counter
from dataclasses import replace

import numpy as np

from mimc_dist.common.errors import BudgetTooSmall, InputError
from mimc_dist.estimand.protocol import Estimand, lacks_code
from mimc_dist.estimand.settings import Budget, Settings
from mimc_dist.monitor.formatting import duration
from mimc_dist.monitor.studies import estimate_cell
from mimc_dist.monitor.study_progress import StudyProgress, phase
from mimc_dist.runs.engine import check_same_samples, execute
from mimc_dist.runs.resuming import begin_or_resume, is_final, reopen
from mimc_dist.runs.session import ClusterSession
from mimc_dist.store.folder import HEADER, MOMENTS, Folder
from mimc_dist.store.header import stored_settings
from mimc_dist.store.results import resume_command
from mimc_dist.store.snapshot import Snapshot

#: A run's time is extrapolated as tol^-p: p is `_COST_EXPONENT` until its method has two results,
#: and is then measured, up to `_MOST_EXPONENT`.
_COST_EXPONENT, _MOST_EXPONENT = 2, 4


class ComparisonRuns:
    """The runs of a comparison, each with its own seed, clock and subfolder.

    The `agenda` has the label and the tolerance of each run, in the order in which they will come.
    """

    def __init__(
        self,
        session: ClusterSession,
        estimand: Estimand,
        seed: int,
        budget: Budget,
        agenda: list[tuple[str, float]],
    ) -> None:
        self._session, self._estimand, self._seed = session, estimand, seed
        self._budget, self._agenda, self._ended = budget, agenda, list[Snapshot]()
        label, home = estimand.label(), session.home
        #: Whether the user's code has yet to be checked against the stored samples.
        self._is_unproven = lacks_code(label["problem"])
        head = ["method", "tolerance", "estimate", "time", "status"]
        title = f"Comparison of {label['name']}"
        resume = resume_command(home, label["problem"]) if home else None
        self._overview = StudyProgress(uuid.uuid4().hex, title, head, resume=resume)

    def run(self, settings: Settings, share: float = 1.0) -> Snapshot | None:
        """Make the next run with a `share` of the remaining budget; None if that is too little."""
        number = len(self._ended)
        if (left := self._budget.left(self._work, share)) is None:
            return None
        started, whole = time.monotonic(), self._session

        def show(snapshot: Snapshot) -> None:
            self._show(time.monotonic() - started, snapshot.seconds_left)
            whole.show(snapshot)

        session = whole.for_one_run(show)
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        settings = replace(settings, seed=seed, **left)
        part = session.home and session.home.part(number)
        try:
            snapshot = self._carry_out(session, settings, part)
        except BudgetTooSmall:
            return None
        self._ended.append(snapshot)
        label, tol = self._agenda[number]
        value = "-" if snapshot.estimate is None else estimate_cell(snapshot)
        row = [label, f"{tol:.3g}", value, duration(snapshot.seconds), snapshot.verdict]
        self._overview = self._overview.with_rows([row])
        self._show(0.0, None, running=0)
        return snapshot

    def end(self) -> None:
        self._session.show_overview(self._overview.ended("ended"))

    @property
    def _work(self) -> float:
        return sum(snapshot.work for snapshot in self._ended)

    def _show(self, elapsed: float, own_forecast: float | None, running: int = 1) -> None:
        """Show the progress, given how long the current run has taken and may yet take."""
        left = self._agenda[len(self._ended) :]
        expected = {each: self._expected_seconds(*each) for each in set(left)}
        coming = [expected[each] for each in left]
        phases = Counter(phase(vars(snapshot)) for snapshot in self._ended)
        phases.update(running=running, waiting=len(coming) - running)
        seconds = None
        if coming and self._ended and (budget := self._budget.left(self._work)) is not None:
            own = max(coming[0] - elapsed, 0.0) if own_forecast is None else own_forecast
            seconds = min(own + sum(coming[1:]), budget.get("max_time", math.inf))
        self._overview = replace(self._overview, phases=dict(phases), seconds_left=seconds)
        self._session.show_overview(self._overview)

    def _expected_seconds(self, label: str, tol: float) -> float:
        """A run's seconds, extrapolated in `tol` from earlier runs (of its method, if any)."""
        known = list(zip(self._agenda, self._ended, strict=False))
        own = {at: run.seconds for (name, at), run in known if name == label}
        times = list((own or {at: run.seconds for (_, at), run in known}).items())
        if not times:
            return 0.0
        (last, seconds), exponent = times[-1], float(_COST_EXPONENT)
        if len(own) > 1 and min(own.values()) > 0:
            exponent = max(math.log(seconds / times[-2][1]) / math.log(times[-2][0] / last), 0.0)
        return float(seconds * (last / tol) ** min(exponent, _MOST_EXPONENT))

    def _carry_out(
        self, session: ClusterSession, settings: Settings, part: Folder | None
    ) -> Snapshot:
        budget = {key: getattr(settings, key) for key in ("max_time", "max_work")}
        if part and part.has(MOMENTS) and replace(stored_settings(part), **budget) != settings:
            raise InputError(
                f"{part.path} was run with other settings, so the study's {HEADER} has been "
                "edited. Undo that to resume, or start a new study."
            )
        ready = reopen(part, self._estimand, settings)
        stored = ready and ready.stored
        if ready and stored and is_final(stored, None) and not stored.is_cut_short:
            if self._is_unproven:
                check_same_samples(ready.run)
            self._is_unproven = False
            return stored
        return execute(session, begin_or_resume(session, self._estimand, settings, part, ready))
