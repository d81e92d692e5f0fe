"""A Dask cluster as a run sees it."""

import getpass
import logging
import os
import shlex
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from distributed import Client

from mimc_dist.errors import ClusterError
from mimc_dist.execution.pool import Crew
from mimc_dist.execution.vetting import vet_workers

DEFAULT_DASHBOARD = "127.0.0.1:8787"


class Cluster:
    """Whatever workers `client` has. Subclasses also start, replace and stop them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._threads: dict[str, int] = {}
        self._asked = -float("inf")

    @property
    def dashboard(self) -> str | None:
        """The dashboard's address, without a page."""
        try:
            return str(self.client.dashboard_link).removesuffix("/status") or None
        except KeyError:  # the scheduler serves no HTTP
            return None

    @property
    def hints(self) -> list[str]:
        """Lines to show the user once, such as how to reach the dashboard."""
        return tunnel_hints(self.dashboard) if "SSH_CONNECTION" in os.environ else []

    def await_workers(self) -> None:
        """Return when sampling may begin."""
        vet_workers(self.client)

    def crew(self, seconds_left: float | None) -> Crew:
        """The workers now. Called many times a second, with the slot-seconds of work left."""
        if time.monotonic() - self._asked > (1.0 if self._threads else 0.1):
            try:
                self._threads = self.client.nthreads()
            except Exception as error:
                raise lost_scheduler(error) from error
            self._asked = time.monotonic()
        slots = sum(self._threads.values())
        return Crew(len(self._threads), slots, slots, "" if slots else "waiting for workers")


def tunnel_hints(dashboard: str | None) -> list[str]:
    """How to reach, from another machine, a dashboard that listens on this one's loopback."""
    link = urlsplit(dashboard or "")
    if link.hostname not in ("127.0.0.1", "localhost") or not link.port:
        return []
    user, here = getpass.getuser(), socket.gethostname()
    # A compute node is usually reached through the machine that the job was submitted from.
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST") or here
    jump = [] if login == here else ["-J", f"{user}@{login}"]
    command = ["ssh", "-N", "-L", f"{link.port}:127.0.0.1:{link.port}", *jump, f"{user}@{here}"]
    return [f"To reach the dashboard from your own machine: {shlex.join(command)}"]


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
