"""Whole HTML pages that need no network: the report, and a notebook's plot."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bokeh.embed import components
from bokeh.resources import Resources

from mimc_dist.estimand.protocol import AS_TYPED, Data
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
class RerunInstructions:
    """The call, the problem file and the package versions needed to repeat a run or a study."""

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
    """A problem's nested tables as (dotted key, text) pairs, with keys such as "drift.f"."""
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
        keys = ("bias", "std_error", "rmse", "tol")
        table = [["quantity", "bias", "standard error", "total (RMSE)", "tolerance"]]
        rows = run.quantities.items()
        return table + [[name, *(number(own[k], ".2e") for k in keys)] for name, own in rows]
    parts = [
        ("bias", "from finite resolution", run.bias or 0.0),
        ("standard error", "from finitely many samples", run.std_error or 0.0),
        ("total (RMSE)", "the root of the sum of their squares", run.rmse),
    ]
    table = [["part", "size", "share of the squared error", "of the tolerance"]]
    for name, origin, size in parts:
        share = f"{(size / run.rmse) ** 2:.0%}" if run.rmse else "-"
        of_tol = number(run.tol and size / run.tol, ".0%")
        table.append([f"{name}, {origin}", f"{size:.2e}", share, of_tol])
    return table


def _index_table(rows: list[IndexRow], work: float) -> Table:
    head = ["index", "steps", "modes", "samples", "planned", "|sample mean|", "|fitted mean|"]
    head += ["sample variance", "effective variance", "kurtosis"]
    sizes = ("mean_norm", "mean_fitted", "sample_variance", "variance")
    table = [[*head, "share of the work"]]
    for row in rows:
        counts = (row["steps"], row["modes"], row["samples"], row["planned"])
        cells = [f"({', '.join(map(str, row['index']))})", *(number(n, ",") for n in counts)]
        cells += [number(dict[str, Any](row)[key], ".2e") for key in sizes]
        share = row["samples"] * row["cost"] / work
        table.append([*cells, number(row["kurtosis"], ".1f"), f"{share:.1%}"])
    filled = [column for column in zip(*table, strict=True) if set(column[1:]) != {"-"}]
    return [list(row) for row in zip(*filled, strict=True)]


def _page(template: str, label: Data, figures: Mapping[str, Figure], **values: Any) -> str:
    keys = {key: each for key, each in (label["problem"] or {}).items() if key != AS_TYPED}
    problem = list(_flattened(keys or None))
    return render(template, name=label["name"], problem=problem, **values, **_embedded(figures))


def run_report(run: Snapshot, reproduction: RerunInstructions) -> str:
    indices = {"Indices": run.indices, "Samples that only measured the bias": run.probes}
    indices["Plain solutions that audited the estimate"] = run.audits
    unfinished = "The run had not ended when this was saved: it was still going."
    if run.resume:
        unfinished += f" If it has stopped since, continue it with: {run.resume}"
    values: Data = {"headline": headline_html(run, [unfinished] * (run.status == "running"))}
    values |= {"answer": summary_rows(run), "budget": None if run.rmse is None else _budget(run)}
    values["tables"] = {key: _index_table(rows, run.work) for key, rows in indices.items() if rows}
    values["reproduction"] = reproduction
    return _page("run_report.html", vars(run), run_figures(run), **values)


def study_report(study: dict[str, Any], reproduction: RerunInstructions, resume: str) -> str:
    values: Data = {"text": study_text(study), "resume": None if is_finished(study) else resume}
    values["reproduction"] = reproduction
    return _page("study_report.html", study, study_figures(study), **values)
