"""One run, from its beginning or from its folder."""

import time
from dataclasses import asdict, replace
from functools import partial

from mimc_dist.errors import InputError
from mimc_dist.estimand import Data, Estimand
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.runs.engine import RunInterrupted, announce, execute
from mimc_dist.runs.limits import latest_end
from mimc_dist.runs.run import Run, check_run, lacking_a_tolerance, make_run
from mimc_dist.runs.session import Session, open_session
from mimc_dist.settings import Settings
from mimc_dist.store import header
from mimc_dist.store.checkpoint import check_identity, stored_goal
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import MOMENTS, PROBLEM, Folder
from mimc_dist.store.results import as_found, stored_snapshot
from mimc_dist.store.snapshot import Snapshot, is_done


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
        deadline = latest_end(session.started, settings.max_time)
        found = on_a_thread(partial(tuned, estimand, settings), deadline)
    except KeyboardInterrupt:
        raise RunInterrupted(replace(earlier, status="interrupted", activity="")) from None
    if found is None:
        return out_of_time(earlier, session)
    tuning, run = found
    keep_tuning(folder, run, tuning, earlier.run_id)
    return execute(run, earlier, session, folder)


def out_of_time(announced: Snapshot, session: Session) -> Snapshot:
    """The last snapshot of a run whose time ran out while it was being prepared."""
    seconds = time.monotonic() - session.started
    session.show(snapshot := replace(announced, status="max_time", activity="", seconds=seconds))
    return snapshot


def tuned(estimand: Estimand, settings: Settings) -> tuple[Data | None, Run]:
    tuning = estimand.tune(settings)
    return tuning, make_run(estimand, settings, estimand.prepare(settings, tuning))


def keep_tuning(folder: Folder | None, run: Run, tuning: Data | None, run_id: str) -> None:
    if folder:
        more = {"run_id": run_id, "settings": asdict(run.settings), "tuning": tuning}
        header.write_header(folder, "run", run.estimand, **more)
        run.ledger.identity = header.identity(folder)


def reopen(folder: Folder, estimand: Estimand, settings: Settings) -> Run:
    check_identity(folder, header.identity(folder))
    prepared = header.prepare_as_stored(folder, estimand, settings)
    return make_run(estimand, settings, prepared, stored_in=folder)


def changed(before: Settings, estimand: Estimand, changes: Data, *, is_spent: bool) -> Settings:
    """`changes` has what was given on resuming. `is_spent` says that the work limit was reached.

    A new tolerance replaces both of the old, and any budget. Without a tolerance, the old budget
    holds until a new one is given.
    """
    is_open_ended = bool(lacking_a_tolerance(estimand, before))
    if changes.keys() & {"tol", "rel_tol"} or (is_open_ended and changes.keys() - {"confidence"}):
        changes = {"max_time": None, "max_work": None} | changes
    elif not is_open_ended:
        changes = {"max_time": None, "max_work": None if is_spent else before.max_work} | changes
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


def needs_no_more(stored: Snapshot, goal: Data, run: Run, changes: Data) -> bool:
    """Whether the `stored` result, which was made for `goal`, is what `run` would give."""
    is_same = run.ledger.goal | {"max_work": None} == goal | {"max_work": None}
    is_as_sure = stored.confidence == run.settings.confidence
    return is_same and is_as_sure and has_done_enough(stored, changes)


def has_done_enough(stored: Snapshot, changes: Data) -> bool:
    """Whether a run has met its goal, and `changes` give it no new budget to spend."""
    has_more_to_spend = stored.tol is None and changes.keys() & {"max_time", "max_work"}
    return is_done(vars(stored)) and not has_more_to_spend


def resume_run(folder: Folder, estimand: Estimand, placement: Placement, changes: Data) -> Snapshot:
    before, stored = header.stored_settings(folder), stored_snapshot(folder)
    problem = folder.header()["problem"]
    is_spent = bool(stored and stored.status == "max_work")
    settings = changed(before, estimand, changes, is_spent=is_spent)
    was = stored_goal(folder) if folder.has(MOMENTS) else {}
    # Damage should show before a cluster starts, and a finished run needs none.
    run = reopen(folder, estimand, settings) if stored or folder.has(MOMENTS) else None
    if stored and run and needs_no_more(stored, was, run, changes):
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
