"""The estimate with its error: a curve, an image, a row of values, or the history of a number."""

import math

import numpy as np
from bokeh import models, palettes

from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import BLUE, Chart
from mimc_dist.store.snapshot import MOST_ENTRIES, Snapshot


def answer_chart(snapshot: Snapshot) -> Chart:
    if snapshot.picture:
        return _image() if "y" in snapshot.picture else _curve()
    return _entries(snapshot) if isinstance(snapshot.estimate, list) else _history()


def _banded(title: str, x: str, y: str, band: str) -> tuple[models.Plot, models.ColumnDataSource]:
    figure, data = canvas.blank(title, x, y), canvas.source("x", "y", "error", "low", "high")
    area = figure.varea("x", "low", "high", source=data, color=BLUE, alpha=0.2)
    line = figure.line("x", "y", source=data, color=BLUE, line_width=2)
    canvas.legend(figure, {"estimate": [line], band: [area]})
    canvas.hover(figure, [line], {x: "@x", "estimate": "@y", "error": "@error"}, mode="vline")
    return figure, data


def _band(x: object, y: object, error: object) -> dict[str, np.ndarray]:
    x, y, error = np.broadcast_arrays(*(np.array(each, dtype=float) for each in (x, y, error)))
    return {"x": x, "y": y, "error": error.copy(), "low": y - error, "high": y + error}


def _curve() -> Chart:
    figure, data = _banded("Estimate", "x", "expected value", "± RMS error, averaged over x")

    def show(snapshot: Snapshot) -> None:
        assert snapshot.picture
        x = snapshot.picture["x"]
        data.data = _band(x, snapshot.picture["values"], (snapshot.rmse or 0) / math.sqrt(x[-1]))

    return Chart(figure, show)


def _history() -> Chart:
    figure, data = _banded("Estimate over time", "time (s)", "expected value", "± RMS error")
    latest = canvas.source("x", "y")
    figure.scatter("x", "y", source=latest, color=BLUE, size=8)

    def show(snapshot: Snapshot) -> None:
        x, y, error = canvas.columns(snapshot.history, "seconds", "estimate", "rmse").values()
        data.data, latest.data = _band(x, y, error), {"x": x[-1:], "y": y[-1:]}

    return Chart(figure, show)


def _image() -> Chart:
    figure, data = canvas.blank("Estimate", "x", "y"), canvas.source("image", "x", "y", "dw", "dh")
    figure.x_range.range_padding = figure.y_range.range_padding = 0
    mapper = models.LinearColorMapper(palette=palettes.Viridis256)
    image = figure.image("image", "x", "y", "dw", "dh", source=data, color_mapper=mapper)
    canvas.colour_bar(figure, mapper, "expected value")
    canvas.hover(figure, [image], {"x": "$x", "y": "$y", "estimate": "@image"})

    def show(snapshot: Snapshot) -> None:
        picture = snapshot.picture
        assert picture
        values = np.array(picture["values"], dtype=np.float32)
        # The values lie on a grid that includes the walls, and each is the centre of a pixel.
        (dx, width), (dy, height) = ((picture[axis][1], picture[axis][-1]) for axis in "xy")
        corner = {"x": [-dx / 2], "y": [-dy / 2], "dw": [width + dx], "dh": [height + dy]}
        data.data = {"image": [values], **corner}
        low, high = float(values.min()), float(values.max())
        mapper.update(low=low, high=high if high > low else low + max(abs(low), 1.0))
        where = f" on the slice z = {picture['z']:g}" if "z" in picture else ""
        figure.title.text = f"Estimate{where} (L2 error {snapshot.rmse:.2e})"

    return Chart(figure, show)


def _entries(first: Snapshot) -> Chart:
    at = first.problem["quantity"].get("at") if first.problem else None
    places = np.reshape(at, (len(at), -1))[:MOST_ENTRIES] if at else None
    is_on_line = places is not None and places.shape[1] == 1
    label = "x" if is_on_line else "point" if at else "entry"
    figure = canvas.blank("Estimate", label, "expected value")
    data = canvas.source("x", "y", "low", "high", "place")
    dots = figure.scatter("x", "y", source=data, color=BLUE, size=7)
    canvas.hover(figure, [dots], {"at": "@place", "estimate": "@y"})
    if not is_on_line:
        canvas.whole_ticks(figure.xaxis)
    if first.problem:  # A sampler's own norm need not bound its entries.
        bars = figure.segment("x", "low", "x", "high", source=data, color=BLUE, line_width=2)
        canvas.legend(figure, {"estimate": [dots], "± RMS error of all together": [bars]})

    def show(snapshot: Snapshot) -> None:
        values = np.ravel(snapshot.estimate)[:MOST_ENTRIES]
        numbers = np.arange(len(values))
        x = places[:, 0] if places is not None and is_on_line else numbers
        names = [str(place) for place in (numbers if places is None else places).tolist()]
        data.data = {**_band(x, values, snapshot.rmse), "place": names}
        part = f", first {MOST_ENTRIES:,} entries" * (len(values) == MOST_ENTRIES)
        figure.title.text = f"Estimate{part} (error {snapshot.rmse:.2e} in norm)"

    return Chart(figure, show)
