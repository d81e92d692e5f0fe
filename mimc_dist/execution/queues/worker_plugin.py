"""Makes a job's workers leave before its walltime.

Dask's own `--lifetime` counts from a worker's start, which a slow `setup`, a slow import or a
restart puts off. The job script therefore names the moment itself.
"""

from typing import Any

from distributed import WorkerPlugin

from mimc_dist.execution.queues.script import DEADLINE


def deadline_plugin() -> WorkerPlugin:
    variable = DEADLINE

    class Deadline(WorkerPlugin):  # Being nested, it travels by value.
        name = "mimc-deadline"

        def setup(self, worker: Any) -> None:
            import os
            import time

            left = max(float(os.environ.get(variable, "1e12")) - time.time(), 0)
            reason = "worker-lifetime-reached"
            worker.loop.call_later(left, worker.close_gracefully, restart=False, reason=reason)

    return Deadline()
