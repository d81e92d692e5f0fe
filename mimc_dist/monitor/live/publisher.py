"""The publisher, which sends snapshots to the scheduler from a thread, so no run waits."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from urllib.parse import urlsplit

from distributed import Client

from mimc_dist.monitor.array_entries import abridged
from mimc_dist.monitor.headline import run_label
from mimc_dist.monitor.live.plugin import PAGE, lagging, mount, post, post_overview
from mimc_dist.monitor.live.registry import MOST_RUNS, SILENCE
from mimc_dist.monitor.study_progress import StudyProgress
from mimc_dist.store.snapshot import Snapshot

#: Seconds between posts, with a browser watching and without.
_WATCHED, _UNWATCHED = 0.5, 1.0
#: At the end of a session, in seconds: the longest wait for the last post; the longest wait for
#: browsers to show it; and the interval at which they are polled.
_LAST_POST, _LAST_LOOK, _ASK_EVERY = 2.0, 10.0, 0.05


class Publisher:
    """An observer that posts the latest snapshot of each run to the scheduler."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._unsent: dict[str, Snapshot] = {}
        #: The latest snapshot of each active run, and the progress of their sweep or comparison.
        self._running: dict[str, Snapshot] = {}
        self._overview: StudyProgress | None = None
        self._viewers = 0
        self._prefix: str | None = ""
        #: The message for the user if there is no live page; final once `mounted` is set.
        self.excuse: str | None = None
        self.mounted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mimc-feed", daemon=True)
        self._thread.start()

    def __call__(self, snapshot: Snapshot) -> None:
        with self._lock:
            self._unsent[snapshot.run_id] = self._running[snapshot.run_id] = snapshot
            if snapshot.status != "running":
                del self._running[snapshot.run_id]
            if len(self._unsent) > MOST_RUNS:
                del self._unsent[next(iter(self._unsent))]

    def show_overview(self, overview: StudyProgress) -> None:
        self._overview = overview

    def address(self, dashboard: str | None) -> str | None:
        """The live page's URL under `dashboard`, or Dask's status page if mounting has failed."""
        if dashboard is None or self._prefix is None:
            return None
        # Dask's link leaves out --dashboard-prefix, unless the user has configured the link.
        prefix = "" if urlsplit(dashboard).path else self._prefix
        return f"{dashboard}{prefix}/{'status' if self.excuse else PAGE}"

    def close(self, status: str) -> None:
        """Post the final snapshots, giving `status` to any run or series still marked running."""
        for snapshot in list(self._running.values()):
            self(replace(snapshot.abandoned(), status=status))
        self._overview = self._overview and self._overview.ended(status)
        self._closing.set()
        self._thread.join(_LAST_POST)
        if self._viewers:  # The dashboard may be about to close with its cluster.
            self._thread.join(_LAST_LOOK)

    def _mount(self) -> None:
        lead = "The run goes on without its live page"
        try:
            self._prefix = mount(self._client)
        except Exception as error:
            self.excuse = (
                f"{lead} ({type(error).__name__}: {error}). "
                "To have it, install this version of mimc-dist where the scheduler runs."
            )
        if self._prefix is None:
            self.excuse = f"{lead}: the scheduler's dashboard is off, or Bokeh is missing there."
        self.mounted.set()

    def _serve(self) -> None:
        self._mount()
        is_last, posted, sent = self.excuse is not None, time.monotonic(), None
        while not is_last:
            is_last = self._closing.wait(_WATCHED if self._viewers else _UNWATCHED)
            is_due = time.monotonic() - posted > SILENCE / 3  # to show that the driver is there
            with self._lock:
                snapshots, self._unsent = (self._running if is_due else {}) | self._unsent, {}
            posted, overview = time.monotonic() if is_due else posted, self._overview
            with suppress(Exception):  # A lost scheduler is for the run itself to report.
                if overview and (is_due or overview is not sent):
                    self._post_overview(sent := overview)
            for snapshot in snapshots.values():
                with suppress(Exception):
                    self._post(snapshot, overview.id if overview else "")
        deadline = time.monotonic() + _LAST_LOOK
        with suppress(Exception):
            while self._viewers and time.monotonic() < deadline and lagging(self._client):
                time.sleep(_ASK_EVERY)

    def _post(self, snapshot: Snapshot, series: str) -> None:
        entry = {"run_id": snapshot.run_id, "label": run_label(snapshot), "series": series}
        text, is_running = json.dumps(abridged(snapshot).to_dict()), snapshot.status == "running"
        self._viewers = post(self._client, **entry, is_running=is_running, text=text)

    def _post_overview(self, overview: StudyProgress) -> None:
        entry = {"series": overview.id, "is_running": overview.status == "running"}
        self._viewers = post_overview(self._client, **entry, text=json.dumps(vars(overview)))


@contextmanager
def publish_to_dashboard(client: Client) -> Iterator[Publisher]:
    publisher, status = Publisher(client), "failed"
    try:
        yield publisher
    except KeyboardInterrupt:
        status = "interrupted"
        raise
    finally:
        publisher.close(status)
