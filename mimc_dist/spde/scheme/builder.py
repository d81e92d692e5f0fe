"""The builder that turns formulas into the operations of `operations.py`."""

from __future__ import annotations

from functools import cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, flux_form, linear_parts
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.tree import REDUCTIONS, ZERO, FieldSymbol, Node, RandomField, Symbol
from mimc_dist.spde.model.basis import COORDINATES, Basis, Wall
from mimc_dist.spde.model.normal_form import NoiseVarianceRate, WienerIncrement
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.galerkin import Truncation
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.operations import Coefficients, Evaluate, GridValues, Operation, Summand
from mimc_dist.spde.scheme.pointwise import Clock, PointwiseFormula, at_places, on_grid
from mimc_dist.spde.scheme.spectral_filter import extrapolated_to_walls

#: A formula is read on a wall from this share of the box's side within it, in case it jumps there.
_JUST_INSIDE = 1e-13
_NO_DERIVATIVE = (0, 0, 0)


class OperationBuilder:
    """The builder of the pseudo-spectral operations on one state, which reuses shared results.

    What is the same at every step of a sample is left to the builder `once`.
    """

    def __init__(self, truncation: Truncation, clock: Clock, once: OperationBuilder | None) -> None:
        self._truncation, self._clock, self._once = truncation, clock, once
        self._operations: list[Operation] = []
        self._known: dict[tuple[Node, Basis | Wall | None], Symbol] = {}
        self._lasting: dict[tuple[Node, Wall | None], Symbol] = {}
        self._count = 0

    def take(self) -> list[Operation]:
        """Remove and return the pending operations. Later ones may use their results."""
        operations, self._operations = self._operations, []
        return operations

    def coefficients(self, node: Node, basis: Basis) -> list[Summand]:
        """The summands of a formula's coefficients. Its derivatives must be `expanded`."""
        parts = []
        for symbol, inner in by_multiplier(node).items():
            parts += self.multiplied(inner, self._truncation.multiplier(symbol, basis), basis)
        return parts

    def multiplied(self, node: Node, weights: Floats, basis: Basis) -> list[Summand]:
        """The summands of a formula's coefficients times `weights`. Linear ones skip the grid."""
        equation = self._truncation.equation
        if isinstance(noise := node.variable, WienerIncrement):
            variances, own = self._truncation.series(noise)
            if own and own.basis == basis:
                return [Summand(noise, weights[: len(variances)])]
        is_in_the_basis = all(equation.fields[u.number].basis == basis for u in node.fields)
        if is_in_the_basis and (linear := linear_parts(node)) and linear[1] == ZERO:
            return [Summand(field, factor * weights) for field, factor in linear[0].items()]
        # By parts, u u_x takes one transform less. Dealiased, both forms give the same sums.
        flux = equation.is_dealiased and flux_form(node)
        flux = flux if flux and not any(map(basis.open_walls, range(basis.dimensions))) else None
        if (node, basis) not in self._known:
            grid = self._truncation.grid_of(basis).differentiated(
                flux[1] if flux else _NO_DERIVATIVE
            )
            self._known[node, basis] = self._projected(flux[0] if flux else node, grid)
        return [Summand(self._known[node, basis], -weights if flux else weights)]

    def divergence(self, flux: Node, axis: int, basis: Basis, walls: list[Wall]) -> list[Summand]:
        """The summands of a `flux`'s derivative, by parts, with the terms of these `walls`."""
        grid, ones = self._truncation.grid_of(basis), np.ones(self._truncation.modes)
        slopes = grid.differentiated(tuple(int(j == axis) for j in range(3)))
        parts = [Summand(self._projected(flux, slopes), -ones)]
        for wall in walls:
            outward = (2 * wall.side - 1) / basis.lengths[axis]
            parts.append(
                Summand(self._projected(flux, grid.on_the_wall(wall), wall), outward * ones)
            )
        return parts

    def scaled(self, parts: list[Summand], factor: Node) -> list[Summand]:
        """The summands times a `factor` that is uniform in space."""
        if not factor.names:
            return [part._replace(weights=factor.value * part.weights) for part in parts]
        uniform = self.uniform(factor)
        return [part._replace(factor=uniform) for part in parts]

    def uniform(self, node: Node) -> Symbol:
        """The symbol of the value of a formula that is uniform in space."""
        program = self.program(node)
        if isinstance(name := program.node.variable, named.UniformValue):
            return name
        return self._added(Evaluate(self._fresh(named.UniformValue), program, None, 1))

    def program(self, node: Node, wall: Wall | None = None) -> PointwiseFormula:
        """Prepare a formula for the grid, adding the operations that compute its inputs only."""
        truncation, equation = self._truncation, self._truncation.equation
        on_values = tree.rewritten(guarded(node), lambda part: self._on_grid(part, wall))
        if wall:
            at = abs(wall.side - _JUST_INSIDE) * equation.basis.lengths[wall.axis]
            on_values = tree.substituted(on_values, {COORDINATES[wall.axis]: tree.number(at)})
        program = on_grid(on_values, truncation.grid.on_the_wall(wall), equation.memo, self._clock)
        for name in node.names:
            if isinstance(name, NoiseVarianceRate | named.IncrementVariance):
                each, grid = truncation.series(noise := WienerIncrement(name.number))
                if isinstance(name, named.IncrementVariance):
                    each = truncation.normals.variance(self._clock.tau)[truncation.channels[noise]]
                program.tables[name] = grid.sum_squares(each) if grid else each
        return program

    def values(self, node: Node, offsets: Floats | None = None) -> Symbol:
        """The symbol of a formula's grid values; with one input, cell means over `offsets`."""
        program = self.program(node)
        inputs = [name for name in program.node.names if isinstance(name, GridValues)]
        if program.node.op == "name" and inputs:
            return inputs[0]
        if offsets is not None and offsets.any() and len(inputs) == 1:
            return self._added(named.AverageInCells(self._fresh(), program, offsets, inputs[0]))
        return self._added(Evaluate(self._fresh(), program, self._truncation.grid))

    def values_of(self, parts: list[Summand], grid: Grid) -> Node:
        """A tree that stands for the values of summands on the `grid`."""
        return tree.name(self._added(named.ToValues(self._fresh(), parts, grid)))

    def combined(self, parts: list[Summand], kind: type[Symbol] = Coefficients) -> Symbol:
        """Add the operation that sums the `parts`, and return its symbol."""
        return self._added(named.Combine(self._fresh(kind), parts))

    def multiplied_out(self, source: Symbol, where: slice, matrix: Floats) -> Symbol:
        return self._added(named.ToPoints(self._fresh(named.PointValues), source, where, matrix))

    def at_points(
        self,
        node: Node,
        points: Floats,
        *,
        is_filtered: bool = False,
        kind: type[Symbol] = named.PointValues,
    ) -> Symbol:
        """The symbol of a formula's values at `points`, where the modes are summed directly."""

        @cache
        def summed(part: Node) -> Node | None:
            if part.op in REDUCTIONS:
                return self._on_grid(part, None)
            if not _is_sum_of_modes(part):
                return None
            parts, grid, orders = self._expansion(part)
            assert grid
            values = extrapolated_to_walls if is_filtered else Basis.values
            matrix = values(grid.basis, len(grid.places), points, orders)
            return tree.name(
                self.multiplied_out(self.combined(parts), slice(len(grid.places)), matrix)
            )

        on_values, truncation = tree.rewritten(guarded(node), summed), self._truncation
        program = at_places(
            on_values, truncation.grid, truncation.equation.memo, self._clock, points
        )
        return self._added(Evaluate(self._fresh(kind), program, None, len(points)))

    def lasting(self, node: Node, wall: Wall | None) -> Symbol:
        """The symbol of a formula's values, or its maximum, which are kept for a whole sample."""
        if (key := (node, wall)) not in self._lasting:
            if node.op == "largest":
                self._lasting[key] = self._reduced(node, named.SampleValue)
            else:
                program, grid = self.program(node, wall), self._truncation.grid.on_the_wall(wall)
                target = self._fresh(named.SampleValues)
                self._lasting[key] = self._added(Evaluate(target, program, grid))
        return self._lasting[key]

    def _projected(self, node: Node, onto: Grid, wall: Wall | None = None) -> Symbol:
        program, grid = self.program(node, wall), self._truncation.grid.on_the_wall(wall)
        values = self._added(Evaluate(self._fresh(), program, grid))
        return self._added(named.Project(self._fresh(Coefficients), values, onto))

    def _reduced(self, node: Node, kind: type[Symbol] = named.UniformValue) -> Symbol:
        if node.op == "at":
            return self.at_points(node.arguments[0], np.array([node.detail]), kind=kind)
        values, cell = self.values(node.arguments[0]), self._truncation.grid.cell
        if node.op == "integral":
            return self._added(named.Reduce(self._fresh(kind), values, "sum", cell))
        return self._added(named.Reduce(self._fresh(kind), values, "largest", 1.0))

    def _on_grid(self, node: Node, wall: Wall | None) -> Node | None:
        """The symbol of a node's values, if it is no pointwise formula of others; else None."""
        wall = None if node.op in REDUCTIONS else wall
        if self._once and _is_lasting(node):
            return tree.name(self._once.lasting(node, wall))
        if not _is_sum_of_modes(node):
            return None
        if (node, wall) not in self._known:
            self._known[node, wall] = self._computed(node, wall)
        return tree.name(self._known[node, wall])

    def _computed(self, node: Node, wall: Wall | None) -> Symbol:
        if node.op in REDUCTIONS:
            return self._reduced(node)
        parts, grid, orders = self._expansion(node)
        if grid is None:
            return self.combined(parts, named.UniformValue)
        grid = grid.differentiated(orders).on_the_wall(wall)
        return self._added(named.ToValues(self._fresh(), parts, grid))

    def _expansion(self, node: Node) -> tuple[list[Summand], Grid | None, tuple[int, ...]]:
        """A sum of modes: its summands, their grid, and its derivative's order on each axis."""
        truncation, fields = self._truncation, self._truncation.equation.fields
        is_derivative = node.op == "derivative"
        inner, orders = (
            (node.arguments[0], node.detail) if is_derivative else (node, _NO_DERIVATIVE)
        )
        if isinstance(name := inner.variable, WienerIncrement | RandomField):
            variances, grid = truncation.series(name)
            weights = (
                np.sqrt(variances) if isinstance(name, RandomField) else np.ones_like(variances)
            )
            return [Summand(name, weights)], grid, orders
        basis = fields[min(inner.fields, default=tree.U).number].basis
        return self.coefficients(inner, basis), truncation.grid_of(basis), orders

    def _added(self, operation: Operation) -> Symbol:
        self._operations.append(operation)
        return operation.target

    def _fresh(self, kind: type[Symbol] = GridValues) -> Symbol:
        self._count += 1
        return kind(self._count)


def _is_sum_of_modes(node: Node) -> bool:
    kinds = FieldSymbol | WienerIncrement | RandomField
    return node.op in tree.NONLOCAL or isinstance(node.variable, kinds)


def _is_lasting(node: Node) -> bool:
    """Whether a node is a maximum, or a function of a random field, that no step changes."""
    kinds = RandomField | tree.RandomParameter
    is_fixed = all(name in COORDINATES or isinstance(name, kinds) for name in node.names)
    has_a_field = any(isinstance(name, RandomField) for name in node.names)
    return is_fixed and (node.op == "largest" or (has_a_field and not node.is_uniform))
