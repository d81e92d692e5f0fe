"""Confidence intervals, entry by entry, with the bias included."""

from functools import cache
from statistics import NormalDist

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.error.variance_model import effective_variance
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.moments import padded_sum
from mimc_dist.estimator.schedule import EstimateWithError, IndexEstimate

#: The biases, in standard errors, at which an interval's half width is tabulated.
_BIASES = np.linspace(0, 3, 31)


def half_widths(found: EstimateWithError, spec: HierarchySpec, confidence: float) -> Floats:
    """Each entry's confidence half width, for a normal error and any bias up to the estimate."""
    bias = _biases(found, spec)
    parts = [_variances(r, spec) / r.moments.count for r in found.rows if r.counted]
    noise = np.sqrt(padded_sum(parts))
    ratio = bias / np.maximum(noise, 1e-100)
    return np.asarray(bias + noise * np.interp(ratio, _BIASES, _beyond_the_bias(confidence)))


@cache
def _beyond_the_bias(confidence: float) -> list[float]:
    """For each of `_BIASES`, the standard errors to add to it to reach the `confidence`."""
    normal, found = NormalDist(), []
    for bias in _BIASES:
        low, high = 0.0, 10.0
        while high - low > 1e-4:
            middle = (low + high) / 2
            is_enough = normal.cdf(middle) - normal.cdf(-middle - 2 * bias) >= confidence
            low, high = (low, middle) if is_enough else (middle, high)
        found.append(high)
    return found


def _variances(row: IndexEstimate, spec: HierarchySpec) -> Floats:
    """The variance of each entry at one index, rescaled to sum to the model's variance."""
    moments, measured = row.moments, effective_variance(row.moments, spec)
    if not (measured and moments.variance):
        return np.full(moments.mean.shape, row.variance / moments.mean.size)
    return np.asarray(moments.noise * (row.variance / measured))


def _biases(found: EstimateWithError, spec: HierarchySpec) -> Floats:
    """Each entry's bias: the larger of a uniform share and its share in the finest differences."""
    even = np.ones(found.estimate.shape)
    squares = [m.mean**2 + m.noise / m.count for m in found.edge]
    at_edge = np.sqrt(padded_sum([0 * even, *squares])[tuple(map(slice, even.shape))])
    shares = (shape / (spec.size(shape) or 1.0) for shape in (even, at_edge))
    return np.asarray(found.bias * np.maximum(*shares))
