"""What is asked of one quantity: which statistic, and how accurately."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.estimator.scrambles import SCRAMBLES
from mimc_dist.estimator.statistics import STATISTICS

#: The name of a run's only quantity, if it has none of its own.
UNNAMED = ""
#: A sample has further parts, under these before a quantity's name: the values that it compares
#: with its levels, and those whose signs its formula tests. No user's name can begin with either.
COMPARED, TESTED = "\n", "\n\n"


@dataclass(frozen=True)
class Request:
    """Its result has the axes (times, the kind's own, levels), without those that are empty."""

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
        """For an estimate of this size. Of two tolerances, the looser holds."""
        return max(self.tol or 0.0, (self.rel_tol or 0.0) * size) if self.has_tolerance else None

    @property
    def averaging(self) -> float:
        """The Euclidean norm over the error's, a root mean square over times and levels."""
        return math.sqrt(max(len(self.times), 1) * max(len(self.levels), 1))

    def sampled(self, values: Floats, *, is_scrambled: bool = False) -> Floats:
        """A statistic that compares samples gets independent ones: one of each scramble."""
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
