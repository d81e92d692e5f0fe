"""One browser's view of the board."""

from typing import Any

import numpy as np
from bokeh import models

from mimc_dist.monitor.figures.canvas import Chart
from mimc_dist.monitor.figures.run import run_charts
from mimc_dist.monitor.live.board import Board, Notice
from mimc_dist.monitor.markup import headline_html, stylesheet
from mimc_dist.monitor.wording import duration
from mimc_dist.store.snapshot import Snapshot

_REFRESH_MS, _COLUMNS = 400, 3
_FOLLOW = "newest"
_CUT_OFF = (
    "This page has lost its scheduler. If only a tunnel or the network was cut, the run goes on: "
    "reload the page."
)


class Page:
    def __init__(self, board: Board, document: Any) -> None:
        self._board = board
        self._shown: Notice | None = None
        self._snapshot: Snapshot | None = None
        self._charts: dict[str, Chart] = {}
        self._charted: object = None
        self._choice = models.Select(value=_FOLLOW, visible=False, width=520, name="run")
        self._headline = models.Div(
            text="No run has reported to this scheduler yet.",
            disable_math=True,
            stylesheets=[stylesheet(), ".bk-clearfix { width: 100%; }"],
            sizing_mode="stretch_width",
        )
        # A local or job-queue scheduler dies with its run, so the browser must know what to say.
        self._epitaph = models.TextInput(visible=False)
        on_loss = models.CustomJS(
            args={"headline": self._headline, "epitaph": self._epitaph},
            code="if (epitaph.value) headline.setv({text: epitaph.value}, {sync: false})",
        )
        document.js_on_event("connection_lost", on_loss)
        self._grid = models.GridBox(
            sizing_mode="stretch_both", cols=["minmax(0, 1fr)"] * _COLUMNS, spacing=6
        )
        self._refresh()
        document.title = "Dask: MIMC"
        parts = [self._choice, self._headline, self._epitaph, self._grid]
        document.add_root(models.Column(children=parts, sizing_mode="stretch_both"))
        document.add_periodic_callback(self._refresh, _REFRESH_MS)

        def leave(context: object) -> None:
            board.viewers -= 1

        board.viewers += 1
        document.on_session_destroyed(leave)

    def _chosen(self) -> Notice | None:
        notices = self._board.notices
        options = [(run, notice.current_label) for run, notice in reversed(notices.items())]
        self._choice.options = [(_FOLLOW, f"Follow the newest of {len(notices)} runs"), *options]
        self._choice.visible = len(notices) > 1
        if self._choice.value not in notices:
            self._choice.value = _FOLLOW
        return notices.get(self._choice.value) or notices.get(self._board.newest() or "")

    def _refresh(self) -> None:
        notice = self._chosen()
        if notice is None:
            return
        if notice is not self._shown or self._snapshot is None:
            self._shown, self._snapshot = notice, notice.snapshot()
            self._draw(self._snapshot)
            last_words = headline_html(self._snapshot.abandoned(), [_CUT_OFF])
            self._epitaph.value = last_words if notice.is_running else ""
        snapshot, silence = self._snapshot, f"There has been no news for {duration(notice.age)}."
        if notice.is_lost:
            self._headline.text = headline_html(snapshot.abandoned(), [silence])
        else:
            self._headline.text = headline_html(snapshot)

    def _draw(self, snapshot: Snapshot) -> None:
        # Building figures holds up the scheduler, so runs of one shape share them.
        kind = snapshot.problem, snapshot.directions, snapshot.method, type(snapshot.estimate)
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
            self._grid.children = [
                (chart.figure, *divmod(j, _COLUMNS))
                for j, chart in enumerate(self._charts.values())
            ]
