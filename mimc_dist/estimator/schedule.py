"""What every way of deciding on samples has in common."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.lattice import Counts, Lattice, below
from mimc_dist.estimator.moments import Moments, sum_of_means
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.variances import doubts

Measured = Mapping[Index, Moments]

#: Why a schedule asks for nothing more. "completed": an a-priori one ended above the tolerance.
Stop = Literal["converged", "completed", "budget", "unreachable"]


@dataclass(frozen=True)
class Plan:
    """One round. The next decision sees exactly the `needed` samples.

    The next round will need at least those `ahead`, so workers can draw them while the last
    needed ones finish: nobody idles, nothing is wasted, and no decision depends on timing.
    """

    needed: Counts
    ahead: Counts
    #: The samples that the run is now expected to end with, and their work.
    forecast: Counts
    projected_work: float
    #: The work that the variances alone call for, whatever the bias turns out to be.
    certain_work: float = 0.0
    #: False if the finest indices that the sampler allows seem to leave too much bias.
    reachable: bool = True


@dataclass(frozen=True)
class Row:
    """`mean` and `variance` are the model's. A row that is not `counted` only measures bias."""

    index: Index
    moments: Moments
    mean: float
    variance: float
    counted: bool = True


@dataclass(frozen=True)
class Assessment:
    estimate: Floats
    bias: float
    std_error: float
    rows: list[Row]
    weak_rates: list[float]
    variance_rates: list[float]
    warnings: list[str] = field(default_factory=list)

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.std_error)


class Schedule(Protocol):
    def first(self, limit: float) -> Plan:
        """The pilot round. It exceeds the work `limit` only if nothing smaller would do."""

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        """Decide, given that the `committed` samples will be drawn in any case."""

    def assess(self, measured: Measured) -> Assessment | None:
        """The best estimate from any samples at all, or None if they cannot bound its error."""


def outlook_from(measured: Measured, lattice: Lattice, tol: float) -> Outlook | None:
    """From the largest downward-closed part of what a round in progress has measured."""
    usable: dict[Index, Moments] = {}
    for index in sorted(measured):
        if all(neighbour in usable for neighbour in below(index)):
            usable[index] = measured[index]
    return Outlook(usable, lattice, tol) if lattice.base in usable else None


def assess_sum(outlook: Outlook | None, tol: float) -> Assessment | None:
    """The multi-index estimate: the sum of every index's mean."""
    if outlook is None:
        return None
    measured, variances, lattice = outlook.measured, outlook.variances, outlook.lattice
    rows = [
        Row(i, m, outlook.mean(i) if any(i) else lattice.size(m.mean), variances.values[i])
        for i, m in sorted(measured.items())
    ]
    warnings = doubts(measured, variances.values, tol)
    if not (lattice.smooth or any(variances.values.values())):
        warnings.append(
            "Every sample at each index was the same. If the quantity is random at all, "
            "it rests on events too rare to have been seen, and the error estimate misses them."
        )
    estimate = sum_of_means([row.moments for row in rows])
    rates = outlook.weak_rates(), variances.rates
    return Assessment(estimate, outlook.bias, outlook.std_error, rows, *rates, warnings)


def fewest_samples(index: Index, lattice: Lattice) -> int:
    """The pilot's size. It can be smaller where coarser indices say what to expect."""
    return max(32 >> sum(lattice.depth(index)), 2) if any(index) else 64


def pilot(indices: list[Index], lattice: Lattice, limit: float) -> Plan:
    counts = lattice.rounded({index: fewest_samples(index, lattice) for index in indices})
    if lattice.work(counts) > limit:
        counts = lattice.rounded(dict.fromkeys(indices, 8))
    return Plan(counts, counts, counts, lattice.work(counts))


def at_least(*counts: Mapping[Index, int]) -> Counts:
    return {
        index: max(each.get(index, 0) for each in counts) for index in sorted(set().union(*counts))
    }
