"""dask-jobqueue's job classes, isolated from the user's configuration, and that configuration.

Left alone, a job class fills each option that it is not given from the user's `jobqueue.yaml`,
whatever the other options say. `site_configuration.py` decides what is taken from there instead.
"""

from typing import Any
from unittest.mock import patch

import dask

from mimc_dist.execution.clusters.dask_internals import changed, internal
from mimc_dist.execution.queues.systems import SYSTEMS

# On import it takes over Ctrl-C, so that a run would exit unsaved, and fails off the main thread.
with patch("signal.signal"):
    import dask_jobqueue


def defaults(system: str) -> dict[str, Any]:
    """The default settings that dask-jobqueue ships for the queue `system`."""
    for layer in internal(dask.config, "defaults", "distributed"):
        if system in layer.get("jobqueue", {}):
            return dict(layer["jobqueue"][system])
    raise changed("dask-jobqueue", f"the defaults of jobqueue.{system}")


def configured(system: str) -> dict[str, Any]:
    """The dask-jobqueue settings for `system` that a user or a site has changed."""
    usual, found = defaults(system), dask.config.get(f"jobqueue.{system}", None) or {}
    settings = {str(key).replace("_", "-"): value for key, value in found.items()}
    return {key: value for key, value in settings.items() if value and value != usual.get(key)}


def make_job(system: str, scheduler: str, **options: Any) -> Any:
    module, section = internal(dask_jobqueue, system, "dask-jobqueue"), f"mimc-{system}"
    base = internal(module, SYSTEMS[system].job_class, "dask-jobqueue")
    internal(base, "worker_process_memory", "dask-jobqueue")
    # The queue enforces the memory. Dask's own limit would pause a worker, and with it the run.
    job_class = type(base.__name__, (base,), {"worker_process_memory": 0})
    dask.config.set({f"jobqueue.{section}": defaults(system)})
    return job_class(scheduler, config_name=section, **options)
