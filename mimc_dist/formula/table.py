"""A table of values on a rectangular grid, as a function that interpolates it linearly."""

import hashlib
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.clean_text import FormulaError

#: The variables that a table's columns may be, in the order of its axes.
COLUMNS = ("x", "y", "z", "t")


@dataclass(frozen=True)
class Table:
    """The `values` at every combination of the `knots` of some `columns`; or a derivative."""

    #: The SHA-256 of the numbers, which is the same however a file spells them.
    digest: str
    columns: tuple[str, ...]
    knots: tuple[Floats, ...] = field(compare=False, repr=False)
    values: Floats = field(compare=False, repr=False)
    #: The axes along which it is differentiated.
    along: frozenset[int] = frozenset()

    @classmethod
    def of(cls, columns: tuple[str, ...], knots: tuple[Floats, ...], values: Floats) -> "Table":
        arrays = ((each + 0.0).astype("<f8").tobytes() for each in (*knots, values))
        digest = hashlib.sha256(repr((columns, values.shape)).encode() + b"".join(arrays))
        return cls(digest.hexdigest(), columns, knots, values)

    def derivative(self, axis: int) -> "Table":
        if axis in self.along:
            raise FormulaError("a table has kinks, and so no second derivative. Use a formula")
        return replace(self, along=self.along | {axis})

    def __call__(self, *positions: Floats) -> Floats:
        corners = []
        for axis, (knots, x) in enumerate(zip(self.knots, positions, strict=True)):
            first = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
            width = np.diff(knots)[first]
            share = np.clip((x - knots[first]) / width, 0, 1)
            weights = (-1 / width, 1 / width) if axis in self.along else (1 - share, share)
            corners.append([(first, weights[0]), (first + 1, weights[1])])
        total: Any = 0.0
        for corner in product(*corners):
            term = self.values[tuple(at for at, _ in corner)]
            for _, weight in corner:
                term = term * weight
            total = total + term
        return np.asarray(total)
