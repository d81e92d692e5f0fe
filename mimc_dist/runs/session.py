"""What surrounds one or more runs: the workers, those who watch, and the signals that stop them."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mimc_dist.execution.interrupts import handled, uninterrupted
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.overview import Overview, OverviewObserver
from mimc_dist.monitor.terminal import show_progress
from mimc_dist.store.folder import Folder
from mimc_dist.store.snapshot import Observer, Snapshot

if TYPE_CHECKING:
    from mimc_dist.execution.cluster import Cluster

#: How long a run waits to hear whether the scheduler can show the live page.
_MOUNT_SECONDS = 5.0


class Signals:
    """Ctrl-C, SIGTERM and a closed terminal raise KeyboardInterrupt, except while `deferred`."""

    def __init__(self) -> None:
        self.received = False
        self._is_deferred = False

    def _handle(self, *_: object) -> None:
        insists, self.received = self.received, True
        if insists or not self._is_deferred:
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator["Signals"]:
        numbers = [signal.SIGINT, signal.SIGTERM]
        hangup = getattr(signal, "SIGHUP", None)
        if hangup and signal.getsignal(hangup) != signal.SIG_IGN:  # which is what nohup sets
            numbers.append(hangup)
        with handled(self._handle, *numbers):
            yield self

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """The first signal only sets `received`, so that a ledger is never left half updated."""
        self._is_deferred = True
        try:
            yield
        finally:
            self._is_deferred = False


@dataclass
class Session:
    signals: Signals
    #: When the user's call began, on the monotonic clock.
    started: float
    #: A study's folder, which its runs show in place of their own.
    home: Folder | None
    #: None samples in this process.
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

    def for_one_run(self, observer: Observer) -> "Session":
        """For a run of a series: its clock starts now, and only `observer` sees its snapshots."""
        return replace(self, started=time.monotonic(), terminal=observer, page=None, hints=[])

    def show_overview(self, overview: Overview) -> None:
        for observer in self.overview_observers:
            observer(overview)


@contextmanager
def open_session(placement: Placement, home: Folder | None = None) -> Iterator[Session]:
    if (progress := placement.progress) is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if placement.workers != 0:
        with uninterrupted():
            import distributed  # noqa: F401
    with ExitStack() as stack:
        session = Session(stack.enter_context(Signals().installed()), time.monotonic(), home)
        if progress:
            session.terminal = terminal = stack.enter_context(show_progress())
            session.overview_observers.append(terminal.show_overview)
        session.cluster = stack.enter_context(placement.open())
        if session.cluster:
            from mimc_dist.monitor.live.feed import feed_dashboard  # imports Dask

            link = session.cluster.dashboard  # first, since mounting the page keeps it waiting
            feed = stack.enter_context(feed_dashboard(session.cluster.client))
            session.page = feed
            session.overview_observers.append(feed.show_overview)
            # A local cluster is sure to have what the page needs, so its start is not held up.
            if any((placement.client, placement.scheduler, placement.cluster)):
                feed.mounted.wait(_MOUNT_SECONDS)
            session.dashboard = feed.address(link)
            session.hints += [feed.excuse] if feed.excuse else []
        yield session
