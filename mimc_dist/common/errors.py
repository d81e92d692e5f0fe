"""The failures that users are meant to read. Each message says where, why and what to change."""

import signal
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class MimcError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(MimcError, ValueError):
    """The error for a problem, setting, profile or run folder that cannot be used as given."""


class BudgetTooSmall(InputError):  # noqa: N818
    """The error for a work limit that does not cover the pilot samples."""


class OutdatedDiscretisation(InputError):  # noqa: N818
    """The error for a stored run whose scheme has since been found wrong."""


class InputMistakes(InputError):  # noqa: N818
    """The error that lists all that is wrong with one input. Its `args` are the messages."""

    def __str__(self) -> str:
        count = [f"it has {len(self.args)} mistakes."] * (len(self.args) > 1)
        return "\n  ".join([*count, *self.args])


@contextmanager
def noted(mistakes: list[str]) -> Iterator[None]:
    """Catch an InputError in the block and add it to `mistakes`, so that checking can go on."""
    try:
        yield
    except InputError as error:
        mistakes += error.args


class SamplingError(MimcError):
    """The error for a sample that could not be drawn, or was not a finite number."""


class NotFinite(SamplingError):  # noqa: N818
    """The error for a sample that overflowed or was undefined, which a finer scheme may cure."""


class FailedBlock(SamplingError):  # noqa: N818
    """The error for a block of samples whose solver raised. It may succeed on another worker."""

    #: The block's number, the worker that tried it, and the traceback or the program's output.
    block, worker, log = 0, "", ""
    #: The shell command that repeats a failed call of an external model.
    command = ""


class CallFailed(MimcError):  # noqa: N818
    """The error for a call of an external model, with its output and the command to repeat it."""

    def __init__(self, reason: str, log: str = "") -> None:
        super().__init__(reason)
        self.command, self.log = "", log


class ClusterError(MimcError):
    """The error for workers that could not be started, reached or used."""


class StorageError(MimcError):
    """The error for results that could not be written."""


class FileInUse(StorageError):  # noqa: N818
    """The error for a file that another program holds open, so that Windows will not replace it."""


class Interrupted(KeyboardInterrupt):
    """The end of a run by Ctrl-C or SIGTERM. `result` is its `Result` or `Sweep` so far."""

    def __init__(self, result: Any) -> None:
        super().__init__("the run was interrupted")
        self.result = result


class BadSampleError(Exception):
    """An internal error for the sample at `row` of a block. A caller adds the index and sample."""

    def __init__(
        self, reason: str, row: int | None = None, kind: type[SamplingError] = SamplingError
    ) -> None:
        super().__init__(reason)
        self.row, self.kind = row, kind


def describe_exit(status: int) -> str:
    """How a process ended, from its return code, to follow its name in a sentence."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status}, {signal.strsignal(-status)}"


def describe(error: BaseException) -> str:
    """A message for an exception in a user's sampler: its type, its text and where it arose."""
    if isinstance(error, MimcError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = f"in {frame.name}, {frame.filename}, line {frame.lineno}"
    return f"the sampler raised {type(error).__name__}: {error} ({where})."
