"""What is asked of one quantity: which statistic, and how accurately."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.estimator.samples.statistics import STATISTICS

#: The name of a run's only quantity, if it has none of its own.
UNNAMED = ""
#: The coefficients of a field's known part that count in its norm.
_KNOWN_MODES = 1024


@dataclass(frozen=True)
class AuxiliaryOutput:
    """An extra output, sampled with the quantity `name` to judge its distance to thresholds."""

    name: str


class CdfVariable(AuxiliaryOutput):
    """The auxiliary output with the random variable whose CDF a quantity estimates."""


class ThresholdGap(AuxiliaryOutput):
    """The auxiliary output with the gap a - b of each comparison a < b in a quantity's formula."""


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
    #: The range of one solution's values, and whether they are the 0/1 indicator of an event.
    values_in: tuple[float, float] = (-math.inf, math.inf)
    is_indicator: bool = False
    #: The leading coefficients, by their number, of a part of a field that is known, not sampled.
    known: Callable[[int], Floats] | None = field(default=None, compare=False)

    @property
    def has_tolerance(self) -> bool:
        return bool(self.tol or self.rel_tol)

    def tolerance(self, size: float) -> float | None:
        """The absolute tolerance at an estimate's norm `size`: the looser of tol and rel_tol."""
        return max(self.tol or 0.0, (self.rel_tol or 0.0) * size) if self.has_tolerance else None

    def whole(self, sampled: Floats) -> Floats:
        """A `sampled` estimate plus enough of the `known` part to give the norm of their sum."""
        if not self.known:
            return sampled
        whole = self.known(max(sampled.shape[-1], _KNOWN_MODES))
        whole[..., : sampled.shape[-1]] += sampled
        return whole

    @property
    def averaging(self) -> float:
        """The ratio of the Euclidean norm to the error norm, an RMS over times and levels."""
        return math.sqrt(max(len(self.times), 1) * max(len(self.levels), 1))

    def sampled(self, values: Floats, *, is_scrambled: bool = False) -> Floats:
        """The values whose mean is the statistic. A variance pools only independent samples."""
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
        """Project an estimate onto the feasible results, which never increases its error."""
        return np.asarray(STATISTICS[self.statistic].possible(estimate).clip(*self.bounds))
