"""Confidence intervals, entry by entry, with the bias included."""

from functools import cache
from statistics import NormalDist

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.moments import padded_sum
from mimc_dist.estimator.schedule import Assessment, Row
from mimc_dist.estimator.variances import effective_variance

#: The biases, in standard errors, at which the width is worked out.
_BIASES = np.linspace(0, 3, 31)


def half_widths(found: Assessment, lattice: Lattice, confidence: float) -> Floats:
    """They hold an error that is normal about a bias of either sign, up to the estimated size."""
    bias = _biases(found, lattice)
    parts = [_variances(r, lattice) / r.moments.count for r in found.rows if r.counted]
    noise = np.sqrt(padded_sum(parts))
    ratio = bias / np.maximum(noise, 1e-100)
    return np.asarray(bias + noise * np.interp(ratio, _BIASES, _beyond_the_bias(confidence)))


@cache
def _beyond_the_bias(confidence: float) -> list[float]:
    """In standard errors, for each of `_BIASES`. It tends to a one-sided quantile."""
    normal, found = NormalDist(), []
    for bias in _BIASES:
        low, high = 0.0, 10.0
        while high - low > 1e-4:
            middle = (low + high) / 2
            is_enough = normal.cdf(middle) - normal.cdf(-middle - 2 * bias) >= confidence
            low, high = (low, middle) if is_enough else (middle, high)
        found.append(high)
    return found


def _variances(row: Row, lattice: Lattice) -> Floats:
    """Of each entry, raised or lowered together to the model's variance of them all."""
    moments, measured = row.moments, effective_variance(row.moments, lattice)
    if not (measured and moments.variance):
        return np.full(moments.mean.shape, row.variance / moments.mean.size)
    return np.asarray(moments.noise * (row.variance / measured))


def _biases(found: Assessment, lattice: Lattice) -> Floats:
    """Only its norm is estimated. An entry gets an even share, and its share at the edge too."""
    even = np.ones(found.estimate.shape)
    squares = [m.mean**2 + m.noise / m.count for m in found.edge]
    at_edge = np.sqrt(padded_sum([0 * even, *squares])[tuple(map(slice, even.shape))])
    shares = (shape / (lattice.size(shape) or 1.0) for shape in (even, at_edge))
    return np.asarray(found.bias * np.maximum(*shares))
