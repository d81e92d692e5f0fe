"""The statistics of a quantity. Each is an expectation, which telescopes, or a function of one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats


class Transform(NamedTuple):
    """A function that is applied to each entry of a mean, and its derivative."""

    function: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


class Statistic(NamedTuple):
    """A statistic, from the expectation of `sampled(values, levels)` for one solution."""

    sampled: Callable[[Floats, Any], Floats]
    #: Projects an estimate onto the feasible values, which never takes it further from the truth.
    possible: Callable[[Floats], Floats] = lambda estimate: estimate
    #: Whether the statistic compares the quantity with `levels`, and so has an axis for them.
    has_levels: bool = False
    #: The fewest samples that `sampled` must be given together.
    fewest: int = 1
    #: Maps the range (low, high) of the quantity's values to the range of the statistic.
    bounds: Callable[[float, float], tuple[float, float]] = lambda *_: (-np.inf, np.inf)
    #: What makes the statistic of the expectation, if it is not that itself.
    transform: Transform | None = None
    #: Whether the expectation is a distribution function, to be inverted at the `levels`.
    is_quantile: bool = False
    #: Whether the statistic is a matrix between all of the quantity's entries.
    is_matrix: bool = False


def _pseudo_values(values: Floats, _: Sequence[float]) -> Floats:
    """The jackknife pseudo-values of the sample variance; their spread gives its standard error.

    That error includes the error of the sample mean, which needs no estimate of its own.
    """
    if not np.isfinite(values).all():  # Let the sample that is at fault be found.
        return values
    count, centred = len(values), values - values[0]
    squares = (centred - centred.mean(axis=0)) ** 2
    return np.asarray((count * squares - squares.sum(axis=0) / (count - 1)) / (count - 2))


def _pseudo_products(values: Floats, _: Sequence[float]) -> Floats:
    """The jackknife pseudo-values of the sample covariance between the entries of the last axis."""
    if not np.isfinite(values).all():
        return np.asarray(values[..., None] * values[..., None, :])
    count, centred = len(values), values - values[0]
    centred -= centred.mean(axis=0)
    products = centred[..., None] * centred[..., None, :]
    return np.asarray((count * products - products.sum(axis=0) / (count - 1)) / (count - 2))


def _at_most(values: Floats, levels: ArrayLike) -> Floats:
    """The indicators of value <= level, for each level; NaN where a value is not finite."""
    return np.asarray((values[..., None] <= np.asarray(levels)) + 0 * values[..., None])


def _rising(chances: Floats) -> Floats:
    """The isotonic regression of probabilities along the last axis."""
    from scipy.optimize import isotonic_regression  # It is slow to import.

    rows = np.array(chances).reshape(-1, chances.shape[-1])
    for row in np.flatnonzero((np.diff(rows) < 0).any(axis=1)):
        rows[row] = isotonic_regression(rows[row]).x
    return np.asarray(rows.reshape(chances.shape))


_ROOT = Transform(lambda v: np.sqrt(v.clip(0)), lambda v: 0.5 / np.sqrt(v.clip(0) + 1e-100))
STATISTICS = {
    "mean": Statistic(lambda values, _: values, bounds=lambda low, high: (low, high)),
    "variance": Statistic(_pseudo_values, fewest=8, bounds=lambda a, b: (0.0, (b - a) ** 2 / 4)),
    "cdf": Statistic(_at_most, _rising, has_levels=True, bounds=lambda *_: (0.0, 1.0)),
    "std": Statistic(
        _pseudo_values, fewest=8, bounds=lambda a, b: (0.0, (b - a) / 2), transform=_ROOT
    ),
    "quantile": Statistic(
        lambda values, knots: _at_most(values[..., None], knots),
        _rising,
        has_levels=True,
        bounds=lambda low, high: (low, high),
        is_quantile=True,
    ),
    "covariance": Statistic(_pseudo_products, fewest=8, is_matrix=True),
}


def quantiles(chances: Floats, levels: Sequence[float], wanted: Sequence[float]) -> Floats:
    """The quantiles at probabilities `wanted`, by linear interpolation of a CDF (..., levels).

    The result is (..., wanted), and NaN where a quantile lies outside the range of the `levels`.
    """
    found = [inverse(chances, levels, chance) for chance in wanted]
    return np.stack([np.where(is_inside, at, np.nan) for at, is_inside in found], axis=-1)


def inverse(chances: Floats, knots: ArrayLike, wanted: ArrayLike) -> tuple[Floats, np.ndarray]:
    """Where a piecewise linear CDF (..., knots) reaches `wanted` (...), and whether it does.

    If it does not, the result is the nearest knot.
    """
    chance, knots = np.asarray(wanted)[..., None], np.broadcast_to(knots, chances.shape)
    after = (chances < chance).sum(axis=-1, keepdims=True)
    ends = np.clip([after - 1, after], 0, chances.shape[-1] - 1)
    low, high, left, right = (np.take_along_axis(a, e, -1) for a in (chances, knots) for e in ends)
    share = (chance - low) / np.where(high > low, high - low, 1.0)
    return (left + share * (right - left))[..., 0], ((low <= chance) & (chance <= high))[..., 0]
