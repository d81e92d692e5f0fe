"""Formulas of the solution as stages: to the grid, a pointwise program there, and back.

Stages pass on their results by name. Coefficients are those of a field (u, u1, ...), of its noise
(dW0, ...), of a projection (c0, ...) or of a sum of those (s0, ...). Values on the grid are v0, v1,
..., and those at a quantity's own points a0, a1, ...
"""

from functools import cache
from typing import NamedTuple

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, linear_parts
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.tree import NONLOCAL, ZERO, Node
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.scheme.filtering import extrapolated_to_walls
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Pointwise, on_grid
from mimc_dist.spde.scheme.truncation import Truncation, decay_integral


class Part(NamedTuple):
    """The coefficients named `source`, each times its weight."""

    source: str
    weights: Floats


class ToValues(NamedTuple):
    """The sum of `parts`, on a `grid` that may differentiate it."""

    target: str
    parts: list[Part]
    grid: Grid


class Evaluate(NamedTuple):
    """On the grid, or else at so many `points` of a quantity's."""

    target: str
    program: Pointwise
    points: int = 0


class AverageInCells(NamedTuple):
    """The mean of `program` at `offsets` in each cell, along which the values `moved` change."""

    target: str
    program: Pointwise
    offsets: Floats
    moved: str


class Combine(NamedTuple):
    target: str
    parts: list[Part]


class ToPoints(NamedTuple):
    """`matrix` times the coefficients that are `where` in the `source`."""

    target: str
    source: str
    where: slice
    matrix: Floats


class Project(NamedTuple):
    target: str
    source: str


Stage = ToValues | Evaluate | AverageInCells | Project | Combine | ToPoints
#: The sources that hold a whole state: x, and x less its control variate.
STATE, CONTROLLED = "state", "controlled"
#: In a program: 1 in a whole step, and 0 in the shorter one to a listed time.
WHOLE = "is whole"


def noise_name(field: int) -> str:
    return f"dW{field}"


def density_name(field: int) -> str:
    """For q(x), the rate at which the variance of the field's noise grows at each point."""
    return f"q{field}"


def variance_name(field: int) -> str:
    """For the variance at each point of the field's noise over one step."""
    return f"r{field}"


class Stager:
    """Writes the stages of one state, in which nothing is computed twice."""

    def __init__(self, truncation: Truncation, steps: int) -> None:
        self._truncation, self._steps = truncation, steps
        self._stages: list[Stage] = []
        self._values: dict[Node, str] = {}
        self._projections: dict[Node, str] = {}
        self._grids: dict[tuple[int, ...], Grid] = {}
        self._count = 0

    def take(self) -> list[Stage]:
        """Those written since the last call, which later ones may rest on."""
        stages, self._stages = self._stages, []
        return stages

    def coefficients(self, node: Node) -> list[Part]:
        """Of an expanded tree."""
        parts = []
        for symbol, inner in by_multiplier(node).items():
            parts += self.multiplied(inner, self._truncation.multiplier(symbol))
        return parts

    def multiplied(self, node: Node, weights: Floats) -> list[Part]:
        """What is linear in the fields stays off the grid."""
        if node.op == "name" and min(node.names).startswith("dW"):
            return [Part(min(node.names), weights)]
        if (linear := linear_parts(node)) and linear[1] == ZERO:
            return [Part(field, factor * weights) for field, factor in linear[0].items()]
        if node not in self._projections:
            program, values = self.program(node), self._fresh()
            self._projections[node] = f"c{len(self._projections)}"
            self._stages += [Evaluate(values, program), Project(self._projections[node], values)]
        return [Part(self._projections[node], weights)]

    def program(self, node: Node) -> Pointwise:
        """Stages are written for its inputs, but not for the program itself."""
        truncation, fields = self._truncation, len(self._truncation.equation.fields)
        on_values = tree.rewritten(guarded(node), self._on_grid)
        memo, final_time = truncation.equation.memo, truncation.equation.final_time
        program = on_grid(on_values, truncation.grid, memo, final_time, self._steps)
        spectrum, tau = truncation.spectrum, final_time / self._steps
        for j in range(fields):
            variances = spectrum.variances[j::fields]
            if density_name(j) in node.names:
                program.tables[density_name(j)] = truncation.grid.sum_squares(variances)
            if variance_name(j) in node.names:
                in_a_step = variances * decay_integral(2 * truncation.noise_rates[j::fields], tau)
                program.tables[variance_name(j)] = truncation.grid.sum_squares(in_a_step)
        return program

    def values(self, node: Node, offsets: Floats | None = None) -> str:
        """The name of its values on the grid. With one input it is read at `offsets` in a cell."""
        program = self.program(node)
        inputs = [name for name in program.node.names if name[0] == "v"]
        if program.node.op == "name" and inputs:
            return inputs[0]
        if offsets is not None and offsets.any() and len(inputs) == 1:
            return self._added(AverageInCells(self._fresh(), program, offsets, inputs[0]))
        return self._added(Evaluate(self._fresh(), program))

    def combined(self, node: Node) -> str:
        """The name of its coefficients."""
        parts = self.coefficients(node)
        return self._added(Combine(self._fresh("s"), parts))

    def multiplied_out(self, source: str, where: slice, matrix: Floats) -> str:
        return self._added(ToPoints(self._fresh("a"), source, where, matrix))

    def at_points(self, node: Node, points: Floats, *, is_filtered: bool = False) -> str:
        """The name of its values there, which are exact sums of the modes."""
        basis, modes = self._truncation.equation.basis, self._truncation.modes

        @cache
        def summed(part: Node) -> Node | None:
            if not _is_sum_of_modes(part):
                return None
            inner, orders = _differentiated(part)
            values = extrapolated_to_walls if is_filtered else Basis.values
            matrix = values(basis, modes, points, orders)
            return tree.name(self.multiplied_out(self.combined(inner), slice(None), matrix))

        places = dict(zip(COORDINATES, points.T, strict=False))
        program = Pointwise(tree.rewritten(guarded(node), summed), places, {})
        return self._added(Evaluate(self._fresh("a"), program, len(points)))

    def _added(self, stage: Stage) -> str:
        self._stages.append(stage)
        return stage.target

    def _on_grid(self, node: Node) -> Node | None:
        """The name of its values, if it is a sum of modes."""
        if not _is_sum_of_modes(node):
            return None
        if node not in self._values:
            inner, orders = _differentiated(node)
            grid = self._grids.setdefault(orders, self._truncation.grid.differentiated(orders))
            parts, self._values[node] = self.coefficients(inner), self._fresh()
            self._stages.append(ToValues(self._values[node], parts, grid))
        return tree.name(self._values[node])

    def _fresh(self, letter: str = "v") -> str:
        self._count += 1
        return f"{letter}{self._count - 1}"


def _is_sum_of_modes(node: Node) -> bool:
    return node.op in NONLOCAL or (node.op == "name" and min(node.names)[0] in "ud")


def _differentiated(node: Node) -> tuple[Node, tuple[int, ...]]:
    """What it is a derivative of, and the order along each axis."""
    return (node.arguments[0], node.detail) if node.op == "derivative" else (node, (0, 0, 0))
