"""The lock that lets only one process at a time write to a run folder.

The system drops a `flock` when its holder dies, however that happens. Some shared file systems,
such as Lustre without that mount option, have none. There a marker file names the holder instead.
The marker outlives a killed holder, and only the holder's own machine can tell that it is stale.
"""

import errno
import json
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mimc_dist.common.errors import InputError, StorageError

LOCK, MARKER = ".lock", ".holder"
#: The seconds that a writer waits for the lock, which a reader may be trying at that moment.
_PATIENCE = 0.5
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def can_lock(file: Path) -> bool:
    """Whether the file system of `file` supports `flock`. The file is created if it is missing."""
    if sys.platform == "win32":
        return True
    import fcntl

    with file.open("ab") as opened:
        try:
            fcntl.flock(opened, fcntl.LOCK_UN)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    marker, lock = folder / MARKER, FileLock(folder / LOCK, timeout=_PATIENCE)
    try:
        is_stale = marker.exists()
        if holder := _holder(marker):  # Nodes may differ in how they mount one file system.
            raise InputError(
                f"{folder} is in use by {holder}, or was when that was killed. Its file system has "
                f"no locks to tell which. If that process has ended, delete {marker}."
            )
        if has_locks := can_lock(folder / LOCK):
            lock.acquire()
        if is_stale:
            marker.unlink(missing_ok=True)
        if not has_locks:
            with marker.open("x") as file:
                json.dump([socket.gethostname(), os.getpid(), _start_of(os.getpid())], file)
    except (Timeout, FileExistsError):
        raise InputError(
            f"{folder} is in use by another process. Wait for that to end, or stop it."
        ) from None
    except OSError as error:
        raise StorageError(
            f"{folder} cannot be locked for writing: {error.strerror}. "
            "Use a folder that you can write."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):
            lock.release() if has_locks else marker.unlink()


def is_locked(folder: Path) -> bool:
    """Whether some process has locked `folder` for writing; True if that cannot be determined."""
    file = folder / LOCK
    try:
        with FileLock(file, timeout=0) if file.exists() and can_lock(file) else nullcontext():
            return bool(_holder(folder / MARKER))
    except OSError:
        return True


def _holder(marker: Path) -> str | None:
    """The lock holder that the file `marker` names; None if there is none, or it is known dead."""
    try:
        host, pid, start = json.loads(marker.read_bytes())
        has_ended = host == socket.gethostname() and _start_of(pid) != start
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):
        return "another process"
    return None if has_ended else f"process {pid} on {host}"


def _start_of(pid: int) -> int | None:
    """A live process's start time in seconds since boot, which detects a reused pid; else None."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None
