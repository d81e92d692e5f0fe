"""Progress on standard error: live on a terminal, and plain lines in a file or a pipe."""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mimc_dist.monitor.equation_text import equations
from mimc_dist.monitor.formatting import counted, duration, printable, tolerance
from mimc_dist.monitor.headline import budget_outlook, fraction_done, is_study, method_name, state
from mimc_dist.monitor.notebook import NotebookProgress, notebook_display
from mimc_dist.monitor.quantity_text import quantities
from mimc_dist.monitor.study_progress import StudyProgress
from mimc_dist.store.snapshot import Snapshot

#: Most warnings pass with the next round, so only those that last `_LASTING` seconds are logged.
#: Warnings that share their first `_TOPIC` characters count as the same one.
_LASTING, _TOPIC = 5.0, 20


def _findings(snapshot: Snapshot) -> list[str]:
    if snapshot.activity == "preparing":  # What it holds may be for an earlier tolerance.
        return []
    if snapshot.rmse is not None:
        whose = printable(f" of {snapshot.leading}" if snapshot.leading else "")
        error = f"error{whose} {snapshot.rmse:.2e} ({tolerance(snapshot.tol)})"
        return [error, counted(len(snapshot.indices), "index", "indices")]
    done = fraction_done(snapshot)
    return [] if done is None else [f"{done:.0%} of the work"]


def _prospects(snapshot: Snapshot) -> list[str]:
    parts = []
    if snapshot.workers:
        parts.append(counted(snapshot.workers, "worker"))
    if snapshot.seconds_left is not None:
        parts.append(f"about {duration(snapshot.seconds_left)} left")
    if snapshot.status != "running":
        parts.append(snapshot.verdict)
    elif snapshot.activity or (snapshot.rmse is None and not is_study(snapshot)):
        parts.append(printable(state(snapshot)))
    return parts


def progress_line(snapshot: Snapshot) -> str:
    parts = [duration(snapshot.seconds), *_findings(snapshot), *_prospects(snapshot)]
    return " | ".join(filter(None, [*parts, budget_outlook(snapshot)]))


def _panel(snapshot: Snapshot, overview: StudyProgress | None) -> RenderableType:
    done, top = fraction_done(snapshot), Table.grid(padding=(0, 1))
    bar = ProgressBar(total=1.0, completed=done or 0.0, width=60, pulse=done is None)
    top.add_row(bar, Text("" if done is None else f"{done:4.0%}"))
    # Two short lines fit 80 columns, where one would wrap.
    lines = [
        [method_name(snapshot), *_findings(snapshot)],
        [duration(snapshot.seconds), *_prospects(snapshot)],
        *([[budget_outlook(snapshot)]] * bool(snapshot.budget)),
    ]
    warnings = (Text(f"warning: {printable(text)}", style="yellow") for text in snapshot.warnings)
    whole = [Text(printable(f"{overview.title}: {overview.progress}"))] if overview else []
    name, rest = Text(printable(snapshot.name), no_wrap=True), map(" | ".join, lines)
    return Group(*whole, name, top, *map(Text, rest), *warnings)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Stop printing, where Rich would exit, so that a closed pipe does not end the run."""
        self.quiet = True


class _Progress(logging.Handler):
    """The observer that shows snapshots in the terminal, and what the solver logs."""

    def __init__(self, console: Console, live: Live | None) -> None:
        super().__init__()
        self._console, self._live = console, live
        self._said: set[str] = set()
        self._since: dict[str, float] = {}
        self._run_id = self._activity = self._title = ""
        self._started = self._last_line = 0.0
        self._has_opened = False
        self._overview: StudyProgress | None = None

    def _say(self, line: str) -> None:
        self._console.print(Text(printable(line)), soft_wrap=True)

    def _say_once(self, line: str, topic: str | None = None) -> None:
        if (topic or line) not in self._said:
            self._said.add(topic or line)
            self._say(line)

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            self._say_once(record.getMessage())

    @contextmanager
    def listening(self) -> Iterator[Self]:
        log = logging.getLogger("mimc_dist.spde")
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        try:
            yield self
        finally:
            log.removeHandler(self)
            log.setLevel(level)

    def __call__(self, snapshot: Snapshot) -> None:
        with suppress(OSError):  # The terminal has gone, or the log's disk is full.
            if not self._has_opened:
                self._has_opened = True
                for line in (*equations(snapshot.problem), *quantities(snapshot.problem).values()):
                    self._say(line)
            for label, text in (("Run folder", snapshot.folder), ("Dashboard", snapshot.dashboard)):
                if text:
                    self._say_once(f"{label}: {text}")
            for hint in (*snapshot.hints, *snapshot.notes):
                self._say_once(hint)
            if self._live:
                self._live.update(_panel(snapshot, self._overview), refresh=True)
            else:
                self._log(snapshot)

    def show_overview(self, overview: StudyProgress) -> None:
        """Print a line when a sweep or a comparison begins, and one for each new result."""
        before, self._overview = self._overview, overview
        fresh = overview.results - before.results if before else 0
        with suppress(OSError):
            if not before:
                self._say(f"{overview.title}: {overview.progress}")
            for row in overview.rows[-fresh:] if fresh else ():
                cells = zip(overview.head[:-1], row, strict=False)
                result = ", ".join(f"{name} {cell}" for name, cell in cells)
                self._say(f"{result}: {row[-1]}" + f" | {overview.progress}" * (not self._live))

    def _log(self, snapshot: Snapshot) -> None:
        if snapshot.run_id != self._run_id:
            is_first, self._run_id = not self._run_id, snapshot.run_id
            self._title = self._title or snapshot.name
            self._started, self._last_line = snapshot.seconds, -math.inf
            if not is_first:  # the next run of several, which has nothing left to prepare
                what = snapshot.name
                if what == self._title:
                    what = f"{method_name(snapshot)}, {tolerance(snapshot.tol)}"
                if snapshot.status == "running":
                    self._say(f"Next: {what}")
                self._last_line = snapshot.seconds
                return
        # A log of a night's run should stay short, so its lines thin out.
        elapsed, has_ended = snapshot.seconds - self._started, snapshot.status != "running"
        pause = min(max(elapsed / 10, 1.0), 300.0)
        is_news = snapshot.activity not in ("", self._activity) or has_ended
        if is_news or snapshot.seconds - self._last_line >= pause:
            self._last_line = snapshot.seconds
            whole = f" | {self._overview.progress}" if self._overview and not has_ended else ""
            self._say(progress_line(snapshot) + whole)
        self._activity = snapshot.activity
        topics = {warning[:_TOPIC]: warning for warning in snapshot.warnings}
        self._since = {topic: self._since.get(topic, snapshot.seconds) for topic in topics}
        for topic, warning in topics.items():
            if has_ended or snapshot.seconds - self._since[topic] > _LASTING:
                self._say_once(f"warning: {warning}", topic=topic)


@contextmanager
def show_progress() -> Iterator[_Progress | NotebookProgress]:
    if display := notebook_display():
        yield NotebookProgress(display)
        return
    console = _Console(file=sys.stderr, highlight=False, force_jupyter=False)
    # Notebooks and CI set FORCE_COLOR, which Rich takes for a terminal, but cannot move a cursor.
    if not (console.is_terminal and console.file.isatty()) or console.is_dumb_terminal:
        with _Progress(console, None).listening() as progress:
            yield progress
        return
    live = Live(console=console, transient=True, redirect_stdout=False)
    live.start()
    try:
        with _Progress(console, live).listening() as progress:
            yield progress
    finally:
        with suppress(OSError):
            live.stop()
