"""Where a run samples: in this process, or on a local, external, job-queue or given cluster."""

from __future__ import annotations

import os
import re
import shutil
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.execution.tasks.pool import InProcessPool, Pool

if TYPE_CHECKING:
    from distributed import Client

    from mimc_dist.execution.clusters.cluster import Cluster
    from mimc_dist.execution.queues.profile import Profile

MAX_LOCAL_WORKERS = 1024


@dataclass(frozen=True)
class Placement:
    """The public functions' six shared options: where to sample, and how to show progress.

    They are checked before anything starts. Dask is imported only if it is used.
    """

    workers: int | None = None
    client: Client | None = None
    scheduler: str | os.PathLike[str] | None = None
    cluster: str | os.PathLike[str] | None = None
    dashboard_address: str | None = None
    #: Whether to show progress. None shows it on a terminal and in a notebook.
    progress: bool | None = None
    #: For a job queue: the number of jobs, in place of the profile's limits.
    jobs: int | None = None
    #: The address that `scheduler` resolves to, and the profile read from `cluster`.
    _address: str | None = field(init=False, default=None)
    _profile: Profile | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        places = ("workers", "client", "scheduler", "cluster")
        given = [name for name in places if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)}: each says where to sample. Give only one.")
        workers = self.workers or 0
        if not (isinstance(workers, Integral) and 0 <= workers <= MAX_LOCAL_WORKERS):
            raise InputError(
                f"workers: {workers!r} is not a whole number from 0 to {MAX_LOCAL_WORKERS}. "
                "Give the number of local processes, or 0 to sample in this one."
            )
        if self.dashboard_address is not None:
            parts = re.fullmatch(r"[\w.\-]*:(\d{1,5})", self.dashboard_address)
            if not parts or int(parts[1]) > 65535:
                raise InputError(
                    f"dashboard address: {self.dashboard_address!r} is not HOST:PORT. "
                    "Write it like 127.0.0.1:8787."
                )
            if self.dashboard_address.startswith(":"):  # Dask would read this as every interface
                object.__setattr__(self, "dashboard_address", f"127.0.0.1{self.dashboard_address}")
        for name in ("scheduler", "cluster"):
            if not isinstance(value := getattr(self, name), str | os.PathLike | None):
                raise InputError(
                    f"{name}: it must be text or a path, not a {type(value).__name__}. "
                    "For a Dask cluster of your own, give client=Client(cluster)."
                )
        if self.client is not None:
            _check_client(self.client)
        if self.scheduler is not None:
            from mimc_dist.execution.clusters.external import scheduler_address

            object.__setattr__(self, "_address", scheduler_address(self.scheduler))
        if self.cluster is not None:
            limits = dict.fromkeys(("min_jobs", "max_jobs"), self.jobs) if self.jobs else {}
            profile = _usable_profile(self.cluster).model_copy(update=limits)
            object.__setattr__(self, "_profile", profile)

    def open(self) -> AbstractContextManager[Cluster | None]:
        """Start or connect to the cluster, as a context. It yields None to sample in-process."""
        if self.workers == 0:
            return nullcontext()
        from mimc_dist.execution.clusters.tls import isolate_tls_errors

        isolate_tls_errors()
        if self.client is not None:
            from mimc_dist.execution.clusters.external import borrowed_cluster

            return borrowed_cluster(self.client)
        if self._address:
            from mimc_dist.execution.clusters.external import external_cluster

            return external_cluster(self._address)
        if self._profile:
            from mimc_dist.execution.queues.cluster import queue_cluster

            return queue_cluster(self._profile, self.dashboard_address)
        from mimc_dist.execution.local.cluster import local_cluster

        return local_cluster(self.workers, self.dashboard_address)


def _check_client(client: object) -> None:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"client: it must be a distributed.Client, not a {type(client).__name__}. "
            "Give Client(cluster), or an address as scheduler."
        )
    if client.asynchronous or client.status in ("closing", "closed"):
        raise InputError("client: it is closed or asynchronous. Give an open, blocking Client.")


def _usable_profile(file: str | os.PathLike[str]) -> Profile:
    """Read the job-queue profile in `file`, and check that this machine can submit its jobs."""
    from mimc_dist.execution.queues.profile import read_profile
    from mimc_dist.execution.queues.systems import SYSTEMS

    profile = read_profile(file)
    if os.name != "posix":
        raise InputError(
            f"{file}: jobs cannot be submitted from Windows. Run this on a login node."
        )
    system = SYSTEMS[profile.system]
    for command in (system.submit_command, system.list_command[0], system.cancel_command):
        if not shutil.which(command):
            raise InputError(
                f"{file}: it is a profile for {system.name}, but {command} is not on the PATH. "
                "Run this on a machine that submits jobs, or correct `system`."
            )
    return profile


def open_pool(cluster: Cluster | None, hierarchy: Hierarchy) -> Pool:
    if cluster is None:
        return InProcessPool(hierarchy)
    from mimc_dist.execution.dask_pool.pool import DaskPool

    return DaskPool(cluster, hierarchy)
