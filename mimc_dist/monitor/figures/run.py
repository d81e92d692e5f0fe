"""The set of figures of one run, and the charts of its error and its throughput over time."""

import numpy as np
from bokeh import models

from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.answer import answer_chart, is_a_named_number, numbers_chart
from mimc_dist.monitor.figures.canvas import BLUE, GREEN, GREY, RED, Chart, Figure
from mimc_dist.monitor.figures.decay import mean_chart, variance_chart
from mimc_dist.monitor.figures.index_set import index_chart
from mimc_dist.store.snapshot import Snapshot

#: Work arrives in lumps, a task at a time, so throughput is averaged over this many seconds.
_WINDOW = 3.0


def error_chart(first: Snapshot) -> Chart:
    """The chart of error over time, or of error / tolerance if several quantities have one each."""
    is_relative = bool(first.tol) and sum(bool(own["tol"]) for own in first.quantities.values()) > 1
    ordinate = "largest error / tolerance" if is_relative else "estimated error"
    figure = canvas.blank("Error against the tolerance", "seconds of the run", ordinate, log="y")
    data = canvas.source("seconds", "rmse", "bias", "std_error")
    goal = canvas.source("seconds", "tol")
    entries = {}
    lines = [("total", "rmse", "black", 2.5), ("bias", "bias", RED, 1.5)]
    for label, key, colour, width in [*lines, ("std. error", "std_error", BLUE, 1.5)]:
        line = figure.line("seconds", key, source=data, color=colour, line_width=width)
        entries[label] = [line, figure.scatter("seconds", key, source=data, color=colour, size=4)]
    dashed = {"color": GREEN, "line_width": 2, "line_dash": "dashed"}
    entries["tolerance"] = [figure.line("seconds", "tol", source=goal, **dashed)]
    canvas.legend(figure, entries)
    values = {"time (s)": "@seconds", "total": "@rmse", "bias": "@bias", "std. error": "@std_error"}
    canvas.hover(figure, entries["total"][:1], values, mode="vline")

    def show(snapshot: Snapshot) -> None:
        history = canvas.columns(snapshot.history, "seconds", "rmse", "bias", "std_error")
        seconds = history.pop("seconds")
        unit = np.array([(is_relative and point.get("tol")) or 1.0 for point in snapshot.history])
        errors = {key: canvas.positive(each) / unit for key, each in history.items()}
        data.data = {"seconds": seconds, **errors}
        tol = 1.0 if is_relative else snapshot.tol
        goal.data = {"seconds": [0, snapshot.seconds], "tol": canvas.positive([tol, tol])}
        zero = ": it is zero" if not snapshot.rmse else "" if snapshot.bias else " (no bias)"
        figure.title.text = f"Error against the tolerance{zero}"

    return Chart(figure, show)


def throughput_chart() -> Chart:
    figure = canvas.blank("Throughput and workers", "seconds of the run", "work a second")
    data, worker_range = canvas.source("seconds", "rate", "workers"), models.Range1d(0, 1)
    figure.x_range.start = figure.y_range.start = 0
    figure.yaxis.formatter = canvas.powers_of_ten()
    figure.extra_y_ranges = {"workers": worker_range}
    axis = models.LinearAxis(y_range_name="workers", axis_label="Dask workers")
    axis.axis_label_text_font_style = "normal"
    canvas.whole_ticks(axis)
    figure.add_layout(axis, "right")
    dotted = {"y_range_name": "workers", "color": GREY, "line_dash": "dotted"}
    workers = figure.step("seconds", "workers", source=data, **dotted)
    workers.glyph.update(mode="after", line_width=2)
    line = figure.line("seconds", "rate", source=data, color=BLUE, line_width=2)
    dots = figure.scatter("seconds", "rate", source=data, color=BLUE, size=4)
    figure.y_range.renderers = [line]
    _, label = canvas.legend(figure, {"throughput": [line, dots], "workers": [workers]})
    values = {"time (s)": "@seconds", "work a second": "@rate", "workers": "@workers"}
    canvas.hover(figure, [line], values, mode="vline")

    def show(snapshot: Snapshot) -> None:
        history = canvas.columns(snapshot.history, "seconds", "work", "workers")
        seconds, work, count = history.values()
        now, done = np.array([0.0, *seconds]), np.array([0.0, *work])
        before = np.maximum(np.searchsorted(now, now[1:] - _WINDOW, side="right") - 1, 1)
        before[:1] = 0  # Only the first point counts the time that it took to start.
        rate = (done[1:] - done[before]) / np.maximum(now[1:] - now[before], 1e-9)
        data.data = {"seconds": seconds, "rate": rate, "workers": count}
        worker_range.end = 1.25 * max([1, *count])
        axis.visible = workers.visible = label.visible = any(count)

    return Chart(figure, show)


def run_charts(snapshot: Snapshot) -> dict[str, Chart]:
    """Empty charts for a run, by name, laid out from `snapshot`; none before its first estimate."""
    if snapshot.rmse is None:
        return {}
    charts = {}
    for name, run in snapshot.each().items():
        if not is_a_named_number(run):
            charts[f"estimate of {name}" if name else "estimate"] = _of(name, answer_chart(run))
        elif "estimates" not in charts:
            charts["estimates"] = numbers_chart(snapshot)
    charts["error"] = error_chart(snapshot)
    if snapshot.directions:
        makers = {"samples": index_chart, "variances": variance_chart, "means": mean_chart}
        charts |= {name: _by_level(make(snapshot.by_level())) for name, make in makers.items()}
    charts["throughput"] = throughput_chart()
    for name, chart in charts.items():
        chart.figure.name = name
    return charts


def _of(name: str, chart: Chart) -> Chart:
    return Chart(chart.figure, lambda snapshot: chart.show(snapshot.each()[name]))


def _by_level(chart: Chart) -> Chart:
    return Chart(chart.figure, lambda snapshot: chart.show(snapshot.by_level()))


def run_figures(snapshot: Snapshot) -> dict[str, Figure]:
    charts = run_charts(snapshot)
    for chart in charts.values():
        chart.show(snapshot)
    return {name: chart.figure for name, chart in charts.items()}
