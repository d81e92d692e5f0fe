"""What a scheduler remembers: the latest snapshot of its latest runs, and nothing more."""

import json
import time
from dataclasses import dataclass

from mimc_dist.store.snapshot import Snapshot

MOST_RUNS = 24
#: A run that has sent nothing for this many seconds may have lost its driver.
SILENCE = 30.0


@dataclass(frozen=True)
class Notice:
    """The snapshot stays JSON, which is compact and costs nothing until somebody looks."""

    label: str
    is_running: bool
    text: str
    #: On the scheduler's monotonic clock.
    received: float

    @property
    def current_label(self) -> str:
        return f"{self.label.removesuffix('(running)')}(stopped)" if self.is_lost else self.label

    def snapshot(self) -> Snapshot:
        return Snapshot.from_dict(json.loads(self.text))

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
        #: By run, in the order in which they started.
        self.notices: dict[str, Notice] = {}
        self.viewers = 0

    def post(self, run_id: str, label: str, is_running: bool, text: str) -> int:
        """Returns the number of browsers that are watching."""
        notices = self.notices
        notices[run_id] = Notice(label, is_running, text, time.monotonic())
        if len(notices) > MOST_RUNS:
            del notices[min(notices, key=lambda run: (notices[run].is_live, notices[run].received))]
        return self.viewers

    def newest(self) -> str | None:
        """The last run to start among those that are going, or else the last to be heard from."""
        live = [run for run, notice in self.notices.items() if notice.is_live]
        latest = max(self.notices, key=lambda run: self.notices[run].received, default=None)
        return live[-1] if live else latest
