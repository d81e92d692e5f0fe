"""How far a sweep or a comparison has got, as plain data for the terminal and the live page."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mimc_dist.monitor.formatting import counted, duration
from mimc_dist.store.snapshot import is_done

#: The most rows of results that are kept for display, which are the latest.
_MOST_ROWS = 100


def phase(run: Mapping[str, Any]) -> str:
    """A run's phase in a tally: done, short (of its tolerance), failed, running or waiting."""
    if run["status"] in ("running", "failed"):
        return str(run["status"])
    if run["status"] in ("waiting", "interrupted", "stopped"):
        return "waiting"
    return "done" if is_done(run) else "short"


def tally(phases: Mapping[str, int]) -> str:
    """A count of runs in words, such as "3 of 8 runs done, 4 running, 1 waiting"."""
    count = Counter(phases)
    ended = count["done"] + count["short"] + count["failed"]

    def listed(**words: str) -> list[str]:
        return [f"{count[key]:,} {word}" for key, word in words.items() if count[key]]

    flaws = ", ".join(listed(short="stopped short", failed="failed"))
    lead = f"{ended:,} of {counted(count.total(), 'run')} done" + f" ({flaws})" * bool(flaws)
    return ", ".join([lead, *listed(running="running", waiting="waiting")])


@dataclass(frozen=True)
class StudyProgress:
    """The progress of a sweep or a comparison. Text that came from the user is not escaped."""

    id: str
    #: Such as "Sweep of heat".
    title: str
    #: The results table's column headings, and its latest rows, in order of arrival.
    head: list[str]
    rows: list[list[str]] = field(default_factory=list)
    #: The total number of result rows so far, and the number of runs in each `phase`.
    results: int = 0
    phases: dict[str, int] = field(default_factory=dict)
    seconds_left: float | None = None
    #: "running", "ended", "interrupted", "failed", or "stopped" if the study's driver is gone.
    status: str = "running"
    #: The command that resumes the study.
    resume: str | None = None

    def with_rows(self, rows: Iterable[list[str]]) -> "StudyProgress":
        rows = list(rows)
        latest = [*self.rows, *rows][-_MOST_ROWS:]
        return replace(self, rows=latest, results=self.results + len(rows))

    def ended(self, status: str) -> "StudyProgress":
        """A copy of the progress with a final `status`, in which running runs count as waiting."""
        if self.status != "running":
            return self
        phases = Counter(self.phases)
        phases["waiting"] += phases.pop("running", 0)
        return replace(self, status=status, phases=dict(phases), seconds_left=None)

    @property
    def fraction_done(self) -> float:
        left = self.phases.get("running", 0) + self.phases.get("waiting", 0)
        return 1 - left / max(sum(self.phases.values()), 1)

    @property
    def progress(self) -> str:
        if self.seconds_left is None:
            return tally(self.phases)
        return f"{tally(self.phases)}, about {duration(self.seconds_left)} left in all"


OverviewObserver = Callable[[StudyProgress], None]
