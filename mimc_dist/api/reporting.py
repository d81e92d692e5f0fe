"""The public function `report`, which writes a run folder as one HTML file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mimc_dist.estimand.protocol import Data
from mimc_dist.monitor.report import RerunInstructions, run_report, study_report
from mimc_dist.store.files import PathLike, export_bytes
from mimc_dist.store.folder import HEADER, PROBLEM, RESULT, Folder
from mimc_dist.store.header import kind_of
from mimc_dist.store.reproduce import python_call, shell_command
from mimc_dist.store.results import as_found, resume_command, stored_result, stored_snapshot
from mimc_dist.store.snapshot import Snapshot
from mimc_dist.store.sweeps import findings, stored_points

REPORT = "report.html"


def report(folder: PathLike) -> Path:
    """Write `report.html` in the folder of a run, a sweep or a study, and return its path.

    The file opens offline. A run need not have finished, and may still be going.
    """
    place = Folder(folder)
    header, problem_file, is_locked = place.header(), None, place.is_locked()
    if place.has(PROBLEM):
        with place.reading(PROBLEM) as path:
            problem_file = path.read_text(encoding="utf-8")
    if kind_of(place) == "sweep":
        result: Data | None = findings(header, stored_points(place, is_locked=is_locked), place)
    else:
        result = stored_result(place)
    with place.reading(HEADER if result is None else RESULT):
        # A new distribution for a parameter can be given from Python alone.
        if not all(isinstance(value, float) for value in header.get("set", {}).values()):
            problem_file = None
        is_a_command = problem_file or "source" in header
        call = (shell_command if is_a_command else python_call)(header, result or {})
        versions = (result or {}).get("versions") or header["versions"]
        reproduction = RerunInstructions(call, problem_file, versions)
        if result is not None and header["kind"] != "run":
            page = study_report(result, reproduction, resume_command(place, header["problem"]))
        else:
            run = _latest(place, header) if result is None else Snapshot.from_dict(result)
            page = run_report(as_found(run, place, is_locked=is_locked), reproduction)
    export_bytes(place.path / REPORT, page.encode(errors="backslashreplace"))
    return place.path / REPORT


def _latest(folder: Folder, header: dict[str, Any]) -> Snapshot:
    """A snapshot for a folder with no result, from a study's latest run or else the header."""
    if stored := next(filter(None, map(stored_snapshot, reversed(folder.parts()))), None):
        return replace(stored, status="running") if stored.status == "converged" else stored
    unknown = {"run_id": "", "status": "running", "directions": [], "activity": "preparing"}
    usual = {"method": "mimc", "schedule": "adaptive", "tol": 0.0}
    if header["kind"] == "rates":
        usual["schedule"] = "fixed"
    given = header["settings" if header["kind"] == "run" else "study"]
    return Snapshot.from_dict({**usual, **header, **given, **unknown})
