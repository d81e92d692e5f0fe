"""The translation of a time step's operations into lists of kernel calls on shared memory."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.tree import ZERO, FieldSymbol, RandomField, RandomParameter, Symbol, U
from mimc_dist.spde.kernels.layout import (
    CALL,
    CELLS,
    GRID,
    PRODUCT,
    REDUCTION,
    SCALING,
    WIDTH,
    Reduction,
)
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import FormulaInputs, assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.operations import GridValues, Operation, PointValues, Summand
from mimc_dist.spde.scheme.pointwise import ELAPSED, PointwiseFormula
from mimc_dist.spde.scheme.step import EquationTerm, Step

ROW_BYTES = 8 * WIDTH
#: Scratch buffers on the grid, numbered from 0 down because a step's own `GridValues` are positive.
_MOVED, _SLOPES, _SPARE = map(GridValues, (0, -1, -2))
_GATHERED = named.Coefficients(0)


class Workspace:
    """The scratch memory and grid records that the solutions of a difference use in turn."""

    def __init__(self, arena: Arena, steps: list[Step]) -> None:
        self.arena, self.finest = arena, steps[0]
        self.parameters = arena.rows(self.finest.truncation.inputs)
        self.whole, self.elapsed = arena.rows(1, 1.0), arena.rows(1)
        self.ones = arena.rows(1, 1.0)
        self._rows: dict[Symbol | str, int] = {}
        self._grids: dict[Grid, GridRecord] = {}
        self._lines: dict[int, int] = {}
        self._steps = steps

    def rows(self, name: Symbol | str, states: int = 1) -> int:
        """The address of the scratch buffer `name`, which holds `states` of any solution."""
        if name not in self._rows:
            self._rows[name] = self.arena.rows(states * self.length_of(name))
        return self._rows[name]

    def length_of(self, name: Symbol | str) -> int:
        if isinstance(name, GridValues):
            return max(grid.capacity for step in self._steps for grid in step.truncation.grids)
        if isinstance(name, PointValues):
            quantities = self.finest.equation.outputs.values()
            return max(1 if each.points is None else len(each.points) for each in quantities)
        if isinstance(name, named.Coefficients):
            return max(len(grid.places) for grid in self.finest.truncation.grids)
        return 1 if isinstance(name, named.UniformValue) else self.finest.size

    def line(self, length: int) -> int:
        """The address of scratch rows for one line of an extended axis."""
        if length not in self._lines:
            self._lines[length] = self.arena.rows(length)
        return self._lines[length]

    def grid(self, grid: Grid) -> GridRecord:
        """A grid's record, kept alive here, since another thread may replace the memo's copy."""
        if grid not in self._grids:
            self._grids[grid] = grid.memo.of(GridRecord, partial(lay_out_grid, grid))
            self.arena.bytes += self._grids[grid].arena.bytes
        return self._grids[grid]


class _Operand(NamedTuple):
    """Coefficients in memory: `factor` times the rows at `address`, which are `stride` apart."""

    address: int
    stride: int
    factor: Floats | float
    is_noise: bool = False


class CallList:
    """One solution's list of kernel calls. `x` and `y` address its state and controlled state."""

    def __init__(self, space: Workspace, step: Step, x: int, y: int) -> None:
        self._space, self._step, self._arena = space, step, space.arena
        self._calls: list[dict[str, float]] = []
        self._sources: dict[Symbol, _Operand] = {}
        #: The address and row count of each buffer that a quantity may be read from.
        self._readable: dict[Symbol, tuple[int, int]] = {named.STATE: (x, step.size)}
        self._readable[named.CONTROLLED] = y, step.size
        #: The buffers that last for a whole sample, and so are this solution's own.
        self._lasting: dict[Symbol, int] = {}
        truncation, finest = step.truncation, space.finest
        for j in range(step.fields):
            self._sources[FieldSymbol(j)] = _Operand(x + j * ROW_BYTES, step.fields, 1.0)
        for noise in truncation.channels:
            # The fine step's deviation, even for a coarse solution: its z sums two increments.
            std = finest.noise_std[at := truncation.place_in(finest.truncation, noise)]
            self._sources[noise] = _Operand(
                at.start * ROW_BYTES, at.step * (len(std) > 1), std, True
            )
        for name in map(RandomField, range(len(step.equation.random_fields))):
            at = truncation.inputs_of(name)
            self._sources[name] = _Operand(space.parameters + at.start * ROW_BYTES, at.step, 1.0)

    def _rows(self, name: Symbol) -> int:
        if not isinstance(name, named.SampleValues | named.SampleValue):
            return self._space.rows(name)
        if name not in self._lasting:
            self._lasting[name] = self._arena.rows(self._space.length_of(name))
        return self._lasting[name]

    def take(self) -> int:
        """The address of the list of calls so far, after which a new list begins."""
        address, self._calls = self._arena.records(CALL, [*self._calls, {}]), []
        return address

    def run(self, operations: list[Operation]) -> None:
        for operation in operations:
            match operation:
                case named.ToValues(target, parts, grid):
                    self._transform(
                        "to_values", grid, self._summed(parts, _GATHERED, len(grid.places)), target
                    )
                case named.Evaluate(target, program, grid, points):
                    self._add("run_program", self._program(program, target, grid, points))
                    self._readable |= {target: (self._rows(target), points)} if points else {}
                case named.Reduce():
                    self._reduce(operation)
                case named.AverageInCells():
                    self._average(operation)
                case named.Project(target, source, grid):
                    self._transform(
                        "to_coefficients", grid, rows := self._space.rows(target), source
                    )
                    self._sources[target] = _Operand(rows, 1, grid.cell * grid.weights)
                case named.Combine(target, parts):
                    count = max((len(part.weights) for part in parts), default=self._step.modes)
                    self._readable[target] = self._summed(parts, target, count), count
                case named.ToPoints(target, source, where, matrix):
                    address, _, spacing = self.rows_of(source, where)
                    self.multiply(matrix, address, spacing, rows := self._space.rows(target))
                    self._readable[target] = rows, len(matrix)

    def rows_of(self, name: Symbol, where: slice) -> tuple[int, int, int]:
        """The first address, the count and the stride of the slice `where` of buffer `name`."""
        points = math.prod(self._step.truncation.grid.shape)
        address, count = self._readable.get(name) or (self._rows(name), points)
        chosen = range(count)[where]
        return address + chosen.start * ROW_BYTES, len(chosen), chosen.step

    def multiply(self, matrix: Floats, source: int, spacing: int, target: int) -> None:
        (outputs, inputs), table = matrix.shape, self._arena.matrix(matrix)
        rows = {"source": source, "spacing": spacing, "target": target}
        self.call("to_points", PRODUCT, matrix=table, outputs=outputs, inputs=inputs, **rows)

    def term(self, term: EquationTerm, name: str) -> tuple[int, Floats | float]:
        """Add the calls that compute a term; return its address and the factor yet to apply."""
        self.run(term.operations)
        if len(term.parts) == len(term.parts[0]) == 1:  # The step itself may then scale it.
            (source, weights, factor), *_ = term.parts[0]
            if isinstance(source, FieldSymbol | named.Coefficients) and not factor:
                return self._sources[source].address, weights * self._sources[source].factor
        self.store(term, self._space.rows(name))
        return self._space.rows(name), 1.0

    def store(self, term: EquationTerm, state: int, *, adds: bool = False) -> None:
        for j, parts in enumerate(term.parts):
            self._sum(parts, state + j * ROW_BYTES, len(term.parts), self._step.modes, adds)

    def _program(
        self,
        program: PointwiseFormula,
        target: Symbol,
        grid: Grid | None,
        points: int = 0,
        moved: object = None,
    ) -> int:
        """Assemble a formula and return its address. Input `moved` is read from `target`."""
        space, names = self._space, program.node.names
        inputs = (name for name in names if isinstance(name, GridValues | PointValues))
        rows = {name: self._rows(target if name == moved else name) for name in inputs}
        uniform: dict[Symbol, int] = {named.WHOLE: space.whole, ELAPSED: space.elapsed}
        uniform |= {n: self._rows(n) for n in names if isinstance(n, named.UniformValue)}
        for name in (each for each in names if isinstance(each, RandomParameter)):
            uniform[name] = space.parameters + name.number * ROW_BYTES
        shape, order = (
            (grid.shape, space.grid(grid).order) if grid else ((points,), np.arange(points))
        )
        columns = {k: np.broadcast_to(t, shape).ravel()[order] for k, t in program.tables.items()}
        moving = {}
        for key, (slices, chosen) in program.moving_tables.items():
            address = self._arena.keep(slices.reshape(len(slices), -1)[:, order])
            moving[key] = address, chosen * len(order)
        given = FormulaInputs(rows, uniform, columns, program.time_tables, moving)
        return assemble(self._arena, program.node, given, self._rows(target), len(order))

    def _reduce(self, operation: named.Reduce) -> None:
        target, source, reduction, weight = operation
        self.run([named.Evaluate(target, PointwiseFormula(ZERO, {}, {}, {}), None, 1)])
        address, count, spacing = self.rows_of(source, slice(None))
        rows = {"source": address, "count": count, "spacing": spacing, "target": self._rows(target)}
        self.call("reduce_rows", REDUCTION, kind=Reduction[reduction], weight=weight, **rows)

    def _average(self, operation: named.AverageInCells) -> None:
        (target, program, offsets, moved), space = operation, self._space
        order = space.grid(grid := self._step.truncation.grid).order
        rows = {"u": moved, "values": _MOVED, "slopes": _SLOPES, "target": target}
        record = {key: self._rows(symbol) for key, symbol in rows.items()}
        record |= {"points": len(order), "parts": len(offsets), "dimensions": len(grid.axes)}
        record["program"] = self._program(program, _MOVED, grid, moved=moved)
        record["run_program"] = routine("run_program").address
        record["offsets"] = self._arena.keep(offsets)
        record["neighbours"] = self._arena.keep(np.argsort(order)[grid.neighbours[order]], np.int64)
        self.call("average_in_cells", CELLS, **record)

    def call(self, name: str, dtype: np.dtype[np.void], **fields: float) -> None:
        """Add a call of the routine `name`, on a new record."""
        self._add(name, self._arena.record(dtype, **fields))

    def _add(self, name: str, record: int) -> None:
        self._calls.append({"routine": routine(name).address, "record": record})

    def _transform(self, name: str, grid: Grid, coefficients: int, values: Symbol) -> None:
        space, record = self._space, self._space.grid(grid)
        rows = {
            "front": self._rows(values),
            "back": space.rows(_SPARE),
            "line": space.line(record.line),
        }
        self.call(name, GRID, coefficients=coefficients, **rows, **record.fields)

    def _summed(self, parts: list[Summand], name: Symbol, count: int) -> int:
        """Add any calls needed to sum `parts` into contiguous rows, and return their address."""
        is_lone = len(parts) == self._step.fields == 1 and parts[0].source == U
        if is_lone and (parts[0].weights == 1).all() and not parts[0].factor:
            return self._sources[U].address
        self._sum(parts or [Summand(U, np.zeros(count))], self._rows(name), 1, count)
        return self._rows(name)

    def _sum(
        self, parts: list[Summand], target: int, stride: int, count: int, adds: bool = False
    ) -> None:
        parts = sorted(parts, key=lambda part: -len(part.weights))
        if parts and len(parts[0].weights) < count:  # A noise may have fewer modes than a state.
            parts.insert(0, Summand(named.WHOLE, np.zeros(count)))
        for position, (name, weights, factor) in enumerate(parts):
            uniform = self._space.whole if name == named.WHOLE else 0
            operand = self._sources.get(name) or _Operand(uniform or self._rows(name), 0, 1.0)
            record = {"source": operand.address, "source_stride": operand.stride}
            record |= {"target": target, "target_stride": stride, "count": len(weights)}
            record |= {"is_noise": operand.is_noise, "adds": adds or position > 0}
            record["weights"] = self._arena.keep(weights * operand.factor)
            self.call("scale", SCALING, factor=self._rows(factor) if factor else 0, **record)
