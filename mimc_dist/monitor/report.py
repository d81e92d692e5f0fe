"""Whole HTML pages that need no network: the report, and a notebook's plot."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bokeh.embed import components
from bokeh.resources import Resources

from mimc_dist.monitor.figures.canvas import Figure
from mimc_dist.monitor.figures.comparison import comparison_figures
from mimc_dist.monitor.figures.rates import rates_figures
from mimc_dist.monitor.figures.run import run_figures
from mimc_dist.monitor.figures.sweep import sweep_figures
from mimc_dist.monitor.html_rendering import headline_html, render
from mimc_dist.monitor.studies import Table, is_finished, number, study_text
from mimc_dist.monitor.summary import summary_rows
from mimc_dist.store.snapshot import IndexRow, Snapshot


@dataclass(frozen=True)
class Reproduction:
    """What it takes to repeat a run or a study."""

    #: A shell command if there is a `problem_file`, and otherwise Python.
    call: str
    problem_file: str | None
    versions: Mapping[str, str]


def study_figures(study: dict[str, Any]) -> dict[str, Figure]:
    kinds = {"rates": rates_figures, "comparison": comparison_figures, "sweep": sweep_figures}
    return kinds[study["kind"]](study)


def _embedded(figures: Mapping[str, Figure]) -> dict[str, Any]:
    if not figures:
        return {"library": "", "script": "", "figures": []}
    for name, figure in figures.items():
        figure.name = name
    script, places = components(list(figures.values()))
    library = Resources("inline", components=["bokeh"], log_level="warn").render_js()
    return {"library": library, "script": script, "figures": places}


def figures_page(name: str, figures: Mapping[str, Figure]) -> str:
    return render("page.html", name=name, **_embedded(figures))


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """A problem's keys, dotted as in its documentation."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        for j, item in enumerate(value):
            yield from _flattened(item, f"{key}[{j}]")
    elif value is not None:
        yield key, value if isinstance(value, str) else json.dumps(value)


def _budget(run: Snapshot) -> Table:
    assert run.rmse is not None
    if run.quantities:
        keys, table = (
            ("bias", "std_error", "rmse", "tol"),
            [["quantity", "bias", "standard error", "total (RMSE)", "tolerance"]],
        )
        return table + [
            [name, *(number(own[key], ".2e") for key in keys)]
            for name, own in run.quantities.items()
        ]
    parts = [
        ("bias", "from finite resolution", run.bias or 0.0),
        ("standard error", "from finitely many samples", run.std_error or 0.0),
        ("total (RMSE)", "the root of the sum of their squares", run.rmse),
    ]
    table = [["part", "size", "share of the squared error", "of the tolerance"]]
    for name, origin, size in parts:
        share = f"{(size / run.rmse) ** 2:.0%}" if run.rmse else "-"
        table.append(
            [f"{name}, {origin}", f"{size:.2e}", share, number(run.tol and size / run.tol, ".0%")]
        )
    return table


def _index_table(rows: list[IndexRow], work: float) -> Table:
    head = ["index", "steps", "modes", "samples", "planned", "|sample mean|", "|fitted mean|"]
    head += ["sample variance", "effective variance", "kurtosis"]
    sizes = ("mean_norm", "mean_fitted", "sample_variance", "variance")
    table = [[*head, "share of the work"]] + [
        [
            f"({', '.join(map(str, row['index']))})",
            *(number(n, ",") for n in (row["steps"], row["modes"], row["samples"], row["planned"])),
            *(number(dict[str, Any](row)[key], ".2e") for key in sizes),
            number(row["kurtosis"], ".1f"),
            f"{row['samples'] * row['cost'] / work:.1%}",
        ]
        for row in rows
    ]
    filled = [column for column in zip(*table, strict=True) if set(column[1:]) != {"-"}]
    return [list(row) for row in zip(*filled, strict=True)]


def run_report(run: Snapshot, reproduction: Reproduction) -> str:
    indices = {"Indices": run.indices, "Samples that only measured the bias": run.probes}
    indices["Plain solutions that audited the estimate"] = run.audits
    unfinished = "The run had not ended when this was saved: it was still going."
    if run.resume:
        unfinished += f" If it has stopped since, continue it with: {run.resume}"
    return render(
        "run_report.html",
        name=run.name,
        headline=headline_html(run, [unfinished] * (run.status == "running")),
        answer=summary_rows(run),
        budget=None if run.rmse is None else _budget(run),
        tables={title: _index_table(rows, run.work) for title, rows in indices.items() if rows},
        problem=list(_flattened(run.problem)),
        reproduction=reproduction,
        **_embedded(run_figures(run)),
    )


def study_report(study: dict[str, Any], reproduction: Reproduction, resume: str) -> str:
    return render(
        "study_report.html",
        name=study["name"],
        text=study_text(study),
        resume=None if is_finished(study) else resume,
        problem=list(_flattened(study["problem"])),
        reproduction=reproduction,
        **_embedded(study_figures(study)),
    )
