"""The file `result.json`: the last snapshot of a run, or the findings of a study."""

from dataclasses import replace
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data, as_sampled, lacks_code
from mimc_dist.store.folder import HEADER, RESULT, Folder
from mimc_dist.store.migrations import current_result
from mimc_dist.store.shell_quoting import as_argument
from mimc_dist.store.snapshot import Snapshot

#: The keys on which `result.json` must agree with `run.json`, wherever both have them.
_IDENTITY = ("kind", "problem", "seed", "method", "schedule", "vary", "tols", "max_index", "run_id")


def resume_command(folder: Folder, problem: dict[str, Any] | None) -> str:
    """The command, or the Python call, that continues the run in `folder`."""
    command = f"mimc resume {as_argument(folder.path)}"
    if not lacks_code(problem):
        return command
    if source := folder.has(HEADER) and folder.header().get("source"):
        return f"{command} {as_argument(source)}"
    return f"mimc_dist.resume({str(folder.path)!r}, problem_or_sampler)"


def stored_result(folder: Folder) -> Data | None:
    """The contents of `result.json`, checked to belong to the run in `run.json`; None if absent."""
    if not folder.has(RESULT):
        return None
    result = current_result(folder.read_json(RESULT))
    if not folder.has(HEADER):  # The samples of a rates study have their parent's.
        return result
    header = folder.header()
    with folder.reading(HEADER):
        wanted = header.get("study", {}) | header.get("settings", {}) | header
        wanted["problem"] = as_sampled(header["problem"])
    with folder.reading(RESULT):
        found = {"kind": "run", **result, "problem": as_sampled(result["problem"])}
    wanted = {key: wanted[key] for key in _IDENTITY if key in wanted and key in found}
    remedy = f", or delete {RESULT} and resume to build it again"
    folder.check_agrees(wanted, found, f"{RESULT} is from another run", remedy)
    return result


def stored_snapshot(folder: Folder) -> Snapshot | None:
    if (result := stored_result(folder)) is None:
        return None
    with folder.reading(RESULT):
        snapshot = Snapshot.from_dict(result)
        # These are all that a resumed run builds on.
        history = [point | {"seconds": float(point["seconds"])} for point in snapshot.history]
        return replace(snapshot, seconds=float(snapshot.seconds), history=history)


def as_found(snapshot: Snapshot, folder: Folder, *, is_locked: bool) -> Snapshot:
    """The snapshot with the folder's current path, marked stopped if running but not locked."""
    command = resume_command(folder, snapshot.problem)
    snapshot = replace(snapshot, folder=str(folder.path), resume=command)
    return snapshot if is_locked else snapshot.abandoned()


def latest_snapshot(folder: Folder) -> Snapshot:
    """A run's latest saved snapshot, read without taking the folder's lock."""
    is_locked = folder.is_locked()  # first, or a run that ends just now would seem to have died
    if (snapshot := stored_snapshot(folder)) is None:
        raise InputError(f"{folder.path} has no result yet: nothing was sampled. Resume the run.")
    return as_found(snapshot, folder, is_locked=is_locked)


def save_findings(folder: Folder | None, findings: Data, *, is_finished: bool) -> None:
    """Save the findings of a rates study or a comparison, and delete its samples if finished."""
    if folder:
        folder.write_json(RESULT, findings | {"run_id": folder.header().get("run_id")})
        if is_finished:
            folder.drop_parts()
