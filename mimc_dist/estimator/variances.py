"""The variance of each index: measured, and shrunk toward what coarser indices predict."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Lattice, moved
from mimc_dist.estimator.moments import Moments

_FASTEST_RATE = 4.0


class Variances(NamedTuple):
    """`rates[j]` is beta: the variance falls by 2^beta with each level in direction j."""

    values: dict[Index, float]
    kurtoses: dict[Index, float]
    rates: list[float]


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
        values[index] = max(values[index], lattice.least_variance.get(index, 0.0))
    return Variances(values, kurtoses, rates)
