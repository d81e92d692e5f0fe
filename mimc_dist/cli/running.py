"""`mimc run`, `mimc resume` and `mimc report`."""

import shlex
import signal
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.execution.interrupts import handled, uninterrupted
from mimc_dist.monitor.wording import printable
from mimc_dist.store.folder import HEADER, Folder

STOPPED_SHORT = 3
_DONE = {"converged", "completed"}

_csv = click.option(
    "--csv", type=options.NEW_FILE, help="Also write the estimate to this CSV file."
)


@click.command()
@click.argument("problem", type=options.PATH)
@options.parameters
@click.option("--tol", type=options.NUMBER, required=True, help="The RMS error, bias included.")
@options.seed
@options.out
@options.as_json
@_csv
@click.option("--method", default="mimc", metavar="mimc|mlmc|mc", help="[default: mimc]")
@options.schedule
@options.budget
@options.placement
def run(
    problem: Path,
    parameters: dict[str, str],
    out: Path | None,
    as_json: bool,
    csv: Path | None,
    no_control_variate: bool,
    **rest: Any,
) -> int:
    """Estimate the quantity in the file PROBLEM to a tolerance."""
    folder = out or options.new_folder(problem)
    rest |= {"out": folder, "control_variate": not no_control_variate, "progress": True}
    return conclude(
        lambda: md.estimate(md.load(problem, parameters), **rest), folder, csv, as_json=as_json
    )


@click.command()
@click.argument("folder", type=options.PATH)
@click.option("--tol", type=options.NUMBER, help="A new tolerance.  [default: the run's own]")
@options.as_json
@_csv
@options.budget
@options.placement
def resume(folder: Path, as_json: bool, csv: Path | None, **rest: Any) -> int:
    """Continue the run, rates study or comparison in FOLDER, reusing all of its samples."""
    if csv and Folder(folder).header().get("kind") != "run":
        raise click.UsageError(f"--csv: {folder} holds a study, which has no one estimate.")
    return conclude(lambda: md.resume(folder, progress=True, **rest), folder, csv, as_json=as_json)


@click.command()
@click.argument("folder", type=options.PATH)
def report(folder: Path) -> None:
    """Write FOLDER/report.html, one file that opens offline.

    FOLDER holds a run (finished or not), a rates study or a comparison.
    """
    click.echo(printable(f"Wrote {md.report(folder)}"))


def conclude(sample: Callable[[], Any], folder: Path, csv: Path | None, *, as_json: bool) -> int:
    """Make a run or a study, show it, and return the exit status."""
    try:
        with handled(signal.default_int_handler, signal.SIGTERM):
            with uninterrupted():
                import_module("mimc_dist.api.estimating")
            result = sample()
    except (KeyboardInterrupt, md.ClusterError, md.StorageError) as stop:
        if isinstance(stop, md.Interrupted) and Folder(folder).header()["kind"] == "run":
            options.show(stop.result, as_json=as_json)
        if isinstance(stop, KeyboardInterrupt) and not Folder(folder).has(HEADER):
            click.echo("Nothing had begun, so there is nothing to resume.", err=True)
        _say_how_to_resume(folder)
        raise
    options.show(result, as_json=as_json)
    if not isinstance(result, md.Result):
        statuses = {run["status"] for run in getattr(result, "runs", [])}
        return 0 if statuses <= _DONE else STOPPED_SHORT
    if csv and result.estimate is not None:
        result.to_csv(csv)
    if result.status in ("max_time", "max_work"):
        _say_how_to_resume(folder)
    return 0 if result.status in _DONE else STOPPED_SHORT


def _say_how_to_resume(folder: Path) -> None:
    if Folder(folder).has(HEADER):
        click.echo(printable(f"To continue: mimc resume {shlex.quote(str(folder))}"), err=True)
