"""The commands `mimc init`, which writes a problem file, and `mimc paths`, which draws paths."""

from importlib import resources
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.cli.output import export_and_say, say
from mimc_dist.cli.sources import named_problem
from mimc_dist.store.files import not_created
from mimc_dist.store.shell_quoting import as_argument


@click.command()
@click.argument("file", type=options.PATH, default="problem.toml")
def init(file: Path) -> None:
    """Write a commented problem file to start from.

    FILE is problem.toml by default, and is never overwritten.
    """
    file = file / "problem.toml" if file.is_dir() else file
    starter, is_begun = resources.files("mimc_dist.problem").joinpath("starter.toml"), False
    try:
        with file.open("xb") as target:
            is_begun = True
            target.write(starter.read_bytes())
    except FileExistsError as error:
        raise md.InputError(f"{file}: {error.strerror}. Give the name of a new file.") from None
    except OSError as error:
        if is_begun:
            file.unlink()
        raise not_created(file, error) from None
    say(f"Wrote {file}. Try: mimc run {as_argument(file)} --tol 1e-3")


@click.command()
@click.argument("problem", type=options.PATH)
@options.parameters
@click.option("--csv", type=options.NEW_FILE, help="Write this CSV file.")
@options.netcdf
@options.plot
@click.option("--count", type=options.WHOLE, default=1, help="Paths to draw.  [default: 1]")
@click.option("--steps", type=options.WHOLE, help="[default: fine enough to look at]")
@click.option("--modes", type=options.WHOLE, help="[default: likewise]")
@options.seed
def paths(problem: Path, parameters: dict[str, str], **rest: Any) -> None:
    """Draw single solutions of PROBLEM, or write them as CSV or NetCDF."""
    if not (files := options.take_files(rest)):
        raise click.UsageError("Missing option '--plot', '--csv' or '--netcdf'. Name a file.")
    drawn = md.sample_paths(named_problem(problem, parameters), **rest)
    export_and_say(drawn, files, f": {drawn}.")
