"""The figures of a rates study."""

from collections import defaultdict
from typing import Any

import numpy as np
from bokeh import models, palettes

from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import GREY, Figure
from mimc_dist.monitor.figures.decay import MEANS, VARIANCES, decay_figure
from mimc_dist.monitor.figures.index_set import index_plane
from mimc_dist.monitor.formatting import level_name

_RMS = "RMS of the difference"


def rates_figures(study: dict[str, Any]) -> dict[str, Figure]:
    directions, rows, figures = study["directions"], study["indices"], {}
    if len(directions) > 1:
        plane = [row for row in rows if not any(row["index"][2:])]
        figures["rms"] = _heat_map(plane, directions)
        figures |= {f"rms_{j + 1}": _sections(plane, directions, j) for j in range(2)}
    for name, words, key, rates in (
        ("variances", VARIANCES, "variance", "variance_rates"),
        ("means", MEANS, "weak", "weak_rates"),
    ):
        figures[name], fill = decay_figure(*words, key, directions)
        fill(rows, study[rates], (study.get("rate_errors") or {}).get(rates))
    return figures


def _data(rows: list[dict[str, Any]]) -> models.ColumnDataSource:
    levels = {f"l{j}": [row["index"][j] for row in rows] for j in range(2)}
    sizes = {key: canvas.positive(row[key] for row in rows) for key in ("rms", "bound")}
    return models.ColumnDataSource({**levels, **sizes})


def _heat_map(rows: list[dict[str, Any]], directions: list[str]) -> Figure:
    rest = ", other levels 0" * (len(directions) > 2)
    figure, mapper = index_plane(f"Size of the difference at each index{rest}", directions, _RMS)
    if sizes := [row["rms"] for row in rows if row["rms"]]:
        mapper.update(low=min(*sizes, max(sizes) / 10), high=max(sizes), nan_color="#eeeeee")
    colour = {"field": "rms", "transform": mapper}
    cells = figure.rect("l0", "l1", 0.96, 0.96, source=_data(rows), color=colour)
    canvas.hover(figure, [cells], {"index": "(@l0, @l1)", "RMS": "@rms"})
    return figure


def _sections(rows: list[dict[str, Any]], directions: list[str], along: int) -> Figure:
    """A figure of RMS differences along one direction, with a line per level of the other."""
    name, other = directions[along], directions[1 - along]
    title = f"Decay in {name}, at each level in {other}"
    figure = canvas.blank(title, level_name(name), _RMS, log="y")
    canvas.whole_ticks(figure.xaxis)
    lines = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["index"]):
        lines[row["index"][1 - along]].append(row)
    shades = np.linspace(0, 215, len(lines)).astype(int)  # short of a yellow too pale to read
    dots, entries = [], {}
    for (level, members), shade in zip(lines.items(), shades, strict=True):
        style = {"source": _data(members), "color": palettes.Viridis256[shade]}
        figure.line(f"l{along}", "bound", line_dash="dashed", **style)
        line = figure.line(f"l{along}", "rms", line_width=2, **style)
        dots.append(figure.scatter(f"l{along}", "rms", size=6, **style))
        if level in (0, len(lines) - 1):
            entries[f"level {level}"] = [line, dots[-1]]
    if any(row["bound"] for row in rows):
        entries["fitted bound"] = canvas.swatch(figure.line, color=GREY, line_dash="dashed")
    canvas.legend(figure, entries)
    canvas.hover(figure, dots, {"index": "(@l0, @l1)", "RMS": "@rms"})
    return figure
