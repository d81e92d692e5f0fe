"""Sends snapshots to the scheduler from a thread of its own, so that no run ever waits for it."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from distributed import Client

from mimc_dist.monitor.headline import run_label
from mimc_dist.monitor.live.board import MOST_RUNS, SILENCE
from mimc_dist.monitor.live.mount import mount, post
from mimc_dist.monitor.snapshot import MOST_ENTRIES, Snapshot

#: Seconds between posts, with a browser watching and without.
_WATCHED, _UNWATCHED = 0.5, 1.0
#: The longest that the end of a session waits for the last post, and then for browsers to see it.
_LAST_POST, _LAST_LOOK = 2.0, 1.0


def abridged(snapshot: Snapshot) -> Snapshot:
    """Without the part of the estimate that the page does not draw, which has no bound."""
    if snapshot.picture:
        return replace(snapshot, estimate=None)
    if isinstance(snapshot.estimate, list):
        return replace(snapshot, estimate=np.ravel(snapshot.estimate)[:MOST_ENTRIES].tolist())
    return snapshot


class Feed:
    """An observer. Of the snapshots that a run makes between two posts, only the last is sent."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._unsent: dict[str, Snapshot] = {}
        self._latest: Snapshot | None = None
        self._viewers = 0
        self._failure: Exception | None = None
        self._tried, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mimc-feed", daemon=True)
        self._thread.start()

    def __call__(self, snapshot: Snapshot) -> None:
        with self._lock:
            self._unsent[snapshot.run_id] = self._latest = snapshot
            if len(self._unsent) > MOST_RUNS:
                del self._unsent[next(iter(self._unsent))]

    def failure(self, timeout: float) -> Exception | None:
        """Why the page could not be mounted, if that is known within `timeout` seconds."""
        self._tried.wait(timeout)
        return self._failure

    def close(self, status: str) -> None:
        """`status` is for a run that ended without saying how."""
        if self._latest and self._latest.status == "running":
            self(replace(self._latest, status=status, activity="", seconds_left=None))
        self._closing.set()
        self._thread.join(_LAST_POST)
        if self._viewers:  # The dashboard may be about to close with its cluster.
            time.sleep(_LAST_LOOK)

    def _serve(self) -> None:
        try:
            mount(self._client)
        except Exception as error:
            self._failure = error
            return
        finally:
            self._tried.set()
        is_last, posted = False, time.monotonic()
        while not is_last:
            is_last = self._closing.wait(_WATCHED if self._viewers else _UNWATCHED)
            with self._lock:
                snapshots, self._unsent = list(self._unsent.values()), {}
            if not snapshots and self._latest and time.monotonic() - posted > SILENCE / 3:
                snapshots = [self._latest]  # to show that the driver is still there
            for snapshot in snapshots:
                posted = time.monotonic()
                with suppress(Exception):  # A lost scheduler is for the run itself to report.
                    self._post(snapshot)

    def _post(self, snapshot: Snapshot) -> None:
        self._viewers = post(
            self._client,
            run_id=snapshot.run_id,
            label=run_label(snapshot),
            is_running=snapshot.status == "running",
            text=json.dumps(abridged(snapshot).to_dict()),
        )


@contextmanager
def feed_dashboard(client: Client) -> Iterator[Feed]:
    feed, status = Feed(client), "failed"
    try:
        yield feed
    except KeyboardInterrupt:
        status = "interrupted"
        raise
    finally:
        feed.close(status)
