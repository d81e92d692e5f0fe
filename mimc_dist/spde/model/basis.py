"""Orthonormal eigenfunctions on a box: products of one sine or cosine for each axis."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.arrays import Floats, Integers

COORDINATES = ("x", "y", "z")


class Family(NamedTuple):
    """`waves` gives, for functions 0, 1, ... of an axis, their `halves` and which are sines.

    The halves are whole or end in .5, and do not fall. Function j has at most j + 1 of them.
    """

    waves: Callable[[Integers], tuple[NDArray[Any], NDArray[np.bool_]]]
    is_periodic: bool = False
    #: The sign of the functions' reflection at a wall, if the kernels' FFT knows them.
    mirror: float | None = None


BASES = {
    "sine": Family(lambda j: (j + 1, j >= 0), mirror=-1),
    "cosine": Family(lambda j: (j, j < 0), mirror=1),
    "fourier": Family(lambda j: ((j + 1) // 2 * 2, (j > 0) & (j % 2 == 0)), True, mirror=1),
}


class Waves(NamedTuple):
    """Functions of one axis: `height * (sin or cos)(pi * halves * x / length)`."""

    halves: NDArray[Any]
    is_sine: NDArray[np.bool_]
    height: Floats


class Modes(NamedTuple):
    """Modes in rank order: which function of each axis (modes, dimensions), and w (modes,)."""

    factors: Integers
    w: Floats


@dataclass(frozen=True)
class Basis:
    kind: str
    lengths: tuple[float, ...]

    @property
    def dimensions(self) -> int:
        return len(self.lengths)

    @property
    def is_periodic(self) -> bool:
        return BASES[self.kind].is_periodic

    @property
    def volume(self) -> float:
        return math.prod(self.lengths)

    def waves(self, axis: int, count: int) -> Waves:
        """The first `count` functions of one axis."""
        halves, is_sine = BASES[self.kind].waves(np.arange(count))
        assert halves[-1] <= count, "a grid of as many points as functions could not hold these"
        return Waves(halves, is_sine, np.sqrt(np.where(halves, 2, 1) / self.lengths[axis]))

    def axis_values(self, axis: int, count: int, x: Floats, order: int = 0) -> Floats:
        """Those functions at `x`, or their derivatives of that `order`: (points, count)."""
        halves, is_sine, height = self.waves(axis, count)
        angle = np.pi / self.lengths[axis] * np.outer(x, halves) + order * np.pi / 2
        height = height * (np.pi / self.lengths[axis] * halves) ** order
        return np.asarray(height * np.where(is_sine, np.sin(angle), np.cos(angle)))

    def modes(self, count: int) -> Modes:
        """The first `count` modes: by w, then by wave vector, then cosine before sine."""
        ranked = _rank(self, max(16, 1 << (count - 1).bit_length()))
        return Modes(ranked.factors[:count], ranked.w[:count])

    def varies(self, count: int, fields: int = 1) -> NDArray[np.bool_]:
        """For each entry of a state of `count` modes, whether its mode is not the constant one."""
        return np.repeat(self.modes(count).w > 0, fields)

    def values(self, count: int, points: Floats, orders: tuple[int, ...] = (0, 0, 0)) -> Floats:
        """The first `count` modes at `points` (points, dimensions): (points, count)."""
        columns = [
            self.axis_values(axis, int(factors.max()) + 1, points[:, axis], orders[axis])[
                :, factors
            ]
            for axis, factors in enumerate(self.modes(count).factors.T)
        ]
        return reduce(np.multiply, columns)

    def weyl(self, k: Floats) -> Floats:
        """What w tends to at large rank k."""
        ball = (2, math.pi, 4 * math.pi / 3)[self.dimensions - 1]
        return 2 * math.pi * (k / (ball * self.volume)) ** (1 / self.dimensions)


@lru_cache(maxsize=32)
def _rank(basis: Basis, count: int) -> Modes:
    # Ranked by w^2 less its smallest value, which keeps its digits even in a very thin box.
    waves = [basis.waves(axis, count) for axis in range(basis.dimensions)]
    excess = [
        (wave.halves**2 - wave.halves[0] ** 2) / length**2
        for wave, length in zip(waves, basis.lengths, strict=True)
    ]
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
    return Modes(factors[order], w)
