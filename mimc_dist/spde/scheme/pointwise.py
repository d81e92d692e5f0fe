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

from mimc_dist.common.arrays import Floats, Integers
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
_LINEAR = ("add", "sub", "neg", "mul", "div", "where", "cell_mean")
#: A time this share of a step beyond the step's end is a rounding error, and belongs to that step.
_AT_A_STEP = 1e-9


class TabulatedPart(Symbol):
    """A part of a formula that is tabulated: over the cells of a grid, or over the steps."""


class StageNode(Symbol):
    """The symbol for the share of its time step that a Runge-Kutta stage has gone."""


ELAPSED = StageNode(0)


class MovingTable(NamedTuple):
    """A function of position and time: its `slices` at some times, and the one for each step."""

    slices: Floats
    chosen: Integers


class PointwiseFormula(NamedTuple):
    """A formula whose fixed parts are tabulated: over the grid's cells, the steps, or both."""

    node: Node
    tables: dict[Variable, Floats]
    time_tables: dict[Variable, Floats]
    moving_tables: dict[Variable, MovingTable]

    def __call__(self, given: Mapping[Any, Floats], step: int = 0) -> Floats:
        now = {name: table[step] for name, table in self.time_tables.items()}
        now |= {name: slices[chosen[step]] for name, (slices, chosen) in self.moving_tables.items()}
        return tree.evaluate(self.node, {**given, **self.tables, **now})


class Clock(NamedTuple):
    """When a formula is read: over each of the `steps`, or else at each of the `instants`."""

    final_time: float
    steps: int
    instants: Floats | None = None

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    @property
    def times(self) -> Floats:
        return (np.arange(self.steps) + 0.5) * self.tau if self.instants is None else self.instants


def on_grid(node: Node, grid: Grid, memo: Memo, clock: Clock) -> PointwiseFormula:
    return _Tabulator(grid, memo, clock, grid.positions).formula(node)


def at_places(node: Node, grid: Grid, memo: Memo, clock: Clock, points: Floats) -> PointwiseFormula:
    """The formula for `points` (points, dimensions), where nothing is averaged over a cell."""
    positions = dict(zip(COORDINATES, points.T, strict=False))
    return _Tabulator(grid, memo, clock, positions).formula(node, is_averaged=False)


class _Tabulator:
    """The replacer of a formula's parts in position or time alone by tables."""

    def __init__(self, grid: Grid, memo: Memo, clock: Clock, positions: dict[str, Floats]) -> None:
        self._grid, self._memo, self._clock, self._positions = grid, memo, clock, positions
        self._found, self._count = PointwiseFormula(ZERO, {}, {}, {}), 0

    def formula(self, node: Node, is_averaged: bool = True) -> PointwiseFormula:
        return self._found._replace(node=self._tabulated(node, is_averaged))

    def _named(self, tables: dict[Variable, Any], table: object) -> Node:
        tables[name := TabulatedPart(self._count)] = table
        self._count += 1
        return tree.name(name)

    def _kept(self, average: Callable[[], Floats], node: Node, shape: tuple[int, ...]) -> Floats:
        is_small = math.prod(shape) <= _MOST_KEPT
        return self._memo.of((node, shape, self._grid.kind), average) if is_small else average()

    def _tabulated(self, node: Node, is_averaged: bool) -> Node:
        grid, clock, found = self._grid, self._clock, self._found
        if not node.names:
            return node
        if node.op in ("interpolated", "rate"):
            return self._linear_in_time(node)
        is_whole = node.names <= {"t", *COORDINATES} and not node.has("lifting", *tree.READINGS)
        if is_whole and node.names == {"t"}:
            if clock.instants is not None:
                return self._at_times(node, clock.instants)
            average = partial(_step_averages, node, clock.final_time, clock.steps, grid.version > 1)
            return self._named(found.time_tables, self._kept(average, node, (clock.steps,)))
        if node.op == "lifting" or (is_whole and "t" not in node.names):
            if is_averaged and is_whole and not node.has("call"):
                values = self._kept(partial(_cell_averages, node, grid), node, grid.shape)
                return self._named(found.tables, values)
            read = partial(tree.evaluate, node, self._positions)
            is_costly = node.op == "lifting" and self._positions is grid.positions
            return self._named(
                found.tables, self._kept(read, node, grid.shape) if is_costly else read()
            )
        if node.op == "table":
            return self._moving(node)
        if node.op == "where" and node.arguments[0].names <= {"t", *COORDINATES}:
            condition, *branches = node.arguments
            share = self._tabulated(apply("not_equal", condition, ZERO), is_averaged)
            yes, no = (self._tabulated(branch, is_averaged) for branch in branches)
            # Each branch may be undefined where it does not apply at all.
            pairs = (share, yes), (apply("sub", ONE, share), no)
            parts = [apply("where", w, apply("mul", w, branch), ZERO) for w, branch in pairs]
            return apply("add", *parts)
        if node.op == "name":
            return node
        # In sin(x - t), x must be the point itself, and not its average across a periodic wall.
        is_moving = all(isinstance(each, str | RandomParameter) for each in node.names)
        is_averaged &= node.op != "call" and (node.op in _LINEAR or not is_moving)
        arguments = [self._tabulated(argument, is_averaged) for argument in node.arguments]
        return (
            arguments[0]
            if node.op == "cell_mean"
            else apply(node.op, *arguments, detail=node.detail)
        )

    def _at_times(self, node: Node, times: Floats) -> Node:
        """A formula in time and the parameters, read at exactly these `times`."""

        def rule(part: Node) -> Node | None:
            if part.names != {"t"}:
                return None
            return self._named(self._found.time_tables, tree.evaluate(part, {"t": times}))

        return tree.rewritten(node, rule)

    def _linear_in_time(self, node: Node) -> Node:
        """The line through a formula's values at the ends of each step, or that line's slope."""
        clock, at = self._clock, self._clock.times / self._clock.tau
        step = np.clip(np.ceil(at - _AT_A_STEP) - 1, 0, clock.steps - 1)
        ends = (clock.final_time * ((step + end) / clock.steps) for end in (0, 1))
        before, after = (self._at_times(node.arguments[0], times) for times in ends)
        if node.op == "rate":
            return apply("div", apply("sub", after, before), tree.number(clock.tau))
        if clock.instants is None:
            return _between(before, after, tree.name(ELAPSED))
        return _between(before, after, self._named(self._found.time_tables, at - step))

    def _moving(self, node: Node) -> Node:
        """A table in position and time, read at the points and at the middle of each step."""
        knots, times = node.detail.knots[-1], self._clock.times
        first = np.clip(np.searchsorted(knots, times) - 1, 0, len(knots) - 2)
        needed = np.union1d(first, first + 1)
        shape = np.broadcast_shapes(*(each.shape for each in self._positions.values()))
        at = knots[needed].reshape(-1, *[1] * len(shape))
        slices = tree.evaluate(node, self._positions | {"t": at})
        slices = np.broadcast_to(slices, (len(needed), *shape))
        ends = (MovingTable(slices, np.searchsorted(needed, first + end)) for end in (0, 1))
        before, after = (self._named(self._found.moving_tables, each) for each in ends)
        shares = (times - knots[first]) / np.diff(knots)[first]
        return _between(before, after, self._named(self._found.time_tables, shares))


def _between(before: Node, after: Node, share: Node) -> Node:
    return apply("add", before, apply("mul", share, apply("sub", after, before)))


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
