"""The Dask plugin that sets up each worker of a job."""

from typing import Any

from distributed import WorkerPlugin

from mimc_dist.execution.queues.script import DEADLINE


def worker_plugin() -> WorkerPlugin:
    """The plugin that makes a worker leave before its walltime, and applies the TLS workaround.

    Dask's own `--lifetime` counts from a worker's start, which a slow `setup`, a slow import or a
    restart puts off. The job script therefore names the moment itself.
    """
    variable = DEADLINE

    class JobWorker(WorkerPlugin):  # Being nested, it travels by value.
        name = "mimc-job"

        def setup(self, worker: Any) -> None:
            import os
            import time
            from contextlib import suppress

            left = max(float(os.environ.get(variable, "1e12")) - time.time(), 0)
            reason = "worker-lifetime-reached"
            worker.loop.call_later(left, worker.close_gracefully, restart=False, reason=reason)
            with suppress(ImportError):  # Its first task says what is wrong with its package.
                from mimc_dist.execution.clusters.tls import isolate_tls_errors

                isolate_tls_errors()

    return JobWorker()
