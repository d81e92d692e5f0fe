"""A quantity's samples at every index, with all else that its schedule must know of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.error.intervals import half_widths
from mimc_dist.estimator.hierarchy_spec import SOLUTION, AuditKey, HierarchySpec
from mimc_dist.estimator.samples.moments import ROUNDING, Moments, padded_sum, sum_of_means
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.estimator.schedule import EstimateWithError, Measured, Schedule

#: The tolerance at which samples are judged when there is no other, as a share of one's size.
ROUGH = 1 / 300
#: The confidence at which an interval's half width is about the root mean square error.
_ONE_SIGMA = 0.6827
#: A residual counts only beyond this many of its standard errors; fewer, if many entries share it.
_CLEAR = 3.0

#: Why a bias is left on every level: the knots of a quantile, the step of a derivative, the start
#: of a stationary quantity, the grid of a field; or a formula that has no value.
Cause = Literal["knots", "step", "start", "grid", "undefined"]


class Residual(NamedTuple):
    """A bias that no finer index removes, and the quantity in which it arises."""

    cause: Cause
    name: str
    size: float
    #: For knots: the quantiles that they gave.
    estimate: Floats | None = None


class Threshold(NamedTuple):
    """Values that a quantity compares with thresholds `at`, and the weight of a crossing."""

    values: Measured
    at: ArrayLike
    crossing: float


@dataclass(frozen=True)
class Sampled:
    """A quantity's samples. For a function of means they are those of its linearisation."""

    name: str
    measured: Measured
    spec: HierarchySpec
    request: QuantityRequest
    #: Builds a schedule from a hierarchy and a tolerance; and the directions that have levels.
    schedule_for: Callable[[HierarchySpec, float], Schedule]
    directions: int
    thresholds: tuple[Threshold, ...] = ()
    residuals: tuple[Residual, ...] = ()
    #: A denominator that cannot yet be told from zero.
    pole: "Sampled | None" = None
    #: For a function of fields: the modes of the grid on which it was taken.
    grid_modes: int = 0

    @cached_property
    def typical(self) -> float:
        """The size of one solution's quantity."""
        origin = self.measured[self.spec.origin]
        mean = self.spec.size(self.request.whole(origin.mean))
        return max(math.hypot(mean, math.sqrt(origin.variance)), self.spec.scale)

    @cached_property
    def found(self) -> EstimateWithError | None:
        tol = ROUGH * self.typical or ROUNDING
        return self.schedule_for(self.spec, tol).assess(self.measured)

    @property
    def value(self) -> Floats:
        return self.found.estimate if self.found else self.measured[self.spec.origin].mean

    @cached_property
    def errors(self) -> Floats:
        """The error of each entry of the `value`."""
        if self.found:
            return half_widths(self.found, self.spec, _ONE_SIGMA)
        origin = self.measured[self.spec.origin]
        return np.asarray(np.sqrt(origin.noise / origin.count))

    def is_a_solution(self, index: Index) -> bool:
        """Whether the samples under this key are of a solution, and not of a difference."""
        is_plain = index[self.directions : self.spec.directions] == (SOLUTION,)
        return is_plain or isinstance(index, AuditKey) or not any(index)

    def changed(self, change: Callable[[Moments], Moments]) -> "Sampled":
        return replace(self, measured={index: change(m) for index, m in self.measured.items()})

    def counted(self, other: Measured) -> list[Moments]:
        """The moments of an `other` output of the same samples, whose means sum to its own."""
        rows = self.found.rows if self.found else []
        return [other[row.index] for row in rows if row.counted] or [other[self.spec.origin]]

    def clear_size(self, other: Measured) -> float:
        """The norm of an `other` output's mean, less what its noise could account for."""
        parts = self.counted(other)
        noise = padded_sum([m.noise / m.count for m in parts])
        margin = math.sqrt(noise.sum()) + (_CLEAR - 1) * math.sqrt(np.linalg.norm(noise))
        return math.sqrt(max((sum_of_means(parts) ** 2).sum() - margin**2, 0.0))
