"""What a command writes: files, and standard output, which may itself be on a full disk."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from mimc_dist.errors import StorageError
from mimc_dist.monitor.wording import printable
from mimc_dist.store.folder import remedy


def show(outcome: Any, *, as_json: bool) -> None:
    """Print a result or a study."""
    say(json.dumps(outcome.to_dict(), allow_nan=False) if as_json else repr(outcome))


def export(outcome: Any, kind: str, path: Path) -> None:
    """`kind` is the option that named the file."""
    if kind == "plot":
        outcome.plot().save(path)
    else:
        getattr(outcome, f"to_{kind}")(path)


def say(text: str) -> None:
    """A file gets all of `text` or none of it."""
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
    """Cut the file back to `size`, and keep Python from trying its buffer again as it exits."""
    with suppress(OSError):
        os.ftruncate(sys.stdout.fileno(), size)
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
