"""The session that one or more runs share: their cluster, observers and signal handler."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mimc_dist.execution.interrupts import handled, uninterrupted
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.study_progress import OverviewObserver, StudyProgress
from mimc_dist.monitor.terminal import show_progress
from mimc_dist.store.folder import Folder
from mimc_dist.store.snapshot import Observer, Snapshot

if TYPE_CHECKING:
    from mimc_dist.execution.clusters.cluster import Cluster

#: How long a run waits to hear whether the scheduler can show the live page.
_MOUNT_SECONDS = 5.0


class SignalHandler:
    """The handler by which Ctrl-C, SIGTERM and a hangup raise KeyboardInterrupt."""

    def __init__(self) -> None:
        self.received = False
        self._is_deferred = False

    def _handle(self, *_: object) -> None:
        insists, self.received = self.received, True
        if insists or not self._is_deferred:
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator["SignalHandler"]:
        numbers = [signal.SIGINT, signal.SIGTERM]
        hangup = getattr(signal, "SIGHUP", None)
        if hangup and signal.getsignal(hangup) != signal.SIG_IGN:  # which is what nohup sets
            numbers.append(hangup)
        with handled(self._handle, *numbers):
            yield self

    @contextmanager
    def deferred(self, is_deferred: bool = True) -> Iterator[None]:
        """Have the first signal only set `received`, so that no samples are left half merged."""
        before, self._is_deferred = self._is_deferred, is_deferred
        try:
            yield
        finally:
            self._is_deferred = before


@dataclass
class ClusterSession:
    """The cluster, the observers and the signal handler that some runs share."""

    signals: SignalHandler
    #: When the user's call began, on the monotonic clock.
    started: float
    #: A study's folder, which its runs show in place of their own.
    home: Folder | None
    #: The cluster to sample on, or None to sample in this process.
    cluster: "Cluster | None" = None
    terminal: Observer | None = None
    page: Observer | None = None
    overview_observers: list[OverviewObserver] = field(default_factory=list)
    #: The address of the live page.
    dashboard: str | None = None
    #: Lines to show once, besides a snapshot's own.
    hints: list[str] = field(default_factory=list)

    def show(self, snapshot: Snapshot, *, is_in_terminal: bool = True) -> None:
        if self.hints:
            snapshot = replace(snapshot, hints=[*snapshot.hints, *self.hints])
        for observer in filter(None, (self.terminal if is_in_terminal else None, self.page)):
            observer(snapshot)

    def await_workers(self) -> None:
        """Block until the workers are ready. Only the first run waits; a signal ends the wait."""
        if self.cluster and not (self.cluster.is_awaited or self.signals.received):
            with self.signals.deferred(False):
                self.cluster.await_workers()
            self.cluster.is_awaited = True

    def for_one_run(self, observer: Observer) -> "ClusterSession":
        """A copy of the session for one run of a series, with a new clock and only `observer`."""
        return replace(self, started=time.monotonic(), terminal=observer, page=None, hints=[])

    def show_overview(self, overview: StudyProgress) -> None:
        for observer in self.overview_observers:
            observer(overview)


@contextmanager
def open_session(placement: Placement, home: Folder | None = None) -> Iterator[ClusterSession]:
    if (progress := placement.progress) is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if placement.workers != 0:
        with uninterrupted():
            import distributed  # noqa: F401
    with ExitStack() as stack:
        signals = stack.enter_context(SignalHandler().installed())
        session = ClusterSession(signals, time.monotonic(), home)
        if progress:
            session.terminal = terminal = stack.enter_context(show_progress())
            session.overview_observers.append(terminal.show_overview)
        session.cluster = stack.enter_context(placement.open())
        if session.cluster:
            from mimc_dist.monitor.live.publisher import publish_to_dashboard  # imports Dask

            link = session.cluster.dashboard  # first, since mounting the page keeps it waiting
            publisher = stack.enter_context(publish_to_dashboard(session.cluster.client))
            session.page = publisher
            session.overview_observers.append(publisher.show_overview)
            # A local cluster is sure to have what the page needs, so its start is not held up.
            if any((placement.client, placement.scheduler, placement.cluster)):
                publisher.mounted.wait(_MOUNT_SECONDS)
            session.dashboard = publisher.address(link)
            session.hints += [publisher.excuse] if publisher.excuse else []
        yield session
