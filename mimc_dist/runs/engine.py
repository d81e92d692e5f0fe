"""The loop that every method, schedule and study runs: draw, merge, decide, repeat."""

import platform
import uuid
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache
from importlib import metadata

from mimc_dist._version import VERSION
from mimc_dist.errors import InputError, MimcError
from mimc_dist.estimator.schedule import Plan
from mimc_dist.execution.dispatcher import Dispatcher
from mimc_dist.execution.folder import Folder
from mimc_dist.execution.interrupts import held
from mimc_dist.execution.ledger import Ledger
from mimc_dist.execution.placement import open_pool
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.runs.job import Job
from mimc_dist.runs.limits import Limits
from mimc_dist.runs.recorder import Recorder
from mimc_dist.runs.session import Session, Signals
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.stored import resume_command
from mimc_dist.runs.subject import Subject, described


def _drive(
    job: Job, dispatcher: Dispatcher, limits: Limits, recorder: Recorder, signals: Signals
) -> str:
    """Run to the end, and say why it ended."""
    ledger = dispatcher.ledger
    while not signals.received:
        if ledger.is_complete() and not dispatcher.is_rechecking:
            decision = job.schedule.next(ledger.needed(), ledger.plan.ahead, limits.work())
            if not isinstance(decision, Plan):
                return limits.binding() if decision == "budget" else decision
            ledger.begin(decision)
            continue
        if reason := limits.reason_to_stop():
            return reason
        dispatcher.top_up()
        recorder.tick()
        dispatcher.take_results()
    return "interrupted"


def open_ledger(job: Job) -> Ledger:
    """That of a new run."""
    plan = job.schedule.first(job.work_limit)
    if (least := job.lattice.work(plan.needed)) > job.work_limit:
        raise InputError(
            f"max_work: {job.settings.max_work:g} does not cover the pilot samples, without which "
            f"there is no error estimate. Allow at least {1.2 * least:.2g}."
        )
    return Ledger(job.lattice, plan, goal=goal_of(job.settings))


def goal_of(settings: Settings) -> dict[str, float | None]:
    return {"tol": settings.tol, "max_work": settings.max_work}


def execute(
    job: Job,
    ledger: Ledger,
    earlier: Snapshot,
    session: Session,
    folder: Folder | None = None,
    *,
    recheck: bool = False,
) -> Snapshot:
    """Continue from `ledger` and `earlier`. However the run ends, it is saved to `folder`."""
    pool = open_pool(session.cluster, job.sampler)
    with session.signals.deferred(), closing(pool):
        dispatcher = Dispatcher(job.sampler, job.settings.seed, ledger, pool)
        limits = Limits(job, dispatcher, session.started)
        recorder = Recorder(job, earlier, limits, session, folder)
        if recheck:
            dispatcher.recheck()
        try:
            status = _drive(job, dispatcher, limits, recorder, session.signals)
        except MimcError:
            with suppress(MimcError):
                recorder.finish("failed")
            raise
        with held():
            return recorder.finish(status)


@cache
def versions() -> dict[str, str]:
    """What the bits of a result depend on."""
    found = {"mimc-dist": VERSION, "python": platform.python_version()}
    for package in ("numpy", "numba", "llvmlite", "distributed"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found | {"machine": platform.machine()}


def announce(
    subject: Subject,
    settings: Settings,
    session: Session,
    folder: Folder | None = None,
    stored: Snapshot | None = None,
) -> Snapshot:
    """Show, and return, the snapshot of a run that is about to start or resume."""
    stored = stored or Snapshot(
        run_id=uuid.uuid4().hex,
        status="running",
        method=settings.method,
        schedule=settings.schedule,
        tol=settings.tol,
        seed=settings.seed,
        directions=[],
        **described(subject),
    )
    folder = session.home or folder
    snapshot = replace(
        stored,
        status="running",
        tol=settings.tol,
        activity="preparing (the first run on a machine also compiles its kernels)",
        warnings=[],
        workers=0,
        folder=str(folder.path) if folder else None,
        resume=resume_command(folder, stored.problem) if folder else None,
        dashboard=session.dashboard,
        hints=session.cluster.hints if session.cluster else [],
        versions=versions(),
    )
    session.show(snapshot)
    return snapshot
