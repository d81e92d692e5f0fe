"""The program of a local worker process.

The scheduler's address and the run's key arrive on its standard input, where no other user can see
them. It then hands that pipe to a watchdog, which ends it if the driver dies.
"""

import gc
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from typing import NoReturn

from mimc_dist.execution.local import watchdog

#: Dask settings that slow or stop a worker's background jobs, which take time from the sampler.
_CONFIG = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
}


def _connection(scratch: str) -> list[str]:
    """Read the scheduler's address and TLS credentials from stdin, and start the watchdog."""
    if not (line := sys.stdin.buffer.readline()):
        shutil.rmtree(scratch, ignore_errors=True)
        sys.exit()
    command = [sys.executable, "-P", watchdog.__file__, str(os.getpid()), scratch]
    subprocess.Popen(command, stdin=sys.stdin, stdout=subprocess.DEVNULL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    return list(json.loads(line))


def main(scratch: str) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if isinstance(sys.stdout, io.TextIOWrapper):  # It ends by being killed.
        sys.stdout.reconfigure(line_buffering=True)

    gc.disable()  # Imports make many objects and no garbage.
    import asyncio
    import logging

    import dask
    from distributed import Worker

    import mimc_dist.execution.tasks.serialisation  # noqa: F401
    from mimc_dist.execution.clusters.credentials import Credentials
    from mimc_dist.execution.clusters.tls import isolate_tls_errors

    gc.freeze()
    gc.enable()
    isolate_tls_errors()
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

    asyncio.run(serve(*_connection(scratch)))
    os._exit(0)
