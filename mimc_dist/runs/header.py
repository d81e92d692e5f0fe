"""`run.json`: all that it takes to repeat or resume a run, apart from Python objects."""

from dataclasses import asdict
from typing import Any

from mimc_dist.errors import InputError
from mimc_dist.execution.folder import HEADER, PROBLEM, Folder
from mimc_dist.problem.problem import CALLABLE, Problem
from mimc_dist.runs.engine import versions
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.subject import Subject, checked_subject, described
from mimc_dist.spde.sampler import Tuning


def write_header(folder: Folder, kind: str, subject: Subject, **more: Any) -> None:
    """`kind` is "run", "rates" or "comparison"."""
    folder.write_json(HEADER, {"kind": kind, **described(subject), **more, "versions": versions()})
    if isinstance(subject, Problem) and subject._text:
        folder.write(PROBLEM, subject._text.encode())


def write_run_header(
    folder: Folder, subject: Subject, settings: Settings, tuning: Tuning | None
) -> None:
    write_header(
        folder, "run", subject, settings=asdict(settings), tuning=tuning and asdict(tuning)
    )


def run_header(folder: Folder) -> dict[str, Any]:
    header = folder.header()
    with folder.reading(HEADER):
        if header["kind"] != "run":
            raise InputError(
                f"{folder.path} holds a {header['kind']} study, not a run. Ask for its report."
            )
    return header


def read_run(folder: Folder, given: object) -> tuple[Subject, Settings, Tuning | None]:
    """`given` is the problem or sampler again, or None to use the stored problem."""
    header = run_header(folder)
    with folder.reading(HEADER):
        stored, settings = header["problem"], Settings(**header["settings"])
        tuning = header["tuning"] and Tuning(**header["tuning"])
        if given is not None:
            subject = checked_subject(given)
            if described(subject)["problem"] != stored:
                raise InputError(
                    f"This is not the problem that {folder.path} was started with. "
                    "Give the same one, or start a new run."
                )
        elif stored is None or CALLABLE in repr(stored):
            raise InputError(
                f"{folder.path} was run on Python code, which a run folder never stores. Resume it "
                "from Python and give that again: mimc_dist.resume(folder, problem_or_sampler)."
            )
        else:
            subject = Problem(**stored)
            subject._name = header["name"]
    return subject, settings, tuning
