"""Exceedance probabilities: the levels and variances implied by the thresholded values.

Under weak noise such a chance is 0 on every coarse level, or 1, and all of its differences vanish.
On finer levels they are 0 but for the few paths that cross. The compared values converge as any
mean does, and so can tell how fine a level must be, and how many of its paths cross.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, moved
from mimc_dist.estimator.samples.moments import ROUNDING, Moments, sum_of_means
from mimc_dist.estimator.schedule import Measured

#: A thresholded value's bias may be this fraction of its standard deviation or, if larger, of its
#: distance to a threshold; and may move a probability by this fraction of the tolerance.
_MARGIN = 0.5
#: A mean difference is shrunk toward zero by this many standard errors, to discount noise.
_NOISE = 2.0
#: The levels beyond the measured ones over which the mean differences are extrapolated.
_REACH = 3
#: An index's sample variance is trusted once this many threshold crossings are expected in it.
_CROSSINGS = 10
#: A difference is taken to reach this many times its root mean square.
_FURTHEST = 2.0
#: Distances are capped at this many standard deviations, where the normal density is negligible.
_FAR = 30.0


def resolving_indices(
    differences: Measured,
    thresholds: ArrayLike,
    spec: HierarchySpec,
    directions: int,
    tol: float,
) -> list[Index]:
    """The indices fine enough to put values on the right side of each threshold, and meet `tol`.

    `differences` are of the thresholded values. Only an index's first `directions` entries refine.
    """
    values, spread = sum_of_means(list(differences.values())), _spread(differences[spec.origin])
    distance = abs(values[..., None] - np.asarray(thresholds)).min(axis=-1)
    least = ROUNDING * abs(values).max() + 1e-100
    side = _MARGIN * np.maximum(distance, spread) / max(directions, 1) + least
    chance = _MARGIN * tol / _density(distance, spread + least) + least
    corner, finer = [], []
    for j in range(directions):
        line, index = [], moved(spec.origin, j)
        while index in differences:
            line.append(_clear_size(differences[index]))
            index = moved(index, j)
        corner.append(_first_within(line, side))
        finer.append(_first_within(line, np.minimum(side, chance)) - corner[j])
    return [moved(tuple(corner), j, more) for j, more in enumerate(finer)]


def _density(distance: Floats, spread: Floats) -> Floats:
    z = np.minimum(distance / spread, _FAR)
    return np.asarray(np.exp(-(z**2) / 2) / (spread * math.sqrt(2 * math.pi)))


def unseen_variances(
    differences: Measured, thresholds: ArrayLike, spec: HierarchySpec
) -> dict[Index, float]:
    """Each index's variance from threshold crossings that its samples are too few to show."""
    spread, found = _spread(differences[spec.origin])[..., None] + 1e-100, {}
    distance = abs(sum_of_means(list(differences.values()))[..., None] - np.asarray(thresholds))
    for index, moments in differences.items():
        size = np.hypot(moments.mean, _spread(moments))[..., None]
        crossing = size * _density(np.maximum(distance - _FURTHEST * size, 0), spread)
        share = np.minimum(crossing, 0.25)  # the most that a chance can vary
        found[index] = float((share / (1 + moments.count * share / _CROSSINGS)).sum()) * any(index)
    return found


def _spread(moments: Moments) -> Floats:
    return np.asarray(np.sqrt(moments.sums[1] / max(moments.count - 1, 1)))


def _clear_size(moments: Moments) -> Floats:
    noise = _spread(moments) / math.sqrt(moments.count)
    return np.asarray(np.maximum(abs(moments.mean) - _NOISE * noise, 0))


def _first_within(line: list[Floats], margin: Floats) -> int:
    """The first level with error within `margin`, if the differences in `line` go on halving."""
    if not line:
        return 0
    beyond = [line[-1] / 2**more for more in range(1, _REACH + 1)]
    errors = np.cumsum([*line, *beyond, beyond[-1]][::-1], axis=0)[::-1]
    return next((j for j, error in enumerate(errors) if (error <= margin).all()), len(errors) - 1)
