"""A series of runs on one cluster, which a second attempt picks up where the first stopped."""

import time
from dataclasses import replace
from itertools import count

import numpy as np

from mimc_dist.errors import BudgetTooSmall, InputError
from mimc_dist.estimand import Estimand, lacks_code
from mimc_dist.runs.engine import announce, execute
from mimc_dist.runs.session import Session
from mimc_dist.runs.single import reopen, run_in
from mimc_dist.settings import Budget, Settings
from mimc_dist.store.folder import HEADER, MOMENTS, Folder
from mimc_dist.store.header import check_same_problem, stored_settings
from mimc_dist.store.results import stored_snapshot
from mimc_dist.store.snapshot import Snapshot


class Runner:
    """Gives each run a seed and a clock of its own, and a part of the session's folder."""

    def __init__(self, session: Session, estimand: Estimand, seed: int, budget: Budget) -> None:
        self._session, self._estimand, self._seed = session, estimand, seed
        self._numbers, self._budget, self._work = count(), budget, 0.0
        #: Whether the estimand may be other than the one that drew the stored samples.
        self._is_unproven = lacks_code(estimand.label()["problem"])

    def run(self, settings: Settings, share: float = 1.0) -> Snapshot | None:
        """With that `share` of what is left of the budget. None if that is too little to begin."""
        session, number = replace(self._session, started=time.monotonic()), next(self._numbers)
        if (left := self._budget.left(self._work, share)) is None:
            return None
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
        self._work += snapshot.work
        return snapshot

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
