"""Pointwise formulas, discretised for one grid and one time step.

Parts that depend on position alone are averaged over each cell, and those that depend on time
alone over each step. Read at single points instead, a narrow bump would be missed, and a jump be
rounded to the same place, by several levels in a row, whose differences would pass for convergence.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.tree import ONE, ZERO, Node, RandomParameter, Symbol, Variable, apply
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.quadrature import interval_means

#: The quadrature points along each axis for cell averages, by the number of axes involved.
_SIDES = {1: 2**17, 2: 1024, 3: 128}
#: The most entries in a cached table of averages. A larger one costs less to remake than to use.
_MOST_KEPT = 2**14
#: The operations for which averaging the arguments stands in for averaging the result.
_LINEAR = ("add", "sub", "neg", "mul", "div", "where")


class TabulatedPart(Symbol):
    """A part of a formula that is tabulated: over the cells of a grid, or over the steps."""


class PointwiseFormula(NamedTuple):
    """A formula whose fixed parts are tabulated: over the grid's cells, and over the steps."""

    node: Node
    tables: dict[Variable, Floats]
    time_tables: dict[Variable, Floats]

    def __call__(self, given: Mapping[Any, Floats], step: int = 0) -> Floats:
        now = {name: table[step] for name, table in self.time_tables.items()}
        return tree.evaluate(self.node, {**given, **self.tables, **now})


def on_grid(
    node: Node, grid: Grid, memo: Memo, final_time: float = 0.0, steps: int = 1
) -> PointwiseFormula:
    tables: dict[Variable, Floats] = {}
    time_tables: dict[Variable, Floats] = {}

    def kept(average: Callable[[], Floats], node: Node, shape: tuple[int, ...]) -> Floats:
        return (
            memo.of((node, shape, grid.kind), average)
            if math.prod(shape) <= _MOST_KEPT
            else average()
        )

    def localised(node: Node, is_averaged: bool = True) -> Node:
        if not node.names:
            return node
        if node.names == {"t"}:
            average = partial(_step_averages, node, final_time, steps, grid.version > 1)
            name = TabulatedPart(len(tables) + len(time_tables))
            time_tables[name] = kept(average, node, (steps,))
            return tree.name(name)
        if node.names <= set(COORDINATES):
            if is_averaged and not node.has("call"):
                values = kept(partial(_cell_averages, node, grid), node, grid.shape)
            else:
                values = tree.evaluate(node, grid.positions)
            tables[name := TabulatedPart(len(tables) + len(time_tables))] = values
            return tree.name(name)
        if node.op == "where" and node.arguments[0].names <= {"t", *COORDINATES}:
            condition, *branches = node.arguments
            share = localised(apply("not_equal", condition, ZERO), is_averaged)
            yes, no = (localised(branch, is_averaged) for branch in branches)
            # Each branch may be undefined where it does not apply at all.
            pairs = (share, yes), (apply("sub", ONE, share), no)
            parts = [apply("where", w, apply("mul", w, branch), ZERO) for w, branch in pairs]
            return apply("add", *parts)
        if node.op == "name":
            return node
        # In sin(x - t), x must be the point itself, and not its average across a periodic wall.
        is_moving = all(isinstance(each, str | RandomParameter) for each in node.names)
        is_averaged &= node.op != "call" and (node.op in _LINEAR or not is_moving)
        arguments = (localised(argument, is_averaged) for argument in node.arguments)
        return apply(node.op, *arguments, detail=node.detail)

    return PointwiseFormula(localised(node), tables, time_tables)


def _step_averages(node: Node, final_time: float, steps: int, is_adaptive: bool) -> Floats:
    parts = max(_SIDES[1] // steps, 2)
    times = (np.arange(steps * parts) + 0.5) * (width := final_time / (steps * parts))
    values = (
        interval_means(node, times, width) if is_adaptive else tree.evaluate(node, {"t": times})
    )
    return np.asarray(values.reshape(steps, parts).mean(axis=1))


def _cell_averages(node: Node, grid: Grid) -> Floats:
    side, positions = _SIDES[len(node.names)], {}
    for j, axis in enumerate(grid.axes):
        parts = 2 * max(side // (2 * axis.points), 1)
        within = ((np.arange(parts) + 0.5) / parts - 0.5) * axis.cell
        points = np.add.outer(axis.positions, within) % axis.basis.lengths[j]
        others = [k for k in range(2 * len(grid.axes)) if k // 2 != j]
        positions[COORDINATES[j]] = np.expand_dims(points, others)
        if grid.version > 1 and node.names == {COORDINATES[j]}:
            means = interval_means(node, points.ravel(), axis.cell / parts, axis.basis.lengths[j])
            values = np.expand_dims(means.reshape(points.shape), others)
            break
    else:
        values = tree.evaluate(node, positions)
    return np.asarray(values.mean(axis=tuple(range(1, values.ndim, 2))))
