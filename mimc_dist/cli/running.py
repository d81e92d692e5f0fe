"""`mimc run` and `mimc resume`."""

import shlex
import signal
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.execution.interrupts import handled, held
from mimc_dist.monitor.wording import printable

STOPPED_SHORT = 3

_csv = click.option(
    "--csv", type=options.NEW_FILE, help="Also write the estimate to this CSV file."
)


@click.command()
@click.argument("problem", type=options.PATH)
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
    out: Path | None,
    as_json: bool,
    csv: Path | None,
    no_control_variate: bool,
    **rest: Any,
) -> int:
    """Estimate the quantity in the file PROBLEM to a tolerance."""
    folder = out or options.new_folder(problem)
    rest |= {"out": folder, "control_variate": not no_control_variate, "progress": True}
    return _conclude(lambda: md.estimate(md.load(problem), **rest), folder, csv, as_json=as_json)


@click.command()
@click.argument("folder", type=options.PATH)
@click.option("--tol", type=options.NUMBER, help="A new tolerance.  [default: the run's own]")
@options.as_json
@_csv
@options.budget
@options.placement
def resume(folder: Path, as_json: bool, csv: Path | None, **rest: Any) -> int:
    """Continue the run in FOLDER, reusing all of its samples."""
    return _conclude(lambda: md.resume(folder, progress=True, **rest), folder, csv, as_json=as_json)


def _conclude(
    sample: "Callable[[], md.Result]", folder: Path, csv: Path | None, *, as_json: bool
) -> int:
    try:
        with handled(signal.default_int_handler, signal.SIGTERM):
            with held():
                import_module("mimc_dist.runs.estimating")
            result = sample()
    except (KeyboardInterrupt, md.ClusterError, md.StorageError) as stop:
        if isinstance(stop, md.Interrupted):
            options.show(stop.result, as_json=as_json)
        if isinstance(stop, KeyboardInterrupt) and not (folder / "run.json").exists():
            click.echo("Nothing had begun, so there is nothing to resume.", err=True)
        _say_how_to_resume(folder)
        raise
    options.show(result, as_json=as_json)
    if csv and result.estimate is not None:
        result.to_csv(csv)
    if result.status in ("max_time", "max_work"):
        _say_how_to_resume(folder)
    return 0 if result.status in ("converged", "completed") else STOPPED_SHORT


def _say_how_to_resume(folder: Path) -> None:
    if (folder / "run.json").exists():
        click.echo(printable(f"To continue: mimc resume {shlex.quote(str(folder))}"), err=True)
