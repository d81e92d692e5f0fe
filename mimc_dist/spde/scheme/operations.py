"""Pseudo-spectral evaluation as a list of operations: to the grid, a formula there, and back.

Operations pass on their results by symbol, and the type of a symbol says where its numbers live.
"""

from functools import cache
from typing import NamedTuple

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, flux_form, linear_parts
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.tree import NONLOCAL, ZERO, FieldSymbol, Node, Symbol, Variable
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.normal_form import NoiseVarianceRate, WienerIncrement
from mimc_dist.spde.scheme.galerkin import Truncation
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import PointwiseFormula, on_grid
from mimc_dist.spde.scheme.spectral_filter import extrapolated_to_walls


class Coefficients(Symbol):
    """The name of a vector of spectral coefficients, which one operation passes to another."""


class GridValues(Symbol):
    """Values at the points of the grid."""


class PointValues(Symbol):
    """The symbol for values at the points where a quantity of interest is evaluated."""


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
    """One term of a weighted sum: the coefficients named `source`, times per-mode `weights`."""

    source: Symbol
    weights: Floats


class ToValues(NamedTuple):
    """The operation that transforms the sum of `parts` to values, or derivatives, on `grid`."""

    target: Symbol
    parts: list[Summand]
    grid: Grid


class Evaluate(NamedTuple):
    """The operation that evaluates a formula on the grid, or at a quantity's `points`."""

    target: Symbol
    program: PointwiseFormula
    points: int = 0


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


Operation = ToValues | Evaluate | AverageInCells | Project | Combine | ToPoints


class OperationBuilder:
    """The builder of the pseudo-spectral operations on one state, which reuses shared results."""

    def __init__(self, truncation: Truncation, steps: int) -> None:
        self._truncation, self._steps = truncation, steps
        self._operations: list[Operation] = []
        self._values: dict[Node, Symbol] = {}
        self._projections: dict[Node, Symbol] = {}
        self._count = 0

    def take(self) -> list[Operation]:
        """Remove and return the pending operations. Later ones may use their results."""
        operations, self._operations = self._operations, []
        return operations

    def coefficients(self, node: Node) -> list[Summand]:
        """The summands of a formula's coefficients. Its derivatives must be `expanded`."""
        parts = []
        for symbol, inner in by_multiplier(node).items():
            parts += self.multiplied(inner, self._truncation.multiplier(symbol))
        return parts

    def multiplied(self, node: Node, weights: Floats) -> list[Summand]:
        """The summands of a formula's coefficients times `weights`. Linear ones skip the grid."""
        if isinstance(node.variable, WienerIncrement):
            return [Summand(node.variable, weights)]
        if (linear := linear_parts(node)) and linear[1] == ZERO:
            return [Summand(field, factor * weights) for field, factor in linear[0].items()]
        # By parts, u u_x takes one transform less. Dealiased, both forms give the same sums.
        equation, grid = self._truncation.equation, self._truncation.grid
        flux = equation.basis.has_no_wall_terms and equation.is_dealiased and flux_form(node)
        if node not in self._projections:
            values = self._added(Evaluate(self._fresh(), self.program(flux[0] if flux else node)))
            onto = grid.differentiated(flux[1]) if flux else grid
            self._projections[node] = self._added(Project(self._fresh(Coefficients), values, onto))
        return [Summand(self._projections[node], -weights if flux else weights)]

    def program(self, node: Node) -> PointwiseFormula:
        """Prepare a formula for the grid, adding the operations that compute its inputs only."""
        truncation, fields = self._truncation, len(self._truncation.equation.fields)
        on_values = tree.rewritten(guarded(node), self._on_grid)
        memo, final_time = truncation.equation.memo, truncation.equation.final_time
        program = on_grid(on_values, truncation.grid, memo, final_time, self._steps)
        for noise in node.names:
            if isinstance(noise, NoiseVarianceRate | IncrementVariance):
                linear, tau = truncation.propagator, final_time / self._steps
                is_rate = isinstance(noise, NoiseVarianceRate)
                each = linear.variances if is_rate else linear.variance(tau)
                program.tables[noise] = truncation.grid.sum_squares(each[noise.number :: fields])
        return program

    def values(self, node: Node, offsets: Floats | None = None) -> Symbol:
        """The symbol of a formula's grid values; with one input, cell means over `offsets`."""
        program = self.program(node)
        inputs = [name for name in program.node.names if isinstance(name, GridValues)]
        if program.node.op == "name" and inputs:
            return inputs[0]
        if offsets is not None and offsets.any() and len(inputs) == 1:
            return self._added(AverageInCells(self._fresh(), program, offsets, inputs[0]))
        return self._added(Evaluate(self._fresh(), program))

    def combined(self, node: Node) -> Symbol:
        """Add the operations that compute a formula's coefficients, and return their symbol."""
        parts = self.coefficients(node)
        return self._added(Combine(self._fresh(Coefficients), parts))

    def multiplied_out(self, source: Symbol, where: slice, matrix: Floats) -> Symbol:
        return self._added(ToPoints(self._fresh(PointValues), source, where, matrix))

    def at_points(self, node: Node, points: Floats, *, is_filtered: bool = False) -> Symbol:
        """The symbol of a formula's values at `points`, where the modes are summed directly."""
        basis, modes = self._truncation.equation.basis, self._truncation.modes

        @cache
        def summed(part: Node) -> Node | None:
            if not _is_sum_of_modes(part):
                return None
            inner, orders = _differentiated(part)
            values = extrapolated_to_walls if is_filtered else Basis.values
            matrix = values(basis, modes, points, orders)
            return tree.name(self.multiplied_out(self.combined(inner), slice(None), matrix))

        places = dict[Variable, Floats](zip(COORDINATES, points.T, strict=False))
        program = PointwiseFormula(tree.rewritten(guarded(node), summed), places, {})
        return self._added(Evaluate(self._fresh(PointValues), program, len(points)))

    def _added(self, operation: Operation) -> Symbol:
        self._operations.append(operation)
        return operation.target

    def _on_grid(self, node: Node) -> Node | None:
        """The symbol of a node's grid values, if the node is a spectral expansion; else None."""
        if not _is_sum_of_modes(node):
            return None
        if node not in self._values:
            inner, orders = _differentiated(node)
            grid = self._truncation.grid.differentiated(orders)
            parts, self._values[node] = self.coefficients(inner), self._fresh()
            self._operations.append(ToValues(self._values[node], parts, grid))
        return tree.name(self._values[node])

    def _fresh(self, kind: type[Symbol] = GridValues) -> Symbol:
        self._count += 1
        return kind(self._count)


def _is_sum_of_modes(node: Node) -> bool:
    return node.op in NONLOCAL or isinstance(node.variable, FieldSymbol | WienerIncrement)


def _differentiated(node: Node) -> tuple[Node, tuple[int, ...]]:
    """A derivative node's operand and order along each axis; any other node, with orders 0."""
    return (node.arguments[0], node.detail) if node.op == "derivative" else (node, (0, 0, 0))
