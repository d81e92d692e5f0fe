"""The translation of a time step's operations into lists of kernel calls on shared memory."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.tree import FieldSymbol, RandomParameter, Symbol, U
from mimc_dist.spde.kernels.layout import CALL, CELLS, GRID, PRODUCT, SCALING, WIDTH
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import FormulaInputs, assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.model.normal_form import WienerIncrement
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.operations import GridValues, Operation, PointValues, Summand
from mimc_dist.spde.scheme.pointwise import PointwiseFormula
from mimc_dist.spde.scheme.step import EquationTerm, Step

ROW_BYTES = 8 * WIDTH
#: Scratch buffers on the grid, numbered from 0 down because a step's own `GridValues` are positive.
_MOVED, _SLOPES, _SPARE = map(GridValues, (0, -1, -2))


class Workspace:
    """The scratch memory and grid records that the solutions of a difference use in turn."""

    def __init__(self, arena: Arena, steps: list[Step]) -> None:
        self.arena, self._steps = arena, steps
        self.parameters = arena.rows(len(steps[0].equation.distributions))
        self.whole = arena.rows(1, 1.0)
        self._rows: dict[Symbol | str, int] = {}
        self._grids: dict[Grid, GridRecord] = {}

    def rows(self, name: Symbol | str, states: int = 1) -> int:
        """The address of the scratch buffer `name`, which holds `states` of any solution."""
        if name not in self._rows:
            count, quantities = self._steps[0].size, self._steps[0].equation.outputs.values()
            if isinstance(name, GridValues):
                count = max(math.prod(step.truncation.grid.shape) for step in self._steps)
            elif isinstance(name, PointValues):
                count = max(1 if each.points is None else len(each.points) for each in quantities)
            self._rows[name] = self.arena.rows(states * count)
        return self._rows[name]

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

    def __init__(self, space: Workspace, step: Step, x: int, y: int, noise_std: Floats) -> None:
        self._space, self._step, self._arena = space, step, space.arena
        self._calls: list[dict[str, float]] = []
        self._sources: dict[Symbol, _Operand] = {}
        #: The address and row count of each buffer that a quantity may be read from.
        self._readable: dict[Symbol, tuple[int, int]] = {named.STATE: (x, step.size)}
        self._readable[named.CONTROLLED] = y, step.size
        for j in range(fields := step.fields):
            self._sources[FieldSymbol(j)] = _Operand(x + (first := j * ROW_BYTES), fields, 1.0)
            self._sources[WienerIncrement(j)] = _Operand(first, fields, noise_std[j::fields], True)

    def take(self) -> int:
        """The address of the list of calls so far, after which a new list begins."""
        address, self._calls = self._arena.records(CALL, [*self._calls, {}]), []
        return address

    def run(self, operations: list[Operation]) -> None:
        for operation in operations:
            match operation:
                case named.ToValues(target, parts, grid):
                    self._transform("to_values", grid, self._gathered(parts), target)
                case named.Evaluate(target, program, points):
                    self._add("run_program", self._program(program, target, points=points))
                    self._readable |= {target: (self._space.rows(target), points)} if points else {}
                case named.AverageInCells():
                    self._average(operation)
                case named.Project(target, source, grid):
                    self._transform(
                        "to_coefficients", grid, rows := self._space.rows(target), source
                    )
                    self._sources[target] = _Operand(rows, 1, grid.cell * grid.weights)
                case named.Combine(target, parts):
                    self._readable[target] = self._gathered(parts, target), self._step.modes
                case named.ToPoints(target, source, where, matrix):
                    address, _, spacing = self.rows_of(source, where)
                    self.multiply(matrix, address, spacing, rows := self._space.rows(target))
                    self._readable[target] = rows, len(matrix)

    def rows_of(self, name: Symbol, where: slice) -> tuple[int, int, int]:
        """The first address, the count and the stride of the slice `where` of buffer `name`."""
        points = math.prod(self._step.truncation.grid.shape)
        address, count = self._readable.get(name) or (self._space.rows(name), points)
        chosen = range(count)[where]
        return address + chosen.start * ROW_BYTES, len(chosen), chosen.step

    def multiply(self, matrix: Floats, source: int, spacing: int, target: int) -> None:
        (outputs, inputs), table = matrix.shape, self._arena.matrix(matrix)
        rows = {"source": source, "spacing": spacing, "target": target}
        self.call("to_points", PRODUCT, matrix=table, outputs=outputs, inputs=inputs, **rows)

    def term(self, term: EquationTerm, name: str) -> tuple[int, Floats | float]:
        """Add the calls that compute a term; return its address and the factor yet to apply."""
        self.run(term.operations)
        if len(term.parts) == len(term.parts[0]) == 1:  # The step itself can then scale it.
            (source, weights), *_ = term.parts[0]
            return self._sources[source].address, weights * self._sources[source].factor
        self.store(term, self._space.rows(name))
        return self._space.rows(name), 1.0

    def store(self, term: EquationTerm, state: int, *, adds: bool = False) -> None:
        for j, parts in enumerate(term.parts):
            self._sum(parts, state + j * ROW_BYTES, len(term.parts), adds=adds)

    def _program(
        self, program: PointwiseFormula, target: Symbol, moved: object = None, points: int = 0
    ) -> int:
        """Assemble a formula and return its address. Input `moved` is read from `target`."""
        space, grid, columns = self._space, self._step.truncation.grid, program.tables
        inputs = (name for name in program.node.names if isinstance(name, GridValues | PointValues))
        rows = {name: space.rows(target if name == moved else name) for name in inputs}
        distributions = range(len(self._step.equation.distributions))
        uniform: dict[Symbol, int] = {named.WHOLE: space.whole}
        uniform |= {RandomParameter(j): space.parameters + j * ROW_BYTES for j in distributions}
        if not points:
            points = len(order := space.grid(grid).order)
            columns = {k: np.broadcast_to(t, grid.shape).ravel()[order] for k, t in columns.items()}
        given = FormulaInputs(rows, uniform, columns, program.time_tables)
        return assemble(self._arena, program.node, given, space.rows(target), points)

    def _average(self, operation: named.AverageInCells) -> None:
        (target, program, offsets, moved), space = operation, self._space
        order = space.grid(grid := self._step.truncation.grid).order
        rows = {"u": moved, "values": _MOVED, "slopes": _SLOPES, "target": target}
        record = {key: space.rows(symbol) for key, symbol in rows.items()}
        record |= {"points": len(order), "parts": len(offsets), "dimensions": len(grid.axes)}
        record["program"] = self._program(program, _MOVED, moved)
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
        rows = {"front": self._space.rows(values), "back": self._space.rows(_SPARE)}
        self.call(name, GRID, coefficients=coefficients, **rows, **self._space.grid(grid).fields)

    def _gathered(self, parts: list[Summand], name: Symbol | str = "gathered") -> int:
        """Add any calls needed to sum `parts` into contiguous rows, and return their address."""
        is_lone = len(parts) == self._step.fields == 1 and parts[0].source == U
        if is_lone and (parts[0].weights == 1).all():
            return self._sources[U].address
        self._sum(parts or [Summand(U, np.zeros(self._step.modes))], self._space.rows(name), 1)
        return self._space.rows(name)

    def _sum(self, parts: list[Summand], target: int, stride: int, adds: bool = False) -> None:
        into = {"target": target, "target_stride": stride, "count": self._step.modes}
        for position, (name, weights) in enumerate(parts):
            address, source_stride, factor, is_noise = self._sources[name]
            source = {"source": address, "source_stride": source_stride, "is_noise": is_noise}
            table = self._arena.keep(weights * factor)
            self.call("scale", SCALING, weights=table, adds=adds or position > 0, **source, **into)
