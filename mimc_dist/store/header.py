"""The header, `run.json`: all that it takes to repeat or resume a run, but for Python objects."""

import platform
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from typing import Any

from mimc_dist._version import VERSION
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data, Estimand, PreparedEstimand, as_sampled
from mimc_dist.estimand.settings import Settings
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, MOMENTS, PROBLEM, RUNS, Folder
from mimc_dist.store.migrations import current_settings, current_tuning

#: The settings for a result's accuracy; then all the settings that a resumed run may change.
ACCURACY = ("tol", "rel_tol", "confidence")
CHANGEABLE = (*ACCURACY, "max_time", "max_work")
_KINDS = ("run", "rates", "comparison", "sweep")


@cache
def versions() -> dict[str, str]:
    """The package versions and the processor type on which bitwise reproducibility depends."""
    found = {"mimc-dist": VERSION, "python": platform.python_version()}
    for package in ("numpy", "numba", "llvmlite", "distributed"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found | {"machine": platform.machine()}


@contextmanager
def new_folder(
    out: PathLike | None, kind: str, estimand: Estimand, **more: Any
) -> Iterator[Folder | None]:
    """Create and lock a run folder with its header. A refusal before any sampling removes it."""
    if out is None:
        yield None
        return
    folder, is_refused = Folder(out), False
    try:
        with folder.creating():
            is_refused = True
            write_header(folder, kind, estimand, **more)
            is_refused = False
            try:
                yield folder
            except InputError:
                is_refused = not (folder.has(MOMENTS) or folder.has(RUNS) or folder.parts())
                raise
    finally:
        if is_refused:  # only now, since Windows would not remove a lock that is held
            folder.discard()


def new_header(kind: str, estimand: Estimand, **more: Any) -> Data:
    more |= {"set": estimand.overrides} if estimand.overrides else {}
    more |= {key: text for key in ("source", "digest") if (text := getattr(estimand, key))}
    lead = {"kind": kind, "run_id": uuid.uuid4().hex}
    return {**lead, **estimand.label(), **more, "versions": versions()}


def write_header(folder: Folder, kind: str, estimand: Estimand, **more: Any) -> None:
    folder.write_copies(estimand.files)
    folder.write_json(HEADER, new_header(kind, estimand, **more))
    if estimand.text:
        folder.write(PROBLEM, estimand.text.encode())


def amended(header: Data, settings: Settings, problem: Data | None) -> Data:
    """A copy of `header` for a resumed run, with its new tolerances, confidence and budget."""
    changes = {key: getattr(settings, key) for key in CHANGEABLE}
    return header | {"problem": problem, "settings": header["settings"] | changes}


def amend_header(folder: Folder, settings: Settings, problem: Data | None) -> None:
    folder.write_json(HEADER, amended(folder.header(), settings, problem))


def replace_tuning(folder: Folder, tuning: Data) -> None:
    """Store the new tuning of a run that begins again, and archive its old samples."""
    folder.set_aside()
    folder.write_json(HEADER, folder.header() | {"tuning": tuning})


def set_in(header: Data) -> Data:
    """A header's parameter overrides (--set). In a sweep they may be formulas in varied ones."""
    names, keys = header.get("set", {}), header.get("study", {}).get("keys")
    return {name: keys["parameters"][name] for name in names} if keys else dict(names)


def kind_of(folder: Folder) -> str:
    with folder.reading(HEADER):
        if (kind := folder.header()["kind"]) not in _KINDS:
            raise ValueError(f"{kind!r} is no kind of run")
        return str(kind)


def stored_settings(folder: Folder) -> Settings:
    with folder.reading(HEADER):
        return Settings(**current_settings(folder.header()["settings"]))


def prepare_as_stored(folder: Folder, estimand: Estimand, settings: Settings) -> PreparedEstimand:
    """Prepare an estimand with its stored tuning, so that a resumed run keeps its scheme."""
    with folder.reading(HEADER):
        return estimand.prepare(settings, current_tuning(folder.header()["tuning"], estimand))


def identity(folder: Folder) -> Data:
    """The entries of a folder's header that its samples depend on: problem, tuning and settings."""
    with folder.reading(HEADER):
        header = folder.header()
        fixed = header["settings"] if header["kind"] == "run" else {"study": header["study"]}
        fixed = {key: value for key, value in fixed.items() if key not in CHANGEABLE}
        return {"problem": as_sampled(header["problem"]), "tuning": header["tuning"], **fixed}


def changed_call(folder: Folder | None, estimand: Estimand) -> list[str]:
    """A warning, if an external model is not called as it was when the run in `folder` began."""
    header = folder.header() if estimand.digest and folder and folder.has(HEADER) else {}
    if header.get("digest", estimand.digest) == estimand.digest:
        return []
    return [
        "The model's arguments, inputs or output have changed since this run began, and its "
        "earlier samples are kept. If the change can alter any of their results, start a new run."
    ]


def check_same_problem(folder: Folder, estimand: Estimand) -> None:
    with folder.reading(HEADER):
        if as_sampled(estimand.label()["problem"]) != as_sampled(folder.header()["problem"]):
            raise InputError(
                f"This is not the problem that {folder.path} was started with. "
                "Give the same one, or start a new run."
            )
