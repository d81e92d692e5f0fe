"""What a scheduler remembers: the latest state of its latest runs and series, and nothing more."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass

from mimc_dist.monitor.overview import Overview
from mimc_dist.store.snapshot import Snapshot

MOST_RUNS = 24
#: A run that has sent nothing for this many seconds may have lost its driver.
SILENCE = 30.0


@dataclass(frozen=True)
class Notice:
    """A snapshot or an overview as JSON, which costs nothing until somebody looks."""

    label: str
    is_running: bool
    text: str
    #: On the scheduler's monotonic clock.
    received: float
    #: The sweep or comparison that a run is part of, if any.
    series: str = ""

    @property
    def current_label(self) -> str:
        return f"{self.label.removesuffix('(running)')}(stopped)" if self.is_lost else self.label

    def snapshot(self) -> Snapshot:
        return Snapshot.from_dict(json.loads(self.text))

    def overview(self) -> Overview:
        return Overview(**json.loads(self.text))

    @property
    def age(self) -> float:
        return time.monotonic() - self.received

    @property
    def is_live(self) -> bool:
        return self.is_running and self.age < SILENCE

    @property
    def is_lost(self) -> bool:
        return self.is_running and not self.is_live


class Board:
    def __init__(self) -> None:
        #: By run and by series, in the order in which they started.
        self.notices: dict[str, Notice] = {}
        self.overviews: dict[str, Notice] = {}
        #: For each open page: the `endings` that its browser has shown, or None if that has left.
        self.viewers: set[Callable[[], int | None]] = set()
        #: The notices so far that said that something had ended.
        self.endings = 0

    def post(self, run_id: str, label: str, is_running: bool, text: str, series: str = "") -> int:
        """Returns the number of browsers that are watching."""
        notice = Notice(label, is_running, text, time.monotonic(), series)
        return self._keep(self.notices, run_id, notice)

    def post_overview(self, series: str, is_running: bool, text: str) -> int:
        return self._keep(self.overviews, series, Notice("", is_running, text, time.monotonic()))

    def _keep(self, notices: dict[str, Notice], key: str, notice: Notice) -> int:
        notices[key] = notice
        self.endings += not notice.is_running
        if len(notices) > MOST_RUNS:
            del notices[min(notices, key=lambda run: (notices[run].is_live, notices[run].received))]
        return len(self.viewers)

    def lagging(self) -> int:
        """The number of browsers that have yet to show the latest ending."""
        return sum((shown := ask()) is not None and shown < self.endings for ask in self.viewers)

    def newest(self) -> str | None:
        """The last run to start among those that are going, or else the last to be heard from.

        Of a series it is the first, which is the furthest on.
        """
        live = {run: notice.series or run for run, notice in self.notices.items() if notice.is_live}
        if not live:
            return max(
                reversed(self.notices), key=lambda run: self.notices[run].received, default=None
            )
        *_, last = live.values()
        return next(run for run, series in live.items() if series == last)
