"""The variance of each index: measured, and shrunk toward what coarser indices predict."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Lattice, below, moved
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
        if parents:
            prior = math.prod(values[parent] * 2 ** -rates[j] for j, parent in parents.items())
            prior **= 1 / len(parents)
        elif raw[index] or lattice.smooth:
            prior = raw[index]
        else:  # No event yet. If one comes, it should be about as large as the neighbours'.
            around = [*below(index), *(moved(index, j) for j in range(lattice.directions))]
            prior = max(raw.get(neighbour, 0.0) for neighbour in around)
        weight = kurtoses[index] / (kurtoses[index] + moments.count - 1)
        values[index] = (1 - weight) * raw[index] + weight * prior
    return Variances(values, kurtoses, rates)


def doubts(
    measured: Mapping[Index, Moments], values: Mapping[Index, float], tol: float
) -> list[str]:
    """A warning, if heavy tails leave the variances, and so the standard error, in doubt."""
    shares = {index: values[index] / moments.count for index, moments in measured.items()}
    total = sum(shares.values())
    if total < (0.05 * tol) ** 2:
        return []
    # A sample variance has a relative error of about sqrt(kurtosis / samples).
    errors = {index: math.sqrt(m.kurtosis / m.count) for index, m in measured.items()}
    overall = math.hypot(*(shares[index] * errors[index] for index in measured)) / total
    suspects = [
        index
        for index, moments in measured.items()
        if shares[index] > 0.01 * total
        and (
            (moments.kurtosis > 100 and errors[index] > 0.05)
            or (moments.kurtosis > 10 and overall > 0.25)
        )
    ]
    if not suspects:
        return []
    worst = max(suspects, key=lambda index: measured[index].kurtosis)
    return [
        f"The kurtosis at index {worst} is {measured[worst].kurtosis:.0f}, from "
        f"{measured[worst].count} samples: rare events drive its variance, so the error estimate "
        "is doubtful. A tighter tolerance or a smoother quantity makes it more reliable."
    ]
