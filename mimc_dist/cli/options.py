"""Option types and groups that several commands share."""

import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any, TypeVar

import click

from mimc_dist.monitor.formatting import IMAGE_SUFFIXES
from mimc_dist.store.files import STANDARD_OUTPUT, is_standard_output

Command = TypeVar("Command", bound=Callable[..., Any])

RUNS_FOLDER = Path("mimc-runs")
FILES = ("csv", "netcdf", "plot")
_SECONDS_IN = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def read_number(text: str, option: str) -> float:
    """Parse an option's text as a number, or as arithmetic such as 2^-10."""
    try:
        return float(text)
    except ValueError:
        from mimc_dist.formula.clean_text import FormulaError
        from mimc_dist.formula.parse import parse

        try:
            return parse(text, ()).value
        except FormulaError as error:
            raise click.UsageError(f"{option}: {text!r} is not a number: {error}.") from None


def read_numbers(text: str, option: str) -> list[float]:
    """Parse a list of numbers separated by commas or spaces, optionally in brackets."""
    text = re.sub(r"^[(\[](.*)[)\]]$", r"\1", text.strip())
    words = [word for word in re.split(r"[,\s]+", text) if word]
    if found := re.search(r"(?:^|\s)(0,\d++)(?![.,])", text):
        raise click.UsageError(
            f"{option}: {found[1]} looks like a decimal comma. Write it with a point, or put a "
            "space after the comma if it is two numbers."
        )
    return [read_number(word, option) for word in words]


def _read_levels(text: str, option: str) -> list[float]:
    return [_read_whole(word, option) for word in re.findall(r"[^,\s()\[\]]+", text)]


def _read_new_file(text: str, option: str) -> str:
    """Check an output file's name while parsing options, so that a bad one wastes no run."""
    folder = os.path.dirname(os.path.realpath(text))
    if os.path.isdir(text or ".") or not (os.path.exists(text) or os.path.isdir(folder)):
        raise click.UsageError(
            f"{option}: cannot write {text!r}. Name a file in an existing folder."
        )
    return text


def _read_seconds(text: str, option: str) -> float:
    if re.fullmatch(r"\d+:\d\d:\d\d", text):
        return float(sum(int(part) * 60**j for j, part in enumerate(reversed(text.split(":")))))
    found = re.fullmatch(r"(.*[\d.]) ?([a-z]+)", text.strip().lower())
    if found and found[2] not in _SECONDS_IN:
        raise click.UsageError(f"{option}: {text!r} has an unknown unit. Write 90s, 10m, 2h or 1d.")
    amount, unit = found.groups() if found else (text, "s")
    return read_number(amount, option) * _SECONDS_IN[unit]


def _read_whole(text: str, option: str) -> float:
    value = read_number(text, option)
    return int(value) if value.is_integer() else value  # The API refuses a fraction.


def _read_share(text: str, option: str) -> float:
    """Parse a fraction, written as a number (0.01) or as a percentage (1%)."""
    number, percent, _ = text.strip().rpartition("%")
    return read_number(number, option) / 100 if percent and not _ else read_number(text, option)


def _read_netcdf(text: str, option: str) -> str:
    from mimc_dist.api.xarray_export import require

    require("xarray", "netCDF4")
    return _read_new_file(text, option)


def _read_plot(text: str, option: str) -> str:
    suffixes = (*IMAGE_SUFFIXES, ".html")
    if text != STANDARD_OUTPUT and Path(text).suffix.lower() not in suffixes:
        raise click.UsageError(f"{option}: {text!r} must end in one of {', '.join(suffixes)}.")
    return _read_new_file(text, option)


def _read_named(given: tuple[str, ...], option: str, example: str) -> dict[str, str]:
    """Parse NAME=VALUE options into a dict. Values stay text, since they may be formulas."""
    found = {}
    for name, equals, value in (text.partition("=") for text in given):
        if not (equals and name.strip()):
            raise click.UsageError(
                f"{option}: {name!r} is not NAME=VALUE. Write it like {example}."
            )
        if name.strip() in found:
            raise click.UsageError(f"{option}: {name.strip()} is set twice. Keep one.")
        found[name.strip()] = value
    return found


def _between_commas(text: str) -> Iterator[str]:
    """Split `text` at its commas, except those inside a formula's parentheses."""
    start = depth = 0
    for mark in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if mark[0] == "," and depth <= 0:
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]


def read_grid(given: tuple[str, ...]) -> dict[str, list[str]]:
    grid = {}
    for name, text in _read_named(given, "--vary", "nu=0.1,0.2").items():
        bare = re.sub(r"^\[(.*)\]$", r"\1", text.strip())
        grid[name] = [word for word in _between_commas(bare) if word.strip()]
    return grid


def with_tolerances(options: dict[str, Any]) -> dict[str, Any]:
    """The options with `--tol` read as a number. A percentage is a relative tolerance."""
    if (text := options["tol"]) is None:
        return options
    if not text.strip().endswith("%"):
        return options | {"tol": read_number(text, "--tol")}
    if options["rel_tol"] is not None:
        raise click.UsageError(f"--tol: {text} is relative, and so is --rel-tol. Keep one.")
    return options | {"tol": None, "rel_tol": _read_share(text, "--tol")}


class _Parsed(click.ParamType):  # type: ignore[type-arg]
    """A Click parameter type that converts its text with a given function."""

    def __init__(self, name: str, read: Callable[[str, str], Any]) -> None:
        self.name, self._read = name, read

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        option = param.opts[0] if param else ""
        return self._read(value, option) if isinstance(value, str) else value


NUMBER, NUMBERS = _Parsed("number", read_number), _Parsed("a,b", read_numbers)
SECONDS, WHOLE = _Parsed("time", _read_seconds), _Parsed("n", _read_whole)
LEVELS, NEW_FILE = _Parsed("l1,l2", _read_levels), _Parsed("file", _read_new_file)
SHARE = _Parsed("share", _read_share)
PATH = click.Path(path_type=Path)


def _group(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed = click.option(
    "--seed", type=int, help="The same seed gives the same bits.  [default: random]"
)
out = click.option("--out", type=PATH, help=f"A new run folder.  [default: under {RUNS_FOLDER}/]")
parameters = click.option(
    "--set",
    "parameters",
    multiple=True,
    metavar="NAME=VALUE",
    callback=lambda _, __, given: _read_named(given, "--set", "nu=0.1"),
    help="A new value for one of the problem's [parameters].",
)


def _off(name: str, text: str) -> Any:
    """A Click flag --no-NAME, which sets the keyword NAME to False. The default is True."""
    keyword, negated = name.replace("-", "_"), lambda _, __, is_given: not is_given
    return click.option(f"--no-{name}", keyword, is_flag=True, callback=negated, help=text)


netcdf = click.option(
    "--netcdf", type=_Parsed("file", _read_netcdf), help="Write this NetCDF file."
)
plot = click.option("--plot", type=_Parsed("file", _read_plot), help="Draw it: .png, .svg or .pdf.")
files = _group(
    plot, click.option("--csv", type=NEW_FILE, help="Write CSV. - is standard output."), netcdf
)
tolerances = _group(
    click.option("--tol", metavar="NUMBER", help="The RMS error, bias included."),
    click.option("--rel-tol", type=SHARE, help="Or as a share of the estimate: 0.01 or 1%."),
    click.option("--confidence", type=SHARE, help="That of the intervals.  [default: 95%]"),
)
method = click.option("--method", default="mimc", metavar="mimc|mlmc|mc", help="[default: mimc]")
reductions = _group(
    click.option("--order", type=WHOLE, help="Of the time steps: 1, 2 or 4.  [default: by pilots]"),
    _off("control-variate", "Sample without a control variate."),
    _off("antithetic", "Sample without antithetic paths."),
    _off("milstein", "Step without Milstein terms."),
    _off("quasi-random", "Sample without Sobol points."),
)
placement = _group(
    click.option(
        "--workers",
        type=int,
        help="Local Dask workers; 0 samples in this process.  [default: up to one a core]",
    ),
    click.option("--scheduler", metavar="ADDRESS_OR_FILE", help="Use a standing Dask cluster."),
    click.option("--cluster", type=PATH, metavar="FILE", help="Use the job queue in this profile."),
    click.option(
        "--dashboard-address",
        metavar="HOST:PORT",
        help="Where to serve the dashboard.  [default: 127.0.0.1:8787]",
    ),
)
budget = _group(
    click.option("--max-time", type=SECONDS, help="Give the best answer within 90, 10m or 2h."),
    click.option("--max-work", type=NUMBER, help="Or within this much work, such as 1e9."),
)
schedule = _group(
    click.option(
        "--schedule",
        default="adaptive",
        metavar="adaptive|a-priori|reduced",
        help="The last two are the paper's, and promise O(tol) only.  [default: adaptive]",
    ),
    reductions,
    click.option("--kappa", type=NUMBER, help="The regularity, in place of the inferred one."),
    click.option("--nu", type=NUMBER, help="The eigenvalues' growth, likewise."),
    click.option("--weak-rates", type=NUMBERS, help="In time and space, for a-priori schedules."),
)


def new_folder(problem: Path, purpose: str = "") -> Path:
    """A default path for a new run folder, named after `problem` and needing no shell quoting."""
    stem = re.sub(r"[^\w.]+", "-", problem.stem)[:40].strip("-.") or "run"
    parts = [stem, purpose, time.strftime("%Y%m%d-%H%M%S"), secrets.token_hex(2)]
    return RUNS_FOLDER / "-".join(filter(None, parts))


def take_files(given: dict[str, Any], *, as_json: bool = False) -> dict[str, str]:
    """Pop --csv, --netcdf and --plot from `given`, and return the paths given, by option."""
    files = {kind: path for kind in FILES if (path := given.pop(kind))}
    rivals = [f"--{kind}" for kind, path in files.items() if is_standard_output(path)]
    if len(rivals := rivals + ["--json"] * as_json) > 1:
        raise click.UsageError(f"{' and '.join(rivals)}: only one can have standard output.")
    for (first, one), (second, other) in combinations(files.items(), 2):
        is_stream = os.path.exists(one) and not os.path.isfile(one)
        if os.path.realpath(one) == os.path.realpath(other) and not is_stream:
            raise click.UsageError(f"--{first} and --{second} name one file. Give each its own.")
    return files
