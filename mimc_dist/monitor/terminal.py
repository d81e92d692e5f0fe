"""Progress on standard error: live on a terminal, and plain lines anywhere else."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from mimc_dist.monitor.snapshot import Observer, Snapshot
from mimc_dist.monitor.wording import duration, printable


def progress_line(snapshot: Snapshot) -> str:
    parts = [duration(snapshot.seconds)]
    if snapshot.rmse is not None:
        parts.append(f"error {snapshot.rmse:.2e} (tolerance {snapshot.tol:.2e})")
        parts.append(f"{len(snapshot.indices)} indices")
    if snapshot.workers:
        parts.append(f"{snapshot.workers} worker{'s' * (snapshot.workers > 1)}")
    if snapshot.seconds_left is not None:
        parts.append(f"about {duration(snapshot.seconds_left)} left")
    if snapshot.activity or snapshot.rmse is None:
        parts.append(printable(snapshot.activity or "sampling"))
    return " | ".join(parts)


def _panel(snapshot: Snapshot) -> RenderableType:
    done = snapshot.work / snapshot.projected_work if snapshot.projected_work else 0.0
    bar = ProgressBar(total=1.0, completed=done, width=60, pulse=not snapshot.work)
    warnings = (Text(f"warning: {printable(text)}", style="yellow") for text in snapshot.warnings)
    return Group(bar, Text(progress_line(snapshot)), *warnings)


class _Progress:
    def __init__(self, console: Console, live: Live | None) -> None:
        self._console, self._live = console, live
        self._said: set[str] = set()
        self._started, self._last_line, self._activity = math.inf, -math.inf, ""

    def _say(self, line: str) -> None:
        self._console.print(Text(printable(line)), soft_wrap=True)

    def _say_once(self, line: str, topic: str | None = None) -> None:
        if (topic or line) not in self._said:
            self._said.add(topic or line)
            self._say(line)

    def __call__(self, snapshot: Snapshot) -> None:
        for label, value in (("Run folder", snapshot.folder), ("Dashboard", snapshot.dashboard)):
            if value:
                self._say_once(f"{label}: {value}")
        for hint in snapshot.hints:
            self._say_once(hint)
        if self._live:
            self._live.update(_panel(snapshot), refresh=True)
            return
        # A log of a night's run should stay short, so its lines thin out.
        self._started = min(self._started, snapshot.seconds)
        pause = min(max((snapshot.seconds - self._started) / 10, 1.0), 300.0)
        is_news = snapshot.activity != self._activity or snapshot.status != "running"
        if is_news or snapshot.seconds - self._last_line >= pause:
            self._last_line, self._activity = snapshot.seconds, snapshot.activity
            self._say(progress_line(snapshot))
        if snapshot.status != "running" or snapshot.seconds - self._started > 5:
            for warning in snapshot.warnings:
                self._say_once(f"warning: {warning}", topic=warning[:20])


@contextmanager
def show_progress() -> Iterator[Observer]:
    console = Console(file=sys.stderr, highlight=False, force_jupyter=False)
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Progress(console, None)
        return
    with Live(console=console, transient=True, redirect_stdout=False) as live:
        yield _Progress(console, live)
