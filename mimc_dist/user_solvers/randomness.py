"""Random numbers that are coupled across resolutions, for users' own solvers."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.spde.kernels.layout import SOBOL_DIMENSIONS
from mimc_dist.spde.kernels.records.sobol import sobol_numbers

_NORMAL, _UNIFORM, _BROWNIAN, _GENERATOR = range(4)
#: Sobol dimensions go to the most important random numbers. Importance decays as the ranks of the
#: (call, Brownian motion, position) to the powers -`_FADING`, and is zero beyond ranks `_REACH`.
_FADING, _REACH = (2.0, 1.5, 1.0), (16, 48, 256)


@cache
def _dimensions() -> Integers:
    """The Sobol dimension of each (call, Brownian motion, position); -1 if it is pseudo-random.

    The table is fixed in advance. If it followed the draws, one sample could bias the next.
    """
    ranks = zip(np.indices(_REACH, sparse=True), _FADING, strict=True)
    weights = np.asarray(math.prod((rank + 1.0) ** power for rank, power in ranks))
    found = np.full(_REACH, -1)
    leading = np.argsort(weights, axis=None, kind="stable")[:SOBOL_DIMENSIONS]
    found.flat[leading] = np.arange(SOBOL_DIMENSIONS)
    return found


class BlockDraws:
    """The random numbers of one block of samples. In every array the sample is the last axis.

    A longer draw from a stream then begins with the shorter one, sample by sample.
    """

    def __init__(self, rng: np.random.Generator, samples: range, scramble: int | None) -> None:
        """Prepare a block. With the key of a `scramble`, the leading numbers are quasi-random."""
        self.count, self._samples, self._scramble = len(samples), samples, scramble
        self._entropy = rng.integers(2**32, size=4).tolist()
        self._kept: dict[tuple[object, ...], Floats] = {}

    def stream(self, *name: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=name))

    def keep(self, name: tuple[object, ...], draw: Callable[[], Floats]) -> Floats:
        if name not in self._kept:
            self._kept[name] = draw()
        return self._kept[name]

    def numbers(self, name: tuple[int, ...], width: int, places: range) -> Floats:
        """Draw an array (width, places, samples) from the stream `name`, (call, kind, ...)."""
        (call, kind, *_), dimensions = name, np.full((width, len(places)), -1)
        if self._scramble is not None and call <= _REACH[0]:
            known = _dimensions()[call - 1, :width, places.start : places.stop]
            dimensions[: len(known), : known.shape[1]] = known
        is_quasi, is_uniform = dimensions >= 0, kind == _UNIFORM

        def pseudo(rows: int) -> Floats:
            stream = self.stream(*name)
            return (stream.random if is_uniform else stream.standard_normal)((rows, self.count))

        if self._scramble is None or not is_quasi.any():
            return pseudo(dimensions.size).reshape(*dimensions.shape, self.count)
        chosen = dimensions[is_quasi]
        quasi = sobol_numbers(self._samples, self._scramble, chosen, is_uniform=is_uniform)
        if is_quasi.all():
            return quasi.reshape(*dimensions.shape, self.count)
        found = np.empty((*dimensions.shape, self.count))
        found[is_quasi], found[~is_quasi] = quasi, pseudo(dimensions.size - len(chosen))
        return found

    def increments(self, call: int, steps: int, width: int) -> Floats:
        """Brownian increments (width, steps, samples) on [0, 1], refined by Brownian bridges."""

        def draw() -> Floats:
            name = call, _BROWNIAN, steps
            if steps % 2:
                return self.numbers(name, width, range(steps)) / math.sqrt(steps)
            halves = self.increments(call, steps // 2, width) / 2
            swing = self.numbers(name, width, range(steps // 2, steps)) / math.sqrt(2 * steps)
            found = np.empty((width, steps, self.count))
            np.add(halves, swing, out=found[:, 0::2])
            np.subtract(halves, swing, out=found[:, 1::2])
            return found

        return self.keep((call, _BROWNIAN, steps, width), draw)


class Randomness:
    """The random source of a `Solver`'s function, with the same draws at every resolution.

    Each call is independent of the others, and is matched across resolutions by its order: the
    first call with the first, and so on. In a vectorised solver every result has one more axis
    in front, of length `count`. The first numbers of the first calls are scrambled Sobol points,
    unless `quasi_random` is off, so draw what matters most first.
    """

    def __init__(self, draws: BlockDraws, row: int | None) -> None:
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
            return draws.numbers((call, kind), 1, range(math.prod(shape[:-1]))).reshape(shape)

        return self._mine(draws.keep((call, kind, shape), draw))

    def normal(self, size: int | tuple[int, ...] | None = None) -> Floats:
        """Standard normal numbers. A draw with a longer first axis extends a shorter one."""
        return self._plain(_NORMAL, size)

    def uniform(self, size: int | tuple[int, ...] | None = None) -> Floats:
        """Uniform numbers on [0, 1). A draw with a longer first axis extends a shorter one."""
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
        """A NumPy generator for other distributions, in the same state at every resolution."""
        return self._draws.stream(self._next(), _GENERATOR, self._row or 0)
