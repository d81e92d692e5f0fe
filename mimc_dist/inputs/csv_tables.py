"""The reader of tables in CSV files, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.table import COLUMNS, Table
from mimc_dist.inputs.encodings import decoded

MAX_TABLE_BYTES, MAX_ROWS = 2**24, 2**18
#: The rows that are searched for the header, and the delimiters that are tried, in order.
_TITLE_ROWS, _DELIMITERS = 32, (";", "\t", ",", "|", " ")
#: Coordinates that agree to this many digits are the same knot.
_DIGITS = 12
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
#: What a spreadsheet writes for a cell that it cannot compute or show, such as #N/A or ####.
_ERROR_VALUE = re.compile(r"#[^\s\da-z.,+-][^\sa-z]*")
_UNIT = re.compile(r"\s*(?:[(\[].*[)\]]|/.*|\bin\s.*)$")
_EXAMPLE = "as in x,T0 or x,t,T0"

#: A row's line number, and its cells.
_Row = tuple[int, list[str]]


def read_table(data: bytes, name: str) -> Table:
    """The table of the parameter `name` in a file's `data`. Raises FormulaError with the cause."""
    if len(data) > MAX_TABLE_BYTES:
        raise FormulaError(f"it is larger than {MAX_TABLE_BYTES >> 20} MiB. Keep fewer rows")
    text, _ = decoded(data)
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise FormulaError("it is not a text file. Save it as CSV")
    lines = unicodedata.normalize("NFKC", text).replace("\u2212", "-").split("\n")
    (_, header), *rows = _from_the_header(lines)
    if not 1 < len(rows) <= MAX_ROWS:
        raise FormulaError(f"it has {len(rows):,} row(s) of numbers. Give from 2 to {MAX_ROWS:,}")
    places = _columns(header, name)
    return _on_a_grid(tuple(places)[:-1], _numbers(rows, header, list(places.values())), rows)


def _rows(lines: list[str], delimiter: str) -> Iterator[_Row]:
    for number, line in enumerate(lines, 1):
        text = line.strip(" \ufeff\x1a")
        text = " ".join(text.split()) if delimiter == " " else text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            raise FormulaError(f"line {number} is too long. Give one point on each line") from None
        if any(cells := [cell.strip() for cell in cells]):
            yield number, cells


def _variable(cell: str) -> str:
    """A column's name, without any unit or comment sign."""
    word = _UNIT.sub("", cell.lstrip("# "))
    return "t" if word.lower() == "time" else word


def _is_comment(cells: list[str]) -> bool:
    has_failed = _ERROR_VALUE.fullmatch(cells[0]) and any(cells[1:])
    return cells[0].startswith("#") and not has_failed


def _from_the_header(lines: list[str]) -> list[_Row]:
    """The header, which is the last row above numbers to name an axis, and the rows below it."""
    for delimiter in _DELIMITERS:
        found = None
        for position, (_, cells) in zip(range(_TITLE_ROWS), _rows(lines, delimiter), strict=False):
            names = [_variable(cell).lower() for cell in cells if cell]
            if found is not None and any(map(_NUMBER.fullmatch, cells[:2])):
                break
            found = position if len(names) > 1 and not {*names}.isdisjoint(COLUMNS) else found
        if found is not None:
            header, *rows = list(_rows(lines, delimiter))[found:]
            return [header, *(row for row in rows if not _is_comment(row[1]))]
    raise FormulaError(
        "no row names its columns. Begin with some of x, y, z and t, and a name for the values, "
        f"{_EXAMPLE}"
    )


def _columns(header: list[str], name: str) -> dict[str, int]:
    """The position of each coordinate's column, in the order of `COLUMNS`, and then the values'."""
    words = {j: _variable(cell) for j, cell in enumerate(header) if cell}
    # T may be a temperature, and the time is then t.
    taken = {*COLUMNS, *(x.upper() for x in COLUMNS if x not in words.values())}
    others = [j for j, word in words.items() if word not in taken]
    guesses = (
        [j for j in others or words if words[j] == name],
        [j for j in others or words if words[j].lower() == name.lower()],
        others or [j for j, word in words.items() if word == "T"],
    )
    values = next((each[0] for each in guesses if len(each) == 1), None)
    if values is None:
        listed = ", ".join(repr(word[:20]) for word in list(words.values())[:8])
        raise FormulaError(
            f"of its columns, {listed}, it is not clear which has the values. Name that one {name}"
            + (", and keep x, y, z and t for the coordinates" if not others else "")
        )
    axes = [(word.lower(), j) for j, word in words.items() if j not in (values, *others)]
    if not axes or len(dict(axes)) < len(axes):
        raise FormulaError(f"it needs one column for each of its coordinates, {_EXAMPLE}")
    return {word: dict(axes)[word] for word in COLUMNS if word in dict(axes)} | {"": values}


def _numbers(rows: list[_Row], header: list[str], places: list[int]) -> Floats:
    cells = []
    for number, row in rows:
        if any(row[len(header) :]):
            raise FormulaError(
                f"line {number} has more cells than the header. If it has decimal commas, use "
                "points, or put semicolons between the cells"
            )
        cells.append([row[j] if j < len(row) else "" for j in places])
        for j, cell in zip(places, cells[-1], strict=True):
            if not (_NUMBER.fullmatch(cell) and math.isfinite(float(cell.replace(",", ".")))):
                what = f"{cell[:20]!r}, which is no plain number," if cell else "a gap"
                raise FormulaError(
                    f"line {number} has {what} under {header[j][:20]!r}. Give a number, with no "
                    "unit or thousands separator, or remove the line"
                )
    marks = {mark: [cell for row in cells for cell in row if mark in cell] for mark in ".,"}
    if all(marks.values()):
        raise FormulaError(
            f"it has both {marks['.'][0]} and {marks[','][0]}, so one may have a thousands "
            "separator. Use one decimal mark, and no separator"
        )
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells])


def _on_a_grid(columns: tuple[str, ...], numbers: Floats, rows: list[_Row]) -> Table:
    rounded = ([float(f"{x:.{_DIGITS}g}") for x in column] for column in numbers.T[:-1])
    knots, places = zip(*(np.unique(each, return_inverse=True) for each in rounded), strict=True)
    shape = tuple(map(len, knots))

    def point(at: tuple[int, ...]) -> str:
        return ", ".join(f"{x} = {own[j]:g}" for x, own, j in zip(columns, knots, at, strict=True))

    if 1 in shape:
        raise FormulaError(
            f"{columns[shape.index(1)]} is the same in every row. Remove that column"
        )
    given: dict[tuple[int, ...], float] = {}
    for at, value, (line, _) in zip(zip(*places, strict=True), numbers[:, -1], rows, strict=True):
        if given.setdefault(at, value) != value:
            raise FormulaError(f"line {line} gives a second value at {point(at)}. Keep one")
    if len(given) < math.prod(shape):
        gap = next(at for at in np.ndindex(shape) if at not in given)
        raise FormulaError(
            f"it has a gap at {point(gap)}. Give a row for every combination of its coordinates"
        )
    values = np.empty(shape)
    values[places] = numbers[:, -1]
    return Table.of(columns, knots, values)
