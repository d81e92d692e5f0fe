"""One run, from its beginning or from its folder."""

from dataclasses import asdict, replace

from mimc_dist.errors import InputError
from mimc_dist.estimand import Data, Estimand
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.runs.engine import RunInterrupted, announce, execute
from mimc_dist.runs.run import Run, make_run
from mimc_dist.runs.session import Session, open_session
from mimc_dist.settings import Settings
from mimc_dist.store import header
from mimc_dist.store.checkpoint import check_identity
from mimc_dist.store.folder import MOMENTS, Folder, PathLike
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

    def tuned() -> tuple[Data | None, Run]:
        tuning = estimand.tune(settings)
        return tuning, make_run(estimand, settings, estimand.prepare(settings, tuning))

    earlier = announce(estimand, settings, session, folder)
    try:
        tuning, run = on_a_thread(tuned)
    except KeyboardInterrupt:
        raise RunInterrupted(replace(earlier, status="interrupted", activity="")) from None
    if folder:
        header.write_header(folder, "run", estimand, settings=asdict(settings), tuning=tuning)
        run.ledger.identity = header.identity(folder)
    return execute(run, earlier, session, folder)


def reopen(folder: Folder, estimand: Estimand, settings: Settings) -> Run:
    check_identity(folder, header.identity(folder))
    prepared = header.prepare_as_stored(folder, estimand, settings)
    return make_run(estimand, settings, prepared, stored_in=folder)


def resume_run(
    folder: Folder,
    estimand: Estimand,
    placement: Placement,
    tol: float | None,
    max_time: float | None,
    max_work: float | None,
) -> Snapshot:
    before, stored = header.stored_settings(folder), stored_snapshot(folder)
    if max_work is None and tol is None and not (stored and stored.status == "max_work"):
        max_work = before.max_work
    tol = before.tol if tol is None else tol
    settings = replace(before, tol=tol, max_time=max_time, max_work=max_work)
    # Damage should show before a cluster starts, and a finished run needs none.
    run = reopen(folder, estimand, settings) if stored or folder.has(MOMENTS) else None
    if stored and stored.status in ("converged", "completed") and stored.tol == settings.tol:
        return as_found(stored, folder, is_locked=True)
    header.amend_header(folder, settings)
    try:
        with open_session(placement) as session:
            if run is None:
                return run_in(session, estimand, settings, folder)
            earlier = announce(estimand, settings, session, folder, stored)
            return execute(run, earlier, session, folder)
    except InputError:
        header.amend_header(folder, before)
        raise
