"""File writing: atomic replacement where possible, and direct writes to pipes and devices."""

import errno
import os
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias, TypeVar

from mimc_dist.common.errors import FileInUse, InputError, MimcError, StorageError

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

#: The name of an export that goes to standard output, and the suffix of a file being written.
STANDARD_OUTPUT, PARTIAL = "-", ".partial"
#: The seconds between retries on Windows, which lets nobody replace a file that is open, or open
#: one that is being replaced.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0) if os.name == "nt" else ()
#: Paths that alias open file descriptors. They are written in place, or the holder would miss it.
_DESCRIPTORS = ("/dev/fd", "/dev/stderr", "/proc")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def with_retries(action: Callable[[], T]) -> T:
    """Call `action`, retrying for a few seconds on Windows while another process has the file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write, which then atomically replaces `path`.

    If `path` exists, the new file is private while written, then takes its owner and mode.
    """
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(0o600 if (is_old := path.is_file()) else 0o666, exist_ok=False)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if is_old:
            _copy_permissions(path, partial)
        _rename(partial, path)
    except OSError as error:
        raise StorageError(
            f"{path} could not be written: {error.strerror}. What was saved before is intact. "
            f"{remedy(error)}, and try again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    with suppress(OSError):  # Some file systems have none.
        if hasattr(os, "chown"):
            with suppress(PermissionError):
                os.chown(new, old.stat().st_uid, old.stat().st_gid)
        shutil.copystat(old, new)
        os.utime(new)


def _rename(partial: Path, path: Path) -> None:
    try:
        with_retries(lambda: partial.replace(path))
    except PermissionError as error:
        if not _PAUSES:
            raise
        raise FileInUse(
            f"{path} could not be replaced: {error.strerror}. What was saved before is intact. "
            "Close the program that has it open, and try again."
        ) from error


def is_standard_output(path: PathLike) -> bool:
    """Whether `path` means standard output: `-`, or an alias such as /dev/stdout."""
    with suppress(OSError, ValueError, AttributeError):
        if isinstance(path, str) and path == STANDARD_OUTPUT:
            return True
        found = os.stat(path)  # Windows gives devices and pipes no inode to tell them by.
        is_named = found.st_ino and not os.path.samestat(found, os.stat(os.devnull))
        return bool(is_named) and os.path.samestat(found, os.fstat(sys.stdout.fileno()))
    return False


@contextmanager
def exporting(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file to write, then send its contents to `path`, as a shell's `>` would.

    Links are followed. The user's own regular file is replaced; anything else is written in place.
    """
    is_stream, target = is_standard_output(path), Path(os.path.realpath(path))
    if not is_stream and _is_replaceable(Path(path), target):
        with replacing(target) as partial:
            yield partial
        return
    name = "a temporary file"
    try:
        with tempfile.TemporaryDirectory(prefix="mimc-") as folder:
            name = f"a temporary file in {Path(folder).parent}"
            yield (staged := Path(folder, "export"))
            name = "standard output" if is_stream else str(path)
            with staged.open("rb") as source:
                if is_stream:
                    sys.stdout.flush()
                    shutil.copyfileobj(source, sys.stdout.buffer)
                    sys.stdout.buffer.flush()
                else:
                    with open(path, "wb") as sink:
                        shutil.copyfileobj(source, sink)
    except OSError as error:
        if is_stream and isinstance(error, BrokenPipeError):  # Its reader has had enough.
            raise
        raise StorageError(
            f"{name} could not be written: {error.strerror}. {remedy(error)}, and try again."
        ) from error


def _is_replaceable(path: Path, target: Path) -> bool:
    """Whether a new file renamed to `target` would differ from `path` only in its contents."""
    try:
        found = path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    is_ours = not hasattr(os, "geteuid") or os.geteuid() in (0, found.st_uid)
    is_plain = stat.S_ISREG(found.st_mode) and found.st_nlink == 1
    is_plain &= not any(map(path.is_relative_to, _DESCRIPTORS))
    return is_ours and is_plain and all(os.access(each, os.W_OK) for each in (path, target.parent))


def export_bytes(path: PathLike, data: bytes) -> None:
    with exporting(path) as file:
        file.write_bytes(data)


def not_created(path: Path, error: OSError) -> MimcError:
    kind = StorageError if error.errno in _FULL else InputError
    return kind(f"{path} cannot be created: {error.strerror}. {remedy(error)}.")


def remedy(error: OSError) -> str:
    if error.errno in _FULL:
        return "Free some space"
    is_barred = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
    return "Choose a place where you may write" if is_barred else "Check the path"
