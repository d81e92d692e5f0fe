"""Normal numbers from a counter: Philox4x32-10, then Box-Muller.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
Its output is a function of a key and a counter, so any sample can be drawn without the others.
"""

import math

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined
from mimc_dist.spde.kernels.elementary import horner, log_of_normal, series, sine_series
from mimc_dist.spde.kernels.layout import BRIDGE, WIDTH
from mimc_dist.spde.kernels.machine_code import row_fits_a_register
from mimc_dist.spde.kernels.simd import Bits, Rows, as_bits, from_bits, rows, sqrt, where

_LOW = 0xFFFFFFFF
_ROWS_AT_ONCE = 192
_ONE = 1023 << 52
_SINE = sine_series(math.pi / 4, 6)
_COSINE = series(lambda n: (-1) ** (n + 1) / math.factorial(2 * n + 2), 0, (math.pi / 4) ** 2, 7)


Words = tuple[Bits, Bits, Bits, Bits]
_bridge = simd.record_at(BRIDGE)


@inlined
def _round(words: Words, first_key: int, second_key: int) -> Words:
    """One round of Philox. Each word sits in the low half of a lane; the high half is ignored."""
    a, b, c, d = words
    left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
    return (right >> 32) ^ b ^ first_key, right, (left >> 32) ^ d ^ second_key, left


@inlined
def _words(counter: int, samples: Bits) -> Words:
    low, high = simd.broadcast_bits(counter), simd.broadcast_bits(counter >> 32)
    return low, high, samples, samples >> 32


@inlined
def _store(out: Rows, words: Words) -> None:
    a, b, c, d = words
    out[0], out[1] = from_bits((a & _LOW) | (b << 32)), from_bits((c & _LOW) | (d << 32))


@inlined
def philox_singly(out: Rows, pairs: int, counter: int, samples: Bits, key: int) -> None:
    """Fill rows 2i and 2i + 1 with the Philox bits of (counter + i, sample), low words first."""
    for i in range(pairs):
        words = _words(counter + i, samples)
        for turn in range(10):
            words = _round(words, key + turn * 0x9E3779B9, (key >> 32) + turn * 0xBB67AE85)
        _store(out + 2 * i, words)


@inlined
def philox_by_fours(out: Rows, pairs: int, counter: int, samples: Bits, key: int) -> None:
    """Fill rows with the random bits of `philox_singly`, four counters at once to hide latency."""
    for i in range(0, pairs, 4):
        j, k, m = min(i + 1, pairs - 1), min(i + 2, pairs - 1), min(i + 3, pairs - 1)
        a, b = _words(counter + i, samples), _words(counter + j, samples)
        c, d = _words(counter + k, samples), _words(counter + m, samples)
        for turn in range(10):
            keys = key + turn * 0x9E3779B9, (key >> 32) + turn * 0xBB67AE85
            a, b, c, d = _round(a, *keys), _round(b, *keys), _round(c, *keys), _round(d, *keys)
        _store(out + 2 * i, a)
        _store(out + 2 * j, b)
        _store(out + 2 * k, c)
        _store(out + 2 * m, d)


# Where a row takes several registers, its parts are such chains already, and four would not fit.
_philox = philox_by_fours if row_fits_a_register() else philox_singly


@inlined
def _box_muller(out: Rows, pairs: int) -> None:
    """Turn each two rows of bits into normals. The radius has 52 bits, so the tails reach 8.5."""
    # Two short loops, because the processor overlaps their iterations better than one long.
    for i in range(0, 2 * pairs, 2):
        out[i] = -2.0 * log_of_normal(2.0 - from_bits((as_bits(out[i]) >> 12) | _ONE))
    for i in range(0, 2 * pairs, 2):
        radius, bits = sqrt(out[i]), as_bits(out[i + 1])
        # An angle within a quarter of the circle; two spare bits then pick the quarter.
        angle = (from_bits((bits >> 12) | _ONE) - 1.5) * (math.pi / 2)
        square = angle * angle
        across = radius * (angle + angle * square * horner(_SINE, square))
        along = radius * (1.0 + square * horner(_COSINE, square))
        along = from_bits(as_bits(along) ^ (bits << 63))
        swap = (bits & 2) == 0
        out[i], out[i + 1] = where(swap, along, across), where(swap, across, along)


def draw_normals(
    address: int, count: int, position: int, sample: int, groups: int, key: int
) -> None:
    """Draw `count` normals from `position` (both even) in each sample's stream, from `sample` on.

    The normals fill `count` rows for each of `groups` groups of samples.
    """
    for group in range(groups):
        out, samples = rows(address) + group * count, simd.counting_from(sample + group * WIDTH)
        for start in range(0, count, _ROWS_AT_ONCE):
            pairs = min(_ROWS_AT_ONCE, count - start) >> 1
            _philox(out + start, pairs, (position + start) >> 1, samples, key)
            _box_muller(out + start, pairs)


def draw_path(address: int, out: int, sample: int, key: int) -> None:
    """Draw the normals of a whole path, as `spde/scheme/brownian_bridge.py` describes them."""
    bridge = _bridge(address, 0)
    z, split = rows(out), simd.integers(bridge.splits)
    simd.call(bridge.draw_normals, (z + bridge.first, bridge.count, bridge.first, sample, 1, key))
    simd.call(bridge.draw_sobol, (bridge.sobol, sample, 1, z))
    for _ in range(bridge.split_count):
        first, middle, turn = z + split[0], z + split[1], simd.numbers(split[2])
        for k in range(bridge.width):
            c, b, earlier, later = first[k], middle[k], turn[2 * k], turn[2 * k + 1]
            first[k], middle[k] = earlier * c + later * b, later * c - earlier * b
        split = split + 3
