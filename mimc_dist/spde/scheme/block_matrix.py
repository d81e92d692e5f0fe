"""Block-diagonal matrices, which multiply a state just as a vector of diagonal weights does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mimc_dist.common.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A sparse matrix: each row's `weights`, and their `columns`, both (rows, width)."""

    columns: Integers
    weights: Floats
    __array_ufunc__ = None  # so that an array on the left leaves a product to `__rmul__`

    @classmethod
    def diagonal(cls, weights: Floats) -> BlockMatrix:
        return cls(np.arange(len(weights))[:, None], weights[:, None])

    def __mul__(self, vectors: Floats) -> Floats:
        """The product with each of the `vectors` along their last axis, as for diagonal weights."""
        pairs = zip(self.columns.T, self.weights.T, strict=True)
        return np.asarray(sum(weights * vectors[..., columns] for columns, weights in pairs))

    def __rmul__(self, factors: Floats | float) -> BlockMatrix:
        """The matrix with each row scaled."""
        return BlockMatrix(self.columns, np.reshape(factors, (-1, 1)) * self.weights)

    def __abs__(self) -> Floats:
        """The sum of the sizes of each row's weights."""
        return np.asarray(abs(self.weights).sum(axis=1))

    def beside(self, other: BlockMatrix, offset: int) -> BlockMatrix:
        """The matrix with `other` to its right, from column `offset` on."""
        columns = np.hstack([self.columns, other.columns + offset])
        return BlockMatrix(columns, np.hstack([self.weights, other.weights]))

    def then(self, diagonal: Floats) -> BlockMatrix:
        """The matrix, continued by a `diagonal`."""
        rows, width = self.columns.shape
        columns = np.repeat(rows + np.arange(len(diagonal))[:, None], width, axis=1)
        weights = diagonal[:, None] * (np.arange(width) == 0)
        return BlockMatrix(np.vstack([self.columns, columns]), np.vstack([self.weights, weights]))


#: A linear map on a state or on normals, which `weights * vectors` applies.
Weights: TypeAlias = Floats | BlockMatrix
