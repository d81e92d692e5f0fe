"""`report`: a run folder as one HTML file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from mimc_dist.execution.folder import HEADER, PROBLEM, RESULT, Folder, write_atomically
from mimc_dist.monitor.report import Recipe, run_report, study_report
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.runs.repeating import python_call, shell_command

REPORT = "report.html"


def report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html` in the folder of a run, rates study or comparison, and return its path.

    The file opens offline. A run need not have finished, and may still be going.
    """
    place = Folder(folder)
    header, problem_file = place.header(), None
    if place.has(PROBLEM):
        with place.reading(PROBLEM) as path:
            problem_file = path.read_text(encoding="utf-8")
    is_unsampled = header.get("kind") == "run" and not place.has(RESULT)
    result = {} if is_unsampled else place.read_json(RESULT)
    with place.reading(HEADER if is_unsampled else RESULT):
        call = (shell_command if problem_file else python_call)(header, result)
        recipe = Recipe(call, problem_file, result.get("versions") or header["versions"])
        if header["kind"] == "run":
            run = _unsampled(header) if is_unsampled else Snapshot.from_dict(result)
            page = run_report(replace(run, folder=str(place.path)), recipe)
        else:
            page = study_report(result, recipe)
    write_atomically(place.path / REPORT, page.encode(errors="backslashreplace"))
    return place.path / REPORT


def _unsampled(header: dict[str, Any]) -> Snapshot:
    """A run that has saved nothing but its settings."""
    unknown = {"run_id": "", "status": "running", "directions": [], "activity": "preparing"}
    return Snapshot.from_dict({**header, **header["settings"], **unknown})
