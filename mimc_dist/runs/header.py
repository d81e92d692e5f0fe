"""`run.json`: all that it takes to repeat or resume a run, apart from Python objects."""

from dataclasses import asdict
from typing import Any

from mimc_dist.errors import InputError
from mimc_dist.execution.folder import HEADER, PROBLEM, Folder
from mimc_dist.problem.problem import Problem, load
from mimc_dist.runs.engine import versions
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.subject import Subject, described, lacks_code
from mimc_dist.spde.sampler import Tuning

_CHANGEABLE = ("tol", "max_time", "max_work")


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


def amend_header(folder: Folder, settings: Settings) -> None:
    """For a resumed run. The rest stays as it was written, perhaps by an earlier release."""
    header = folder.header()
    header["settings"] |= {key: getattr(settings, key) for key in _CHANGEABLE}
    folder.write_json(HEADER, header)


def identity(folder: Folder) -> dict[str, Any]:
    """All in the header that the samples depend on."""
    header = folder.header()
    fixed = {key: value for key, value in header["settings"].items() if key not in _CHANGEABLE}
    return {"problem": header["problem"], "tuning": header["tuning"], **fixed}


def run_header(folder: Folder) -> dict[str, Any]:
    header = folder.header()
    with folder.reading(HEADER):
        if header["kind"] != "run":
            raise InputError(
                f"{folder.path} holds a {header['kind']} study, not a run. Ask for its report."
            )
    return header


def read_run(folder: Folder, given: Subject | None) -> tuple[Subject, Settings, Tuning | None]:
    header = run_header(folder)
    with folder.reading(HEADER):
        settings, tuning = Settings(**header["settings"]), read_tuning(folder)
    return read_subject(folder, given), settings, tuning


def read_tuning(folder: Folder) -> Tuning | None:
    with folder.reading(HEADER):
        stored = folder.header()["tuning"]
        return Tuning(**stored) if stored else None


def read_subject(folder: Folder, given: Subject | None) -> Subject:
    """`given` is the problem or sampler again, or None to use the stored problem."""
    header = folder.header()
    with folder.reading(HEADER):
        stored = header["problem"]
        if given is not None:
            subject = given
            if described(subject)["problem"] != stored:
                raise InputError(
                    f"This is not the problem that {folder.path} was started with. "
                    "Give the same one, or start a new run."
                )
        elif lacks_code(stored):
            raise InputError(
                f"{folder.path} was run on Python code, which a run folder never stores. Resume it "
                "from Python and give that again: mimc_dist.resume(folder, problem_or_sampler)."
            )
        else:
            subject = Problem(**stored)
            subject._name = header["name"]
    if (
        folder.has(PROBLEM)
        and described(load(folder.path / PROBLEM))["problem"] != described(subject)["problem"]
    ):
        raise InputError(
            f"{folder.path / PROBLEM} or {HEADER} has been edited, and samples of two problems "
            "cannot be mixed. Undo the edit to resume, or start a new run from that file."
        )
    return subject
