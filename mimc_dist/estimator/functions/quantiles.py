"""Quantiles, from a distribution function F that is sampled at knots.

An error in F at a quantile moves that by -s times as much, where s = 1 / F' is the sparsity. So the
samples at the nearest knot, times -s, serve as the quantile's own.
"""

from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.functions.delta_method import gain_of, linearised
from mimc_dist.estimator.functions.sampled import Residual, Sampled
from mimc_dist.estimator.samples.sketch import selected
from mimc_dist.estimator.samples.statistics import inverse

#: The sparsity is a secant over this many errors of F, but within this share of the nearer tail.
_BANDWIDTH, _OF_THE_TAIL = 4.0, 0.35
#: A secant over `_NARROW` errors replaces it if `_STEEPER` times as steep, as at a gap in the law.
_NARROW, _STEEPER = 1.5, 2.0
_NODES = np.array([NormalDist().inv_cdf((j + 0.5) / 8) for j in range(8)])
#: The samples that must be expected beyond a quantile.
_IN_THE_TAIL = 20
#: F bends between two knots if its rise differs from its neighbours' by over this many errors.
_CLEAR = 4.0
_NEARLY = 1e-9


def _at(values: Floats, knot: np.ndarray) -> Floats:
    """The entries of (..., *entries, levels, knots) at one `knot` for each quantile."""
    index = np.broadcast_to(knot, values.shape[:-1])[..., None]
    return np.asarray(np.take_along_axis(values, index.clip(0, values.shape[-1] - 1), -1)[..., 0])


def quantiles_of(cdf: Sampled) -> Sampled:
    """The linearised samples of the quantiles of a distribution function."""
    knots, levels = cdf.request.knots, np.array(cdf.request.levels)
    assert knots is not None
    chances, tail = np.sort(cdf.value, axis=-1), np.minimum(levels, 1 - levels)
    value, is_inside = inverse(chances, knots, levels)
    after = (chances < levels[:, None]).sum(axis=-1)
    variances = chances * (1 - chances)
    knot = after - (_at(variances, after - 1) > _at(variances, after))
    error = np.maximum(_at(cdf.errors, knot), _NEARLY)

    def secant(step: Floats) -> Floats:
        moved = ((levels + z * step).clip(_NEARLY, 1 - _NEARLY) for z in _NODES)
        changes = [inverse(chances, knots, each)[0] - value for each in moved]
        return np.asarray(np.linalg.norm(changes, axis=0) / np.linalg.norm(_NODES) / step)

    wide = secant(np.maximum(error, np.minimum(_BANDWIDTH * error, _OF_THE_TAIL * tail)))
    narrow = secant(_NARROW * error)
    sparsity = np.where(narrow > _STEEPER * wide, narrow, wide)

    nearest = cdf.changed(partial(selected, select=partial(_at, knot=knot)))
    result = linearised(value, [-sparsity], [nearest])
    left = np.where(is_inside, _bend(chances, knots, after, error), np.ptp(knots, axis=-1))
    gain, whole = gain_of(sparsity * error, nearest), gain_of(sparsity * error, cdf)
    own, *others = cdf.thresholds
    return replace(
        result,
        spec=replace(cdf.spec, fewest=_IN_THE_TAIL / tail.min()),
        thresholds=(own._replace(at=value, crossing=gain**2), *others),
        residuals=(
            Residual("knots", cdf.name, float(np.linalg.norm(left)), value),
            *(each._replace(size=whole * each.size) for each in cdf.residuals),
        ),
    )


def _bend(chances: Floats, knots: Floats, after: np.ndarray, error: Floats) -> Floats:
    """The error of a straight line between the two knots that a quantile lies between."""
    rises, widths = np.diff(chances), np.diff(knots)
    rise, width = _at(rises, after - 1), _at(widths, after - 1)
    unlike = []
    for side in (after - 2, after):
        # A far narrower neighbour says nothing of the density.
        ratio = width / _at(widths, side)
        unlike.append((abs(ratio * _at(rises, side) - rise) - _CLEAR * error * (1 + ratio)).clip(0))
    return np.asarray(width * np.minimum(np.sum(unlike, axis=0) / (4 * rise + _NEARLY), 0.5))
