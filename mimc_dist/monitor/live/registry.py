"""The run registry on the scheduler: the latest state of its recent runs and studies."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass

from mimc_dist.monitor.study_progress import StudyProgress
from mimc_dist.store.snapshot import Snapshot

MOST_RUNS = 24
#: A run that has sent nothing for this many seconds may have lost its driver.
SILENCE = 30.0


@dataclass(frozen=True)
class RegistryEntry:
    """A run's snapshot or a study's progress, kept as JSON and parsed only when a page shows it."""

    label: str
    is_running: bool
    text: str
    #: When the entry arrived, on the scheduler's monotonic clock.
    received: float
    #: The sweep or comparison that a run is part of, if any.
    series: str = ""

    @property
    def current_label(self) -> str:
        return f"{self.label.removesuffix('(running)')}(stopped)" if self.is_lost else self.label

    def snapshot(self) -> Snapshot:
        return Snapshot.from_dict(json.loads(self.text))

    def overview(self) -> StudyProgress:
        return StudyProgress(**json.loads(self.text))

    @property
    def age(self) -> float:
        return time.monotonic() - self.received

    @property
    def is_live(self) -> bool:
        return self.is_running and self.age < SILENCE

    @property
    def is_lost(self) -> bool:
        return self.is_running and not self.is_live


class RunRegistry:
    def __init__(self) -> None:
        #: The latest entry of each run, and of each study, by id, in order of starting.
        self.entries: dict[str, RegistryEntry] = {}
        self.overviews: dict[str, RegistryEntry] = {}
        #: For each open page, a function: the `endings` that its browser shows, or None if gone.
        self.viewers: set[Callable[[], int | None]] = set()
        #: The number of posts so far that reported the end of a run or a study.
        self.endings = 0

    def post(self, run_id: str, label: str, is_running: bool, text: str, series: str = "") -> int:
        """Keep a run's snapshot, and return the number of browsers that are watching."""
        entry = RegistryEntry(label, is_running, text, time.monotonic(), series)
        return self._keep(self.entries, run_id, entry)

    def post_overview(self, series: str, is_running: bool, text: str) -> int:
        entry = RegistryEntry("", is_running, text, time.monotonic())
        return self._keep(self.overviews, series, entry)

    def _keep(self, entries: dict[str, RegistryEntry], key: str, entry: RegistryEntry) -> int:
        entries[key] = entry
        self.endings += not entry.is_running
        if len(entries) > MOST_RUNS:
            del entries[min(entries, key=lambda run: (entries[run].is_live, entries[run].received))]
        return len(self.viewers)

    def lagging(self) -> int:
        """The number of browsers that have not yet shown the end of the latest finished run."""
        return sum((shown := ask()) is not None and shown < self.endings for ask in self.viewers)

    def newest(self) -> str | None:
        """The id of the live run that started last, or else of the run that posted last.

        In a sweep or a comparison it is the earliest live run, which is the furthest on.
        """
        live = {run: entry.series or run for run, entry in self.entries.items() if entry.is_live}
        if not live:
            runs = reversed(self.entries)
            return max(runs, key=lambda run: self.entries[run].received, default=None)
        *_, last = live.values()
        return next(run for run, series in live.items() if series == last)
