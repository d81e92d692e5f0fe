"""The loop that every method, schedule and study runs: draw, merge, decide, repeat."""

import uuid
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from mimc_dist.common.errors import InputError, MimcError, NotFinite
from mimc_dist.estimand.protocol import Data, Estimand, lacks_code
from mimc_dist.estimand.settings import Settings
from mimc_dist.estimator.schedule import Restart, RoundPlan
from mimc_dist.execution.interrupts import uninterrupted
from mimc_dist.execution.placement import open_pool
from mimc_dist.execution.tasks.dispatcher import Dispatcher
from mimc_dist.runs.limits import BudgetTracker
from mimc_dist.runs.recorder import Recorder
from mimc_dist.runs.run import Run, make_run
from mimc_dist.runs.session import ClusterSession, SignalHandler
from mimc_dist.store.failure_logs import keep_log
from mimc_dist.store.folder import HEADER, Folder
from mimc_dist.store.header import identity, replace_tuning, versions
from mimc_dist.store.results import as_found
from mimc_dist.store.snapshot import Snapshot

T = TypeVar("T")
#: A run in progress, as a generator. Each `send` gives the seconds that it may wait for a result.
RunCoroutine = Generator[None, float, T]
PATIENCE = 0.1


class RunInterrupted(KeyboardInterrupt):
    """The KeyboardInterrupt raised when a signal ends a run. It carries the run's last snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot


def _drive(
    run: Run,
    dispatcher: Dispatcher,
    limits: BudgetTracker,
    recorder: Recorder,
    signals: SignalHandler,
) -> RunCoroutine[str | Restart]:
    """Draw rounds of samples until the schedule, a limit or a signal ends the run; return why."""
    store = run.store
    while not signals.received:
        if store.is_complete() and not dispatcher.redraws.pending:
            decision = run.schedule.next(store.needed(), store.plan, limits.work())
            if decision == "budget" and limits.is_early():
                decision = run.schedule.next(store.needed(), store.plan, run.work_limit)
            dispatcher.check_repeats()
            if isinstance(decision, RoundPlan):
                store.begin(decision)
            elif not dispatcher.redraws.pending:
                return limits.binding() if decision == "budget" else decision
            continue
        if reason := limits.reason_to_stop():
            return reason
        dispatcher.top_up()
        recorder.tick()
        dispatcher.take_results((yield))
    return "interrupted"


def execute(session: ClusterSession, run: RunCoroutine[Snapshot]) -> Snapshot:
    """Drive one run's coroutine to its end, and return the final snapshot."""
    with session.signals.deferred(), closing(run):
        try:
            next(run)
            while True:
                run.send(PATIENCE)
        except StopIteration as end:
            snapshot: Snapshot = end.value
    if snapshot.status == "interrupted":
        raise RunInterrupted(snapshot)
    return snapshot


def turns(
    run: Run, earlier: Snapshot, session: ClusterSession, folder: Folder | None
) -> RunCoroutine[Snapshot]:
    """The coroutine that continues `run` from the snapshot `earlier`, saving it however it ends."""
    session.await_workers()
    while True:
        with (
            run.hierarchy.during_a_run(),
            closing(open_pool(session.cluster, run.hierarchy)) as pool,
        ):
            keep = partial(keep_log, session.home or folder)
            dispatcher = Dispatcher(run.hierarchy, run.settings.seed, run.store, pool, keep)
            limits = BudgetTracker(run, dispatcher, session.started)
            recorder = Recorder(run, earlier, limits, session, folder)
            if lacks_code(run.estimand.label()["problem"]):  # Did it draw the stored samples?
                dispatcher.recheck()
            try:
                status = yield from _drive(run, dispatcher, limits, recorder, session.signals)
            except MimcError as error:
                is_curable = isinstance(error, NotFinite) and not dispatcher.is_rechecking
                if is_curable and (again := _begun_again(run, run.prepared.fallback, folder)):
                    run, earlier = again, earlier.without_findings()
                    continue
                with suppress(MimcError):
                    recorder.finish("failed")
                raise
            if isinstance(status, Restart):
                if again := _begun_again(run, status.tuning, folder):
                    run, earlier = again, earlier.without_findings()
                    continue
                status = "unreachable"
            with uninterrupted():
                return recorder.finish(status)


def check_same_samples(run: Run) -> None:
    """Redraw a few of the run's stored blocks, and refuse the sampler if the results differ."""
    with run.hierarchy.during_a_run(), closing(open_pool(None, run.hierarchy)) as pool:
        dispatcher = Dispatcher(run.hierarchy, run.settings.seed, run.store, pool)
        dispatcher.recheck()
        while dispatcher.is_rechecking:
            dispatcher.take_results()


def _begun_again(run: Run, tuning: Data | None, folder: Folder | None) -> Run | None:
    """A fresh run with another `tuning`; None if there is none that can be used."""
    if tuning is None:
        return None
    try:
        again = make_run(run.estimand, run.settings, run.estimand.prepare(run.settings, tuning))
    except InputError:  # It is finer than is allowed, or than the budget covers.
        return None
    if folder:
        replace_tuning(folder, tuning)
        again.store.identity = identity(folder)
    return again


def announce(
    estimand: Estimand,
    settings: Settings,
    session: ClusterSession,
    folder: Folder | None,
    stored: Snapshot | None = None,
    run_id: str | None = None,
) -> Snapshot:
    """Show the snapshot of a run that is about to start or resume, and return it."""
    given = {key: getattr(settings, key) for key in ("method", "schedule", "tol", "seed")}
    given |= estimand.label()
    if not run_id and folder and folder.has(HEADER):
        run_id = folder.header().get("run_id")
    run_id = run_id or uuid.uuid4().hex
    stored = stored or Snapshot(run_id=run_id, status="running", directions=[], **given)
    folder = session.home or folder
    snapshot = replace(stored, status="running", activity="preparing", problem=given["problem"])
    tol = stored.tol if stored.quantities else settings.tol
    snapshot = replace(snapshot, tol=tol, confidence=settings.confidence, versions=versions())
    snapshot = replace(snapshot, warnings=[], workers=0, budget=None, folder=None, resume=None)
    snapshot = as_found(snapshot, folder, is_locked=True) if folder else snapshot
    hints = session.cluster.hints if session.cluster else []
    snapshot = replace(snapshot, dashboard=session.dashboard, hints=hints)
    session.show(snapshot)
    return snapshot
