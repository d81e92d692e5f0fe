"""`mimc rates` and `mimc compare`."""

from pathlib import Path
from typing import Any

import click

import mimc_dist as md
from mimc_dist.cli import options


@click.command()
@click.argument("problem", type=options.PATH)
@click.option(
    "--max-index", type=options.NUMBERS, required=True, metavar="L1,L2", help="Such as 6,6."
)
@click.option("--samples", type=options.WHOLE, required=True, help="At each index.")
@options.seed
@options.out
@options.as_json
@click.option("--control-variate", is_flag=True, help="Measure the differences with it, not e_F.")
@options.placement
def rates(
    problem: Path, max_index: list[float], out: Path | None, as_json: bool, **rest: Any
) -> None:
    """Measure how the differences decay over a grid of indices."""
    levels: list[Any] = [int(level) if level.is_integer() else level for level in max_index]
    folder = out or options.new_folder(problem, "rates")
    options.show(
        md.rates(md.load(problem), levels, out=folder, progress=True, **rest), as_json=as_json
    )


@click.command()
@click.argument("problem", type=options.PATH)
@click.argument("more", nargs=-1, metavar="")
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
@options.placement
def compare(
    problem: Path,
    more: tuple[str, ...],
    tols: tuple[str, ...],
    methods: tuple[str, ...],
    reference: str | None,
    out: Path | None,
    as_json: bool,
    no_control_variate: bool,
    **rest: Any,
) -> None:
    """Compare methods' error and cost over several tolerances."""
    # An option takes one word, so the rest of each list arrives as further arguments.
    names = [*methods, *(word for word in more if word[:1].isalpha() and methods)]
    numbers = " ".join([*tols, *(word for word in more if word not in names)])
    if names:
        rest["methods"] = " ".join(names).replace(",", " ").split()
    if reference is not None:
        is_run = Path(reference, "run.json").exists()
        rest["reference"] = (
            md.open_run(reference) if is_run else options.read_numbers(reference, "--reference")
        )
    comparison = md.compare(
        md.load(problem),
        options.read_numbers(numbers, "--tols"),
        control_variate=not no_control_variate,
        out=out or options.new_folder(problem, "compare"),
        progress=True,
        **rest,
    )
    options.show(comparison, as_json=as_json)
