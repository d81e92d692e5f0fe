"""One run, from its beginning or from its folder."""

from dataclasses import asdict, replace
from functools import partial

from mimc_dist.errors import InputError
from mimc_dist.estimand import Data, Estimand
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.runs.engine import RunInterrupted, announce, execute
from mimc_dist.runs.run import Run, check_run, make_run
from mimc_dist.runs.session import Session, open_session
from mimc_dist.settings import Settings
from mimc_dist.store import header
from mimc_dist.store.checkpoint import check_identity, stored_goal
from mimc_dist.store.folder import MOMENTS, PROBLEM, Folder, PathLike
from mimc_dist.store.results import as_found, stored_snapshot
from mimc_dist.store.snapshot import Snapshot


def start_run(
    estimand: Estimand, settings: Settings, placement: Placement, out: PathLike | None
) -> Snapshot:
    with (
        header.new_folder(out, "run", estimand, settings=asdict(settings), tuning=None) as folder,
        open_session(placement) as session,
    ):
        return run_in(session, estimand, settings, folder)


def run_in(
    session: Session, estimand: Estimand, settings: Settings, folder: Folder | None
) -> Snapshot:
    """Tune, and make a run from its beginning."""
    earlier = announce(estimand, settings, session, folder)
    try:
        tuning, run = on_a_thread(partial(tuned, estimand, settings))
    except KeyboardInterrupt:
        raise RunInterrupted(replace(earlier, status="interrupted", activity="")) from None
    keep_tuning(folder, run, tuning)
    return execute(run, earlier, session, folder)


def tuned(estimand: Estimand, settings: Settings) -> tuple[Data | None, Run]:
    tuning = estimand.tune(settings)
    return tuning, make_run(estimand, settings, estimand.prepare(settings, tuning))


def keep_tuning(folder: Folder | None, run: Run, tuning: Data | None) -> None:
    if folder:
        header.write_header(
            folder, "run", run.estimand, settings=asdict(run.settings), tuning=tuning
        )
        run.ledger.identity = header.identity(folder)


def reopen(folder: Folder, estimand: Estimand, settings: Settings) -> Run:
    check_identity(folder, header.identity(folder))
    prepared = header.prepare_as_stored(folder, estimand, settings)
    return make_run(estimand, settings, prepared, stored_in=folder)


def changed(before: Settings, estimand: Estimand, changes: Data) -> Settings:
    """`changes` has what was given on resuming. A new tolerance replaces both of the old."""
    if changes.keys() & {"tol", "rel_tol"}:
        if all(request.has_tolerance for request in estimand.requests().values()):
            raise InputError(
                "tol: every quantity has a tolerance of its own, so this would change nothing. "
                f"Change theirs in the folder's {PROBLEM}, or in the problem that you give."
            )
        changes = {"tol": None, "rel_tol": None} | changes
    settings = replace(before, **changes)
    check_run(estimand, settings)
    return settings


def resume_run(folder: Folder, estimand: Estimand, placement: Placement, changes: Data) -> Snapshot:
    before, stored = header.stored_settings(folder), stored_snapshot(folder)
    problem = folder.header()["problem"]
    is_open_ended = not all(
        before.serving(each).has_tolerance for each in estimand.requests().values()
    )
    if changes.keys() & {"tol", "rel_tol"} or (is_open_ended and changes.keys() - {"confidence"}):
        changes = {"max_time": None, "max_work": None} | changes
    elif not is_open_ended:  # or its budget is all that would end it
        is_spent = stored and stored.status == "max_work"
        changes = {"max_time": None, "max_work": None if is_spent else before.max_work} | changes
    settings = changed(before, estimand, changes)
    was = stored_goal(folder) if folder.has(MOMENTS) else {}
    # Damage should show before a cluster starts, and a finished run needs none.
    run = reopen(folder, estimand, settings) if stored or folder.has(MOMENTS) else None
    is_same = run and run.ledger.goal | {"max_work": None} == was | {"max_work": None}
    is_done = stored and stored.status in ("converged", "completed")
    if stored and is_done and is_same and stored.confidence == settings.confidence:
        return as_found(stored, folder, is_locked=True)
    header.amend_header(folder, settings, estimand.label()["problem"])
    try:
        with open_session(placement) as session:
            if run is None:
                return run_in(session, estimand, settings, folder)
            earlier = announce(estimand, settings, session, folder, stored)
            return execute(run, earlier, session, folder)
    except InputError:
        header.amend_header(folder, before, problem)
        raise
