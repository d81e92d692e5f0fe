"""Elementary functions on SIMD vectors. A call into libm would handle one sample at a time.

Each reduces its argument to a short interval and evaluates a polynomial there. They agree with
libm to a few units in the last place (sin and cos absolutely), and keep its NaNs and infinities.
"""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, Polynomial

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined
from mimc_dist.spde.kernels.simd import Lanes, absolute, as_bits, broadcast, from_bits, sqrt, where


def series(
    taylor: Callable[[int], float], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """The `terms` coefficients, highest first, of a Taylor series economised on [low, high].

    The rest of the series is not dropped but replaced by its Chebyshev truncation, which is
    nearly the best polynomial of that degree.
    """
    rest = Polynomial([0.0] * terms + [taylor(n) for n in range(terms, terms + 16)])
    folded = rest.convert([low, high], Chebyshev).truncate(terms).convert(kind=Polynomial)
    return tuple(taylor(n) + float(folded.coef[n]) for n in reversed(range(terms)))


@inlined
def horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate a polynomial by second-order Horner's rule, which halves the dependency chain."""
    square, one, other = x * x, broadcast(coefficients[0]), broadcast(coefficients[1])
    for coefficient in coefficients[2:]:
        one, other = other, one * square + coefficient
    return one * x + other


def sine_series(reach: float, terms: int) -> tuple[float, ...]:
    """The polynomial p with sin x = x + x^3 p(x^2) for |x| <= reach."""
    return series(lambda n: (-1) ** (n + 1) / math.factorial(2 * n + 3), 0, reach**2, terms)


_SINE = sine_series(math.pi / 2, 8)
_EXP = series(lambda n: 1 / math.factorial(n + 2), -0.35, 0.35, 11)
_ATANH = series(lambda n: 2 / (2 * n + 3), 0, 0.0295, 7)
_ATAN = series(lambda n: (-1) ** (n + 1) / (2 * n + 3), 0, 0.0396, 8)

# Adding this rounds to an integer, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# Constants in parts whose leading ones are short, so that their integer multiples are exact.
_PI_HIGH = math.floor(math.pi * 2**26) / 2**26
_PI_MIDDLE, _PI_LOW = math.pi - _PI_HIGH, math.sin(math.pi)
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_SIGN = -(2**63)


@inlined
def with_sign_of(magnitude: Lanes, x: Lanes) -> Lanes:
    return from_bits(as_bits(magnitude) ^ (as_bits(x) & _SIGN))


@inlined
def _sine_past(x: Lanes, half_turns: Lanes, parity: Lanes) -> Lanes:
    r = x - half_turns * _PI_HIGH - half_turns * _PI_MIDDLE - half_turns * _PI_LOW
    square = r * r
    return from_bits(as_bits(r + r * square * horner(_SINE, square)) ^ (as_bits(parity) << 63))


@inlined
def sin(x: Lanes) -> Lanes:
    rounded = x * (1 / math.pi) + _ROUNDER
    return _sine_past(x, rounded - _ROUNDER, rounded)


@inlined
def cos(x: Lanes) -> Lanes:
    rounded = (x * (1 / math.pi) + 0.5) + _ROUNDER
    return _sine_past(x, (rounded - _ROUNDER) - 0.5, rounded)


@inlined
def _power_of_two(rounded: Lanes) -> Lanes:
    return from_bits((as_bits(rounded) + 1023) << 52)


@inlined
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The parts of exp x = (1 + p) a b. Two powers of 2, a and b, cover over- and underflow."""
    x = where(x > 710.0, 710.0, where(x < -746.0, -746.0, x))
    n = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = x - n * _LOG2_HIGH - n * _LOG2_LOW
    half = n * 0.5 + _ROUNDER
    rest = (n - (half - _ROUNDER)) + _ROUNDER
    return r + r * r * horner(_EXP, r), _power_of_two(half), _power_of_two(rest)


@inlined
def exp(x: Lanes) -> Lanes:
    p, a, b = _exp_parts(x)
    return (1.0 + p) * a * b


@inlined
def expm1(x: Lanes) -> Lanes:
    p, a, b = _exp_parts(x)
    return where(x > 40.0, (1.0 + p) * a * b, p * (a * b) + (a * b - 1.0))


@inlined
def log_of_normal(x: Lanes) -> Lanes:
    """The logarithm of an x that is known to be positive, finite and not subnormal."""
    biased = (as_bits(x) + ((1023 << 52) - _SQRT_HALF_BITS)) >> 52
    mantissa = from_bits(as_bits(x) - ((biased - 1023) << 52))
    exponent = from_bits(biased | (1075 << 52)) - (2.0**52 + 1023)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    return exponent * math.log(2) + s * (2.0 + square * horner(_ATANH, square))


@inlined
def log(x: Lanes) -> Lanes:
    tiny = x < 1e-300
    value = log_of_normal(x * where(tiny, 2.0**64, 1.0)) - where(tiny, 64 * math.log(2), 0.0)
    value = where(x < math.inf, value, x)
    return where(x > 0.0, value, where(x == 0.0, -math.inf, math.nan))


@inlined
def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    correction = where(absolute(x) < 0.5, (x - (rounded - 1.0)) / rounded, 0.0)
    return log(rounded) + correction


@inlined
def power(base: Lanes, exponent: Lanes) -> Lanes:
    magnitude = exp(exponent * log(absolute(base)))
    half = 0.5 * exponent
    signed = where(simd.floor(half) == half, magnitude, -magnitude)
    value = where(base < 0.0, where(simd.floor(exponent) == exponent, signed, math.nan), magnitude)
    return where(exponent == 0.0, 1.0, value)


@inlined
def tanh(x: Lanes) -> Lanes:
    t = expm1(-2.0 * absolute(x))
    return with_sign_of(-t / (t + 2.0), x)


@inlined
def sinh(x: Lanes) -> Lanes:
    t = expm1(absolute(x))
    return with_sign_of(0.5 * (t + where(t < 1e300, t / (t + 1.0), 1.0)), x)


@inlined
def cosh(x: Lanes) -> Lanes:
    t = exp(absolute(x))
    return 0.5 * (t + 1.0 / t)


@inlined
def atan(x: Lanes) -> Lanes:
    large = absolute(x) > 1.0
    t = where(large, 1.0 / absolute(x), absolute(x))
    for _ in range(2):  # halve the angle
        t = t / (1.0 + sqrt(1.0 + t * t))
    angle = 4.0 * (t + t * (t * t) * horner(_ATAN, t * t))
    return with_sign_of(where(large, math.pi / 2 - angle, angle), x)


@inlined
def asinh(x: Lanes) -> Lanes:
    t = absolute(x)
    return with_sign_of(log1p(t + t * where(t < 1e150, t / (1.0 + sqrt(1.0 + t * t)), 1.0)), x)
