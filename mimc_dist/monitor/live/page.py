"""The live dashboard page of runs and their figures, with one instance for each browser tab."""

from functools import partial
from typing import Any

import numpy as np
from bokeh import models

from mimc_dist.monitor.figures.canvas import Chart
from mimc_dist.monitor.figures.run import run_charts
from mimc_dist.monitor.formatting import duration
from mimc_dist.monitor.html_rendering import headline_html, overview_html, results_html, stylesheet
from mimc_dist.monitor.live.registry import RegistryEntry, RunRegistry
from mimc_dist.store.snapshot import Snapshot

_REFRESH_MS, _COLUMNS = 400, 3
#: In a narrow window the figures stand in two columns, so that their labels have room.
_NARROW = """@media (max-width: 1150px) {
    :host { grid-template: none / repeat(2, minmax(0, 1fr)) !important; grid-auto-rows: 290px; }
    :host > * { grid-area: auto !important; }
}"""
_FOLLOW = "newest"
_CUT_OFF = "this page lost its scheduler before it heard how the run ended"
_CUT_OFF_ADVICE = (
    "The run may have been killed, or have ended since; mimc report on its folder tells which. If "
    "only a tunnel or the network was cut, it goes on: reload the page."
)
#: JavaScript that shows the last texts once the scheduler is lost, as a local or job-queue one is
#: when its run ends. It also hides the menu, since no other run can then be fetched.
_ON_LOSS = """
    for (const [part, text] of pairs) if (text.value) part.setv({text: text.value}, {sync: false})
    menu.setv({visible: false}, {sync: false})
"""


def _text(text: str = "") -> Any:
    sheets = [stylesheet(), ".bk-clearfix { width: 100%; }"]
    return models.Div(text=text, disable_math=True, stylesheets=sheets, sizing_mode="stretch_width")


class Page:
    def __init__(self, registry: RunRegistry, document: Any) -> None:
        self._registry, self._document = registry, document
        self._shown: RegistryEntry | None = None
        self._snapshot: Snapshot | None = None
        self._charts: dict[str, Chart] = {}
        self._charted: object = None
        self._choice = models.Select(value=_FOLLOW, visible=False, width=520, name="run")
        self._series, self._results = _text(), _text()
        self._headline = _text("No run has reported to this scheduler yet.")
        hidden = [models.TextInput(value="", visible=False) for _ in range(4)]
        #: The texts that replace the headline and the overview if the connection is lost.
        self._last_headline, self._last_series = hidden[:2]
        #: `RunRegistry.endings` as last sent to the browser, and as the browser echoed it back.
        self._drawn, self._received = hidden[2:]
        pairs = [[self._headline, self._last_headline], [self._series, self._last_series]]
        on_loss = models.CustomJS(args={"pairs": pairs, "menu": self._choice}, code=_ON_LOSS)
        document.js_on_event("connection_lost", on_loss)
        both = {"drawn": self._drawn, "received": self._received}
        echo = models.CustomJS(args=both, code="received.value = drawn.value")
        self._drawn.js_on_change("value", echo)
        document.js_on_event("document_ready", echo)
        style = {"sizing_mode": "stretch_both", "spacing": 6, "stylesheets": [_NARROW]}
        self._grid = models.GridBox(cols=["minmax(0, 1fr)"] * _COLUMNS, **style)
        self._refresh()
        document.title = "Dask: MIMC"
        parts = [self._series, self._results, self._choice, self._headline, *hidden, self._grid]
        document.add_root(models.Column(children=parts, sizing_mode="stretch_both"))
        document.add_periodic_callback(self._refresh, _REFRESH_MS)
        registry.viewers.add(viewer := self._endings_shown)
        document.on_session_destroyed(lambda _: registry.viewers.discard(viewer))

    def _endings_shown(self) -> int | None:
        context = self._document.session_context
        if not (context and context.session and context.session.connection_count):
            return None
        return int(self._received.value) if self._received.value.isdecimal() else 0

    def _chosen(self) -> RegistryEntry | None:
        entries = self._registry.entries
        options = [(run, entry.current_label) for run, entry in reversed(entries.items())]
        self._choice.options = [(_FOLLOW, "Follow the runs as they go"), *options]
        self._choice.visible = len(entries) > 1
        if self._choice.value not in entries:
            self._choice.value = _FOLLOW
        return entries.get(self._choice.value) or entries.get(self._registry.newest() or "")

    def _refresh(self) -> None:
        if entry := self._chosen():
            series = self._registry.overviews.get(entry.series)
            self._show_series(series)
            self._show_run(entry, is_alone=series is None)
        self._drawn.value = str(self._registry.endings)

    def _show_series(self, entry: RegistryEntry | None) -> None:
        self._series.visible = self._results.visible = entry is not None
        if entry:
            overview = entry.overview()
            stopped = overview_html(overview.ended("stopped"))
            self._series.text = stopped if entry.is_lost else overview_html(overview)
            self._results.text, self._last_series.value = results_html(overview), stopped

    def _show_run(self, entry: RegistryEntry, *, is_alone: bool) -> None:
        headline = partial(headline_html, is_alone=is_alone)
        if entry is not self._shown or self._snapshot is None:
            self._shown, self._snapshot = entry, entry.snapshot()
            self._draw(self._snapshot)
            last = headline(self._snapshot.abandoned(), [_CUT_OFF_ADVICE], state=_CUT_OFF)
            self._last_headline.value = last if entry.is_running else ""
        snapshot, silence = self._snapshot, f"There has been no news for {duration(entry.age)}."
        if entry.is_lost:
            self._headline.text = headline(snapshot.abandoned(), [silence])
        else:
            self._headline.text = headline(snapshot)

    def _draw(self, snapshot: Snapshot) -> None:
        # Building figures holds up the scheduler, so runs of one shape share them.
        directions = snapshot.by_level().directions
        kind = snapshot.problem, directions, snapshot.method, type(snapshot.estimate)
        axes = [(name, own.levels, np.shape(own.estimate)) for name, own in snapshot.each().items()]
        shape = snapshot.rmse is not None and (kind, axes, snapshot.confidence)
        is_new = shape != self._charted
        if is_new:
            self._charts, self._charted = run_charts(snapshot), shape
        for chart in self._charts.values():
            chart.show(snapshot)
        if is_new:
            for chart in self._charts.values():
                chart.figure.update(sizing_mode="stretch_both", height=None, min_height=240)
            figures = enumerate(chart.figure for chart in self._charts.values())
            self._grid.children = [(figure, *divmod(j, _COLUMNS)) for j, figure in figures]
