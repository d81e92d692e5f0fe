"""The program of a local worker process.

Its standard input is a lifeline. The scheduler's address and the run's key arrive on it, where no
other user can see them. When it closes, because the driver has finished or died, the worker ends at
once with all that it started.
"""

import gc
import json
import os
import queue
import shutil
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

#: Each of these would wake the event loop, and take time from the sampler.
_CONFIG = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
}


def _follow(lifeline: int, lines: "queue.SimpleQueue[str]", scratch: str) -> NoReturn:
    for line in os.fdopen(lifeline):
        lines.put(line.strip())
    with suppress(Exception):
        sys.stdout.flush()
    shutil.rmtree(scratch, ignore_errors=True)
    if os.name == "posix":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def main(scratch: str) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_follow, args=(os.dup(0), lines, scratch), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    gc.disable()  # Imports make many objects and no garbage.
    import asyncio
    import logging

    import dask
    from distributed import Worker

    import mimc_dist.execution.shipping  # noqa: F401
    from mimc_dist.execution.credentials import Credentials

    gc.freeze()
    gc.enable()
    dask.config.set(_CONFIG)
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)

    async def serve(scheduler: str, *credentials: str) -> None:
        async with Worker(
            scheduler,
            name=f"process {os.getpid()}",
            nthreads=1,
            host="127.0.0.1",
            security=Credentials(*credentials).security(),
            memory_limit=0,
            local_directory=scratch,
        ) as worker:
            await worker.finished()

    asyncio.run(serve(*json.loads(lines.get())))
    os._exit(0)
