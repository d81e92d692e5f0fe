"""The figures of an estimate with its error, as a field, curves or values; and of sample paths."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.monitor.array_entries import abscissa, as_cube, joined, labels, thinned
from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import BLUE, COLOURS, Chart, Figure
from mimc_dist.monitor.formatting import rounded
from mimc_dist.monitor.quantity_text import axis_label
from mimc_dist.store.snapshot import MOST_ENTRIES, Snapshot

#: The rows of pixels that unevenly spaced times or levels are drawn on.
_PIXELS = 256
#: A curve of up to this many values gets a marker and an error bar at each.
_MOST_DOTS = 33
#: A matrix of up to this many rows has a tick at each.
_MOST_TICKS = 6
#: A box whose sides are within this ratio is drawn to scale.
_LONGEST_BOX = 4.0
#: A logarithmic axis starts this many times below the least value on it.
_BELOW = 3.0


def answer_chart(snapshot: Snapshot) -> Chart:
    """The chart of one quantity's estimate."""
    title = canvas.without_tex(snapshot.leading or "Estimate")
    ordinate = canvas.without_tex(axis_label(snapshot))
    if snapshot.picture:
        is_image = "y" in snapshot.picture
        return _image(title, ordinate, snapshot) if is_image else _curve(title, ordinate)
    if snapshot.is_matrix:
        return _matrix(title, ordinate, snapshot)
    if snapshot.times or snapshot.levels or snapshot.quantity == "spectrum":
        return _curves(title, ordinate, thinned(snapshot))
    if isinstance(snapshot.estimate, list):
        return _entries(title, ordinate, snapshot)
    return _history(ordinate)


def is_a_named_number(snapshot: Snapshot) -> bool:
    return bool(snapshot.leading) and isinstance(snapshot.estimate, float)


def numbers_chart(first: Snapshot) -> Chart:
    """The chart of the named quantities that are one number, each with its interval."""
    names = [name for name, run in first.each().items() if is_a_named_number(run)]
    figure = canvas.blank(f"Estimates, with {100 * first.confidence:g}% intervals", "estimate", "")
    data = canvas.source("y", "low", "high", "row", "text")
    figure.segment("low", "row", "high", "row", source=data, color=BLUE, line_width=2)
    dots = figure.scatter("y", "row", source=data, color=BLUE, size=7)
    canvas.rows(figure, len(names))
    canvas.hover(figure, [dots], {"estimate": "@text"})

    def show(snapshot: Snapshot) -> None:
        runs = [snapshot.each()[name] for name in names]
        values = np.array([np.ravel([run.estimate, *(run.interval or ())]) for run in runs])
        pairs = zip(runs, values, strict=True)
        texts = [
            f"{run.leading} = {rounded(y, run.rmse)} ± {run.rmse:.2g}" for run, (y, *_) in pairs
        ]
        rows = {"row": -np.arange(len(runs)), "text": texts}
        data.data = dict(zip(("y", "low", "high"), values.T, strict=True)) | rows
        figure.yaxis.major_label_overrides = {
            -j: canvas.without_tex(t) for j, t in enumerate(texts)
        }

    return Chart(figure, show)


def _matrix(title: str, ordinate: str, first: Snapshot) -> Chart:
    """The heat map of a matrix, on the times or the points that it is between if they are even."""
    count, points = len(first.estimate), np.ravel(first.points)
    label, at = ("t", np.array(first.times)) if len(first.times) == count else ("x", points)
    if not (len(at) == count > 1 and np.allclose(np.diff(at), at[1] - at[0]) and at[1] > at[0]):
        label, at = "entry, times first" if first.times[1:] else "entry", np.arange(max(count, 2))
    figure, image, fill = canvas.image(title, label, label, ordinate, is_to_scale=True)
    if label.startswith("entry"):
        canvas.whole_ticks(figure.axis)
    elif count <= _MOST_TICKS:
        figure.xaxis.ticker = figure.yaxis.ticker = at.tolist()
    resolve = canvas.hover_estimates(figure, [image], {"at": "$x, $y"}, {"estimate": "@image"})

    def show(snapshot: Snapshot) -> None:
        resolve(snapshot.rmse)
        fill(np.array(snapshot.estimate), at, at)
        figure.title.text = f"{title} (RMS error {snapshot.rmse:.2e})"

    return Chart(figure, show)


def _held(picture: dict[str, Any]) -> str:
    fixed = picture.get("held", {}) | ({"z": picture["z"]} if "z" in picture else {})
    where = ", ".join(f"{key} = {value:g}" for key, value in fixed.items())
    return f" on the slice {where}" if where else ""


def _banded(title: str, x: str, y: str, band: str) -> tuple[Figure, Callable[..., None]]:
    """An empty figure of a curve with an error band, and the function that sets its data."""
    figure, data = canvas.blank(title, x, y), canvas.source("x", "y", "error", "low", "high")
    area = figure.varea("x", "low", "high", source=data, color=BLUE, alpha=0.2)
    line = figure.line("x", "y", source=data, color=BLUE, line_width=2)
    canvas.legend(figure, {"estimate": [line], band: [area]})
    estimates = {"estimate": "@y", "error": "@error"}
    resolve = canvas.hover_estimates(figure, [line], {x: "@x"}, estimates, mode="vline")

    def fill(x: object, y: object, error: Any, run: Snapshot) -> None:
        data.data = _band(x, y, error, run)
        resolve(min(np.ravel(error), default=None))

    return figure, fill


def _band(x: object, y: object, error: object, run: Snapshot) -> dict[str, np.ndarray]:
    """The data columns of a curve and its error band, which is clipped to the quantity's range."""
    x, y, error = np.broadcast_arrays(*(np.array(each, dtype=float) for each in (x, y, error)))
    low, high = (end.clip(*run.value_range) for end in (y - error, y + error))
    return {"x": x, "y": y, "error": error.copy(), "low": low, "high": high}


def _curve(title: str, ordinate: str) -> Chart:
    figure, fill = _banded(title, "x", ordinate, "± RMS error, averaged over x")

    def show(snapshot: Snapshot) -> None:
        assert snapshot.picture
        x, values = snapshot.picture["x"], snapshot.picture["values"]
        fill(x, values, (snapshot.rmse or 0) / math.sqrt(x[-1] - x[0]), snapshot)
        figure.title.text = f"{title}{_held(snapshot.picture)}"

    return Chart(figure, show)


def _history(ordinate: str) -> Chart:
    title = "Estimate as the run went on"
    figure, fill = _banded(title, "seconds of the run", ordinate, "± RMS error")
    latest = canvas.source("x", "y")
    figure.scatter("x", "y", source=latest, color=BLUE, size=8)

    def show(snapshot: Snapshot) -> None:
        x, y, error = canvas.columns(snapshot.history, "seconds", "estimate", "rmse").values()
        fill(x, y, error, snapshot)
        latest.data = {"x": x[-1:], "y": y[-1:]}
        figure.title.text = (
            f"{title}: {rounded(snapshot.estimate, snapshot.rmse)} ± {snapshot.rmse:.2g}"
        )

    return Chart(figure, show)


def _is_a_box(axes: dict[str, Any]) -> bool:
    """Whether two axes are both of space, with lengths that can be drawn to one scale."""
    across, up = map(np.ptp, axes.values())
    return {*axes} == {"x", "y"} and bool(1 / _LONGEST_BOX <= up / across <= _LONGEST_BOX)


def _image(title: str, ordinate: str, first: Snapshot) -> Chart:
    assert first.picture
    up = first.picture.get("y_label", "y")
    is_to_scale = _is_a_box({"x": first.picture["x"], up: first.picture["y"]})
    figure, image, fill = canvas.image(title, "x", up, ordinate, is_to_scale=is_to_scale)
    resolve = canvas.hover_estimates(figure, [image], {"x": "$x", up: "$y"}, {"estimate": "@image"})

    def show(snapshot: Snapshot) -> None:
        picture = snapshot.picture
        assert picture
        values, x, y = (np.array(picture[key], dtype=float) for key in ("values", "x", "y"))
        resolve(snapshot.rmse)
        if up != "y":  # Each row of pixels shows the nearest time or level.
            low, high = 1.5 * y[[0, -1]] - 0.5 * y[[1, -2]]
            listed, y = y, low + (np.arange(_PIXELS) + 0.5) * (high - low) / _PIXELS
            values = values[abs(y[:, None] - listed).argmin(axis=1)]
        fill(values, x, y)
        figure.title.text = f"{title}{_held(picture)} (L2 error {snapshot.rmse:.2e})"

    return Chart(figure, show)


def _curves(title: str, ordinate: str, first: Snapshot) -> Chart:
    """The chart of an estimate as curves: a CDF over levels, a spectrum over modes, or over t."""
    along, is_spectrum = abscissa(first), first.quantity == "spectrum" and not first.levels
    places = np.ravel(first.points) if np.shape(first.points)[1:] == (1,) else None
    own = "mode" if is_spectrum else "entry" if not first.points else "point"
    level = "probability" if first.statistic == "quantile" else "level"
    x_label = ["t", own if places is None else "x", level][along]
    figure = canvas.blank(title, x_label, ordinate, log="xy" * is_spectrum)
    others = [each for axis, each in enumerate(labels(first)) if axis != along]
    sources, entries, lines = [], {}, []
    for words, colour in zip(product(*others), COLOURS, strict=False):
        sources.append(data := canvas.source("x", "y", "low", "high"))
        style = {"source": data, "color": colour}
        band = figure.varea("x", "low", "high", alpha=0.2, **style)
        lines.append(figure.line("x", "y", line_width=2, **style))
        if len(labels(first)[along]) <= _MOST_DOTS:
            figure.segment("x", "low", "x", "high", **style)
            figure.scatter("x", "y", size=5, **style)
        entries[joined(*words) or "estimate"] = [band, lines[-1]]
    canvas.legend(figure, entries, per_row=3)
    at = {x_label: "@x"}
    resolve = canvas.hover_estimates(figure, lines, at, canvas.INTERVAL, line_policy="nearest")

    def show(snapshot: Snapshot) -> None:
        run = thinned(snapshot)
        resolve(run.rmse)
        arrays = run.estimate, *(run.interval or ())
        cubes = [np.moveaxis(as_cube(run, each), along, -1) for each in arrays]
        y, low, high = (cube.reshape(-1, cube.shape[-1]) for cube in cubes)
        if is_spectrum:  # A log axis has no place for an entry that is lost in its error.
            y = np.where(y > 1e-14 * y.max(), y, np.nan)
            # An interval that reaches zero runs off the foot of the plot, and has no lower end.
            shown = np.concatenate([each[each > 0] for each in (y, low, high)])
            foot = shown.min() / _BELOW if shown.size else 1.0
            figure.y_range.start = foot
            low, high = np.maximum(low, foot), np.maximum(high, foot)
        at = 1.0 * is_spectrum + np.arange(y.shape[1]) if places is None else places[: y.shape[1]]
        x = np.array([run.times, at, run.levels][along])
        for j, data in enumerate(sources):
            columns = {"x": x, "y": y[j], "low": low[j], "high": high[j]}
            data.data = {key: each[np.argsort(x)] for key, each in columns.items()}
        figure.title.text = f"{title}, with {100 * run.confidence:g}% intervals"

    return Chart(figure, show)


def _entries(title: str, ordinate: str, first: Snapshot) -> Chart:
    at = first.points
    places = np.reshape(at, (len(at), -1))[:MOST_ENTRIES] if at else None
    is_on_line = places is not None and places.shape[1] == 1
    label = "x" if is_on_line else "point" if at else "entry"
    figure = canvas.blank(title, label, ordinate)
    data = canvas.source("x", "y", "low", "high", "place")
    dots = figure.scatter("x", "y", source=data, color=BLUE, size=7)
    resolve = canvas.hover_estimates(figure, [dots], {"at": "@place"}, {"estimate": "@y"})
    if not is_on_line:
        canvas.whole_ticks(figure.xaxis)
    if first.interval or first.problem:  # A sampler's own norm need not bound its entries.
        bars = figure.segment("x", "low", "x", "high", source=data, color=BLUE, line_width=2)
        what = f"{100 * first.confidence:g}% interval"
        what = what if first.interval else "± RMS error of all together"
        canvas.legend(figure, {"estimate": [dots], what: [bars]})

    def show(snapshot: Snapshot) -> None:
        values = np.ravel(snapshot.estimate)[:MOST_ENTRIES]
        numbers = np.arange(len(values))
        resolve(snapshot.rmse)
        x = places[:, 0] if places is not None and is_on_line else numbers
        names = [str(place) for place in (numbers if places is None else places).tolist()]
        ends = zip(("low", "high"), snapshot.interval or (), strict=False)
        known = {key: np.ravel(end)[:MOST_ENTRIES] for key, end in ends}
        data.data = {**_band(x, values, snapshot.rmse, snapshot), **known, "place": names}
        part = f", first {MOST_ENTRIES:,} entries" * (len(values) == MOST_ENTRIES)
        figure.title.text = f"{title}{part} (error {snapshot.rmse:.2e} in norm)"

    return Chart(figure, show)


def colour_map(title: str, field: str, axes: dict[str, Floats], values: Floats) -> Figure:
    """A heat map of `values`, shaped (vertical, horizontal), on the uniform grid in `axes`."""
    across, up = axes
    figure, image, fill = canvas.image(title, across, up, field, is_to_scale=_is_a_box(axes))
    fill(values.astype(np.float32), *axes.values())
    canvas.hover(figure, [image], dict(zip(axes, ("$x", "$y"), strict=True)) | {field: "@image"})
    return figure


def profiles(title: str, field: str, axis: dict[str, Floats], values: Floats) -> Figure:
    """A figure with one curve over a named `axis` for each row of `values`."""
    ((name, x),) = axis.items()
    figure = canvas.blank(title, name, field)
    for row, colour in zip(values, COLOURS, strict=False):
        figure.line(x, row, color=colour, line_width=1.5)
    return figure
