"""The figures of how the differences' variances and means decay with level, with fitted rates."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import COLOURS, GREY, MARKERS, Chart, Figure
from mimc_dist.monitor.studies import with_error
from mimc_dist.store.snapshot import Snapshot

Rows = Sequence[Mapping[str, Any]]
Rates = Sequence[float | None] | None

VARIANCES = ("Variance of differences", "sample variance")
MEANS = ("Mean of differences", "size of the mean")


def _points(rows: Rows, key: str) -> dict[str, Any]:
    return {
        "level": [sum(row["index"]) for row in rows],
        "value": canvas.positive(row[key] for row in rows),
        "index": [f"({', '.join(map(str, row['index']))})" for row in rows],
        "samples": [row["samples"] for row in rows],
    }


def _slope(points: Mapping[str, Any], rate: float | None) -> dict[str, Any]:
    """The ends of a line with decay `rate` through the finest points; empty with fewer than two."""
    levels, values = np.array(points["level"]), points["value"]
    usable = (levels > 0) & np.isfinite(values)
    if rate is None or usable.sum() < 2:
        return {"level": [], "value": []}
    levels, values = levels[usable], values[usable]
    height = np.mean((np.log2(values) + rate * levels)[-3:])
    ends = np.array([levels[0], levels[-1] + 0.5])
    return {"level": ends.tolist(), "value": (2 ** (height - rate * ends)).tolist()}


def _is_along(index: list[int], direction: int) -> bool:
    """Whether `index` is on the axis of `direction`. The origin counts only with one direction."""
    return 0 < index[direction] == sum(index) or len(index) == 1


def decay_figure(
    title: str, label: str, key: str, directions: Sequence[str]
) -> tuple[Figure, Callable[..., None]]:
    """An empty figure of the statistic `key` against level, and the function that sets its data."""
    is_mixed = len(directions) > 1
    figure = canvas.blank(title, "sum of the levels" if is_mixed else "level", label, log="y")
    canvas.whole_ticks(figure.xaxis)
    keys = ("level", "value", "index", "samples")
    others, axes, entries = canvas.source(*keys), [], {}
    dots = [figure.scatter("level", "value", source=others, color=GREY, alpha=0.55, size=5)]
    for name, colour, marker in zip(directions, cycle(COLOURS), cycle(MARKERS), strict=False):
        data, fit = canvas.source(*keys), canvas.source("level", "value")
        line = figure.line("level", "value", source=fit, color=colour, line_dash="dashed")
        line.glyph.line_width = 2
        dots.append(figure.scatter("level", "value", source=data, color=colour, marker=marker))
        dots[-1].glyph.size = 8
        entries[name] = [line, dots[-1]]
        axes.append((name, data, fit))
    entries |= {"others": dots[:1]} if is_mixed else {}
    items = canvas.legend(figure, entries, per_row=3 if len(directions) < 3 else 2)
    canvas.hover(figure, dots, {"index": "@index", label: "@value", "samples": "@samples{0,0}"})

    def fill(rows: Rows, rates: Rates, errors: Rates = None) -> None:
        along = [[row for row in rows if _is_along(row["index"], j)] for j in range(len(axes))]
        others.data = _points([row for row in rows if not any(row in each for each in along)], key)
        for j, (name, data, fit) in enumerate(axes):
            rate = rates[j] if rates else None
            data.data = _points(along[j], key)
            fit.data = _slope(data.data, rate)
            fitted = with_error(rate, errors[j] if errors else None)
            items[j].label = {"value": f"{name}: rate {fitted}" if fit.data["level"] else name}
        is_zero = not any(row[key] for row in rows if any(row["index"]))
        figure.title.text = f"{title}: all are zero" if is_zero else f"{title} ∝ 2^(-rate · level)"

    return figure, fill


def _differences(snapshot: Snapshot) -> Rows:
    if snapshot.method != "mc":
        return snapshot.indices
    # The probes list the differences first, level by level, and the solutions last.
    return [row for j, row in enumerate(snapshot.probes) if row["index"] == [j]]


def _seen(snapshot: Snapshot, key: str, measured: str) -> Rows:
    """The index rows, with the fitted `key` zeroed where the `measured` value is exactly zero."""
    return [row if row[measured] else {**row, key: 0.0} for row in _differences(snapshot)]


def variance_chart(first: Snapshot) -> Chart:
    figure, fill = decay_figure(*VARIANCES, "sample_variance", first.directions)
    return Chart(figure, lambda run: fill(_differences(run), run.variance_rates))


def mean_chart(first: Snapshot) -> Chart:
    figure, fill = decay_figure(MEANS[0], "|fitted mean|", "mean_fitted", first.directions)
    return Chart(figure, lambda run: fill(_seen(run, "mean_fitted", "mean_norm"), run.weak_rates))
