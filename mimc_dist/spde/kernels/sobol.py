"""Scrambled Sobol points, with an independent scramble in each SIMD lane.

Digits are kept in reverse, the leading one lowest. Adding to a word and multiplying it then change
each digit as a function of those that lead it, which is Owen's nested scrambling in the manner of
Laine and Karras (2011) and Burley (2020). With a random term and a random odd factor, any two
points have just the joint law that Owen's gives them, so the variance of a mean is the same. Fixed
rounds after those make its error nearly normal, which it is not under the usual linear scramble.
"""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcinv, erfinv

from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.elementary import horner, log_of_normal
from mimc_dist.spde.kernels.layout import CHUNK, SOBOL, WIDTH
from mimc_dist.spde.kernels.simd import Bits, Lanes, Record, Rows, as_bits, from_bits, rows

_sobol = simd.record_at(SOBOL)
_LOW, _ONE = 0xFFFFFFFF, 1023 << 52
#: The normal quantile at (1 + x) / 2 is x s p(1 / s), where s^2 = _OFFSET - log(1 - x^2). With 52
#: bits that logarithm is above -36, and a polynomial p of this degree is right to 1e-11.
_OFFSET, _DEGREE = 6.0, 25
_ENDS = (_OFFSET + 36) ** -0.5, _OFFSET**-0.5
_SHIFT, _STRETCH = map(float, Chebyshev([0], _ENDS).mapparms())


def _scaled_quantile(t: np.ndarray) -> np.ndarray:
    rest = np.exp(_OFFSET - t**-2)
    x = np.sqrt(1 - rest)
    return np.asarray(np.sqrt(2) * np.where(x < 0.5, erfinv(x), erfcinv(rest / (1 + x))) * t / x)


_FITTED = Chebyshev.interpolate(_scaled_quantile, _DEGREE, _ENDS)
_POWERS = list(map(float, _FITTED.convert(_ENDS, Polynomial).coef))
#: The even and odd coefficients of the polynomial p, each few enough for LLVM to unroll.
_EVEN, _ODD = tuple(_POWERS[0::2][::-1]), tuple(_POWERS[1::2][::-1])


@inlined
def _scrambled(digits: Bits, word: Bits) -> Bits:
    """The Owen scramble of bit-reversed `digits` by a random `word`, in the low 32 bits."""
    x = ((word + digits) & _LOW) * ((word >> 32) | 1)
    x = x ^ ((x & _LOW) * 0x9E3779BA)
    return (x ^ ((x & _LOW) * 0x6A09E666)) & _LOW


@inlined
def _uniform(digits: Bits, word: Bits) -> Lanes:
    """A scrambled Sobol coordinate on (-1, 1). `word` also gives the digits beyond the 32nd."""
    fraction = simd.reversed_bits(_scrambled(digits, word) | (word & ~_LOW)) >> 12
    return 2.0 * (from_bits(fraction | _ONE) - 1.5) + 2.0**-52


@merged
def _move_to(sobol: Record, part: int, number: int, shuffle: Bits) -> Rows:
    """Advance one SIMD group (`part`) of the scrambles to Sobol point `number`, and return it.

    Each scramble takes the points in its own shuffled order, which keeps every digital net whole.
    In one order they would all cross a digit together, and a variance taken across them would not
    converge.
    """
    points, taken = rows(sobol.points) + part * sobol.count, rows(sobol.taken) + part
    digits = simd.reversed_bits(simd.broadcast_bits(number << 32))
    wanted = simd.reversed_bits(_scrambled(digits, shuffle)) >> 32
    changed, directions = wanted ^ as_bits(taken[0]), simd.integers(sobol.directions)
    last = simd.integers(sobol.numbers)[part]
    reach = _LOW if last < 0 else (number ^ last) & _LOW
    taken[0], simd.integers(sobol.numbers)[part] = from_bits(wanted), number
    while reach:
        mask = 0 - (changed & 1)
        for j in range(sobol.count):
            points[j] = from_bits(as_bits(points[j]) ^ (mask & directions[j]))
        reach, changed, directions = reach >> 1, changed >> 1, directions + sobol.count
    return points


def draw_sobol(address: int, sample: int, groups: int, out: int) -> None:
    """Write Sobol dimension j to rows `places[j]`, for samples from `sample` (WIDTH-aligned)."""
    sobol = _sobol(address, 0)
    x, s = rows(sobol.scratch), rows(sobol.scratch) + CHUNK
    for group in range(groups):
        first, target = sample + group * WIDTH, rows(out) + group
        part = (first % SCRAMBLES) // WIDTH
        words = rows(sobol.words) + part * (sobol.count + 1)
        points = _move_to(sobol, part, first // SCRAMBLES, as_bits(words[sobol.count]))
        for start in range(0, sobol.count, CHUNK):
            span = range(min(CHUNK, sobol.count - start))
            places = simd.integers(sobol.places) + start
            for j in span:
                x[j] = _uniform(as_bits(points[start + j]), as_bits(words[start + j]))
            if sobol.is_uniform:
                for j in span:
                    target[places[j]] = 0.5 + 0.5 * x[j]
                continue
            # Short loops, because the processor overlaps their iterations better than one long.
            for j in span:
                s[j] = _OFFSET - log_of_normal((1.0 - x[j]) * (1.0 + x[j]))
            for j in span:
                root = simd.sqrt(s[j])
                x[j], s[j] = x[j] * root, _STRETCH / root + _SHIFT
            for j in span:
                t, square = s[j], s[j] * s[j]
                target[places[j]] = x[j] * (horner(_EVEN, square) + t * horner(_ODD, square))
