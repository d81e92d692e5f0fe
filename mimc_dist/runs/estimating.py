"""`estimate`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from mimc_dist.errors import InputError, Interrupted
from mimc_dist.execution.folder import MOMENTS, Folder
from mimc_dist.execution.interrupts import aside
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.runs.engine import announce, execute, open_ledger
from mimc_dist.runs.header import (
    identity,
    write_run_header,
)
from mimc_dist.runs.job import check_compatible, make_job, tuned
from mimc_dist.runs.result import Result
from mimc_dist.runs.session import Session, open_session
from mimc_dist.runs.settings import Settings, chosen_seed
from mimc_dist.runs.subject import Subject, checked_subject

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
            with open_session(placement, progress) as session:
                return run_in(session, subject, settings, folder)
        except InputError:
            if folder and not folder.has(MOMENTS):
                folder.discard()
            raise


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
    return result_of(execute(job, ledger, earlier, session, folder))


def result_of(snapshot: Snapshot) -> Result:
    if snapshot.status == "interrupted":
        raise Interrupted(Result(snapshot))
    return Result(snapshot)
