"""A Dask cluster as a run sees it."""

import asyncio
import logging
import os
import time
from collections.abc import Coroutine, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

from distributed import Client

from mimc_dist.errors import ClusterError
from mimc_dist.execution.ailments import Ailment
from mimc_dist.execution.dashboard_link import Dashboard, find_dashboard
from mimc_dist.execution.pool import Crew
from mimc_dist.execution.vetting import vet_workers

T = TypeVar("T")

DEFAULT_DASHBOARD = "127.0.0.1:8787"
#: For a scheduler of our own. Dask would end a worker whose sampler holds the GIL for 5 minutes,
#: and its sampling profiler costs time.
OWN_SCHEDULER = {
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
}


class Cluster:
    """Whatever workers `client` has. Subclasses also start, replace and stop them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        #: By name: the workers that ail now, and those among them that are past hope.
        self.ailing: Mapping[str, Ailment] = {}
        self.given_up: Mapping[str, Ailment] = {}
        self._threads: dict[str, int] = {}
        self._asked = -float("inf")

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
        vet_workers(self.client)

    def start(self, errand: Coroutine[Any, Any, T]) -> Future[T]:
        """Run `errand` on the client's thread, without waiting for it."""
        return asyncio.run_coroutine_threadsafe(errand, self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def threads(self) -> dict[str, int]:
        """The slots of each worker, by its address."""
        if time.monotonic() - self._asked > (1.0 if self._threads else 0.1):
            try:
                self._threads = self.client.nthreads()
            except Exception as error:
                raise lost_scheduler(error) from error
            self._asked = time.monotonic()
        return self._threads

    def crew(self, seconds_left: float | None) -> Crew:
        """The workers now. Called many times a second, with the slot-seconds of work left."""
        threads = self.threads()
        slots = sum(threads.values())
        return Crew(len(threads), slots, slots, "" if slots else "waiting for workers")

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


def lost_scheduler(error: BaseException) -> ClusterError:
    return ClusterError(
        f"The connection to the Dask scheduler was lost ({type(error).__name__}: {error}). "
        "Check that it is running, then resume."
    )
