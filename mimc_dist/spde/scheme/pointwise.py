"""A formula in the solution and in position, as one grid sees it.

Parts that depend on position alone are averaged over each cell. Read at the points instead, a
narrow bump would be missed, and a jump be rounded to the same place, by several grids in a row,
whose differences would then pass for convergence.
"""

from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, OPERATIONS, ZERO, Node, apply
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.scheme.grid import Grid

#: Points along each axis that an average is taken over, by the number of axes that it involves.
_SIDES = {1: 2**17, 2: 1024, 3: 128}


class Pointwise(NamedTuple):
    """`formula` is in u and the names of `tables`, which broadcast to the shape of `grid`.

    With a `bound` it is tamed: cut off at `bound` (1 + |u|).
    """

    formula: Formula
    grid: Grid
    tables: dict[str, Floats]
    bound: float | None = None

    def __call__(self, u: Floats) -> Floats:
        values = self.formula(u=u, **self.tables)
        return OPERATIONS["tame"][1](values, u, self.bound) if self.bound else values

    @property
    def program(self) -> Node:
        """The same for the kernels, if the formula was traced."""
        node = self.formula.tree
        assert node is not None
        return apply("tame", node, tree.name("u"), tree.number(self.bound)) if self.bound else node


def on_grid(formula: Formula, grid: Grid) -> Pointwise:
    if formula.tree is None:  # A callable that was not traced has no parts.
        return Pointwise(formula, grid, grid.positions)
    tables: dict[str, Floats] = {}

    def localised(node: Node) -> Node:
        if not node.names or (node.op == "name" and "u" in node.names):
            return node
        if "u" not in node.names:
            tables[name := f"table {len(tables)}"] = _cell_averages(node, grid)
            return tree.name(name)
        if node.op == "where" and "u" not in node.arguments[0].names:
            condition, *branches = node.arguments
            share, (yes, no) = (
                localised(apply("not_equal", condition, ZERO)),
                map(localised, branches),
            )
            # Each branch may be undefined where it does not apply at all.
            parts = [
                apply("where", weight, apply("mul", weight, branch), ZERO)
                for weight, branch in ((share, yes), (apply("sub", ONE, share), no))
            ]
            return apply("add", *parts)
        return apply(node.op, *map(localised, node.arguments))

    return Pointwise(Formula(formula.key, localised(formula.tree)), grid, tables)


def _cell_averages(node: Node, grid: Grid) -> Floats:
    side, positions = _SIDES[len(node.names)], {}
    for j, axis in enumerate(grid.axes):
        parts = 2 * max(side // (2 * axis.points), 1)
        within = ((np.arange(parts) + 0.5) / parts - 0.5) * axis.cell
        points = np.add.outer(axis.positions, within) % axis.basis.lengths[j]
        others = [k for k in range(2 * len(grid.axes)) if k // 2 != j]
        positions[COORDINATES[j]] = np.expand_dims(points, others)
    values = tree.evaluate(node, positions)
    return np.asarray(values.mean(axis=tuple(range(1, values.ndim, 2))))
