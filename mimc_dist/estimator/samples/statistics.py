"""The statistics of a quantity. Each is written as an expectation, so its differences telescope."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats


class Statistic(NamedTuple):
    """A statistic, written as the expectation of `sampled(values, levels)` for one solution."""

    sampled: Callable[[Floats, Sequence[float]], Floats]
    #: Projects an estimate onto the feasible values, which never takes it further from the truth.
    possible: Callable[[Floats], Floats] = lambda estimate: estimate
    #: Whether the statistic compares the quantity with `levels`, and so has an axis for them.
    has_levels: bool = False
    #: The fewest samples that `sampled` must be given together.
    fewest: int = 1
    #: Maps the range (low, high) of the quantity's values to the range of the statistic.
    bounds: Callable[[float, float], tuple[float, float]] = lambda *_: (-np.inf, np.inf)


def _pseudo_values(values: Floats, _: Sequence[float]) -> Floats:
    """The jackknife pseudo-values of the sample variance; their spread gives its standard error.

    That error includes the error of the sample mean, which needs no estimate of its own.
    """
    if not np.isfinite(values).all():  # Let the sample that is at fault be found.
        return values
    count, centred = len(values), values - values[0]
    squares = (centred - centred.mean(axis=0)) ** 2
    return np.asarray((count * squares - squares.sum(axis=0) / (count - 1)) / (count - 2))


def _at_most(values: Floats, levels: Sequence[float]) -> Floats:
    """The indicators of value <= level, for each level; NaN where a value is not finite."""
    return np.asarray((values[..., None] <= levels) + 0 * values[..., None])


def _rising(chances: Floats) -> Floats:
    """The isotonic regression of probabilities along the last axis."""
    from scipy.optimize import isotonic_regression  # It is slow to import.

    rows = np.array(chances).reshape(-1, chances.shape[-1])
    for row in np.flatnonzero((np.diff(rows) < 0).any(axis=1)):
        rows[row] = isotonic_regression(rows[row]).x
    return np.asarray(rows.reshape(chances.shape))


STATISTICS = {
    "mean": Statistic(lambda values, _: values, bounds=lambda low, high: (low, high)),
    "variance": Statistic(_pseudo_values, fewest=8, bounds=lambda a, b: (0.0, (b - a) ** 2 / 4)),
    "cdf": Statistic(_at_most, _rising, has_levels=True, bounds=lambda *_: (0.0, 1.0)),
}


def quantiles(chances: Floats, levels: Sequence[float], wanted: Sequence[float]) -> Floats:
    """The quantiles at probabilities `wanted`, by linear interpolation of a CDF (..., levels).

    The result is (..., wanted), and NaN where a quantile lies outside the range of the `levels`.
    """
    found, at = [], np.asarray(levels)
    for chance in wanted:
        after = (chances < chance).sum(axis=-1, keepdims=True)
        ends = np.clip([after - 1, after], 0, len(at) - 1)
        low, high = (np.take_along_axis(chances, end, axis=-1) for end in ends)
        share = (chance - low) / np.where(high > low, high - low, 1.0)
        is_inside = (low <= chance) & (chance <= high)
        found.append(np.where(is_inside, at[ends[0]] + share * (at[ends[1]] - at[ends[0]]), np.nan))
    return np.concatenate(found, axis=-1)
