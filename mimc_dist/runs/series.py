"""A series of runs on one cluster, which a second attempt picks up where the first stopped."""

import time
from dataclasses import replace
from itertools import count

import numpy as np

from mimc_dist.errors import InputError
from mimc_dist.execution.checkpoint import check_identity
from mimc_dist.execution.folder import HEADER, MOMENTS, Folder
from mimc_dist.runs.engine import announce, execute
from mimc_dist.runs.estimating import result_of, run_in
from mimc_dist.runs.header import identity, read_run
from mimc_dist.runs.job import make_job
from mimc_dist.runs.result import Result
from mimc_dist.runs.session import Session
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.stored import reopen, stored_snapshot
from mimc_dist.runs.subject import Subject, holds_code

_UNFINISHED = ("running", "interrupted", "failed")


class Runner:
    """Gives each run a seed and a clock of its own, and a part of the session's folder."""

    def __init__(self, session: Session, subject: Subject, seed: int) -> None:
        self._session, self._subject, self._seed = session, subject, seed
        self._numbers = count()
        #: Whether the subject may be other than the one that drew the stored samples.
        self._is_unproven = holds_code(subject)

    def run(self, settings: Settings) -> Result:
        session, number = replace(self._session, started=time.monotonic()), next(self._numbers)
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        settings, part = replace(settings, seed=seed), session.home and session.home.part(number)
        if part and part.has(MOMENTS):
            return self._resume(session, settings, part)
        return run_in(session, self._subject, settings, part)

    def _resume(self, session: Session, settings: Settings, part: Folder) -> Result:
        subject, before, tuning = read_run(part, self._subject)
        if before != settings:
            raise InputError(
                f"{part.path} was run with other settings, so the study's {HEADER} has been "
                "edited. Undo that to resume, or start a new study."
            )
        check_identity(part, identity(part))
        stored, recheck = stored_snapshot(part), self._is_unproven
        finished = stored if stored and stored.status not in _UNFINISHED else None
        if finished and not recheck:
            return Result(finished)
        job, ledger = reopen(part, make_job(subject, settings, tuning))
        earlier = announce(subject, settings, session, part, stored)
        snapshot = execute(
            job, ledger, earlier, session, None if finished else part, recheck=recheck
        )
        result, self._is_unproven = result_of(snapshot), False
        return Result(finished) if finished else result
