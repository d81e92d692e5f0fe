"""The figure of the samples at each index: a heat map, or a bar chart with only one direction."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from bokeh import models, palettes

from mimc_dist.estimand.protocol import Data
from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import BLUE, RED, Chart, Figure
from mimc_dist.monitor.formatting import level_name
from mimc_dist.store.snapshot import IndexRow, Snapshot

_KEYS = ("x", "y", "index", "samples", "planned", "share")
_VALUES = {
    "index": "@index",
    "samples done": "@samples{0,0}",
    "planned": "@planned{0,0}",
    "share of the work done": "@share{0.0%}",
}
#: What an SPDE's levels refine, in each direction.
_SIZES = ("steps", "modes")
#: Bars on a log axis start here, so that a single sample shows.
_FLOOR = 0.5


def index_chart(snapshot: Snapshot) -> Chart:
    return _heat_map(snapshot) if len(snapshot.directions) > 1 else _bars(snapshot)


def _label_levels(axis: Any, sizes: dict[int, str], gap: str = "\n") -> None:
    axis.major_label_overrides = {level: f"{level}{gap}({size})" for level, size in sizes.items()}


def index_plane(title: str, directions: Sequence[str], colours: str) -> tuple[Figure, Any]:
    """An empty heat map over the first two directions, and its logarithmic colour mapper."""
    figure = canvas.blank(title, *map(level_name, directions[:2]))
    canvas.whole_ticks(figure.axis)
    figure.grid.visible = False
    figure.x_range.range_padding = figure.y_range.range_padding = 0.02
    mapper = models.LogColorMapper(palette=palettes.Viridis256[::-1], low=1, high=10)
    canvas.colour_bar(figure, mapper, colours)
    return figure, mapper


def _cells(rows: list[IndexRow], upcoming: list[tuple[list[int], int]], work: float) -> Data:
    """The data columns of the index set's heat map, summed over directions beyond the second."""
    totals: dict[tuple[int, ...], list[float]] = defaultdict(lambda: [0, 0, 0.0])
    parts = [(row["index"], row["samples"], row["planned"], row["cost"]) for row in rows]
    parts += [(index, 0, count, 0.0) for index, count in upcoming if count]
    for index, samples, planned, cost in parts:
        total = totals[tuple(index[:2])]
        for j, amount in enumerate((samples, planned, samples * cost / work)):
            total[j] += amount
    rest = ", any" * (len(parts[0][0]) - 2) if parts else ""
    cells = (
        (place[0], place[-1], f"({', '.join(map(str, place))}{rest})", *map(float, total))
        for place, total in sorted(totals.items())
    )
    return canvas.columns((dict(zip(_KEYS, cell, strict=True)) for cell in cells), *_KEYS)


def _heat_map(first: Snapshot) -> Chart:
    directions = first.directions
    summed = ", summed over the other directions" * (len(directions) > 2)
    figure, mapper = index_plane(f"Samples at each index{summed}", directions, "samples planned")
    for axis, key in zip((figure.xaxis[0], figure.yaxis[0]), _SIZES, strict=True):
        axis.axis_label += f" ({key})" * bool(first.hierarchy)
    data = canvas.source(*_KEYS, "middle", "filled")
    colour = {"field": "planned", "transform": mapper}
    whole = figure.rect("x", "y", 0.92, 0.92, source=data, color=colour, fill_alpha=0.2)
    figure.rect("x", "middle", 0.92, "filled", source=data, fill_color=colour, line_color=None)
    square = partial(canvas.swatch, figure.scatter, marker="square", color="#31688e")
    swatches = {"done": square(fill_alpha=1.0), "still to do": square(fill_alpha=0.2)}
    canvas.legend(figure, swatches)
    canvas.hover(figure, [whole], _VALUES)

    def show(snapshot: Snapshot) -> None:
        cells = _cells(snapshot.indices, snapshot.upcoming, snapshot.work)
        filled = [0.92 * a / b for a, b in zip(cells["samples"], cells["planned"], strict=True)]
        middle = [y - 0.46 + height / 2 for y, height in zip(cells["y"], filled, strict=True)]
        data.data = {**cells, "middle": middle, "filled": filled}
        if snapshot.hierarchy:
            steps = {at: f"{snapshot.hierarchy['steps'] << at:,}" for at in cells["x"]}
            modes = {at: f"{snapshot.hierarchy['modes'] << at:,}" for at in cells["y"]}
            _label_levels(figure.xaxis, steps)
            _label_levels(figure.yaxis, modes, gap=" ")  # two lines would overlap the next label
        least = min(cells["planned"])
        mapper.update(low=least, high=max(*cells["planned"], 10 * least))

    return Chart(figure, show)


def _bars(first: Snapshot) -> Chart:
    level = "level" + " (steps \u00d7 modes)" * bool(first.hierarchy)
    figure = canvas.blank("Samples at each level", level, "samples", log="y")
    canvas.whole_ticks(figure.xaxis)
    figure.y_range.start = _FLOOR
    counted, probes = canvas.source(*_KEYS), canvas.source(*_KEYS)
    series = [("done", counted, BLUE, 0.0, 0.8)]
    if first.method == "mc":
        series = [("done", counted, BLUE, -0.2, 0.4), ("to find the bias", probes, RED, 0.2, 0.4)]
    entries, outlines = {}, []
    for label, data, colour, shift, width in series:
        x = {"field": "x", "transform": models.Dodge(value=shift)}
        shape = {"x": x, "width": width, "bottom": _FLOOR, "source": data, "color": colour}
        outlines.append(figure.vbar(top="planned", fill_alpha=0.2, **shape))
        entries[label] = [figure.vbar(top="samples", **shape)]
    canvas.legend(figure, {**entries, "still to do": outlines[:1]})
    canvas.hover(figure, outlines, _VALUES)

    def show(snapshot: Snapshot) -> None:
        # Plain Monte Carlo's upcoming levels do not say whether they are solutions or probes.
        upcoming = [] if snapshot.method == "mc" else snapshot.upcoming
        counted.data = _cells(snapshot.indices, upcoming, snapshot.work)
        probes.data = _cells(snapshot.probes, [], snapshot.work)
        rows = [row for row in (*snapshot.probes, *snapshot.indices) if row["steps"]]
        sizes = {row["index"][0]: f"{row['steps']}\u00d7{row['modes']}" for row in rows}
        _label_levels(figure.xaxis, sizes)

    return Chart(figure, show)
