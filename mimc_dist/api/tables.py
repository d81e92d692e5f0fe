"""Numbers as CSV."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.store.folder import PathLike, write_atomically


def write_csv(path: PathLike, header: Sequence[str], columns: Sequence[Floats]) -> None:
    """`columns` are vectors or matrices of equal length. Only our own words become headers."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(header)
    writer.writerows(np.column_stack(columns).tolist())
    write_atomically(Path(path), text.getvalue().encode())
