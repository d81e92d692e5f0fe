"""Randomness that means the same thing at every resolution, for users' own solvers."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mimc_dist.arrays import Floats

_NORMAL, _UNIFORM, _BROWNIAN, _GENERATOR = range(4)


class Draws:
    """The numbers of one block of samples. In every array the sample is the last axis.

    A longer draw from a stream then begins with the shorter one, sample by sample.
    """

    def __init__(self, rng: np.random.Generator, count: int) -> None:
        self.count = count
        self._entropy = rng.integers(2**32, size=4).tolist()
        self._kept: dict[tuple[object, ...], Floats] = {}

    def stream(self, *name: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=name))

    def keep(self, name: tuple[object, ...], draw: Callable[[], Floats]) -> Floats:
        if name not in self._kept:
            self._kept[name] = draw()
        return self._kept[name]

    def increments(self, call: int, steps: int, width: int) -> Floats:
        """(width, steps, samples) over unit time: coarser steps, halved by Brownian bridges."""

        def draw() -> Floats:
            stream = self.stream(call, _BROWNIAN, steps)
            if steps % 2:
                return stream.standard_normal((width, steps, self.count)) / math.sqrt(steps)
            halves = self.increments(call, steps // 2, width) / 2
            swing = stream.standard_normal(halves.shape) / math.sqrt(2 * steps)
            return np.stack([halves + swing, halves - swing], axis=2).reshape(width, steps, -1)

        return self.keep((call, _BROWNIAN, steps, width), draw)


class Randomness:
    """What a `Solver`'s function draws from. Every resolution of one sample gets the same.

    Each call is independent of the others, and is matched across resolutions by its order: the
    first call with the first, and so on. In a vectorised solver every result has one more axis
    in front, of length `count`.
    """

    def __init__(self, draws: Draws, row: int | None) -> None:
        self._draws, self._row, self._calls = draws, row, 0
        #: The number of samples to solve for at once.
        self.count = draws.count if row is None else 1

    def _next(self) -> int:
        self._calls += 1
        return self._calls

    def _mine(self, values: Floats) -> Floats:
        mine = np.moveaxis(values, -1, 0) if self._row is None else values[..., self._row]
        return mine.copy(order="K") if mine.ndim else mine[()]

    def _plain(self, kind: int, size: int | tuple[int, ...] | None) -> Floats:
        call, draws = self._next(), self._draws
        shape = (*np.atleast_1d(() if size is None else size).tolist(), draws.count)

        def draw() -> Floats:
            stream = draws.stream(call, kind)
            return stream.standard_normal(shape) if kind == _NORMAL else stream.random(shape)

        return self._mine(draws.keep((call, kind, shape), draw))

    def normal(self, size: int | tuple[int, ...] | None = None) -> Floats:
        """Standard normal numbers. More of them along the first axis begin with the same ones."""
        return self._plain(_NORMAL, size)

    def uniform(self, size: int | tuple[int, ...] | None = None) -> Floats:
        """The same, uniform on [0, 1)."""
        return self._plain(_UNIFORM, size)

    def increments(self, steps: int, time: float = 1.0, size: int | None = None) -> Floats:
        """A Brownian motion's increments over [0, time]: (steps,), or (steps, size) for several.

        Twice the steps refine the same paths, and a larger size begins with the same paths.
        """
        if steps < 1 or steps != int(steps):
            raise ValueError(f"increments needs a whole number of steps from 1, not {steps}")
        unit = self._draws.increments(self._next(), int(steps), 1 if size is None else int(size))
        return math.sqrt(time) * self._mine(unit[0] if size is None else unit.swapaxes(0, 1))

    def generator(self) -> np.random.Generator:
        """A NumPy generator for anything else. It starts in the same state at every resolution."""
        return self._draws.stream(self._next(), _GENERATOR, self._row or 0)
