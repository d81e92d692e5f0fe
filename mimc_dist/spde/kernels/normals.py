"""Normal numbers from a counter: Philox4x32-10, then Box-Muller.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
Its output is a function of a key and a counter, so any sample can be drawn without the others.
"""

import math

from mimc_dist.spde.kernels.compiling import inlined, kernel
from mimc_dist.spde.kernels.elementary import horner, log_of_normal, series, sine_series
from mimc_dist.spde.kernels.lanes import (
    Bits,
    Lanes,
    Rows,
    as_bits,
    broadcast_bits,
    counting_from,
    from_bits,
    rows,
    sqrt,
    where,
)
from mimc_dist.spde.kernels.layout import CHUNK, WIDTH

_LOW = 0xFFFFFFFF
_ONE = 1023 << 52
_SINE = sine_series(math.pi / 4, 6)
_COSINE = series(lambda n: (-1) ** (n + 1) / math.factorial(2 * n + 2), 0, (math.pi / 4) ** 2, 7)


@inlined
def philox(low: Bits, high: Bits, key: int) -> tuple[Bits, Bits]:
    """Encrypt a 128-bit counter. In each 64-bit half, the earlier 32-bit word is the lower."""
    # Each word sits in the low half of a lane. The high halves are ignored until the end.
    a, b, c, d = low, low >> 32, high, high >> 32
    first_key, second_key = key & _LOW, (key >> 32) & _LOW
    for _ in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (right >> 32) ^ b ^ first_key, right, (left >> 32) ^ d ^ second_key, left
        first_key += 0x9E3779B9
        second_key += 0xBB67AE85
    return (a & _LOW) | (b << 32), (c & _LOW) | (d << 32)


@inlined
def box_muller(first: Bits, second: Bits) -> tuple[Lanes, Lanes]:
    """Two independent normals. The radius has 52 bits, so the tails reach 8.5."""
    radius = sqrt(-2.0 * log_of_normal(2.0 - from_bits((first >> 12) | _ONE)))
    # An angle within a quarter of the circle; two spare bits then pick the quarter.
    angle = (from_bits((second >> 12) | _ONE) - 1.5) * (math.pi / 2)
    square = angle * angle
    across = radius * (angle + angle * square * horner(_SINE, square))
    along = radius * (1.0 + square * horner(_COSINE, square))
    along = from_bits(as_bits(along) ^ (second << 63))
    swap = (second & 2) == 0
    return where(swap, along, across), where(swap, across, along)


@kernel
def draw_normals(out: Rows, count: int, position: int, sample: int, key: int) -> None:
    """Numbers `position` to `position + count`, both even, of the streams from `sample` on."""
    samples = counting_from(sample)
    for start in range(0, count, 2 * CHUNK):
        # Two short loops, because the processor overlaps their iterations better than one long.
        pairs = range(start >> 1, min(start + 2 * CHUNK, count) >> 1)
        for pair in pairs:
            first, second = philox(broadcast_bits((position >> 1) + pair), samples, key)
            out[2 * pair], out[2 * pair + 1] = from_bits(first), from_bits(second)
        for pair in pairs:
            normals = box_muller(as_bits(out[2 * pair]), as_bits(out[2 * pair + 1]))
            out[2 * pair], out[2 * pair + 1] = normals


def fill_normals(
    address: int, count: int, position: int, sample: int, groups: int, key: int
) -> None:
    """Entry point: `draw_normals` for `groups` groups of samples, one after another in memory."""
    for group in range(groups):
        draw_normals(rows(address) + group * count, count, position, sample + group * WIDTH, key)
