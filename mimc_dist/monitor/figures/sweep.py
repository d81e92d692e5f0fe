"""The figures of a sweep: each quantity against the first parameter, with error bars."""

from collections import defaultdict
from statistics import NormalDist

import numpy as np
from bokeh import models

from mimc_dist.estimand.protocol import Data
from mimc_dist.monitor.array_entries import MOST_CURVES, joined, named_entries, size_of
from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import COLOURS, MARKERS, Figure
from mimc_dist.monitor.quantity_text import axis_label
from mimc_dist.monitor.studies import snapshots_in
from mimc_dist.monitor.study_progress import phase
from mimc_dist.store.snapshot import Snapshot

#: Positive values that span this factor get a logarithmic axis.
_WIDE = 50


def sweep_figures(study: Data) -> dict[str, Figure]:
    runs = [(row["parameters"], snapshots_in(study, row)) for row in study["runs"]]
    names = {name: None for _, each in runs for name in each}
    found = {name: [(at, each[name]) for at, each in runs if each] for name in names}
    return {name or "estimate": _against(study, name, own) for name, own in found.items()}


def _bars(run: Snapshot, room: int) -> list[tuple[str, float, float, float]]:
    """Error bars (label, value, low, high): one per entry, or one for the norm if over `room`."""
    assert run.interval
    assert run.rmse is not None
    if run.quantity == "field" or np.size(run.estimate) > room:
        size, half = size_of(run), NormalDist().inv_cdf((1 + run.confidence) / 2) * run.rmse
        return [("norm", size, max(size - half, 0.0), size + half)]
    ends = zip(named_entries(run), *(np.ravel(end).tolist() for end in run.interval), strict=True)
    return [(*entry, low, high) for entry, low, high in ends]


def _against(study: Data, name: str, runs: list[tuple[dict[str, float], Snapshot]]) -> Figure:
    (first, values), *others = study["vary"].items()
    room = max(MOST_CURVES * len(values) // len(study["runs"]), 1)
    curves: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    for at, run in runs:
        is_short = phase(vars(run)) != "done"
        held = [f"{key} = {at[key]:g}" for key, _ in others]
        for label, *bar in _bars(run, room):
            curves[joined(label, *held) or "estimate"].append((at[first], *bar, is_short))
    cut = f", first {MOST_CURVES} of {len(curves)} curves" * (len(curves) > MOST_CURVES)
    title = f"{name or 'Estimate'}, with {100 * study['confidence']:g}% intervals{cut}"
    is_wide = max(values) > _WIDE * min(values) > 0
    figure = canvas.blank(
        title, first, canvas.without_tex(axis_label(runs[0][1])), log="x" * is_wide
    )
    entries, dots, short = {}, [], []
    for (label, bars), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
        keys = "x", "y", "low", "high", "is_short"
        data = dict(zip(keys, np.array(sorted(bars)).T, strict=True))
        style = {"source": models.ColumnDataSource(data), "color": colour}
        line = figure.line("x", "y", alpha=0.5, **style)
        figure.segment("x", "low", "x", "high", line_width=2, **style)
        for end in ("low", "high"):
            figure.scatter("x", end, marker="dash", size=10, line_width=2, **style)
        dots.append(figure.scatter("x", "y", marker=marker, size=6, **style))
        entries[label] = [line, dots[-1]]
        short += [(x, y) for x, y, *_, is_short in bars if is_short]
    if short:
        cross = {"size": 13, "color": "black", "line_width": 1.5}
        data = dict(zip("xy", np.array(short).T, strict=True))
        marks = figure.scatter("x", "y", marker="x", source=models.ColumnDataSource(data), **cross)
        entries["short of the tolerance"] = [marks]
    canvas.legend(figure, entries, per_row=2)
    resolve = canvas.hover_estimates(figure, dots, {first: "@x"}, canvas.INTERVAL)
    resolve(min((run.rmse for _, run in runs if run.rmse), default=None))
    return figure
