"""Numbers as CSV."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.execution.folder import write_atomically


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], columns: Sequence[Floats]
) -> None:
    """`columns` are vectors or matrices of equal length. Only our own words become headers."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(header)
    writer.writerows(np.column_stack(columns).tolist())
    write_atomically(Path(path), text.getvalue().encode())
