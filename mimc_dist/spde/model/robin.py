"""The eigenfunctions of -d^2/dx^2 on [0, 1], where each wall has dv/dn + h v = 0.

With theta = atan(h / w) at each wall, eigenfunction k = 0, 1, ... is cos(w x - theta_low), where

    w = k pi + theta_low + theta_high

A wall with h < 0 feeds the solution. The first two eigenvalues can then be negative, and their
functions hyperbolic. A *signed frequency* is w for the eigenvalue w^2, and -w for -w^2.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats

#: The least Biot number. Below it, rounding errors swamp a hyperbolic eigenfunction.
LEAST_BIOT = -10.0
#: The first frequencies are found by bisection, and the others by fixed-point iteration.
_BISECTED, _BISECTIONS, _ITERATIONS = 64, 64, 8
#: The eigenfunctions that may be hyperbolic, and the Gauss points that normalise them.
_IRREGULAR, _GAUSS_POINTS = 2, 64
#: The floor on a frequency's size, so that sin(w x) / w is x for the eigenvalue 0.
_LEAST_FREQUENCY = 1e-8
#: The most cells of a fast integration, and the terms of its Taylor series.
_MOST_CELLS, _TERMS = 2**16, 16


@dataclass(frozen=True)
class RobinWalls:
    """An axis's walls by their Biot numbers, h x length: 0 is Neumann, and infinity Dirichlet."""

    low: float
    high: float

    def frequencies(self, count: int) -> Floats:
        """The signed frequencies of the first `count` eigenfunctions."""
        return _frequencies(self, max(_BISECTED, 1 << (count - 1).bit_length()))[:count]

    def values(self, count: int, x: Floats, order: int = 0) -> Floats:
        """The orthonormal functions at `x`, or their derivatives: (points, count)."""
        w = self.frequencies(count)[_IRREGULAR:]
        phases, heights = self._regular(w)
        regular = heights * w**order * np.cos(np.outer(x, w) - phases + order * np.pi / 2)
        return np.hstack([self._irregular(x, order)[:, :count], regular])

    def sums(self, count: int, values: Floats) -> Floats:
        """The sums of `values` at equal cells' centres times each function, along the last axis.

        This is a non-uniform FFT: a Taylor series in each frequency's distance from the FFT's own.
        """
        cells = math.gcd(values.shape[-1], _MOST_CELLS)
        values = values.reshape(*values.shape[:-1], cells, -1).sum(axis=-1)
        x, w = (np.arange(cells) + 0.5) / cells, self.frequencies(min(count, cells // 2))
        w, first = w[_IRREGULAR:], values @ self._irregular(x, 0)
        bins = np.round(w / np.pi).astype(int)
        total: Any = 0
        for n in range(_TERMS):
            waves = np.fft.rfft(values * (x - 0.5) ** n, 2 * cells)[..., bins].conj()
            total += (1j * (w - np.pi * bins)) ** n / math.factorial(n) * waves
        phases, heights = self._regular(w)
        turn = np.exp(1j * (np.pi * bins * x[0] + (w - np.pi * bins) / 2 - phases))
        found = np.zeros((*values.shape[:-1], count))
        found[..., : _IRREGULAR + len(w)] = np.concatenate(
            [first, heights * (turn * total).real], -1
        )
        return found

    @property
    def _start(self) -> tuple[float, float]:
        """A value and a slope that meet the low wall's condition."""
        return (0.0, 1.0) if math.isinf(self.low) else (1.0, self.low)

    def _regular(self, w: Floats) -> tuple[Floats, Floats]:
        low, high = np.arctan2(self.low, w), np.arctan2(self.high, w)
        return low, (0.5 + (np.sin(2 * low) + np.sin(2 * high)) / (4 * w)) ** -0.5

    def _irregular(self, x: Floats, order: int) -> Floats:
        signed, (value, slope) = self.frequencies(_IRREGULAR), self._start
        w = np.maximum(abs(signed), _LEAST_FREQUENCY) * np.where(signed < 0, 1j, 1)

        def at(x: Floats, order: int) -> Floats:
            angle = np.outer(x, w) + order * np.pi / 2
            return np.asarray((w**order * (value * np.cos(angle) + slope * np.sin(angle) / w)).real)

        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        return np.asarray(at(x, order) / np.sqrt(weights / 2 @ at((nodes + 1) / 2, 0) ** 2))

    def excess(self, signed: Floats, k: Floats) -> Floats:
        """An angle that has the sign of `signed` less the frequency of function k (Prüfer's)."""
        w, (value, slope) = np.maximum(abs(signed), 1e-300), self._start
        waves = w - np.arctan2(self.low, w) - np.arctan2(self.high, w)
        at_the_end = np.arctan2(value + slope * np.tanh(w) / w, value * w * np.tanh(w) + slope)
        hyperbolic = at_the_end % (2 * np.pi) - np.arctan2(1, -self.high)
        return np.asarray(np.where(signed > 0, waves, hyperbolic) - k * np.pi)


@lru_cache(maxsize=16)
def _frequencies(walls: RobinWalls, count: int) -> Floats:
    k = np.arange(float(count))
    first, found = k[:_BISECTED], (k + 0.5) * np.pi
    low = np.where(first < _IRREGULAR, min(walls.low, walls.high, 0) - 2, (first - 1) * np.pi)
    high = (first + 1) * np.pi
    for _ in range(_BISECTIONS):
        is_above = walls.excess(middle := (low + high) / 2, first) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    for _ in range(_ITERATIONS):
        found[_BISECTED:] -= walls.excess(found[_BISECTED:], k[_BISECTED:])
    found[:_BISECTED] = high
    return found
