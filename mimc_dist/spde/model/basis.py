"""Orthonormal eigenfunctions on a rectangular domain: products of a sine or cosine per axis."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.common.bases import BASES

COORDINATES = ("x", "y", "z")


class AxisFunctions(NamedTuple):
    """The basis functions of one axis: `height * (sin or cos)(pi * halves * x / length)`."""

    halves: NDArray[Any]
    is_sine: NDArray[np.bool_]
    height: Floats


class RankedModes(NamedTuple):
    """Modes in order: their function index per axis (modes, dimensions), and wavenumbers w."""

    factors: Integers
    w: Floats


@dataclass(frozen=True)
class Basis:
    """An orthonormal basis on a rectangular domain: its boundary condition and side lengths."""

    kind: str
    lengths: tuple[float, ...]

    @property
    def dimensions(self) -> int:
        return len(self.lengths)

    @property
    def is_periodic(self) -> bool:
        return BASES[self.kind].is_periodic

    @property
    def has_no_wall_terms(self) -> bool:
        """Whether integration by parts against a mode leaves no boundary term."""
        halves, is_sine, _ = self.waves(0, 4)
        return self.is_periodic or bool(np.all(is_sine & (halves % 1 == 0)))

    @property
    def volume(self) -> float:
        return math.prod(self.lengths)

    def waves(self, axis: int, count: int) -> AxisFunctions:
        """The first `count` one-dimensional basis functions along `axis`."""
        halves, is_sine = BASES[self.kind].waves(np.arange(count))
        assert halves[-1] <= count, "a grid of as many points as functions could not hold these"
        return AxisFunctions(halves, is_sine, np.sqrt(np.where(halves, 2, 1) / self.lengths[axis]))

    def axis_values(self, axis: int, count: int, x: Floats, order: int = 0) -> Floats:
        """One axis's functions at `x`, or their derivatives of that `order`: (points, count)."""
        halves, is_sine, height = self.waves(axis, count)
        angle = np.pi / self.lengths[axis] * np.outer(x, halves) + order * np.pi / 2
        height = height * (np.pi / self.lengths[axis] * halves) ** order
        return np.asarray(height * np.where(is_sine, np.sin(angle), np.cos(angle)))

    def modes(self, count: int) -> RankedModes:
        """The first `count` modes, sorted by wavenumber, wave vector, and cosine before sine."""
        ranked = _rank(self, max(16, 1 << (count - 1).bit_length()))
        return RankedModes(ranked.factors[:count], ranked.w[:count])

    def varies(self, count: int, fields: int = 1) -> NDArray[np.bool_]:
        """The mask of a state's entries that belong to non-constant modes: (count x fields,)."""
        return np.repeat(self.modes(count).w > 0, fields)

    def values(self, count: int, points: Floats, orders: tuple[int, ...] = (0, 0, 0)) -> Floats:
        """The first `count` modes at `points` (points, dimensions): (points, count)."""
        columns = []
        for axis, factors in enumerate(self.modes(count).factors.T):
            each = self.axis_values(axis, int(factors.max()) + 1, points[:, axis], orders[axis])
            columns.append(each[:, factors])
        return reduce(np.multiply, columns)

    def weyl(self, k: Floats) -> Floats:
        """The wavenumber w at a large rank k, by Weyl's law."""
        ball = (2, math.pi, 4 * math.pi / 3)[self.dimensions - 1]
        return 2 * math.pi * (k / (ball * self.volume)) ** (1 / self.dimensions)


@lru_cache(maxsize=32)
def _rank(basis: Basis, count: int) -> RankedModes:
    # Ranked by w^2 less its smallest value, which keeps its digits even in a very thin box.
    waves = [basis.waves(axis, count) for axis in range(basis.dimensions)]
    sides = zip(waves, basis.lengths, strict=True)
    excess = [(wave.halves**2 - wave.halves[0] ** 2) / length**2 for wave, length in sides]
    radius = min(along[max(int(count ** (1 / basis.dimensions)) // 2, 1)] for along in excess)
    while True:
        totals = reduce(np.add.outer, [along[along <= 1.001 * radius] for along in excess])
        if np.count_nonzero(totals <= radius) >= count:
            break
        radius *= 1.5
    factors = np.argwhere(totals <= 1.001 * radius)
    factors = factors[np.argsort(totals[tuple(factors.T)], kind="stable")]
    ordered = totals[tuple(factors.T)]
    tie = np.cumsum(np.diff(ordered, prepend=0) > 1e-13 * ordered)
    halves = np.array([wave.halves[j] for wave, j in zip(waves, factors.T, strict=True)])
    order = np.lexsort((*factors.T[::-1], *halves[::-1], tie))[:count]
    w = np.pi * np.linalg.norm(halves.T[order] / np.array(basis.lengths), axis=1)
    return RankedModes(factors[order], w)
