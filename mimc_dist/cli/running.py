"""The commands `mimc run`, `mimc sweep`, `mimc resume` and `mimc report`."""

import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.cli.output import export, export_and_say, in_turn, say_off_the_data, show
from mimc_dist.cli.sources import named_estimand, named_problem, printing_to_stderr
from mimc_dist.estimand.protocol import lacks_code
from mimc_dist.execution.interrupts import handled, uninterrupted
from mimc_dist.monitor.formatting import printable
from mimc_dist.monitor.studies import is_finished
from mimc_dist.store.folder import HEADER, Folder
from mimc_dist.store.header import kind_of
from mimc_dist.store.shell_quoting import as_argument
from mimc_dist.store.snapshot import is_done

FAILED, STOPPED_SHORT = 1, 3
#: The options that a run folder does not keep, so that `mimc resume` must be given them again.
_NOT_STORED = (*options.FILES, "workers", "scheduler", "cluster", "dashboard_address")


@click.command()
@click.argument("problem", type=options.PATH)
@options.parameters
@options.tolerances
@options.seed
@options.out
@options.as_json
@options.files
@options.method
@options.schedule
@options.budget
@options.placement
def run(**given: Any) -> int:
    """Estimate the quantities of PROBLEM, to a tolerance or within a budget.

    PROBLEM is a problem file, the model file of a program, or a solver as FILE.py:NAME.
    """
    return _begin("estimate", "", named_estimand, **given)


@click.command()
@click.argument("problem", type=options.PATH)
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=A,B,C",
    help="The values of a parameter. Several give a grid.",
)
@options.parameters
@options.tolerances
@options.seed
@options.out
@options.as_json
@options.files
@options.method
@options.reductions
@options.budget
@options.placement
def sweep(vary: tuple[str, ...], **given: Any) -> int:
    """Run PROBLEM at several values of its parameters, on one cluster."""
    grid = options.read_grid(vary)
    for name in grid.keys() & given["parameters"].keys():
        raise click.UsageError(f"--vary: {name} is also given to --set. Keep one.")
    return _begin("sweep", "sweep", named_problem, vary=grid, **given)


def _begin(
    function: str,
    purpose: str,
    load: Callable[[Path, dict[str, str]], object],
    problem: Path,
    parameters: dict[str, str],
    out: Path | None,
    as_json: bool,
    **rest: Any,
) -> int:
    folder = out or options.new_folder(problem, purpose)
    files = options.take_files(rest, as_json=as_json)
    rest = {key: value for key, value in options.with_tolerances(rest).items() if value is not None}
    rest |= {"out": folder, "progress": True}

    def sample() -> Any:
        return getattr(md, function)(load(problem, parameters), **rest)

    return conclude(sample, folder, as_json=as_json, **files)


@click.command()
@click.argument("folder", type=options.PATH)
@click.argument("solver", type=options.PATH, required=False)
@options.tolerances
@options.as_json
@options.files
@options.budget
@options.placement
def resume(folder: Path, solver: Path | None, as_json: bool, **rest: Any) -> int:
    """Continue the run, sweep or study in FOLDER, reusing all of its samples.

    A folder stores no code, so a SOLVER of your own must be named again, as for `mimc run`.
    """
    files = _files_for(folder, options.take_files(rest, as_json=as_json))
    rest = options.with_tolerances(rest) | {"progress": True}

    def sample() -> Any:
        given: Any = solver and named_estimand(solver)
        return md.resume(folder, given, **rest)

    return conclude(sample, folder, as_json=as_json, **files)


def _files_for(folder: Path, files: dict[str, str]) -> dict[str, str]:
    if "netcdf" in files and kind_of(Folder(folder)) not in ("run", "sweep"):
        raise click.UsageError(f"--netcdf: {folder} holds a study, which is a table. Use --csv.")
    return files


@click.command()
@click.argument("folder", type=options.PATH)
@options.files
def report(folder: Path, **given: str | None) -> None:
    """Write FOLDER/report.html, one file that opens offline.

    FOLDER holds a run (finished or not), a sweep, a rates study or a comparison.
    """
    files = _files_for(folder, options.take_files(given))
    page = md.report(folder)
    writers = [partial(say_off_the_data, files, f"Wrote {page}")]
    in_turn(writers + ([partial(export_and_say, md.open_run(folder), files)] if files else []))


def conclude(sample: Callable[[], Any], folder: Path, *, as_json: bool, **files: str) -> int:
    """Call `sample` for a run or study, print and export its result, and return the exit status."""
    try:
        with handled(signal.default_int_handler, signal.SIGTERM), printing_to_stderr():
            with uninterrupted():
                import_module("mimc_dist.api.estimating")
            result = sample()
    except (KeyboardInterrupt, md.ClusterError, md.StorageError) as stop:
        if isinstance(stop, md.Interrupted) and kind_of(Folder(folder)) == "run":
            show(stop.result, files, as_json=as_json)
        if isinstance(stop, KeyboardInterrupt) and not Folder(folder).has(HEADER):
            click.echo("Nothing had begun, so there is nothing to resume.", err=True)
        _say_how_to_resume(folder)
        raise
    except md.SamplingError as error:
        if _solver_of(folder):
            raise md.SamplingError(f"{error}\n{_how_to_resume(folder)}") from error
        raise
    found = result.to_dict()
    runs = [found] if isinstance(result, md.Result) else getattr(result, "runs", [])
    has_estimates = found.get("kind") == "rates" or any(r.get("rmse") is not None for r in runs)
    exports = [partial(export, result, *each) for each in files.items() if has_estimates]
    try:
        in_turn([partial(show, result, files, as_json=as_json), *exports])
    except md.StorageError:
        _say_how_to_resume(folder)
        raise
    short = {run["status"] for run in runs if not is_done(run)}
    if found.get("kind") in ("rates", "comparison") and not is_finished(found):
        short.add("max_time")
    if found.get("kind") != "sweep" and short & {"max_time", "max_work"}:
        _say_how_to_resume(folder)
    return FAILED if "failed" in short else STOPPED_SHORT if short else 0


def _say_how_to_resume(folder: Path) -> None:
    if Folder(folder).has(HEADER):
        click.echo(printable(_how_to_resume(folder)), err=True)


def _solver_of(folder: Path) -> str:
    """The user's code as this command line names it, if the run in `folder` needs that again."""
    given = click.get_current_context().params
    with suppress(md.MimcError):
        if lacks_code(Folder(folder).header()["problem"]):
            return str(given.get("solver") or given.get("problem") or "")
    return ""


def _how_to_resume(folder: Path) -> str:
    given = click.get_current_context().params
    words = [*map(as_argument, filter(None, (folder, _solver_of(folder))))]
    words += ["--json"] * given["as_json"]
    again = [(key, given[key]) for key in _NOT_STORED if given.get(key) is not None]
    words += [f"--{key.replace('_', '-')} {as_argument(value)}" for key, value in again]
    return f"To continue: mimc resume {' '.join(words)}"
