"""A series of runs on one cluster, which a second attempt picks up where the first stopped."""

import time
from dataclasses import replace
from itertools import count

import numpy as np

from mimc_dist.errors import InputError
from mimc_dist.estimand import Estimand, lacks_code
from mimc_dist.runs.engine import announce, execute
from mimc_dist.runs.session import Session
from mimc_dist.runs.single import reopen, run_in
from mimc_dist.settings import Settings
from mimc_dist.store.folder import HEADER, MOMENTS, Folder
from mimc_dist.store.header import check_same_problem, stored_settings
from mimc_dist.store.results import stored_snapshot
from mimc_dist.store.snapshot import UNFINISHED, Snapshot


class Runner:
    """Gives each run a seed and a clock of its own, and a part of the session's folder."""

    def __init__(self, session: Session, estimand: Estimand, seed: int) -> None:
        self._session, self._estimand, self._seed = session, estimand, seed
        self._numbers = count()
        #: Whether the estimand may be other than the one that drew the stored samples.
        self._is_unproven = lacks_code(estimand.label()["problem"])

    def run(self, settings: Settings) -> Snapshot:
        session, number = replace(self._session, started=time.monotonic()), next(self._numbers)
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        settings, part = replace(settings, seed=seed), session.home and session.home.part(number)
        if part and part.has(MOMENTS):
            return self._resume(session, settings, part)
        return run_in(session, self._estimand, settings, part)

    def _resume(self, session: Session, settings: Settings, part: Folder) -> Snapshot:
        check_same_problem(part, self._estimand)
        if stored_settings(part) != settings:
            raise InputError(
                f"{part.path} was run with other settings, so the study's {HEADER} has been "
                "edited. Undo that to resume, or start a new study."
            )
        run, stored = reopen(part, self._estimand, settings), stored_snapshot(part)
        finished = stored if stored and stored.status not in UNFINISHED else None
        if finished and not self._is_unproven:
            return finished
        earlier = announce(self._estimand, settings, session, part, stored)
        snapshot = execute(run, earlier, session, None if finished else part)
        self._is_unproven = False
        return finished or snapshot
