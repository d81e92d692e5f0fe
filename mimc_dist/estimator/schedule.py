"""What every way of deciding on samples has in common."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.lattice import Counts, Lattice, below
from mimc_dist.estimator.moments import Moments, sum_of_means
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.probes import excesses, split
from mimc_dist.estimator.tails import Tails

Measured = Mapping[Index, Moments]

#: Why a schedule asks for nothing more. "completed": an a-priori one ended above the tolerance.
Stop = Literal["converged", "completed", "budget", "unreachable", "heavy_tails"]

#: A round that brings the work to this share of the projection is taken to be the last.
_NEARLY_ALL = 0.9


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

    def is_last(self, lattice: Lattice) -> bool:
        """Whether the run is expected to end with this round."""
        return lattice.work(self.needed) > _NEARLY_ALL * self.projected_work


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


def assess_sum(measured: Measured, lattice: Lattice, tol: float) -> Assessment | None:
    """The multi-index estimate: the sum of every index's mean."""
    inside, probes = split(measured, lattice)
    if (outlook := outlook_from(inside, lattice, tol)) is None:
        return None
    variances = outlook.variances
    rows = [
        Row(i, m, outlook.mean(i) if any(i) else lattice.size(m.mean), variances.values[i])
        for i, m in sorted(outlook.measured.items())
    ]
    estimate = sum_of_means([row.moments for row in rows])
    rows += [Row(i, m, outlook.mean(i[:-1]), m.variance, False) for i, m in probes.items()]
    bias = outlook.bias + sum(excesses(probes, outlook, tol).values())
    rates = outlook.weak_rates(), variances.rates
    warnings = Tails(outlook.measured, lattice, tol).doubts()
    return Assessment(estimate, bias, outlook.std_error, rows, *rates, warnings)


def fewest_samples(index: Index, lattice: Lattice) -> int:
    """The pilot's size. It can be smaller where coarser indices say what to expect."""
    if lattice.deterministic:
        return 2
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
