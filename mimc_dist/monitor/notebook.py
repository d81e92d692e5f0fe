"""Progress in a notebook: one output, which is replaced as the run goes on."""

import sys
from collections.abc import Callable
from typing import Any

from mimc_dist.monitor.study_progress import StudyProgress
from mimc_dist.store.snapshot import Snapshot


def notebook_display() -> Callable[..., Any] | None:
    """IPython's `display`, if this process is a notebook's kernel."""
    shell = "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython()
    return sys.modules["IPython.display"].display if hasattr(shell, "kernel") else None


class NotebookProgress:
    """The observer that shows a run's headline, under that of any sweep or study."""

    def __init__(self, display: Callable[..., Any]) -> None:
        self._display, self._handle = display, None
        self._overview: StudyProgress | None = None

    def __call__(self, snapshot: Snapshot) -> None:
        # The templates are slow to import, and a terminal has no use for them.
        from mimc_dist.monitor.html_rendering import progress_html

        text = f"{snapshot.name}: {snapshot.verdict}"
        shown = {"text/html": progress_html(snapshot, self._overview), "text/plain": text}
        if self._handle is None:
            self._handle = self._display(shown, raw=True, display_id=True)
        else:
            self._handle.update(shown, raw=True)

    def show_overview(self, overview: StudyProgress) -> None:
        self._overview = overview
