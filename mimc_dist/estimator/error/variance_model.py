"""The variance model: each index's sample variance, shrunk toward what coarser indices predict.

    V(l) = (1 - w) S(l) + w V(l - e_j) 2^-beta_j,    w = K / (K + N - 1)

Here S is the variance of N samples with kurtosis K. Several directions j give a geometric mean.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.tails import LIGHT, event_size, familiar_size, samples_to_show
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, below, moved
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.estimator.schedule import Measured

_FASTEST_RATE = 4.0
#: The scrambles give the QMC variance only to 25%, and a run tends to stop when it errs low. So
#: its ratio r to the Monte Carlo variance is raised to min(r (`_CAUTION` + r), 1). A measured r
#: above 1 is put down to chance, unless it exceeds `_BY_CHANCE`.
_CAUTION, _BY_CHANCE = 1.15, 1.8
#: The QMC variance ratio is extrapolated in N at this fraction of its measured decay rate.
_LASTING = 0.8
#: Where rare events carry the variance: the expected events at which a sample variance below its
#: prediction gets half the weight, and at which a level enters the fit of the decay rate.
_EVENTS_FOR_A_FALL, _EVENTS_FOR_A_RATE = 10.0, 4.0
#: Rare events are at most this many times the origin's `familiar_size`. Larger ones are a heavy
#: tail, which no number of samples settles, and which `tails.py` judges.
_BOUNDED = 4.0
#: A variance counts toward a decay rate from this many samples. Until two levels have those,
#: the short pilots of a check budget may raise the default rate, from the second number on.
_FOR_A_RATE, _FOR_A_GUESS = 8, 4
#: Under a check budget a run may stop on few samples, and tends to when their variance errs low.
#: So a variance from N samples of kurtosis K is raised by the factor 1 + this K / N.
_SMALL_SAMPLE = 2.0


class VarianceModel(NamedTuple):
    """The fitted variance of each index, and its decay `rates` beta: a factor 2^-beta per level.

    `values` are variances of one sample, and `effective` is N x the variance of a mean of N.
    For quasi-random samples `effective` is smaller, and goes on falling as N^-`gains`.
    """

    values: dict[Index, float]
    kurtoses: dict[Index, float]
    rates: list[float]
    effective: dict[Index, float]
    gains: dict[Index, float]


def effective_variance(moments: Moments, spec: HierarchySpec) -> float:
    """The sample count times the measured variance of the mean, across scrambles for QMC."""
    if not moments.scrambles:
        return moments.variance
    if spec.norm:
        return sum(spec.size(row) ** 2 for row in moments.scrambles.errors)
    return float(moments.noise.sum())


def unseen_variance(solutions: Moments, spec: HierarchySpec) -> float:
    """The variance at which a probability's standard error is 3 / samples: the rule of three.

    A black-box result is taken for a probability if it has been exactly 0, or 1, in every sample.
    """
    size = spec.probability_norm
    if spec.is_black_box:
        is_certain = not solutions.variance and np.isin(solutions.mean, (0, 1)).all()
        size = spec.size(np.ones(solutions.mean.shape)) if is_certain else 0.0
    return samples_to_show(size, 1.0) ** 2 / solutions.count


def small_sample_factor(kurtosis: float, count: int, spec: HierarchySpec) -> float:
    """The factor, from 1 to 2, by which a variance from few samples is raised."""
    return 1 + min(_SMALL_SAMPLE * kurtosis / count, 1.0) * spec.has_check_budget


def _share_left(moments: Moments, spec: HierarchySpec) -> float:
    """The ratio of a QMC mean's variance to that of as many independent samples, erring high."""
    if not (moments.scrambles and moments.count > SCRAMBLES):
        return 1.0
    share = effective_variance(moments, spec) / moments.variance
    return share if share > _BY_CHANCE else min(share * (_CAUTION + share), 1.0)


def _gain(share: float, count: int) -> float:
    if share >= 1:
        return 0.0
    return _LASTING * min(-math.log(max(share, 1e-300)) / math.log(count / SCRAMBLES), 1.0)


def last_on_line(
    indices: Mapping[Index, object], spec: HierarchySpec, j: int, most: int = 3
) -> list[Index]:
    """The `most` finest of `indices` on the line from `spec.resolved_at` along direction j."""
    line = [moved(spec.resolved_at or spec.origin, j)]
    while line[-1] in indices:
        line.append(moved(line[-1], j))
    return line[:-1][-most:]


def _is_of_rare_events(kurtosis: float, variance: float, origin: Moments) -> bool:
    """Whether a variance is carried by rare events of the quantity's own size, as at a barrier."""
    return kurtosis > LIGHT and kurtosis * variance <= (_BOUNDED * familiar_size(origin)) ** 2


def _decay_rate(
    measured: Measured, spec: HierarchySpec, j: int, fewest: int = _FOR_A_RATE
) -> float:
    """The variance's decay rate along direction j, fitted on the finest usable levels; else 1."""
    seen = {index: moments for index, moments in measured.items() if moments.count >= fewest}
    line = [seen[index] for index in last_on_line(seen, spec, j, len(seen))]
    for level, (last, moments) in enumerate(pairwise(line[1:]), 2):
        is_rare = _is_of_rare_events(last.kurtosis, last.variance, measured[spec.origin])
        if is_rare and moments.count < _EVENTS_FOR_A_RATE * last.kurtosis:
            line = line[:level]
            break
    line = line[-4:]
    if len(line) < 2 and spec.has_check_budget and fewest == _FOR_A_RATE:
        return max(_decay_rate(measured, spec, j, _FOR_A_GUESS), 1.0)
    if len(line) < 2 or not all(moments.variance for moments in line):
        return 1.0
    errors = [math.hypot(math.sqrt(max(m.kurtosis, 3) / m.count), 0.1) for m in line]
    logs = np.log2([moments.variance for moments in line])
    slope = np.polyfit(range(len(line)), logs, 1, w=np.reciprocal(errors))[0]
    return min(max(-float(slope), 0.0), _FASTEST_RATE)


def _with_unseen_events(raw: dict[Index, float], measured: Measured) -> dict[Index, float]:
    """The `raw` variances, with any that is 0 replaced if a finer index has rare large samples.

    Such an index gets the variance of a single such sample, so that its mean is not taken as exact.
    """
    found, sizes = dict(raw), dict.fromkeys(raw, 0.0)
    for index in sorted(raw, reverse=True):
        if raw[index]:
            sizes[index] = event_size(measured[index]) * (measured[index].kurtosis > LIGHT)
        else:
            found[index] = sizes[index] ** 2 / measured[index].count
        for coarser in below(index):
            sizes[coarser] = max(sizes[coarser], sizes[index])
    return found


def fit_variances(measured: Measured, spec: HierarchySpec, tol: float) -> VarianceModel:
    """Fit each index's variance. A few samples from a heavy tail usually underestimate it.

    So the prediction from the next coarser index counts as if it were as many samples as the
    kurtosis, which is about how many it takes to learn anything about a variance. Where rare
    events carry the variance, too few samples show a sudden fall, so the prediction counts more.
    """
    rounding = (1e-14 * max(tol, spec.size(measured[spec.origin].mean))) ** 2
    raw = {index: m.variance * (m.variance > rounding) for index, m in measured.items()}
    raw = _with_unseen_events(raw, measured)
    rates = [_decay_rate(measured, spec, j) for j in range(spec.directions)]
    values, kurtoses, effective, gains = (dict[Index, float]() for _ in range(4))
    for index in sorted(measured):
        moments = measured[index]
        parents = {j: moved(index, j, -1) for j, depth in enumerate(spec.depth(index)) if depth}
        # A sample kurtosis cannot exceed the count, so few samples must borrow theirs.
        inherited = min((kurtoses[parent] for parent in parents.values()), default=0.0)
        kurtoses[index] = max(3.0, moments.kurtosis, inherited * (moments.count < 10 * inherited))
        prior = math.prod(values[parent] * 2 ** -rates[j] for j, parent in parents.items())
        prior = prior ** (1 / len(parents)) if parents else raw[index]
        is_rare = _is_of_rare_events(kurtoses[index], prior, measured[spec.origin])
        worth = kurtoses[index] * (_EVENTS_FOR_A_FALL if is_rare and raw[index] < prior else 1.0)
        weight = worth / (worth + moments.count - 1)
        values[index] = (1 - weight) * raw[index] + weight * prior
        share = _share_left(moments, spec) if moments.variance > rounding else 1.0
        least, gains[index] = spec.least_variance.get(index, 0.0), _gain(share, moments.count)
        caution = small_sample_factor(kurtoses[index], moments.count, spec)
        effective[index] = max(share * values[index] * caution, least)
        values[index] = max(values[index], least)
    if (unseen := unseen_variance(measured[spec.origin], spec)) > effective[spec.origin]:
        effective[spec.origin], gains[spec.origin] = unseen, 1.0
    return VarianceModel(values, kurtoses, rates, effective, gains)
