"""The figures of a comparison: work, time and error against the tolerance."""

from itertools import cycle
from typing import Any

from bokeh import models

from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import COLOURS, GREY, MARKERS, Figure
from mimc_dist.monitor.studies import with_error


def comparison_figures(study: dict[str, Any]) -> dict[str, Figure]:
    return {
        "work": _against_tolerance(study, "work", "Work grows as tolerance^-p", "work"),
        "time": _against_tolerance(study, "seconds", "Time taken", "time (s)"),
        "error": _against_tolerance(study, "error", "Error against the reference", "error"),
    }


def _against_tolerance(study: dict[str, Any], key: str, title: str, label: str) -> Figure:
    figure, entries, dots = canvas.blank(title, "tolerance", label, log="xy"), {}, []
    tols = study["tols"]
    if len(tols) <= 6:
        figure.xaxis.ticker = models.FixedTicker(ticks=tols)
    for fit, colour, marker in zip(study["slopes"], cycle(COLOURS), cycle(MARKERS), strict=False):
        runs = [run for run in study["runs"] if run["label"] == fit["label"]]
        values = canvas.positive(run[key] for run in runs)
        data = {**canvas.columns(runs, "tol", "label"), "value": values}
        style = {"source": models.ColumnDataSource(data), "color": colour}
        line = figure.line("tol", "value", line_width=2, **style)
        dots.append(figure.scatter("tol", "value", marker=marker, size=8, **style))
        exponent = fit["cost_exponent"] if key == "work" else None
        fitted = f": p = {with_error(exponent, fit.get('cost_exponent_error'))}"
        name = fit["label"] + fitted * (exponent is not None)
        entries[name] = [line, dots[-1]]
    if key == "error":
        entries["tolerance"] = [figure.line(tols, tols, color=GREY, line_dash="dashed")]
    canvas.legend(figure, entries, per_row=2)
    canvas.hover(figure, dots, {"method": "@label", "tolerance": "@tol", label: "@value"})
    return figure
