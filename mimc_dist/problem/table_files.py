"""The files of a problem's tables. A problem names each by its path and the digest of its numbers.

A table is read once, and then found by that digest. So a problem can be copied or varied, and its
run resumed from the copy in the run folder, after the original file has changed or gone.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.parse import suggest
from mimc_dist.formula.table import Table
from mimc_dist.inputs.csv_tables import MAX_TABLE_BYTES, read_table
from mimc_dist.store.folder import HEADER, table_copy

#: The tables that are kept after their problems have gone, for the sake of those runs' results.
_KEPT = 16


@dataclass(frozen=True)
class TableFile:
    """A table, and the bytes that it was read from."""

    table: Table
    data: bytes


_known: WeakValueDictionary[tuple[str, str], TableFile] = WeakValueDictionary()
_recent: deque[TableFile] = deque(maxlen=_KEPT)


def table_file(name: str, given: Mapping[str, Any], home: Path) -> TableFile:
    """The table of the parameter `name`. `home` is the folder of the problem file, or a run's."""
    path, digest = given.get("file"), given.get("sha256")
    if given.keys() - {"file", "sha256"} or not isinstance(path, str | Path) or "\0" in str(path):
        raise FormulaError('a table takes a path, and no other key. Write { file = "T0.csv" }')
    if found := _known.get((name, str(digest))):
        return found
    copy = home / table_copy(name)
    path = copy if (home / HEADER).exists() and copy.exists() else home / path
    try:
        data = _contents(path)
        table = read_table(data, name)
    except FormulaError as error:
        raise FormulaError(f"{path}: {error}") from None
    if digest not in (None, table.digest):
        raise FormulaError(f"{path} has other numbers than its sha256 stands for. Restore the file")
    _recent.append(found := _known.setdefault((name, table.digest), TableFile(table, data)))
    return found


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_TABLE_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.name, (near.name for near in path.parent.glob("*.csv")))
        raise FormulaError(
            f"there is no such file.{hint} Its path is relative to the problem file"
        ) from None
    except OSError as error:
        raise FormulaError(f"{error.strerror}. Give a file that can be read") from None
