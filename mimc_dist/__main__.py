"""The entry point of the `mimc` command: it sets the environment and signals, and exits fast."""

import gc
import io
import os
import signal
import sys
from typing import NoReturn

from mimc_dist.execution.thread_limits import ONE_THREAD


def main() -> NoReturn:
    # The driver's matrices are small, and idle BLAS threads spin on cores that workers need.
    for variable, value in ONE_THREAD.items():
        os.environ.setdefault(variable, value)
    # Windows would write to a file or a pipe in a code page that has no Greek letters.
    for stream in (sys.stdout, sys.stderr):
        is_unchosen = os.name == "nt" and "PYTHONIOENCODING" not in os.environ
        if is_unchosen and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # A name must not fail to print on a narrow console. And with no buffer, as under
    # PYTHONUNBUFFERED, Python drops what a full disk does not take, and raises nothing.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
        if isinstance(raw := sys.stdout.buffer, io.RawIOBase):
            how = (sys.stdout.encoding, sys.stdout.errors)
            sys.stdout = io.TextIOWrapper(io.BufferedWriter(raw), *how, line_buffering=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from mimc_dist.cli.main import invoke

        status = invoke(sys.argv[1:])
    except KeyboardInterrupt:  # before the command could take it
        status = 128 + signal.SIGINT
    for number in (signal.SIGINT, signal.SIGTERM):  # All is said and saved.
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()  # Collecting Dask's and Bokeh's objects at exit takes longer than a small run.
    sys.exit(status)


if __name__ == "__main__":
    main()
