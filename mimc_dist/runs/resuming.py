"""Beginning a run, or resuming it from its folder. Runs, sweeps and studies all come this way."""

import time
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data, Estimand, PreparedEstimand
from mimc_dist.estimand.settings import Settings
from mimc_dist.execution.interrupts import in_background
from mimc_dist.execution.placement import Placement
from mimc_dist.runs.engine import RunCoroutine, announce, execute, turns
from mimc_dist.runs.limits import latest_end
from mimc_dist.runs.run import Run, check_run, lacking_a_tolerance, make_run
from mimc_dist.runs.session import ClusterSession, open_session
from mimc_dist.store import header
from mimc_dist.store.checkpoint import check_identity
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import MOMENTS, PROBLEM, RESULT, Folder
from mimc_dist.store.results import as_found, stored_snapshot
from mimc_dist.store.snapshot import UNFINISHED, Snapshot, is_done


class PreparedRun(NamedTuple):
    """A run that is ready to sample, and its stored result if it has one."""

    run: Run
    stored: Snapshot | None = None

    def final_result(self, changes: Data | None) -> Snapshot | None:
        """The stored result, if resuming with these `changes` would leave it as it is."""
        run, stored, free = self.run, self.stored, {} if changes is None else {"max_work": None}
        is_same = run.store.goal | free == run.earlier_goal | free
        is_same &= bool(stored and stored.confidence == run.settings.confidence)
        return stored if is_same and stored and is_final(stored, changes) else None


def is_final(stored: Snapshot, changes: Data | None) -> bool:
    """Whether a run is done and `changes` give it no more to spend; for None, whether it ended."""
    if changes is None:
        return stored.status not in UNFINISHED
    has_more_to_spend = stored.tol is None and changes.keys() & {"max_time", "max_work"}
    return is_done(vars(stored)) and not has_more_to_spend


def reopen(
    folder: Folder | None,
    estimand: Estimand,
    settings: Settings,
    study: tuple[Folder, PreparedEstimand] | None = None,
) -> PreparedRun | None:
    """The run stored in `folder`, or None. For a study's run, `study` gives header and tuning."""
    if not (folder and (folder.has(MOMENTS) or folder.has(RESULT))):
        return None
    home, prepared = study or (folder, None)
    header.check_same_problem(home, estimand)
    stored = stored_snapshot(folder)
    check_identity(folder, header.identity(home))
    prepared = prepared or header.prepare_as_stored(home, estimand, settings)
    return PreparedRun(make_run(estimand, settings, prepared, folder), stored)


def begin_or_resume(
    session: ClusterSession,
    estimand: Estimand,
    settings: Settings,
    folder: Folder | None,
    ready: PreparedRun | None = None,
    run_id: str | None = None,
) -> RunCoroutine[Snapshot]:
    """The coroutine of a whole run. Unless `ready` is given, it first tunes on another thread."""
    earlier = announce(estimand, settings, session, folder, ready and ready.stored, run_id)
    if ready is None:
        future = in_background(partial(tuned, estimand, settings))
        while not future.done():
            if session.signals.received:
                return replace(earlier, status="interrupted", activity="")
            if (now := time.monotonic()) > latest_end(session.started, settings.max_time):
                seconds = now - session.started
                late = replace(earlier, status="max_time", activity="", seconds=seconds)
                session.show(late)
                return late
            with suppress(TimeoutError):
                future.exception((yield))
        tuning, ready = future.result()[0], PreparedRun(future.result()[1])
        if folder:
            more = {"run_id": earlier.run_id, "settings": asdict(settings), "tuning": tuning}
            header.write_header(folder, "run", estimand, **more)
            ready.run.store.identity = header.identity(folder)
    return (yield from turns(ready.run, earlier, session, folder))


def tuned(estimand: Estimand, settings: Settings) -> tuple[Data | None, Run]:
    tuning = estimand.tune(settings)
    return tuning, make_run(estimand, settings, estimand.prepare(settings, tuning))


def start_run(
    estimand: Estimand, settings: Settings, placement: Placement, out: PathLike | None
) -> Snapshot:
    with (
        header.new_folder(out, "run", estimand, settings=asdict(settings), tuning=None) as folder,
        open_session(placement) as session,
    ):
        return execute(session, begin_or_resume(session, estimand, settings, folder))


def resume_run(folder: Folder, estimand: Estimand, placement: Placement, changes: Data) -> Snapshot:
    before, stored = header.stored_settings(folder), stored_snapshot(folder)
    problem, is_spent = folder.header()["problem"], bool(stored and stored.status == "max_work")
    settings = changed(before, estimand, changes, is_spent=is_spent)
    # Damage should show before a cluster starts, and a finished run needs none.
    if (ready := reopen(folder, estimand, settings)) and (final := ready.final_result(changes)):
        return as_found(final, folder, is_locked=True)
    header.amend_header(folder, settings, estimand.label()["problem"])
    try:
        with open_session(placement) as session:
            return execute(session, begin_or_resume(session, estimand, settings, folder, ready))
    except InputError:
        header.amend_header(folder, before, problem)
        raise


def changed(before: Settings, estimand: Estimand, changes: Data, *, is_spent: bool) -> Settings:
    """The settings of a resumed run. `is_spent` says that the work limit was reached.

    A new tolerance replaces the old `tol`, `rel_tol` and budget. A run that has no tolerance keeps
    its old budget until a new one is given.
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
