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


def last_on_line(indices: Mapping[Index, object], lattice: Lattice, j: int) -> list[Index]:
    """The finest three differences along direction j, with the other directions just resolved."""
    line = [moved(lattice.resolved_at or lattice.origin, j)]
    while line[-1] in indices:
        line.append(moved(line[-1], j))
    return line[:-1][-3:]


def decay_rate(values: list[float]) -> float | None:
    """The slope of -log2(values) against their position, if there is one."""
    if len(values) < 2 or min(values) <= 0:
        return None
    return -float(np.polyfit(range(len(values)), np.log2(values), 1)[0])


def fit_variances(measured: Mapping[Index, Moments], lattice: Lattice) -> Variances:
    """A few samples from heavy tails usually show too little variance, and often none.

    So the prediction from the next coarser index counts as if it were as many samples as the
    kurtosis, which is about how many it takes to learn anything about a variance.
    """
    raw = {index: moments.variance for index, moments in measured.items()}
    rates = []
    for j in range(lattice.directions):
        rate = decay_rate([raw[index] for index in last_on_line(raw, lattice, j)])
        rates.append(1.0 if rate is None else min(max(rate, 0.0), _FASTEST_RATE))
    values: dict[Index, float] = {}
    kurtoses: dict[Index, float] = {}
    for index in sorted(measured):
        moments = measured[index]
        parents = {j: moved(index, j, -1) for j, depth in enumerate(lattice.depth(index)) if depth}
        inherited = [measured[parent].kurtosis for parent in parents.values()]
        kurtoses[index] = max(3.0, moments.kurtosis, min(inherited, default=0.0))
        if parents:
            prior = min(values[parent] * 2 ** -rates[j] for j, parent in parents.items())
        elif raw[index] or lattice.smooth:
            prior = raw[index]
        else:  # No event yet. If one comes, it should be about as large as the neighbours'.
            around = [*below(index), *(moved(index, j) for j in range(lattice.directions))]
            prior = max(raw.get(neighbour, 0.0) for neighbour in around)
        weight = kurtoses[index] / (kurtoses[index] + moments.count)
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
