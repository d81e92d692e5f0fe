"""A run as its folder holds it: the last snapshot, and the ledger to go on from."""

import shlex
from dataclasses import replace
from typing import Any

from mimc_dist.execution.checkpoint import load_ledger
from mimc_dist.execution.folder import RESULT, Folder
from mimc_dist.execution.ledger import Ledger
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.runs.job import Job
from mimc_dist.runs.subject import lacks_code


def resume_command(folder: Folder, problem: dict[str, Any] | None) -> str:
    if lacks_code(problem):
        return f"mimc_dist.resume({str(folder.path)!r}, problem_or_sampler)"
    return f"mimc resume {shlex.quote(str(folder.path))}"


def stored_snapshot(folder: Folder) -> Snapshot | None:
    if not folder.has(RESULT):
        return None
    with folder.reading(RESULT):
        snapshot = Snapshot.from_dict(folder.read_json(RESULT))
        # These are all that a resumed run builds on.
        history = [point | {"seconds": float(point["seconds"])} for point in snapshot.history]
        return replace(snapshot, seconds=float(snapshot.seconds), history=history)


def as_found(snapshot: Snapshot, folder: Folder, *, is_held: bool) -> Snapshot:
    """For a folder that may have been moved, and whose process may have died."""
    command = resume_command(folder, snapshot.problem)
    snapshot = replace(snapshot, folder=str(folder.path), resume=command)
    return snapshot if is_held else snapshot.abandoned()


def reopen(folder: Folder, job: Job) -> tuple[Job, Ledger]:
    """The stored ledger, and `job` with its blocks cut as they were stored."""
    ledger = load_ledger(folder, job.lattice)
    schedule = replace(job.schedule, lattice=ledger.lattice)  # type: ignore[type-var]
    return replace(job, lattice=ledger.lattice, schedule=schedule), ledger
