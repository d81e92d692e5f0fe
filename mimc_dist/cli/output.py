"""A command's output to files and to standard output, either of which may be on a full disk."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import click

from mimc_dist.common.errors import StorageError
from mimc_dist.monitor.formatting import printable
from mimc_dist.store.files import is_standard_output, remedy


def show(outcome: Any, files: Mapping[str, str], *, as_json: bool) -> None:
    """Print a result or a study."""
    if as_json:
        say(json.dumps(outcome.to_dict(), allow_nan=False))
    else:
        say_off_the_data(files, repr(outcome))


def export(outcome: Any, kind: str, path: str) -> None:
    """Write a result to one file, in the format `kind`: "csv", "netcdf" or "plot"."""
    size = _size()
    try:
        if kind == "plot":
            outcome.plot().save(path)
        else:
            getattr(outcome, f"to_{kind}")(path)
    except StorageError:
        if is_standard_output(path):
            _abandon(size)
        raise


def in_turn(writers: Iterable[Callable[[], None]]) -> None:
    """Call every writer before raising, so a closed pipe or a full disk loses only one output."""
    failures: list[Exception] = []
    for write in writers:
        try:
            write()
        except (StorageError, BrokenPipeError) as error:
            failures.append(error)
    if failures:
        raise next((each for each in failures if isinstance(each, StorageError)), failures[0])


def export_and_say(outcome: Any, files: Mapping[str, str], remark: str = "") -> None:
    """Export `outcome` to each of the `files`, and print "Wrote PATH" for each."""

    def write(kind: str, path: str) -> None:
        export(outcome, kind, path)
        say_off_the_data(files, f"Wrote {path}{remark}")

    in_turn(partial(write, *each) for each in files.items())


def say_off_the_data(files: Mapping[str, str], text: str) -> None:
    """Print `text`, on standard error if one of the `files` is standard output."""
    if any(map(is_standard_output, files.values())):
        click.echo(printable(text), err=True)
    else:
        say(text)


def say(text: str) -> None:
    """Print `text` on standard output. If that is a file, a failed write is rolled back."""
    size = _size()
    try:
        click.echo(printable(text))
    except BrokenPipeError:  # Its reader has had enough, and Click ends quietly.
        raise
    except OSError as error:
        _abandon(size)
        raise StorageError(
            f"standard output could not be written: {error.strerror}. {remedy(error)}, "
            "and try again."
        ) from error


def _size() -> int:
    try:
        return os.fstat(sys.stdout.fileno()).st_size
    except (OSError, AttributeError):
        return 0


def _abandon(size: int) -> None:
    """Truncate standard output to `size`, and keep Python from flushing to it again at exit."""
    with suppress(OSError):
        os.ftruncate(sys.stdout.fileno(), size)
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
