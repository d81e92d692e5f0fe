"""The run folder: written atomically, by one process at a time, in open formats.

run.json       format version, kind, settings, seed, versions and the problem
problem.toml   the problem file as it was read, if there was one
tables/        a copy of each table that the problem reads
moments.npz    the round in progress and the moments so far
result.json    the latest result, with its history
failures/      the log of each failed call of a user's solver
parts/         the runs of a study that is not finished, each in a folder like this one
runs/          the runs of a sweep, likewise
abandoned/     the run as it stood before each blow-up that made it begin again, likewise
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mimc_dist.common.errors import InputError, OutdatedDiscretisation, StorageError
from mimc_dist.estimand.protocol import Data
from mimc_dist.store import locks
from mimc_dist.store.files import PARTIAL, PathLike, not_created, remedy, replacing, with_retries

FORMAT_VERSION = 3
HEADER, PROBLEM, MOMENTS, RESULT = "run.json", "problem.toml", "moments.npz", "result.json"
RUNS, _PARTS, _ABANDONED, _TABLES = "runs", "parts", "abandoned", "tables"
FAILURES = "failures"
_LOCKS = (locks.LOCK, locks.MARKER)


def table_copy(name: str) -> str:
    """The path, in a run folder, of the table of the parameter `name`.

    The capitals' places are in it too, for file systems on which T and t are one name.
    """
    capitals = "".join(f"-{j}" for j, letter in enumerate(name) if letter.isupper())
    return f"{_TABLES}/{name}{capitals}.csv"


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    @contextmanager
    def creating(self) -> Iterator[Folder]:
        """Create the folder and lock it for the block. A folder that is not empty is refused."""
        try:
            self._refuse_if_used()
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise not_created(self.path, error) from error
        with self.locked():
            self._refuse_if_used()
            yield self

    def _refuse_if_used(self) -> None:
        if (self.path / HEADER).exists():
            raise InputError(
                f"{self.path} already holds a run, which is never overwritten. "
                "Resume that run, or choose another folder."
            )
        entries = self.path.iterdir() if self.path.is_dir() else ()
        if any(entry.name not in _LOCKS and entry.suffix != PARTIAL for entry in entries):
            raise InputError(f"{self.path} is not empty. Choose a new or empty folder.")

    @contextmanager
    def locked(self) -> Iterator[Folder]:
        with locks.locked(self.path):
            yield self

    def is_locked(self) -> bool:
        return locks.is_locked(self.path)

    def part(self, number: int, among: str = _PARTS) -> Folder:
        part = Folder(self.path / among / str(number))
        try:
            part.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"{part.path} could not be made: {error.strerror}. {remedy(error)}, and resume."
            ) from error
        return part

    def parts(self) -> list[Folder]:
        """The subfolders of a study's runs that have saved any samples, in order."""
        found = [file.parent for file in self.path.glob(f"{_PARTS}/*/{MOMENTS}")]
        return [Folder(path) for path in sorted(found, key=lambda p: (len(p.name), p.name))]

    def set_aside(self) -> None:
        """Move the run's samples and result into `abandoned/`, so that it can start afresh."""
        if not self.has(MOMENTS):
            return
        aside = self.part(len(list(self.path.glob(f"{_ABANDONED}/*"))), _ABANDONED)
        for name in filter(self.has, (HEADER, PROBLEM, MOMENTS, RESULT)):
            aside.write(name, (self.path / name).read_bytes())
        for name in (RESULT, MOMENTS):  # A result without its samples would look like damage.
            (self.path / name).unlink(missing_ok=True)

    def drop_parts(self) -> None:
        shutil.rmtree(self.path / _PARTS, ignore_errors=True)

    def write(self, name: str, data: bytes) -> None:
        with replacing(self.path / name) as partial:
            partial.write_bytes(data)

    def write_copies(self, files: Mapping[str, bytes]) -> None:
        for name, data in files.items():
            with suppress(OSError):  # Writing the file then says what is wrong.
                (self.path / name).parent.mkdir(exist_ok=True)
            self.write(name, data)

    def write_json(self, name: str, data: Data) -> None:
        if name == HEADER:
            data = {"format_version": None, **data} | {"format_version": FORMAT_VERSION}
        text = json.dumps(data, allow_nan=False, indent=1 if name == HEADER else None)
        self.write(name, text.encode())

    def discard(self) -> None:
        """Remove a newly created folder, for a run that was refused before it drew anything."""
        self.drop_parts()
        shutil.rmtree(self.path / _TABLES, ignore_errors=True)
        with suppress(OSError):
            for name in (HEADER, PROBLEM, RESULT, *_LOCKS):
                (self.path / name).unlink(missing_ok=True)
            self.path.rmdir()

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @contextmanager
    def reading(self, name: str) -> Iterator[Path]:
        """Yield the path of the file `name`, and report an error in the block as a damaged file."""
        try:
            yield self.path / name
        except Exception as error:
            names_the_folder = isinstance(error, InputError) and str(self.path) in str(error)
            if names_the_folder or isinstance(error, OutdatedDiscretisation):
                raise
            otherwise = "start a new run in another folder"
            if name == RESULT:
                otherwise = "delete it and resume"
            elif self.path.parent.name == RUNS and (self.path.parent.parent / HEADER).exists():
                otherwise = f"delete {self.path} and resume its sweep"
            raise InputError(
                f"{self.path / name} is damaged or missing ({type(error).__name__}: {error}). "
                f"Restore it from a copy, or {otherwise}."
            ) from error

    def check_agrees(self, wanted: Data, found: Data, other: str, remedy: str) -> None:
        """Refuse `found`, read from another file, if it differs from the header's `wanted` keys."""
        for key, value in wanted.items():
            if found.get(key) != value:
                raise InputError(
                    f"{self.path / HEADER} has been edited, or {other}: they differ in `{key}`. "
                    f"Undo that{remedy}."
                )

    def read_json(self, name: str) -> Data:
        with self.reading(name) as path:
            return dict(json.loads(with_retries(path.read_bytes)))

    def header(self) -> Data:
        """The contents of `run.json`. A folder of a newer format is refused."""
        if not os.path.exists(self.path / HEADER):
            raise InputError(
                f"{self.path} is not a run folder: it has no {HEADER}. "
                "Give the folder that the run named when it started."
            )
        header = self.read_json(HEADER)
        with self.reading(HEADER):
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format version {version}, from a newer mimc-dist; this one "
                    f"reads up to version {FORMAT_VERSION}. Upgrade mimc-dist to open it."
                )
        return header
