"""The program that ends a local worker, and all that it started, when its driver has died.

It waits for the end of its standard input, a pipe that only the driver writes to. It is a process
and not a thread of the worker, which could not run while a sampler holds the GIL. To start quickly
and stay small, it imports nothing of this package.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress


def watch(worker: int, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        import psutil

        process = psutil.Process(worker)  # It will know if the number has gone to another.
        sys.stdin.buffer.read()
        with suppress(psutil.Error):
            for each in (*process.children(recursive=True), process):
                if each.pid not in (os.getpid(), os.getppid()) or each is process:
                    with suppress(psutil.Error):
                        each.kill()
        shutil.rmtree(scratch, ignore_errors=True)
    else:
        sys.stdin.buffer.read()
        with suppress(OSError):
            os.kill(worker, signal.SIGKILL)  # first, or it might write there again
        shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(worker, signal.SIGKILL)


if __name__ == "__main__":
    watch(int(sys.argv[1]), sys.argv[2])
