"""The commands `mimc rates` and `mimc compare`."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options
from mimc_dist.cli.running import conclude
from mimc_dist.cli.sources import named_estimand

_NUMBER = r"[-+(]?\.?\d[\d.,eE^*/()+-]*"
#: The options that take a list, each with a pattern for the words that continue the list.
_LISTS = {
    "--tols": _NUMBER,
    "--max-index": _NUMBER,
    "--reference": _NUMBER,
    "--methods": r"[A-Za-z][A-Za-z:,_-]*",
}


class _MultiValueCommand(click.Command):
    """A Click command whose list options take several words, as in `--tols 0.1 0.05`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            pattern = _LISTS.get(joined[-2]) if len(joined) > 1 else None
            if pattern and re.fullmatch(pattern, word):
                joined[-1] += f" {word}"
            else:
                name, equals, value = word.partition("=")
                joined += [name, value] if equals and name in _LISTS else [word]
        return super().parse_args(ctx, joined)


@click.command(cls=_MultiValueCommand)
@click.argument("problem", type=options.PATH)
@options.parameters
@click.option(
    "--max-index", type=options.LEVELS, required=True, metavar="L1,L2", help="Such as 6,6."
)
@click.option("--samples", type=options.WHOLE, required=True, help="At each index.")
@options.seed
@options.out
@options.as_json
@click.option("--control-variate", is_flag=True, help="Measure the differences with it, not e_F.")
@click.option("--antithetic", is_flag=True, help="Likewise with antithetic paths, where they pay.")
@click.option("--milstein", is_flag=True, help="Likewise with Milstein terms, if they pay.")
@click.option(
    "--order", type=options.WHOLE, help="Of the time steps: 1, 2 or 4.  [default: 1; waves 4]"
)
@options.budget
@options.placement
def rates(
    problem: Path, parameters: dict[str, str], out: Path | None, as_json: bool, **rest: Any
) -> int:
    """Measure how the differences decay over a grid of indices."""
    folder = out or options.new_folder(problem, "rates")
    rest |= {"out": folder, "progress": True}
    stated = partial(named_estimand, problem, parameters)
    return conclude(lambda: md.rates(stated(), **rest), folder, as_json=as_json)


@click.command(cls=_MultiValueCommand)
@click.argument("problem", type=options.PATH)
@options.parameters
@click.option(
    "--tols", required=True, multiple=True, metavar="EPS...", help="Such as 0.1 0.05 0.02."
)
@click.option(
    "--methods",
    multiple=True,
    metavar="METHOD[:SCHEDULE]...",
    help="Such as mimc mimc:reduced mc.  [default: mimc mlmc]",
)
@click.option(
    "--reference",
    metavar="VALUES_OR_FOLDER",
    help="The true value, or a more accurate run.  [default: computed]",
)
@click.option(
    "--repeats", type=options.WHOLE, default=1, help="Runs at each tolerance.  [default: 1]"
)
@options.seed
@options.out
@options.as_json
@options.schedule
@options.budget
@options.placement
def compare(
    problem: Path,
    parameters: dict[str, str],
    tols: tuple[str, ...],
    methods: tuple[str, ...],
    reference: str | None,
    out: Path | None,
    as_json: bool,
    **rest: Any,
) -> int:
    """Compare methods' error and cost over several tolerances."""
    if methods:
        rest["methods"] = " ".join(methods).replace(",", " ").split()
    if reference is not None:
        is_run = os.path.isdir(reference)
        read = partial(options.read_numbers, option="--reference")
        rest["reference"] = md.open_run(reference) if is_run else read(reference)
    folder = out or options.new_folder(problem, "compare")
    rest |= {"tols": options.read_numbers(" ".join(tols), "--tols"), "out": folder}
    rest |= {"progress": True}
    stated = partial(named_estimand, problem, parameters)
    return conclude(lambda: md.compare(stated(), **rest), folder, as_json=as_json)
