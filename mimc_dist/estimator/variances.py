"""The variance of each index: measured, and shrunk toward what coarser indices predict."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Lattice, moved
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.scrambles import SCRAMBLES

_FASTEST_RATE = 4.0
#: Scrambles know a variance only to a quarter, and a run tends to stop where they err low. So their
#: share of the plain variance is raised by this factor, and by more the nearer it is to 1. A share
#: above 1 is taken for chance, up to this.
_CAUTION, _BY_CHANCE = 1.15, 1.8
#: What quasi-random points have gained so far is expected to go on, at this share of its rate.
_LASTING = 0.8


class Variances(NamedTuple):
    """`rates[j]` is beta: the variance falls by 2^beta with each level in direction j.

    `values` are those of one sample, and `effective` is the samples x the variance of their mean.
    That is less if they are quasi-random, and falls on as the samples to the power of -`gains`.
    """

    values: dict[Index, float]
    kurtoses: dict[Index, float]
    rates: list[float]
    effective: dict[Index, float]
    gains: dict[Index, float]


def effective_variance(moments: Moments, lattice: Lattice) -> float:
    """The samples x the variance of their mean, as measured."""
    if not moments.scrambles:
        return moments.variance
    if lattice.norm:
        return sum(lattice.size(row) ** 2 for row in moments.scrambles.errors)
    return float(moments.noise.sum())


def _share_left(moments: Moments, lattice: Lattice) -> float:
    """The variance of the mean, over that of as many independent samples."""
    if not (moments.scrambles and moments.count > SCRAMBLES):
        return 1.0
    share = effective_variance(moments, lattice) / moments.variance
    return share if share > _BY_CHANCE else min(share * (_CAUTION + share), 1.0)


def _gain(share: float, count: int) -> float:
    if share >= 1:
        return 0.0
    return _LASTING * min(-math.log(max(share, 1e-300)) / math.log(count / SCRAMBLES), 1.0)


def last_on_line(
    indices: Mapping[Index, object], lattice: Lattice, j: int, most: int = 3
) -> list[Index]:
    """The finest differences along direction j, with the other directions just resolved."""
    line = [moved(lattice.resolved_at or lattice.origin, j)]
    while line[-1] in indices:
        line.append(moved(line[-1], j))
    return line[:-1][-most:]


def _decay_rate(measured: Mapping[Index, Moments], lattice: Lattice, j: int) -> float:
    """Through the finest levels that have samples enough to show a variance; else 1."""
    seen = {index: moments for index, moments in measured.items() if moments.count >= 8}
    line = [seen[index] for index in last_on_line(seen, lattice, j, 4)]
    if len(line) < 2 or not all(moments.variance for moments in line):
        return 1.0
    errors = [math.hypot(math.sqrt(max(m.kurtosis, 3) / m.count), 0.1) for m in line]
    logs = np.log2([moments.variance for moments in line])
    slope = np.polyfit(range(len(line)), logs, 1, w=np.reciprocal(errors))[0]
    return min(max(-float(slope), 0.0), _FASTEST_RATE)


def fit_variances(measured: Mapping[Index, Moments], lattice: Lattice, tol: float) -> Variances:
    """A few samples from heavy tails usually show too little variance, and often none.

    So the prediction from the next coarser index counts as if it were as many samples as the
    kurtosis, which is about how many it takes to learn anything about a variance.
    """
    rounding = (1e-14 * max(tol, lattice.size(measured[lattice.origin].mean))) ** 2
    raw = {index: m.variance * (m.variance > rounding) for index, m in measured.items()}
    rates = [_decay_rate(measured, lattice, j) for j in range(lattice.directions)]
    values: dict[Index, float] = {}
    kurtoses: dict[Index, float] = {}
    effective: dict[Index, float] = {}
    gains: dict[Index, float] = {}
    for index in sorted(measured):
        moments = measured[index]
        parents = {j: moved(index, j, -1) for j, depth in enumerate(lattice.depth(index)) if depth}
        # A sample kurtosis cannot exceed the count, so few samples must borrow theirs.
        inherited = min((kurtoses[parent] for parent in parents.values()), default=0.0)
        kurtoses[index] = max(3.0, moments.kurtosis, inherited * (moments.count < 10 * inherited))
        prior = math.prod(values[parent] * 2 ** -rates[j] for j, parent in parents.items())
        prior = prior ** (1 / len(parents)) if parents else raw[index]
        weight = kurtoses[index] / (kurtoses[index] + moments.count - 1)
        values[index] = (1 - weight) * raw[index] + weight * prior
        share = _share_left(moments, lattice) if raw[index] else 1.0
        least, gains[index] = lattice.least_variance.get(index, 0.0), _gain(share, moments.count)
        effective[index] = max(share * values[index], least)
        values[index] = max(values[index], least)
    return Variances(values, kurtoses, rates, effective, gains)
