"""A series of runs on one cluster, which a second attempt picks up where the first stopped."""

import math
import time
import uuid
from collections import Counter
from dataclasses import replace

import numpy as np

from mimc_dist.errors import BudgetTooSmall, InputError
from mimc_dist.estimand import Estimand, lacks_code
from mimc_dist.monitor.overview import Overview, stage
from mimc_dist.monitor.studies import estimate_cell
from mimc_dist.monitor.wording import duration
from mimc_dist.runs.engine import announce, execute
from mimc_dist.runs.session import Session
from mimc_dist.runs.single import reopen, run_in
from mimc_dist.settings import Budget, Settings
from mimc_dist.store.folder import HEADER, MOMENTS, Folder
from mimc_dist.store.header import check_same_problem, stored_settings
from mimc_dist.store.results import resume_command, stored_snapshot
from mimc_dist.store.snapshot import Snapshot

#: Until a method has two results, its time is taken to grow as the tolerance to minus this power.
#: No measured power is believed above the second.
_COST_EXPONENT, _MOST_EXPONENT = 2, 4


class Runner:
    """Gives each run a seed and a clock of its own, and a part of the session's folder.

    The `agenda` has the label and the tolerance of each run, in the order in which they will come.
    """

    def __init__(
        self,
        session: Session,
        estimand: Estimand,
        seed: int,
        budget: Budget,
        agenda: list[tuple[str, float]],
    ) -> None:
        self._session, self._estimand, self._seed = session, estimand, seed
        self._budget, self._agenda, self._ended = budget, agenda, list[Snapshot]()
        label, home = estimand.label(), session.home
        #: Whether the estimand may be other than the one that drew the stored samples.
        self._is_unproven = lacks_code(label["problem"])
        self._overview = Overview(
            uuid.uuid4().hex,
            f"Comparison of {label['name']}",
            ["method", "tolerance", "estimate", "time", "status"],
            resume=resume_command(home, label["problem"]) if home else None,
        )

    def run(self, settings: Settings, share: float = 1.0) -> Snapshot | None:
        """With that `share` of what is left of the budget. None if that is too little to begin."""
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
            if part and part.has(MOMENTS):
                snapshot = self._resume(session, settings, part)
            else:
                snapshot = run_in(session, self._estimand, settings, part)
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
        """The run in progress has taken `elapsed` seconds, and may know how many more it needs."""
        left = self._agenda[len(self._ended) :]
        expected = {each: self._expected_seconds(*each) for each in set(left)}
        coming = [expected[each] for each in left]
        stages = Counter(stage(vars(snapshot)) for snapshot in self._ended)
        stages.update(running=running, waiting=len(coming) - running)
        seconds = None
        if coming and self._ended and (budget := self._budget.left(self._work)) is not None:
            own = max(coming[0] - elapsed, 0.0) if own_forecast is None else own_forecast
            seconds = min(own + sum(coming[1:]), budget.get("max_time", math.inf))
        self._overview = replace(self._overview, stages=dict(stages), seconds_left=seconds)
        self._session.show_overview(self._overview)

    def _expected_seconds(self, label: str, tol: float) -> float:
        """A run's time, extrapolated from those with its label, or else from the latest."""
        known = list(zip(self._agenda, self._ended, strict=False))
        own = {at: run.seconds for (name, at), run in known if name == label}
        times = list((own or {at: run.seconds for (_, at), run in known}).items())
        if not times:
            return 0.0
        (last, seconds), exponent = times[-1], float(_COST_EXPONENT)
        if len(own) > 1 and min(own.values()) > 0:
            exponent = max(math.log(seconds / times[-2][1]) / math.log(times[-2][0] / last), 0.0)
        return float(seconds * (last / tol) ** min(exponent, _MOST_EXPONENT))

    def _resume(self, session: Session, settings: Settings, part: Folder) -> Snapshot:
        check_same_problem(part, self._estimand)
        budget = {key: getattr(settings, key) for key in ("max_time", "max_work")}
        if replace(stored_settings(part), **budget) != settings:
            raise InputError(
                f"{part.path} was run with other settings, so the study's {HEADER} has been "
                "edited. Undo that to resume, or start a new study."
            )
        run, stored = reopen(part, self._estimand, settings), stored_snapshot(part)
        is_over = stored and not (stored.status == "running" or stored.is_cut_short)
        finished = stored if is_over else None
        if finished and not self._is_unproven:
            return finished
        earlier = announce(self._estimand, settings, session, part, stored)
        snapshot = execute(run, earlier, session, None if finished else part)
        self._is_unproven = False
        return finished or snapshot
