"""The base class through which a run uses any Dask cluster, and the start of a scheduler."""

import logging
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from mimc_dist.common.errors import ClusterError
from mimc_dist.execution.clusters.dashboard_link import DashboardAddress, find_dashboard
from mimc_dist.execution.clusters.dask_internals import release_closed_schedulers
from mimc_dist.execution.clusters.polling import Poller
from mimc_dist.execution.clusters.worker_faults import FaultHistory, WorkerFault
from mimc_dist.execution.clusters.worker_versions import check_versions
from mimc_dist.execution.tasks.pool import PoolStatus

_DEFAULT_DASHBOARD = "127.0.0.1:8787"
#: Dask's settings for a scheduler that a run starts. By default Dask would end a worker whose
#: sampler holds the GIL for 5 minutes, and its sampling profiler costs time.
_OWN_SCHEDULER = {
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
}
#: Seconds to wait for the scheduler's first list of workers, and before reporting it unresponsive.
_FIRST_ANSWER, _UNANSWERED = 1.0, 10.0


class Cluster:
    """A Dask client and whatever workers it has. Subclasses also start, replace and stop them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        #: By worker name: the current faults, and the lasting ones whose workers were given up.
        self.faulty: Mapping[str, WorkerFault] = {}
        self.given_up: Mapping[str, WorkerFault] = {}
        self.history = FaultHistory()
        #: Notes for the user on the cluster's set-up, and the cause of each worker's death.
        self.remarks: list[str] = []
        self.deaths: list[str] = []
        #: For each run on this cluster: the thread-seconds of work left, or None if unknown.
        self.demands: dict[str, float | None] = {}
        self._threads: dict[str, int] = {}
        self._slot_poll: Poller[dict[str, int]] = Poller(client)
        self.is_awaited = False

    @cached_property
    def _dashboard(self) -> DashboardAddress:
        return find_dashboard(self.client)

    @property
    def dashboard(self) -> str | None:
        """The dashboard's base URL, without a page such as /status; None if there is none."""
        return self._dashboard.link

    @property
    def hints(self) -> list[str]:
        """Lines to show the user once, such as how to reach the dashboard."""
        return self._dashboard.hints(is_far="SSH_CONNECTION" in os.environ)

    def await_workers(self) -> None:
        """Block until the workers are ready for sampling."""
        check_versions(self.client)

    def threads(self) -> dict[str, int]:
        """The thread count of each worker, by address, as the scheduler last reported it."""

        async def ask() -> dict[str, int]:
            return dict(await self.client.nthreads())

        now, is_first = time.monotonic(), not self._slot_poll.asked
        try:
            if self._slot_poll.is_due(now, 1.0 if self._threads else 0.1):
                self._slot_poll.ask(ask(), now)
            answer = self._slot_poll.answer(_FIRST_ANSWER if is_first else 0.0)
        except Exception as error:
            raise lost_scheduler(error) from error
        self._threads = self._threads if answer is None else answer
        return self._threads

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        """The workers' status now, given the thread-seconds of work left. It is called often."""
        threads = self.threads()
        slots = sum(threads.values())
        note = "" if slots else "waiting for workers"
        if self._slot_poll.waited(time.monotonic()) > _UNANSWERED:
            note = "waiting for the scheduler, which has stopped answering"
        return PoolStatus(len(threads), slots, slots, note)

    def cause_of_silence(self, name: str) -> WorkerFault | None:
        """Why the worker `name` sends no heartbeats, if this process can tell; else None."""
        return None


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's log, so that a failure is reported only once, by this package."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]

    def set_levels(levels: list[int]) -> None:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

    before, silent = [logger.level for logger in loggers], [logging.CRITICAL] * len(loggers)
    set_levels(silent)
    try:
        yield
    finally:
        if before != silent:  # else a run on another thread has the true levels
            set_levels(before)


def own_scheduler(security: Security, dashboard: str | None, **address: Any) -> SpecCluster:
    """Start a scheduler in this process, behind TLS, at the `host` and `port` given."""
    release_closed_schedulers()
    options = {"protocol": "tls", "security": security, "dashboard": True, **address}
    options["dashboard_address"] = dashboard or _DEFAULT_DASHBOARD
    with dask.config.set(_OWN_SCHEDULER), warnings.catch_warnings():
        if dashboard is None:  # any free port will do
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        spec = {"cls": Scheduler, "options": options}
        return SpecCluster(scheduler=spec, security=security, silence_logs=logging.CRITICAL)


def lost_scheduler(error: BaseException) -> ClusterError:
    return ClusterError(
        f"The connection to the Dask scheduler was lost ({type(error).__name__}: {error}). "
        "Check that it is running, then resume."
    )
