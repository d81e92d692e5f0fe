"""How far a sweep or a comparison has got, as plain data for the terminal and the live page."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mimc_dist.monitor.wording import counted, duration
from mimc_dist.store.snapshot import is_done

#: The latest results that are kept to be shown.
_MOST_ROWS = 100


def stage(run: Mapping[str, Any]) -> str:
    """Which of done, short (of its tolerance), failed, running and waiting a run counts as."""
    if run["status"] in ("running", "failed"):
        return str(run["status"])
    if run["status"] in ("waiting", "interrupted", "stopped"):
        return "waiting"
    return "done" if is_done(run) else "short"


def tally(stages: Mapping[str, int]) -> str:
    """Such as "3 of 8 runs done (1 stopped short), 4 running, 1 waiting"."""
    count = Counter(stages)
    ended = count["done"] + count["short"] + count["failed"]

    def listed(**words: str) -> list[str]:
        return [f"{count[key]:,} {word}" for key, word in words.items() if count[key]]

    flaws = ", ".join(listed(short="stopped short", failed="failed"))
    lead = f"{ended:,} of {counted(count.total(), 'run')} done" + f" ({flaws})" * bool(flaws)
    return ", ".join([lead, *listed(running="running", waiting="waiting")])


@dataclass(frozen=True)
class Overview:
    """Text that came from the user is not escaped."""

    id: str
    #: Such as "Sweep of heat".
    title: str
    #: The columns of a table of results, and its latest rows, in the order in which they came.
    head: list[str]
    rows: list[list[str]] = field(default_factory=list)
    #: The rows that there have been in all, and the runs at each `stage`.
    results: int = 0
    stages: dict[str, int] = field(default_factory=dict)
    seconds_left: float | None = None
    #: "running", "ended", "interrupted", "failed", or "stopped" if its driver is gone.
    status: str = "running"
    #: The command that continues it.
    resume: str | None = None

    def with_rows(self, rows: Iterable[list[str]]) -> "Overview":
        rows = list(rows)
        return replace(
            self, rows=[*self.rows, *rows][-_MOST_ROWS:], results=self.results + len(rows)
        )

    def ended(self, status: str) -> "Overview":
        """As it stands once nothing runs any more."""
        if self.status != "running":
            return self
        stages = Counter(self.stages)
        stages["waiting"] += stages.pop("running", 0)
        return replace(self, status=status, stages=dict(stages), seconds_left=None)

    @property
    def fraction_done(self) -> float:
        left = self.stages.get("running", 0) + self.stages.get("waiting", 0)
        return 1 - left / max(sum(self.stages.values()), 1)

    @property
    def progress(self) -> str:
        if self.seconds_left is None:
            return tally(self.stages)
        return f"{tally(self.stages)}, about {duration(self.seconds_left)} left in all"


OverviewObserver = Callable[[Overview], None]
