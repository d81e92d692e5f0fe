"""`estimate`, `resume` and `open_run`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from mimc_dist.errors import InputError, Interrupted
from mimc_dist.execution.checkpoint import check_identity, load_ledger
from mimc_dist.execution.folder import MOMENTS, RESULT, Folder
from mimc_dist.execution.interrupts import aside, held
from mimc_dist.execution.ledger import Ledger
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.runs.engine import announce, execute, goal_of, open_ledger
from mimc_dist.runs.header import (
    amend_header,
    holds_code,
    identity,
    read_run,
    run_header,
    write_run_header,
)
from mimc_dist.runs.job import Job, check_compatible, make_job, tuned
from mimc_dist.runs.result import Result
from mimc_dist.runs.session import Session, open_session
from mimc_dist.runs.settings import Settings, chosen_seed
from mimc_dist.runs.subject import Subject, checked_subject
from mimc_dist.spde.sampler import Tuning

if TYPE_CHECKING:
    from distributed import Client

Path: TypeAlias = str | os.PathLike[str]


def estimate(
    problem: Subject,
    tol: float,
    *,
    seed: int | None = None,
    method: str = "mimc",
    schedule: str = "adaptive",
    control_variate: bool = True,
    max_time: float | None = None,
    max_work: float | None = None,
    kappa: float | None = None,
    nu: float | None = None,
    weak_rates: Sequence[float] | None = None,
    out: Path | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: Path | None = None,
    cluster: Path | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Result:
    """The expectation of a problem's or a sampler's quantity, to a root-mean-square error `tol`.

    A run that stops short still returns its best estimate: check `result.converged`.

    seed: the same one gives the same bits on any workers. By default it is random, and reported.
    method: "mimc", "mlmc" or "mc".
    schedule: "adaptive", or the paper's "a-priori" or "reduced", which promise O(tol) only and
        take `kappa`, `nu` and `weak_rates` (time, space) in place of the inferred ones.
    control_variate: use one where it pays, under the adaptive schedule.
    max_time, max_work: give the best answer within these seconds, or this work.
    out: a new folder in which the run is kept, for `resume`, `open_run` and a report.
    workers, client, scheduler, cluster: at most one of a number of local processes (0 samples in
        this one), a Dask client, a scheduler's address or file, and a job-queue profile. The
        default is one local worker for each usable core.
    progress: show it on standard error. By default, only on a terminal or in a notebook.
    """
    settings = Settings(
        tol,
        chosen_seed(seed),
        method,
        schedule,
        control_variate,
        max_time,
        max_work,
        kappa,
        nu,
        weak_rates,
    )
    subject = checked_subject(problem)
    check_compatible(subject, settings)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address)
    with nullcontext() if out is None else Folder(out).creating() as folder:
        try:
            if folder:
                write_run_header(folder, subject, settings, None)
            with _session(placement, progress) as session:
                return run_in(session, subject, settings, folder)
        except InputError:
            if folder and not folder.has(MOMENTS):
                folder.discard()
            raise


@contextmanager
def _session(placement: Placement, progress: bool | None) -> Iterator[Session]:
    if placement.workers != 0:
        with held():
            import distributed  # noqa: F401
    with open_session(placement, progress) as session:
        yield session


def run_in(
    session: Session, subject: Subject, settings: Settings, folder: Folder | None = None
) -> Result:
    """Make a run from its beginning."""
    earlier = announce(subject, settings, session, folder)
    try:
        job = aside(lambda: make_job(subject, settings, tuned(subject, settings)))
    except KeyboardInterrupt:
        raise Interrupted(Result(replace(earlier, status="interrupted", activity=""))) from None
    ledger = open_ledger(job)
    if folder:
        write_run_header(folder, subject, settings, job.tuning)
        ledger.identity = identity(folder)
    return _result(execute(job, ledger, earlier, session, folder))


def _result(snapshot: Snapshot) -> Result:
    if snapshot.status == "interrupted":
        raise Interrupted(Result(snapshot))
    return Result(snapshot)


def resume(
    folder: Path,
    problem: Subject | None = None,
    *,
    tol: float | None = None,
    max_time: float | None = None,
    max_work: float | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: Path | None = None,
    cluster: Path | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Continue a stored run on any workers, or take it to a tighter `tol`, reusing every sample.

    `problem` is needed only if the run had Python code in it, which is not stored. `max_time`
    counts from now. `max_work` counts the whole run; the stored one holds until it is reached.
    """
    place = Folder(folder)
    run_header(place)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address)
    given = None if problem is None else checked_subject(problem)
    with place.holding():
        subject, before, tuning = read_run(place, given)
        stored = _stored_snapshot(place)
        if max_work is None and tol is None and not (stored and stored.status == "max_work"):
            max_work = before.max_work
        tol = before.tol if tol is None else tol
        settings = replace(before, tol=tol, max_time=max_time, max_work=max_work)
        # Damage should show before a cluster starts, and a finished run needs none.
        has_begun = stored or place.has(MOMENTS)
        begun = _reopen(place, subject, settings, tuning) if has_begun else None
        if stored and stored.status in ("converged", "completed") and stored.tol == settings.tol:
            return Result(replace(stored, folder=str(place.path)))
        amend_header(place, settings)
        try:
            with _session(placement, progress) as session:
                if begun is None:
                    return run_in(session, subject, settings, place)
                earlier = announce(subject, settings, session, place, stored)
                recheck = holds_code(subject)
                return _result(execute(*begun, earlier, session, place, recheck=recheck))
        except InputError:
            amend_header(place, before)
            raise


def _reopen(
    folder: Folder, subject: Subject, settings: Settings, tuning: Tuning | None
) -> tuple[Job, Ledger]:
    check_identity(folder, identity(folder))
    job = make_job(subject, settings, tuning)
    ledger = load_ledger(folder, job.lattice)
    schedule = replace(job.schedule, lattice=ledger.lattice)  # type: ignore[type-var]
    if ledger.goal != goal_of(settings):
        ledger.start_over(schedule.first(job.work_limit))
        ledger.goal = goal_of(settings)
    return replace(job, lattice=ledger.lattice, schedule=schedule), ledger


def open_run(folder: Path) -> Result:
    """The latest result in a run folder, whether the run is finished, stopped or still going."""
    place = Folder(folder)
    run_header(place)
    snapshot = _stored_snapshot(place)
    if snapshot is None:
        raise InputError(f"{place.path} has no result yet: nothing was sampled. Resume the run.")
    return Result(replace(snapshot, folder=str(place.path)))


def _stored_snapshot(folder: Folder) -> Snapshot | None:
    if not folder.has(RESULT):
        return None
    with folder.reading(RESULT):
        snapshot = Snapshot.from_dict(folder.read_json(RESULT))
        # These are all that a resumed run builds on.
        history = [point | {"seconds": float(point["seconds"])} for point in snapshot.history]
        return replace(snapshot, seconds=float(snapshot.seconds), history=history)
