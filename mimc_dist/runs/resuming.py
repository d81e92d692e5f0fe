"""`resume` and `open_run`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mimc_dist.errors import InputError
from mimc_dist.execution.checkpoint import check_identity
from mimc_dist.execution.folder import HEADER, MOMENTS, Folder
from mimc_dist.execution.ledger import Ledger
from mimc_dist.execution.placement import Placement
from mimc_dist.runs.engine import announce, execute, goal_of
from mimc_dist.runs.estimating import Path, result_of, run_in
from mimc_dist.runs.header import amend_header, identity, read_run, read_subject, run_header
from mimc_dist.runs.job import Job, make_job
from mimc_dist.runs.result import Result
from mimc_dist.runs.session import open_session
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.stored import as_found, reopen, stored_snapshot
from mimc_dist.runs.subject import Subject, checked_subject, holds_code
from mimc_dist.spde.sampler import Tuning

if TYPE_CHECKING:
    from distributed import Client

    from mimc_dist.runs.study import Study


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
) -> Result | Any:
    """Continue a stored run on any workers, or take it to a tighter `tol`, reusing every sample.

    `problem` is needed only if the run had Python code in it, which is not stored. `max_time`
    counts from now. `max_work` counts the whole run; the stored one holds until it is reached.

    The folder of `rates` or `compare` is continued likewise, and gives what they give.
    """
    place = Folder(folder)
    header = place.header()
    placement = Placement(workers, client, scheduler, cluster, dashboard_address)
    given = None if problem is None else checked_subject(problem)
    with place.reading(HEADER):
        is_study = header["kind"] != "run"
    if is_study and (tol, max_time, max_work) != (None, None, None):
        raise InputError(
            f"{place.path} holds a {header['kind']} study, which has no one tolerance or budget. "
            "Resume it without them."
        )
    with place.holding():
        if is_study:
            return _resume_study(place, read_subject(place, given), placement, progress)
        subject, before, tuning = read_run(place, given)
        stored = stored_snapshot(place)
        if max_work is None and tol is None and not (stored and stored.status == "max_work"):
            max_work = before.max_work
        tol = before.tol if tol is None else tol
        settings = replace(before, tol=tol, max_time=max_time, max_work=max_work)
        # Damage should show before a cluster starts, and a finished run needs none.
        has_begun = stored or place.has(MOMENTS)
        begun = _reopen(place, subject, settings, tuning) if has_begun else None
        if stored and stored.status in ("converged", "completed") and stored.tol == settings.tol:
            return Result(as_found(stored, place, is_held=True))
        amend_header(place, settings)
        try:
            with open_session(placement, progress) as session:
                if begun is None:
                    return run_in(session, subject, settings, place)
                earlier = announce(subject, settings, session, place, stored)
                recheck = holds_code(subject)
                return result_of(execute(*begun, earlier, session, place, recheck=recheck))
        except InputError:
            amend_header(place, before)
            raise


def _reopen(
    folder: Folder, subject: Subject, settings: Settings, tuning: Tuning | None
) -> tuple[Job, Ledger]:
    check_identity(folder, identity(folder))
    job, ledger = reopen(folder, make_job(subject, settings, tuning))
    if ledger.goal != goal_of(job.settings):
        ledger.start_over(job.schedule.first(job.work_limit))
        ledger.goal = goal_of(job.settings)
    return job, ledger


def _resume_study(
    folder: Folder, subject: Subject, placement: Placement, progress: bool | None
) -> Study:
    from mimc_dist.runs.comparison import resume_comparison  # A run needs neither.
    from mimc_dist.runs.rate_study import resume_rates

    with folder.reading(HEADER):
        go_on = {"rates": resume_rates, "comparison": resume_comparison}[folder.header()["kind"]]
    return go_on(folder, subject, placement, progress)


def open_run(folder: Path) -> Result:
    """The latest result in a run folder, whether the run is finished, stopped or still going."""
    place = Folder(folder)
    run_header(place)
    is_held = place.is_held()  # first, or a run that ends just now would seem to have died
    snapshot = stored_snapshot(place)
    if snapshot is None:
        raise InputError(f"{place.path} has no result yet: nothing was sampled. Resume the run.")
    return Result(as_found(snapshot, place, is_held=is_held))
