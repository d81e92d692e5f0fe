"""The process around the command: its environment, its signals and a quick exit."""

import gc
import os
import signal
import sys
from typing import NoReturn


def main() -> NoReturn:
    # The driver's matrices are small, and idle BLAS threads spin on cores that workers need.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if hasattr(sys.stdout, "reconfigure"):  # a name must not fail to print on a narrow console
        sys.stdout.reconfigure(errors="backslashreplace")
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
