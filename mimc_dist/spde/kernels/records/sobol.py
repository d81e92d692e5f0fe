"""Some dimensions of the scrambled Sobol sequence, laid out for `kernels/sobol.py`."""

import threading
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.common.errors import SamplingError
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.spde.kernels.layout import CHUNK, SOBOL, SOBOL_DIMENSIONS, WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena

_DIGITS = 32
#: The point index that means "no point yet", so that the next point is updated in every digit.
_NOWHERE = -1


@cache
def direction_numbers() -> Integers:
    """Joe and Kuo's direction numbers, with their digits reversed: (digits, dimensions).

    The table is read as a file, because importing `scipy.stats` would cost each worker a second.
    """
    try:
        scipy = find_spec("scipy")
        path = Path(str(scipy and scipy.origin)).parent / "stats" / "_sobol_direction_numbers.npz"
        with np.load(path) as table:
            polynomials, first = (table[key][:SOBOL_DIMENSIONS] for key in ("poly", "vinit"))
    except (OSError, KeyError) as error:
        raise SamplingError(
            f"SciPy's table of Sobol direction numbers cannot be read ({error}). Install SciPy "
            "again, or start a run with --no-quasi-random."
        ) from None
    degrees, each = np.log2(polynomials).astype(int), np.arange(SOBOL_DIMENSIONS)
    m = np.zeros((_DIGITS, SOBOL_DIMENSIONS), np.int64)
    for j in range(_DIGITS):
        following = m[j - degrees, each]
        for back in range(1, degrees.max() + 1):
            is_term = (polynomials << back >> degrees) & (back <= degrees)
            following = following ^ (is_term * m[j - back] << back)
        m[j] = np.where(j < degrees, first[:, min(j, first.shape[1] - 1)], following)
        m[j, 0] = 1
    found = np.zeros_like(m)
    for digit in range(_DIGITS):
        found[digit:] |= (m[digit:] >> np.arange(_DIGITS - digit)[:, None] & 1) << digit
    return found


def load_sobol() -> None:
    direction_numbers()
    routine("draw_sobol")


@lru_cache(maxsize=16)
def _words(key: int, lap: int) -> Integers:
    """The random words that seed each scramble: one per Sobol dimension, one for point order.

    `lap` counts how often the sequence has run out of points, and gives fresh words each time.
    """
    generator = np.random.PCG64([key % 2**64, lap])
    return generator.random_raw((SOBOL_DIMENSIONS + 1, SCRAMBLES)).view(np.int64)


class SobolGenerator:
    """A generator of scrambled Sobol points. Threads cannot share its scratch memory."""

    def __init__(self, dimensions: Integers, places: Integers, *, is_uniform: bool = False) -> None:
        self.arena, count, parts = Arena(), len(dimensions), SCRAMBLES // WIDTH
        self._scrambled, self._lap = np.append(dimensions, SOBOL_DIMENSIONS), (0, -1)
        self._words, self._numbers = aligned_rows((count + 1) * parts), np.zeros(parts, np.int64)
        rows = {"points": count * parts, "taken": parts, "scratch": 2 * CHUNK}
        whole = {"directions": direction_numbers()[:, dimensions], "places": places}
        record = {key: self.arena.rows(size) for key, size in rows.items()}
        record |= {key: self.arena.keep(each, np.int64) for key, each in whole.items()}
        record["numbers"] = self.arena.keep(self._numbers, np.int64)
        record["words"] = self.arena.keep(self._words)
        self.address = self.arena.record(SOBOL, count=count, is_uniform=is_uniform, **record)

    def scramble(self, key: int, samples: range) -> None:
        """Load the scrambling words for `key`, which must be done before `samples` are drawn."""
        if (lap := (key, samples.start // SCRAMBLES >> _DIGITS)) != self._lap:
            words = _words(*lap)[self._scrambled].reshape(len(self._scrambled), -1, WIDTH)
            self._words.view(np.int64)[:] = words.swapaxes(0, 1).reshape(-1, WIDTH)
            self._numbers[:], self._lap = _NOWHERE, lap


@lru_cache(maxsize=128)
def _in_rows(dimensions: bytes, groups: int, is_uniform: bool, _thread: int) -> SobolGenerator:
    chosen = np.frombuffer(dimensions, np.int64)
    return SobolGenerator(chosen, np.arange(len(chosen)) * groups, is_uniform=is_uniform)


def sobol_numbers(
    samples: range, key: int, dimensions: Sequence[int] | Integers, *, is_uniform: bool = False
) -> Floats:
    """Scrambled Sobol points, as normals or as uniforms on (0, 1): (dimensions, samples)."""
    skip, count = samples.start % WIDTH, len(dimensions)
    groups = -(-(skip + len(samples)) // WIDTH)
    out = aligned_rows(count * groups, np.empty)
    if count:
        chosen = np.asarray(dimensions, np.int64).tobytes()
        sobol = _in_rows(chosen, groups, is_uniform, threading.get_ident())
        sobol.scramble(key, samples)
        routine("draw_sobol").call(sobol.address, samples.start - skip, groups, out.ctypes.data)
    return out.reshape(count, groups * WIDTH)[:, skip : skip + len(samples)]
