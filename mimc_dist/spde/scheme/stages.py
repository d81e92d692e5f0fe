"""Formulas of the solution as stages: to the grid, a pointwise program there, and back.

Stages pass on their results by name. Coefficients are those of a field (u, u1, ...), of its noise
(dW0, ...) or of a projection (c0, ...). Values on the grid are v0, v1, ...
"""

from typing import NamedTuple

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, linear_parts
from mimc_dist.formula.tree import NONLOCAL, ZERO, Node
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Pointwise, on_grid
from mimc_dist.spde.scheme.truncation import Truncation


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
    target: str
    program: Pointwise


class Project(NamedTuple):
    target: str
    source: str


Stage = ToValues | Evaluate | Project


def noise_name(field: int) -> str:
    return f"dW{field}"


def density_name(field: int) -> str:
    """For q(x), the rate at which the variance of the field's noise grows at each point."""
    return f"q{field}"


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
        on_values = tree.rewritten(node, self._on_grid)
        program = on_grid(on_values, truncation.grid, truncation.equation.final_time, self._steps)
        for j in range(fields):
            if density_name(j) in node.names:
                variances = truncation.spectrum.variances[j::fields]
                program.tables[density_name(j)] = truncation.grid.sum_squares(variances)
        return program

    def _on_grid(self, node: Node) -> Node | None:
        """The name of its values, if it is a sum of modes."""
        if not (node.op in NONLOCAL or (node.op == "name" and min(node.names)[0] in "ud")):
            return None
        if node not in self._values:
            inner, orders = node, (0, 0, 0)
            if node.op == "derivative":
                inner, orders = node.arguments[0], node.detail
            grid = self._grids.setdefault(orders, self._truncation.grid.differentiated(orders))
            parts, self._values[node] = self.coefficients(inner), self._fresh()
            self._stages.append(ToValues(self._values[node], parts, grid))
        return tree.name(self._values[node])

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count - 1}"
