"""A step's operations as calls for the kernels to make, on rows that its solutions share."""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula.tree import FieldSymbol, RandomParameter, Symbol, U
from mimc_dist.spde.kernels.layout import CALL, CELLS, GRID, PRODUCT, SCALING, WIDTH
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import ProgramInputs, assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.model.normal_form import Noise
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.operations import GridValues, Operation, PointValues, WeightedPart
from mimc_dist.spde.scheme.pointwise import PointwiseFormula
from mimc_dist.spde.scheme.step import EquationTerm, Step

ROW_BYTES = 8 * WIDTH
#: Scratch rows on the grid. The numbers of a step's own values are positive.
_MOVED, _SLOPES, _SPARE = map(GridValues, (0, -1, -2))


class Workspace:
    """The rows and the grids that all the solutions of a difference use, one after another."""

    def __init__(self, arena: Arena, steps: list[Step]) -> None:
        self.arena, self._steps = arena, steps
        self.parameters = arena.rows(len(steps[0].equation.distributions))
        self.whole = arena.rows(1, 1.0)
        self._rows: dict[Symbol | str, int] = {}
        self._grids: dict[tuple[int, ...], GridRecord] = {}

    def rows(self, name: Symbol | str) -> int:
        """The address of rows that fit any solution: its grid, its points or its state."""
        if name not in self._rows:
            count, quantities = self._steps[0].size, self._steps[0].equation.outputs.values()
            if isinstance(name, GridValues):
                count = max(math.prod(step.truncation.grid.shape) for step in self._steps)
            elif isinstance(name, PointValues):
                count = max(1 if each.points is None else len(each.points) for each in quantities)
            self._rows[name] = self.arena.rows(count)
        return self._rows[name]

    def grid(self, grid: Grid) -> GridRecord:
        key = len(grid.places), *(axis.order for axis in grid.axes)
        if key not in self._grids:
            self._grids[key] = lay_out_grid(self.arena, grid)
        return self._grids[key]


class _Source(NamedTuple):
    """Coefficients in memory: `factor` times the rows at `address`, which are `stride` apart."""

    address: int
    stride: int
    factor: Floats | float
    is_noise: bool = False


class CallList:
    """The calls of one solution, at `x` and `y`. `noise_std` scales the normals to its noise."""

    def __init__(self, space: Workspace, step: Step, x: int, y: int, noise_std: Floats) -> None:
        self._space, self._step, self._arena = space, step, space.arena
        self._calls: list[dict[str, float]] = []
        self._sources: dict[Symbol, _Source] = {}
        #: The address and the count of the rows that a reading may name.
        self._readable: dict[Symbol, tuple[int, int]] = {
            named.STATE: (x, step.size),
            named.CONTROLLED: (y, step.size),
        }
        for j, fields in ((j, step.fields) for j in range(step.fields)):
            self._sources[FieldSymbol(j)] = _Source(x + j * ROW_BYTES, fields, 1.0)
            self._sources[Noise(j)] = _Source(j * ROW_BYTES, fields, noise_std[j::fields], True)

    def listed(self) -> int:
        """The address of the list of calls so far."""
        return self._arena.records(CALL, [*self._calls, {}])

    def take(self) -> int:
        """The same address, after which a new list begins."""
        address, self._calls = self.listed(), []
        return address

    def run(self, operations: list[Operation]) -> None:
        for operation in operations:
            match operation:
                case named.ToValues(target, parts, grid):
                    self._transform("to_values", grid, self._gathered(parts), target)
                case named.Evaluate(target, program, points):
                    self.call("run_program", self._program(program, target, points=points))
                    self._readable |= {target: (self._space.rows(target), points)} if points else {}
                case named.AverageInCells():
                    self._average(operation)
                case named.Project(target, source):
                    grid, rows = self._step.truncation.grid, self._space.rows(target)
                    self._transform("to_coefficients", grid, rows, source)
                    self._sources[target] = _Source(rows, 1, grid.cell * grid.weights)
                case named.Combine(target, parts):
                    self._readable[target] = self._gathered(parts, target), self._step.modes
                case named.ToPoints(target, source, where, matrix):
                    address, _, spacing = self.rows_of(source, where)
                    self.multiply(matrix, address, spacing, rows := self._space.rows(target))
                    self._readable[target] = rows, len(matrix)

    def rows_of(self, name: Symbol, where: slice) -> tuple[int, int, int]:
        """The first address, the count and the spacing of some rows."""
        points = math.prod(self._step.truncation.grid.shape)
        address, count = self._readable.get(name) or (self._space.rows(name), points)
        chosen = range(count)[where]
        return address + chosen.start * ROW_BYTES, len(chosen), chosen.step

    def multiply(self, matrix: Floats, source: int, spacing: int, target: int) -> None:
        record = dict[str, float](zip(("outputs", "inputs"), matrix.shape, strict=True))
        record |= {"source": source, "spacing": spacing, "target": target}
        record["matrix"] = self._arena.matrix(matrix)
        self.call("to_points", self._arena.records(PRODUCT, [record]))

    def term(self, term: EquationTerm, name: str) -> tuple[int, Floats | float]:
        """The address of a term's rows, and the factor on them."""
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
        """Assemble a program. The values named `moved` are read from the target's own rows."""
        space, grid, columns = self._space, self._step.truncation.grid, program.tables
        inputs = (name for name in program.node.names if isinstance(name, GridValues | PointValues))
        rows = {name: space.rows(target if name == moved else name) for name in inputs}
        distributions = range(len(self._step.equation.distributions))
        uniform: dict[Symbol, int] = {named.WHOLE: space.whole}
        uniform |= {RandomParameter(j): space.parameters + j * ROW_BYTES for j in distributions}
        if not points:
            points = len(order := space.grid(grid).order)
            columns = {k: np.broadcast_to(t, grid.shape).ravel()[order] for k, t in columns.items()}
        given = ProgramInputs(rows, uniform, columns, program.time_tables)
        return assemble(self._arena, program.node, given, space.rows(target), points)

    def _average(self, operation: named.AverageInCells) -> None:
        space, grid = self._space, self._step.truncation.grid
        order = space.grid(grid).order
        record: dict[str, float] = {
            "program": self._program(operation.program, _MOVED, operation.moved),
            "run_program": routine("run_program").address,
            "u": space.rows(operation.moved),
            "values": space.rows(_MOVED),
            "minmod_slopes": space.rows(_SLOPES),
            "target": space.rows(operation.target),
            "points": len(order),
            "parts": len(operation.offsets),
            "offsets": self._arena.keep(operation.offsets),
            "neighbours": self._arena.keep(np.argsort(order)[grid.neighbours[order]], np.int64),
            "dimensions": len(grid.axes),
        }
        self.call("average_in_cells", self._arena.records(CELLS, [record]))

    def call(self, name: str, record: int) -> None:
        self._calls.append({"routine": routine(name).address, "record": record})

    def _transform(self, name: str, grid: Grid, coefficients: int, values: Symbol) -> None:
        rows = {"front": self._space.rows(values), "back": self._space.rows(_SPARE)}
        record = self._space.grid(grid).fields | rows | {"coefficients": coefficients}
        self.call(name, self._arena.records(GRID, [record]))

    def _gathered(self, parts: list[WeightedPart], name: Symbol | str = "gathered") -> int:
        """The address of the parts' sum, in rows that follow one another."""
        is_lone = len(parts) == self._step.fields == 1 and parts[0].source == U
        if is_lone and (parts[0].weights == 1).all():
            return self._sources[U].address
        self._sum(parts or [WeightedPart(U, np.zeros(self._step.modes))], self._space.rows(name), 1)
        return self._space.rows(name)

    def _sum(
        self, parts: list[WeightedPart], target: int, stride: int, *, adds: bool = False
    ) -> None:
        for position, (name, weights) in enumerate(parts):
            source = self._sources[name]
            record: dict[str, float] = {
                "count": self._step.modes,
                "source": source.address,
                "source_stride": source.stride,
                "is_noise": source.is_noise,
                "weights": self._arena.keep(weights * source.factor),
                "target": target,
                "target_stride": stride,
                "adds": adds or position > 0,
            }
            self.call("scale", self._arena.records(SCALING, [record]))
