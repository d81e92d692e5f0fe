"""`mimc init` and `mimc paths`: getting to know an equation."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.monitor.wording import printable


@click.command()
@click.argument("file", type=options.PATH, default="problem.toml")
def init(file: Path) -> None:
    """Write a commented problem file to start from.

    FILE is problem.toml by default, and is never overwritten.
    """
    file = file / "problem.toml" if file.is_dir() else file
    try:
        with file.open("xb") as target:
            target.write(resources.files("mimc_dist.problem").joinpath("starter.toml").read_bytes())
    except OSError as error:
        raise md.InputError(f"{file}: {error.strerror}. Give the name of a new file.") from None
    click.echo(printable(f"Wrote {file}. Try: mimc run {shlex.quote(str(file))} --tol 1e-3"))


@click.command()
@click.argument("problem", type=options.PATH)
@options.parameters
@click.option("--csv", type=options.NEW_FILE, help="Write this CSV file.")
@options.netcdf
@click.option("--count", type=options.WHOLE, default=1, help="Paths to draw.  [default: 1]")
@click.option("--steps", type=options.WHOLE, help="[default: fine enough to look at]")
@click.option("--modes", type=options.WHOLE, help="[default: likewise]")
@options.seed
def paths(
    problem: Path, parameters: dict[str, str], csv: Path | None, netcdf: Path | None, **rest: Any
) -> None:
    """Write single solutions of PROBLEM as CSV or NetCDF."""
    if not (csv or netcdf):
        raise click.UsageError("Missing option '--csv' or '--netcdf'. Name the file to write.")
    drawn = md.sample_paths(md.load(problem, parameters), **rest)
    for path, write in ((csv, drawn.to_csv), (netcdf, drawn.to_netcdf)):
        if path:
            write(path)
            click.echo(printable(f"Wrote {path}: {drawn}."))
