"""Runs and studies as HTML. The templates escape every value, so a user's text stays text."""

from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

import jinja2

from mimc_dist.monitor import headline
from mimc_dist.monitor.formatting import printable
from mimc_dist.monitor.quantity_text import statement_rows
from mimc_dist.monitor.studies import StudyText
from mimc_dist.monitor.study_progress import StudyProgress
from mimc_dist.monitor.summary import summary_rows
from mimc_dist.store.snapshot import Snapshot


def _shown(value: object) -> object:
    """A template value with unprintable characters escaped: lone surrogates would break UTF-8."""
    return printable(value.expandtabs()) if type(value) is str else value


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )


@cache
def stylesheet() -> str:
    return resources.files(__package__).joinpath("templates/style.css").read_text("utf-8")


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(style=stylesheet(), **values)


def headline_html(
    snapshot: Snapshot, warnings: Sequence[str] = (), *, is_alone: bool = True, state: str = ""
) -> str:
    """A run's headline as HTML. The resume command is left out unless the run `is_alone`."""
    return render(
        "headline.html",
        run=snapshot,
        statement=statement_rows(snapshot.problem),
        method=headline.method_name(snapshot),
        state=state or headline.state(snapshot),
        is_alone=is_alone,
        outlook=headline.budget_outlook(snapshot),
        tiles=headline.tiles(snapshot),
        done=headline.fraction_done(snapshot),
        is_study=headline.is_study(snapshot),
        warnings=[*warnings, *snapshot.warnings],
    )


def result_html(snapshot: Snapshot) -> str:
    """A result as HTML for a notebook. It has no script, so untrusted notebooks show it too."""
    state = headline.state(snapshot)
    rows = statement_rows(snapshot.problem) + summary_rows(snapshot)
    return render("result.html", run=snapshot, state=state, rows=rows)


def overview_html(overview: StudyProgress) -> str:
    return render("overview.html", overview=overview)


def results_html(overview: StudyProgress) -> str:
    return render("results_so_far.html", overview=overview) if overview.rows else ""


def study_html(text: StudyText) -> str:
    return render("study.html", text=text)


def progress_html(snapshot: Snapshot, overview: StudyProgress | None) -> str:
    """A run's progress as HTML for a notebook, with its folder, its dashboard and any hints."""
    places = {"Run folder": snapshot.folder, "Dashboard": snapshot.dashboard}
    lines = [*(f"{label}: {text}" for label, text in places.items() if text), *snapshot.hints]
    whole = overview_html(overview) if overview else ""
    return render("progress.html", overview=whole, headline=headline_html(snapshot), lines=lines)
