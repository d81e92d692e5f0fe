"""Pseudo-spectral evaluation as a list of operations: to the grid, a formula there, and back.

Operations pass on their results by symbol, and the type of a symbol says where its numbers live.
"""

from typing import Literal, NamedTuple

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.tree import Symbol
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import PointwiseFormula


class Coefficients(Symbol):
    """The name of a vector of spectral coefficients, which one operation passes to another."""


class GridValues(Symbol):
    """Values at the points of the grid."""


class PointValues(Symbol):
    """The symbol for values at the points where a quantity of interest is evaluated."""


class UniformValue(Symbol):
    """The symbol for one number that holds all over the box, such as an integral."""


class SampleValues(GridValues):
    """Values on the grid that last for a whole sample, such as those of a random field."""


class SampleValue(UniformValue):
    """A number that lasts for a whole sample, such as the largest value of a random field."""


class WholeState(Symbol):
    """The symbol for a whole state: the coefficients of all fields, interleaved in each mode."""


class IncrementVariance(Symbol):
    """The variance at each point of a noise's increment over one step."""


class WholeStepFlag(Symbol):
    """The symbol for a flag that is 1 in a whole time step, and 0 for a part of one."""


#: The state x, and x less its control variate.
STATE, CONTROLLED = WholeState(0), WholeState(1)
#: The flag that is 1 in a whole step, and 0 for a stage's bridge and in dense output.
WHOLE = WholeStepFlag(0)


class Summand(NamedTuple):
    """One term of a weighted sum: the coefficients named `source`, times per-mode `weights`.

    A source that is one number stands for it in every mode. A `factor` multiplies the whole term.
    """

    source: Symbol
    weights: Floats
    factor: Symbol | None = None


class ToValues(NamedTuple):
    """The operation that transforms the sum of `parts` to values, or derivatives, on `grid`."""

    target: Symbol
    parts: list[Summand]
    grid: Grid


class Evaluate(NamedTuple):
    """The operation that evaluates a formula on a `grid`, or else at so many `points`."""

    target: Symbol
    program: PointwiseFormula
    grid: Grid | None
    points: int = 0


class Reduce(NamedTuple):
    """The operation that takes `weight` times the sum, or the largest, of values on the grid."""

    target: Symbol
    source: Symbol
    reduction: Literal["sum", "largest"]
    weight: float


class AverageInCells(NamedTuple):
    """The operation that averages a formula over each cell, with input `moved` linear in it."""

    target: Symbol
    program: PointwiseFormula
    offsets: Floats
    moved: Symbol


class Combine(NamedTuple):
    """The operation that sums weighted coefficients."""

    target: Symbol
    parts: list[Summand]


class ToPoints(NamedTuple):
    """The operation that multiplies the coefficients `source[where]` by a `matrix`."""

    target: Symbol
    source: Symbol
    where: slice
    matrix: Floats


class Project(NamedTuple):
    """The operation that integrates values on the `grid` against its functions."""

    target: Symbol
    source: Symbol
    grid: Grid


Operation = ToValues | Evaluate | Reduce | AverageInCells | Project | Combine | ToPoints
