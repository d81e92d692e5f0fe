"""A count sketch of the samples, and the moments of linear maps of them.

Sample i, less the mean, is added with a random sign to row i % K. The rows' products then sum to an
unbiased estimate of the samples' own, whether those are independent or quasi-random. So K rows give
the variance of any linear function: exactly up to K samples, and then to a share sqrt(2 / K).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.scrambles import ScrambleSums

#: A sketch has about this many numbers, within these bounds on its rows.
_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**15, 64, 1024

#: A linear map of each row of an array (rows, *shape).
LinearMap: TypeAlias = Callable[[Floats], Floats]


def _signs(samples: range) -> Floats:
    """A pseudo-random sign for each sample's number, by SplitMix64."""
    z = np.arange(samples.start, samples.stop, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
    return 1.0 - 2.0 * (z >> np.uint64(63))


def sketch_of(values: Floats, mean: Floats, samples: range, entries: int) -> ScrambleSums:
    """The sketch of one output's `values`, where all outputs together have so many `entries`."""
    rows = min(max(_NUMBERS >> (entries - 1).bit_length(), _FEWEST_ROWS), _MOST_ROWS)
    rows = min(rows, samples.stop)  # Those beyond would be zero.
    signs, first = _signs(samples), samples.start % rows

    def by_row(terms: Floats) -> Floats:
        laps = np.zeros((-(-(first + len(terms)) // rows), rows, *terms.shape[1:]))
        laps.reshape(-1, *terms.shape[1:])[first : first + len(terms)] = terms
        return np.asarray(np.einsum("ij...->j...", laps))

    return ScrambleSums(by_row(signs), by_row(((values - mean).T * signs).T))


def _with_groups(moments: Moments, sums: Floats, linear: LinearMap) -> Moments:
    groups = (each and replace(each, gaps=linear(each.gaps)) for each in moments.groups)
    return Moments(moments.count, sums, 0.0, 0, (), *groups)


def selected(moments: Moments, select: LinearMap) -> Moments:
    """The moments of entries that `select` picks, repeats or reshapes. They are exact."""
    return _with_groups(moments, select(moments.sums), select)


def scaled(moments: Moments, slope: Floats) -> Moments:
    """The moments of the samples times a `slope` for each entry. They are exact."""
    sums = [each * slope**power for power, each in enumerate(moments.sums, 1)]
    return _with_groups(moments, np.array(sums), lambda gaps: gaps * slope)


def shifted(moments: Moments, shift: Floats) -> Moments:
    return replace(moments, sums=np.array([moments.mean + shift, *moments.sums[1:]]))


def _from_the_sketch(moments: Moments, like: Sequence[Moments]) -> Moments:
    """The moments with their sketch's variance, and tails `like` those of their parts."""
    assert moments.sketch
    second, weights = (moments.sketch.gaps**2).sum(axis=0), [m.variance + 1e-300 for m in like]
    kurtosis, skew = np.average([(m.kurtosis, m.skew_ratio) for m in like], 0, weights)
    fourth = kurtosis * second**2 / moments.count
    third = np.sqrt(skew * fourth) * np.sqrt(second)
    return replace(moments, sums=np.array([moments.mean, second, third, fourth]))


def mapped(moments: Moments, linear: LinearMap) -> Moments:
    """The moments of any linear map of the samples."""
    return _from_the_sketch(_with_groups(moments, linear(moments.sums[:1]), linear), [moments])


def summed(parts: Sequence[Moments]) -> Moments:
    """The moments of the sum of several outputs of the same samples, all of one shape."""
    if len(parts) == 1:
        return parts[0]
    by_kind = zip(*(part.groups for part in parts), strict=True)
    groups = (own[0] and replace(own[0], gaps=sum(g.gaps for g in own)) for own in by_kind)
    means = np.sum([part.sums[:1] for part in parts], axis=0)
    return _from_the_sketch(Moments(parts[0].count, means, 0.0, 0, (), *groups), parts)
