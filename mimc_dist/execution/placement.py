"""Where a run samples: in this process, or on a local, standing, job-queue or given cluster."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

from mimc_dist.errors import InputError
from mimc_dist.execution.pool import InProcess, Pool
from mimc_dist.sampler import Sampler

if TYPE_CHECKING:
    from distributed import Client

    from mimc_dist.execution.cluster import Cluster

MAX_LOCAL_WORKERS = 1024


@dataclass(frozen=True)
class Placement:
    """Checked when it is made, before anything starts. Dask is imported only if it is used."""

    workers: int | None = None
    client: Client | None = None
    scheduler: str | os.PathLike[str] | None = None
    cluster: str | os.PathLike[str] | None = None
    dashboard_address: str | None = None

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

    @contextmanager
    def open(self) -> Iterator[Cluster | None]:
        """None stands for this process."""
        if self.workers == 0:
            yield None
        elif self.client is not None:
            from mimc_dist.execution.cluster import Cluster

            yield Cluster(self.client)
        else:
            from mimc_dist.execution.local import local_cluster

            with local_cluster(self.workers, self.dashboard_address) as cluster:
                yield cluster


def open_pool(cluster: Cluster | None, sampler: Sampler) -> Pool:
    if cluster is None:
        return InProcess(sampler)
    from mimc_dist.execution.dask_pool import DaskPool

    cluster.await_workers()
    return DaskPool(cluster, sampler)
