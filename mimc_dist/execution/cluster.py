"""A Dask cluster as a run sees it."""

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

from mimc_dist.errors import ClusterError
from mimc_dist.execution.ailments import Ailment, History
from mimc_dist.execution.dashboard_link import Dashboard, find_dashboard
from mimc_dist.execution.errands import Errand
from mimc_dist.execution.internals import release_closed_schedulers
from mimc_dist.execution.pool import Crew
from mimc_dist.execution.worker_versions import check_versions

_DEFAULT_DASHBOARD = "127.0.0.1:8787"
#: For a scheduler of our own. Dask would end a worker whose sampler holds the GIL for 5 minutes,
#: and its sampling profiler costs time.
_OWN_SCHEDULER = {
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
}
#: The seconds that a run waits to hear of its first workers, and before it says that it has not.
_FIRST_ANSWER, _UNANSWERED = 1.0, 10.0


class Cluster:
    """Whatever workers `client` has. Subclasses also start, replace and stop them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        #: By name: the workers that ail now, and those among them that are past hope.
        self.ailing: Mapping[str, Ailment] = {}
        self.given_up: Mapping[str, Ailment] = {}
        self.history = History()
        #: What the user should know of how it was set up, and how each worker that died did so.
        self.remarks: list[str] = []
        self.deaths: list[str] = []
        #: For each run that is going on it: the slot-seconds that it still needs, if it knows.
        self.demands: dict[str, float | None] = {}
        self._threads: dict[str, int] = {}
        self._census: Errand[dict[str, int]] = Errand(client)
        self._is_checked = False

    @cached_property
    def _dashboard(self) -> Dashboard:
        return find_dashboard(self.client)

    @property
    def dashboard(self) -> str | None:
        """The dashboard's address, without a page."""
        return self._dashboard.link

    @property
    def hints(self) -> list[str]:
        """Lines to show the user once, such as how to reach the dashboard."""
        return self._dashboard.hints(is_far="SSH_CONNECTION" in os.environ)

    def await_workers(self) -> None:
        """Return when sampling may begin."""
        if not self._is_checked:
            check_versions(self.client)
        self._is_checked = True

    def threads(self) -> dict[str, int]:
        """The slots of each worker, by its address, as the scheduler last told them."""

        async def ask() -> dict[str, int]:
            return dict(await self.client.nthreads())

        now, is_first = time.monotonic(), not self._census.asked
        try:
            if self._census.is_due(now, 1.0 if self._threads else 0.1):
                self._census.ask(ask(), now)
            answer = self._census.answer(_FIRST_ANSWER if is_first else 0.0)
        except Exception as error:
            raise lost_scheduler(error) from error
        self._threads = self._threads if answer is None else answer
        return self._threads

    def crew(self, seconds_left: float | None) -> Crew:
        """The workers now. Called many times a second, with the slot-seconds of work left."""
        threads = self.threads()
        slots = sum(threads.values())
        note = "" if slots else "waiting for workers"
        if self._census.waited(time.monotonic()) > _UNANSWERED:
            note = "waiting for the scheduler, which has stopped answering"
        return Crew(len(threads), slots, slots, note)

    def cause_of_silence(self, name: str) -> Ailment | None:
        """Why the worker `name` is silent, if that can be seen from here."""
        return None


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Failures are reported once, in our words, and an application's log is not flooded."""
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
    """In this process, behind TLS, at the `host` and `port` given."""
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
