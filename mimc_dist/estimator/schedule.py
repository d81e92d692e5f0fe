"""The protocol of a schedule, which plans each round's samples, and its plan and result types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import Counts
from mimc_dist.estimator.samples.moments import Moments

Measured = Mapping[Index, Moments]

#: Why a schedule stops. "completed" means that an a-priori schedule ended above the tolerance.
Stop = Literal["converged", "completed", "budget", "unreachable", "heavy_tails", "near_zero"]


class Restart(NamedTuple):
    """The decision to discard the samples, and to begin again with another `tuning`."""

    tuning: dict[str, Any]


@dataclass(frozen=True)
class RoundPlan:
    """The cumulative sample counts of one round. The next decision sees exactly those `needed`.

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
    #: With several quantities: by name, each one's index set and its own part of `ahead`.
    shares: dict[str, Counts] = field(default_factory=dict)
    #: False if the forecast stops short of the tolerance, at the limit of work.
    affordable: bool = True


@dataclass(frozen=True)
class IndexEstimate:
    """One index's moments and modelled mean and variance; `counted` if part of the estimate."""

    index: Index
    moments: Moments
    mean: float
    variance: float
    counted: bool = True


@dataclass(frozen=True)
class EstimateWithError:
    """An estimate with its bias, its standard error and the samples behind it."""

    estimate: Floats
    bias: float
    std_error: float
    rows: list[IndexEstimate]
    weak_rates: list[float]
    variance_rates: list[float]
    warnings: list[str] = field(default_factory=list)
    #: The moments of the finest differences, which apportion the bias among the result's entries.
    edge: list[Moments] = field(default_factory=list)
    #: The size of the part of the estimate that was extrapolated beyond the index set.
    extrapolated: float = 0.0
    #: What a check budget has left undone, by the name of the check.
    skipped_checks: dict[str, str] = field(default_factory=dict)

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.std_error)


class Schedule(Protocol):
    """A rule for the samples of each round: adaptive, or with counts that are fixed in advance."""

    def first(self, limit: float) -> RoundPlan:
        """Plan the pilot round, which exceeds the work `limit` only if no smaller one would do."""

    def next(self, measured: Measured, committed: Counts, limit: float) -> RoundPlan | Stop:
        """The next round, or why to stop. The `committed` samples will be drawn in any case."""

    def assess(self, measured: Measured) -> EstimateWithError | None:
        """The best estimate from the samples so far, or None if they cannot bound its error."""
