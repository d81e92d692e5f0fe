"""What is asked of one quantity: which statistic, and how accurately."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.estimator.samples.statistics import STATISTICS

#: The name of a run's only quantity, if it has none of its own.
UNNAMED = ""


@dataclass(frozen=True)
class AuxiliaryOutput:
    """An output that is sampled beside the quantity `name`, to judge its thresholds by."""

    name: str


class CdfVariable(AuxiliaryOutput):
    """The values that a distribution function compares with its levels."""


class ThresholdGap(AuxiliaryOutput):
    """The values whose signs a quantity's formula tests."""


#: One part of a sample: a quantity, by its name, or an auxiliary output.
Output: TypeAlias = str | AuxiliaryOutput


@dataclass(frozen=True)
class QuantityRequest:
    """A quantity's statistic and tolerances. Its result has the axes (times, its own, levels)."""

    kind: str = "sampler"
    statistic: str = "mean"
    times: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    tol: float | None = None
    rel_tol: float | None = None
    #: The range of one solution's values, and whether they are 1 or 0 as something holds or not.
    values_in: tuple[float, float] = (-math.inf, math.inf)
    is_indicator: bool = False

    @property
    def has_tolerance(self) -> bool:
        return bool(self.tol or self.rel_tol)

    def tolerance(self, size: float) -> float | None:
        """The absolute tolerance for an estimate of this size. Of two, the looser holds."""
        return max(self.tol or 0.0, (self.rel_tol or 0.0) * size) if self.has_tolerance else None

    @property
    def averaging(self) -> float:
        """The Euclidean norm over the error's, a root mean square over times and levels."""
        return math.sqrt(max(len(self.times), 1) * max(len(self.levels), 1))

    def sampled(self, values: Floats, *, is_scrambled: bool = False) -> Floats:
        """The values to average. A statistic that compares samples gets independent ones."""
        statistic = STATISTICS[self.statistic]
        if not (is_scrambled and statistic.fewest > 1 and len(values) > SCRAMBLES):
            return statistic.sampled(values, self.levels)
        apart = values.reshape(-1, SCRAMBLES, *values.shape[1:]).swapaxes(0, 1)
        found = statistic.sampled(apart, self.levels).swapaxes(0, 1)
        return found.reshape(len(values), *found.shape[2:])

    @property
    def is_probability(self) -> bool:
        return bool(self.levels) or (self.is_indicator and self.statistic == "mean")

    @property
    def bounds(self) -> tuple[float, float]:
        """The range in which each entry of the true result lies."""
        return STATISTICS[self.statistic].bounds(*self.values_in)

    def possible(self, estimate: Floats) -> Floats:
        """The nearest result that could be true, which is never further from the truth."""
        return np.asarray(STATISTICS[self.statistic].possible(estimate).clip(*self.bounds))
