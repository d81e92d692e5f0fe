"""The program that starts a user's program, and ends all that it started when its worker has gone.

Each line of its standard input asks for one call, and it answers with a line. Only the worker
writes to that pipe, so the pipe ends however the worker does. To start quickly and stay small, it
imports nothing of this package.
"""

import ctypes
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any, NoReturn

#: Linux's prctl options: a signal for when the parent dies, and the adoption of all orphans below.
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
#: The seconds from SIGTERM to SIGKILL, in which a launcher such as mpirun can end its ranks.
_GRACE, _PAUSE = 1.0, 0.005
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def _has_children() -> bool:
    """Whether any child is alive, once those that have ended are reaped."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
        return True
    return False


def _descendants() -> list[int]:
    import psutil

    return [process.pid for process in psutil.Process().children(recursive=True)]


def _signal(pids: list[int], number: int, spared_group: int = 0) -> None:
    for pid in pids:
        with suppress(OSError):
            if not spared_group or os.getpgid(pid) != spared_group:
                os.kill(pid, number)


def _end_all(group: int) -> None:
    """End a call's process group, and every process that has left it."""
    if sys.platform == "win32":
        _signal(_descendants(), signal.SIGTERM)
        return
    _signal([-group], signal.SIGTERM)
    if _has_children():
        _signal(_descendants(), signal.SIGTERM, group)
    deadline = time.monotonic() + _GRACE
    while _has_children() and time.monotonic() < deadline:
        time.sleep(_PAUSE)
    _signal([-group], signal.SIGKILL)
    while _has_children():
        _signal(_descendants(), signal.SIGKILL)
        time.sleep(_PAUSE)


def _die_with_parent() -> None:
    assert _LIBC
    _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class _Calls:
    """The calls of one supervisor, made one at a time. All of their files are under `folder`."""

    def __init__(self, folder: str) -> None:
        self._folder, self._lock, self._running = folder, threading.RLock(), 0

    def make(self, words: list[str], stdout: str, stderr: str, **where: Any) -> dict[str, Any]:
        try:
            with self._lock, open(stdout, "wb") as out, open(stderr, "wb") as err:
                streams: Any = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
                where |= {"preexec_fn": _LIBC and _die_with_parent, "start_new_session": True}
                process = subprocess.Popen(words, **streams, **where)
                self._running = process.pid
        except (OSError, ValueError) as error:
            return {"error": getattr(error, "strerror", None) or str(error)}
        status = process.wait()
        with self._lock:
            _end_all(self._running)
            self._running = 0
        return {"status": status}

    def end(self, *_: object) -> NoReturn:
        import shutil

        self._lock.acquire()
        if self._running:
            _end_all(self._running)
        shutil.rmtree(self._folder, ignore_errors=True)
        os._exit(0)


def main(folder: str) -> None:
    calls, requests = _Calls(folder), queue.SimpleQueue[bytes]()

    def listen() -> None:
        for line in sys.stdin.buffer:
            requests.put(line)
        calls.end()

    if _LIBC:
        _LIBC.prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signal.signal(signal.SIGINT, calls.end)
    signal.signal(signal.SIGTERM, calls.end)
    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            print(json.dumps(calls.make(**json.loads(requests.get()))), flush=True)
    finally:
        calls.end()


if __name__ == "__main__":
    sys.path += sys.argv[2:]  # for psutil
    main(sys.argv[1])
