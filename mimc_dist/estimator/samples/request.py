"""What is asked of one quantity: which statistic, and how accurately."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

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
    """An extra output, sampled with the quantity `name` to judge its error or to finish it."""

    name: str


class CdfVariable(AuxiliaryOutput):
    """The auxiliary output with the random variable whose CDF a quantity estimates."""


class ThresholdGap(AuxiliaryOutput):
    """The auxiliary output with the gap a - b of each comparison a < b in a quantity's formula."""


class NeverPassed(AuxiliaryOutput):
    """The auxiliary output that is 1 where a first passage has not happened by the final time."""


class Undifferentiated(AuxiliaryOutput):
    """The auxiliary output with the values whose derivative a quantity samples."""


class ResidualOutput(AuxiliaryOutput):
    """An auxiliary output whose mean is a bias that no finer index removes."""


class StepError(ResidualOutput):
    """The error of a derivative's central difference, from another with twice the step."""


class Drift(ResidualOutput):
    """The change in a stationary quantity, from the first half of its times to the second."""


class FromAbove(ResidualOutput):
    """The change in a stationary quantity, when the start is moved one way."""


class FromBelow(ResidualOutput):
    """The change in a stationary quantity, when the start is moved the other way."""


#: Every kind of auxiliary output. Run folders know each by its place here.
AUXILIARY_OUTPUTS = (
    *(CdfVariable, ThresholdGap, NeverPassed, Undifferentiated),
    *(StepError, Drift, FromAbove, FromBelow),
)
#: One part of a sample: a quantity, by its name, or an auxiliary output.
Output: TypeAlias = str | AuxiliaryOutput


#: A function of several arrays, entry by entry.
Elementwise: TypeAlias = Callable[[Sequence[Floats]], Floats]


class DerivedFormula(NamedTuple):
    """A derived quantity's formula in the estimates of its `inputs`."""

    inputs: tuple[str, ...]
    #: The formula with the root of a negative number as 0; and as it is written.
    guarded: Elementwise
    strict: Elementwise
    #: Its denominators, and whatever else must not be zero.
    poles: tuple[Elementwise, ...]
    text: str
    #: The sampled quantity whose points it has, if any.
    like: str | None = None


class FieldTransforms(Protocol):
    """The maps between a field's coefficients and a grid for so many `modes`, on the last axis."""

    def to_values(self, coefficients: Floats, modes: int) -> Floats: ...

    def known_values(self, modes: int) -> Floats | float:
        """The values of the part that is known, and not sampled: (times, points)."""

    def to_coefficients(self, values: Floats, modes: int) -> Floats: ...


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
    #: The parameter by which the statistic is differentiated.
    derivative: str | None = None
    #: For a derived quantity, which is not sampled: its formula.
    formula: DerivedFormula | None = None
    #: For quantiles: where the distribution function is sampled, as (*entries, levels, knots).
    knots: Floats | None = field(default=None, compare=False)
    #: For a field: its transforms, by which functions of it are taken point by point.
    transforms: FieldTransforms | None = field(default=None, compare=False)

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

    def averaging_of(self, entries: int) -> float:
        """The same for a result of so many `entries`. A matrix's error is an RMS over them all."""
        return math.sqrt(entries) if self.is_matrix else self.averaging

    @property
    def is_matrix(self) -> bool:
        return STATISTICS[self.statistic].is_matrix

    @property
    def is_central(self) -> bool:
        """Whether the statistic is taken about the mean, and so is blind to a shift."""
        return STATISTICS[self.statistic].fewest > 1

    @property
    def is_quantile(self) -> bool:
        return STATISTICS[self.statistic].is_quantile

    @property
    def needs_sketch(self) -> bool:
        """Whether the error depends on covariances between sampled entries."""
        is_transformed = STATISTICS[self.statistic].transform
        return bool(self.formula or (is_transformed and (self.transforms or self.derivative)))

    def sampled(self, values: Floats, *, is_scrambled: bool = False) -> Floats:
        """The values whose mean gives the statistic. A variance pools only independent samples.

        Until a quantile has its knots, they are the values themselves, from which those are chosen.
        """
        statistic = STATISTICS[self.statistic]
        if statistic.is_quantile:
            return values if self.knots is None else statistic.sampled(values, self.knots)
        values = values.reshape(len(values), -1) if statistic.is_matrix else values
        if not (is_scrambled and statistic.fewest > 1 and len(values) > SCRAMBLES):
            return statistic.sampled(values, self.levels)
        apart = values.reshape(-1, SCRAMBLES, *values.shape[1:]).swapaxes(0, 1)
        found = statistic.sampled(apart, self.levels).swapaxes(0, 1)
        return found.reshape(len(values), *found.shape[2:])

    @property
    def is_probability(self) -> bool:
        """Whether the statistic, before any derivative, is a probability."""
        is_a_cdf = bool(self.levels) and not (self.is_quantile or self.formula)
        return is_a_cdf or (self.is_indicator and self.statistic == "mean")

    @property
    def bounds(self) -> tuple[float, float]:
        """The range in which each entry of the true result lies."""
        if self.derivative or self.formula:
            return -math.inf, math.inf
        return STATISTICS[self.statistic].bounds(*self.values_in)

    def possible(self, estimate: Floats) -> Floats:
        """Project an estimate onto the feasible results, which never increases its error."""
        if self.derivative or self.formula:
            return estimate
        return np.asarray(STATISTICS[self.statistic].possible(estimate).clip(*self.bounds))
