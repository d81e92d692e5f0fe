"""`mimc report`."""

from pathlib import Path

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.monitor.wording import printable


@click.command()
@click.argument("folder", type=options.PATH)
def report(folder: Path) -> None:
    """Write FOLDER/report.html, one file that opens offline.

    FOLDER holds a run (finished or not), a rates study or a comparison.
    """
    click.echo(printable(f"Wrote {md.report(folder)}"))
