"""The calls of a program: each in a scratch folder, under a supervisor, within its limits."""

import json
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from mimc_dist.common.errors import CallFailed, describe_exit
from mimc_dist.execution.tasks.scope import TaskScope, task_scope

#: The most bytes that a call may print, or that a file of its results may hold.
MOST_OUTPUT = 2**26
#: A log keeps this many bytes from each end of a stream. A message quotes a few short lines.
_LOGGED, _QUOTED_LINES, _QUOTED_WIDTH = 2**16, 3, 200
#: The seconds between checks on a running call, and that a supervisor is given to end.
_POLL_SECONDS, _CLOSING_SECONDS = 0.1, 5.0
_SUPERVISOR = Path(__file__).with_name("supervisor.py")


class CallFiles(NamedTuple):
    """The folder in which a call runs, and the files that hold what it prints."""

    scratch: Path
    stdout: Path
    stderr: Path

    @property
    def printed(self) -> int:
        return sum(path.stat().st_size for path in (self.stdout, self.stderr) if path.exists())

    def log(self) -> str:
        return f"Standard output:\n{_ends(self.stdout)}\nStandard error:\n{_ends(self.stderr)}"

    def last_words(self) -> str:
        """The last lines of standard error, or else of standard output, to follow a message."""
        lines = (_ends(self.stderr).strip() or _ends(self.stdout).strip()).splitlines()
        return "".join(f"\n  | {line[:_QUOTED_WIDTH]}" for line in lines[-_QUOTED_LINES:])


def _ends(path: Path) -> str:
    """The text of a file, less its middle if it is long."""
    with suppress(OSError), path.open("rb") as file:
        head, gap = file.read(_LOGGED), path.stat().st_size - 2 * _LOGGED
        file.seek(max(gap, 0), os.SEEK_CUR)
        middle = f"\n[{gap:,} bytes are left out]\n".encode() * (gap > 0)
        return (head + middle + file.read(_LOGGED)).decode(errors="replace")
    return ""


class _Supervisor:
    """The worker's end of a supervisor process, which serves all the calls of one task."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def folder(self) -> Path:
        """The folder that is removed when the supervisor ends. This starts one if none runs."""
        if not self._process:
            self._folder = tempfile.mkdtemp(prefix="mimc-call-")
            command = [sys.executable, "-I", "-S", str(_SUPERVISOR), self._folder]
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            # In a session of its own, it outlives a signal to its worker's whole group.
            command += [str(entry) for entry in sys.path if entry]
            self._process = subprocess.Popen(command, start_new_session=True, **pipes)
            self._answers = queue.SimpleQueue[bytes]()
            listening = self._process.stdout, self._answers
            threading.Thread(target=_listen, args=listening, daemon=True).start()
        return Path(self._folder)

    def ask(self, request: dict[str, Any]) -> "queue.SimpleQueue[bytes]":
        """Send a request. Its answer arrives in the queue, and is empty if the supervisor died."""
        assert self._process
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(f"{json.dumps(request)}\n".encode())
            self._process.stdin.flush()
        return self._answers

    def close(self) -> None:
        process, self._process = self._process, None
        if process and process.stdin:
            with suppress(OSError):
                process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_CLOSING_SECONDS)
            shutil.rmtree(self._folder, ignore_errors=True)


def _listen(pipe: IO[bytes], answers: "queue.SimpleQueue[bytes]") -> None:
    with pipe:
        for line in pipe:
            answers.put(line)
    answers.put(b"")


@contextmanager
def called(words: list[str], time_limit: float) -> Iterator[CallFiles]:
    """Run a program, and yield its files. A `CallFailed`, in the block too, is given its log."""
    with task_scope() as scope:
        supervisor = scope.resource(_Supervisor)
        own = Path(tempfile.mkdtemp(dir=supervisor.folder()))
        files = CallFiles(own / "scratch", own / "stdout", own / "stderr")
        try:
            files.scratch.mkdir()
            request = dict(zip(("cwd", "stdout", "stderr"), map(str, files), strict=True))
            request |= {"words": words, "env": os.environ | {"PWD": request["cwd"]}}  # type: ignore[dict-item]
            _check(_answer(supervisor.ask(request), files, time_limit, scope), words[0])
            yield files
        except BaseException as error:
            if isinstance(error, CallFailed):
                error.args, error.log = (f"{error}{files.last_words()}",), files.log()
            supervisor.close()  # which ends whatever still runs
            raise
        shutil.rmtree(own, ignore_errors=True)


def _answer(
    answers: "queue.SimpleQueue[bytes]", files: CallFiles, time_limit: float, scope: TaskScope
) -> bytes:
    """Wait for the supervisor's answer, for as long as the call is wanted and within its limits."""
    deadline, answer = time.monotonic() + time_limit, None
    while answer is None:
        scope.check_wanted()
        with suppress(queue.Empty):
            answer = answers.get(timeout=_POLL_SECONDS)
        if files.printed > MOST_OUTPUT:
            raise CallFailed(
                f"the program printed more than {MOST_OUTPUT >> 20} MiB, and was stopped. Have it "
                "print less, or write its log to a file."
            )
        if answer is None and time.monotonic() > deadline:
            raise CallFailed(
                f"the program did not finish within its time_limit of {time_limit:g} s, and was "
                "killed. If it is only slow, raise that."
            )
    return answer


def _check(answer: bytes, program: str) -> None:
    outcome = json.loads(answer or b'{"error": "its supervising process was killed"}')
    if reason := outcome.get("error"):
        raise CallFailed(f"the program {program} could not be run: {reason}.")
    if status := outcome["status"]:
        raise CallFailed(f"the program {describe_exit(status)}.")
