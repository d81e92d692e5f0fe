"""Results as CSV, written a few rows at a time."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api.labelled import LabelledEstimate, as_estimated, estimate_in, in_the_box
from mimc_dist.common.errors import InputError
from mimc_dist.store.files import PathLike, exporting
from mimc_dist.store.snapshot import Snapshot

#: The cells that are held in memory at a time.
CELLS_AT_ONCE = 2**16
#: A spreadsheet takes a cell that begins with one of these for a formula.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r")
_ORDER = ("t", "x", "y", "z", "mode", "entry", "row", "column", "level")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with exporting(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def write_rows(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the numbers and the text of a study's rows, with a column for each key."""
    keys = [key for key, value in (rows[0] if rows else {}).items() if not isinstance(value, list)]
    write_csv(path, keys, ([row[key] for key in keys] for row in rows))


def as_text(name: str) -> str:
    return f"'{name}" if name.lstrip().startswith(_ACTIVE) else name


def _pieces(run: Snapshot, points: ArrayLike | None) -> Iterator[LabelledEstimate]:
    if run.quantity != "field":
        yield as_estimated(run)
    for time in range(len(run.times) or 1) if run.quantity == "field" else ():
        yield in_the_box(run, points, slice(time, time + 1))


def _rows(piece: LabelledEstimate, columns: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """The CSV rows of one labelled estimate, with empty cells in the `columns` that it lacks."""
    shape, size = piece.arrays["estimate"].shape, piece.arrays["estimate"].size
    for first in range(0, size, CELLS_AT_ONCE // 8):
        flat = np.arange(first, min(first + CELLS_AT_ONCE // 8, size))
        cells = {key: np.ravel(array)[flat] for key, array in piece.arrays.items()}
        places = np.unravel_index(flat, shape) if shape else ()
        for axis, at in zip(piece.axes, places, strict=True):
            cells |= {key: values[at] for key, values in axis.labels.items()}
        blank = [""] * len(flat)
        yield from zip(*(cells[k].tolist() if k in cells else blank for k in columns), strict=True)


def write_plainly(path: PathLike, run: Snapshot, points: ArrayLike | None) -> None:
    """Write one mean at one time as CSV, with columns for any coordinates and the estimate."""
    estimate_in(run)
    piece = in_the_box(run, points) if points is not None else next(_pieces(run, None))
    columns = [*(key for axis in piece.axes for key in axis.labels if key in "xyz"), "estimate"]
    write_csv(path, columns, _rows(piece, columns))


def write_estimates(
    path: PathLike,
    lead: list[str],
    runs: Sequence[tuple[list[Any], Snapshot | None]],
    points: ArrayLike | None,
) -> None:
    """Write a CSV row for each entry of each run's quantities, after the run's `lead` cells."""
    found = [each for _, run in runs if run and run.rmse is not None for each in run.each().items()]
    first = dict(reversed(found))
    if points is not None and all(run.quantity != "field" for run in first.values()):
        raise InputError("points: only a field has values at points. Leave them out.")
    axes = [axis for run in first.values() for axis in next(_pieces(run, points)).axes]
    labels = {key for axis in axes for key in axis.labels}
    columns = sorted(labels, key=lambda key: (_ORDER.index(key.partition("_")[0]), key))
    columns, named = [*columns, "estimate", "low", "high"], ["quantity"] * any(first)
    columns += ["never_passed"] * any(run.never_passed is not None for run in first.values())

    def rows() -> Iterator[Sequence[Any]]:
        for cells, run in runs:
            if not run or run.rmse is None:
                yield [*cells, *[""] * (len(named + columns) + 1)]
                continue
            for name, own in run.each().items():
                before = [*cells, *[as_text(name)] * len(named)]
                for piece in _pieces(own, points):
                    yield from ([*before, *row, own.rmse] for row in _rows(piece, columns))

    ours = [*named, *columns, "rmse"]
    lead = [f"{word}_" if word in ours + lead[j + 1 :] else word for j, word in enumerate(lead)]
    write_csv(path, lead + ours, rows())
