"""A Dask cluster as a run sees it."""

import time

from distributed import Client

from mimc_dist.errors import ClusterError
from mimc_dist.execution.pool import Crew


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
        return []

    def await_workers(self) -> None:
        """Return when sampling may begin."""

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


def lost_scheduler(error: BaseException) -> ClusterError:
    return ClusterError(
        f"The connection to the Dask scheduler was lost ({type(error).__name__}: {error}). "
        "Check that it is running, then resume."
    )
