"""A step's stages as calls for the kernels to make, on rows that its solutions share."""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels.layout import CELLS, GRID, PRODUCT, SCALING, STAGE, WIDTH
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import Inputs, assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.scheme import stages as named
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Pointwise
from mimc_dist.spde.scheme.stages import Part, Stage, noise_name
from mimc_dist.spde.scheme.step import Step, Term

ROW_BYTES = 8 * WIDTH


class Workspace:
    """The rows and the grids that all the solutions of a difference use, one after another."""

    def __init__(self, arena: Arena, steps: list[Step]) -> None:
        self.arena, self._steps = arena, steps
        self.parameters = arena.rows(len(steps[0].equation.laws))
        self.whole = arena.rows(1, 1.0)
        self._rows: dict[str, int] = {}
        self._grids: dict[tuple[int, ...], GridRecord] = {}

    def rows(self, name: str) -> int:
        """Enough for any solution: on its grid, at a quantity's points, or else for its state."""
        if name not in self._rows:
            count, quantities = self._steps[0].size, self._steps[0].equation.gauged.values()
            if name[0] == "v":
                count = max(math.prod(step.truncation.grid.shape) for step in self._steps)
            elif name[0] == "a":
                count = max(1 if each.points is None else len(each.points) for each in quantities)
            self._rows[name] = self.arena.rows(count)
        return self._rows[name]

    def grid(self, grid: Grid) -> GridRecord:
        key = len(grid.places), *(axis.order for axis in grid.axes)
        if key not in self._grids:
            self._grids[key] = lay_out_grid(self.arena, grid)
        return self._grids[key]


class _Source(NamedTuple):
    """Coefficients are `factor` times the rows at `address`, which are `stride` apart."""

    address: int
    stride: int
    factor: Floats | float
    is_noise: bool = False


class Calls:
    """Those of one solution, at `x` and `y`. `spread` scales the normals to its noise."""

    def __init__(self, space: Workspace, step: Step, x: int, y: int, spread: Floats) -> None:
        self._space, self._step, self._arena = space, step, space.arena
        self._calls: list[dict[str, float]] = []
        self._sources: dict[str, _Source] = {}
        #: The address and the count of the rows that a reading may name.
        self._readable = {named.STATE: (x, step.size), named.CONTROLLED: (y, step.size)}
        for j, fields in ((j, step.fields) for j in range(step.fields)):
            self._sources[tree.field_name(j)] = _Source(x + j * ROW_BYTES, fields, 1.0)
            self._sources[noise_name(j)] = _Source(j * ROW_BYTES, fields, spread[j::fields], True)

    def take(self) -> int:
        """The address of the list of calls since the last time."""
        calls, self._calls = self._calls, []
        return self._arena.records(STAGE, [*calls, {}])

    def run(self, stages: list[Stage]) -> None:
        for stage in stages:
            match stage:
                case named.ToValues(target, parts, grid):
                    self._transform("to_values", grid, self._gathered(parts), target)
                case named.Evaluate(target, program, points):
                    self.call("run_program", self._program(program, target, points=points))
                    self._readable |= {target: (self._space.rows(target), points)} if points else {}
                case named.AverageInCells():
                    self._average(stage)
                case named.Project(target, source):
                    grid, rows = self._step.truncation.grid, self._space.rows(target)
                    self._transform("to_coefficients", grid, rows, source)
                    self._sources[target] = _Source(rows, 1, grid.cell * grid.weights)
                case named.Combine(target, parts):
                    self._readable[target] = self._gathered(parts, target), self._step.modes
                case named.ToPoints(target, source, where, matrix):
                    (address, _, spacing), rows = (
                        self.rows_of(source, where),
                        self._space.rows(target),
                    )
                    self.multiply(matrix, address, spacing, rows)
                    self._readable[target] = rows, len(matrix)

    def rows_of(self, name: str, where: slice) -> tuple[int, int, int]:
        """Their first address, count and spacing."""
        on_grid = name[0] == "v" and (
            self._space.rows(name),
            math.prod(self._step.truncation.grid.shape),
        )
        address, count = on_grid or self._readable[name]
        chosen = range(count)[where]
        return address + chosen.start * ROW_BYTES, len(chosen), chosen.step

    def multiply(self, matrix: Floats, source: int, spacing: int, target: int) -> None:
        record: dict[str, float] = {"source": source, "spacing": spacing, "target": target}
        record |= {
            "matrix": self._arena.matrix(matrix),
            "outputs": len(matrix),
            "inputs": matrix.shape[1],
        }
        self.call("to_points", self._arena.records(PRODUCT, [record]))

    def term(self, term: Term, name: str) -> tuple[int, Floats | float]:
        """(address, factor): the term is `factor` times the rows at `address`."""
        self.run(term.stages)
        if len(term.parts) == len(term.parts[0]) == 1:  # The step itself can then scale it.
            (source, weights), *_ = term.parts[0]
            return self._sources[source].address, weights * self._sources[source].factor
        self.store(term, self._space.rows(name))
        return self._space.rows(name), 1.0

    def store(self, term: Term, state: int, *, adds: bool = False) -> None:
        for j, parts in enumerate(term.parts):
            self._sum(parts, state + j * ROW_BYTES, len(term.parts), adds=adds)

    def _program(self, program: Pointwise, target: str, moved: str = "", points: int = 0) -> int:
        """The values named `moved` are read from the target's own rows."""
        space, grid, columns = self._space, self._step.truncation.grid, program.tables
        inputs = (name for name in program.node.names if name[0] in "va")
        rows = {name: space.rows(target if name == moved else name) for name in inputs}
        laws = range(len(self._step.equation.laws))
        uniform = {tree.random_name(j): space.parameters + j * ROW_BYTES for j in laws}
        uniform[named.WHOLE] = space.whole
        if not points:
            points = len(order := space.grid(grid).order)
            columns = {
                name: np.broadcast_to(t, grid.shape).ravel()[order] for name, t in columns.items()
            }
        given = Inputs(rows, uniform, columns, program.clocks)
        return assemble(self._arena, program.node, given, space.rows(target), points)

    def _average(self, stage: named.AverageInCells) -> None:
        space, grid = self._space, self._step.truncation.grid
        order = space.grid(grid).order
        record: dict[str, float] = {
            "program": self._program(stage.program, "v moved", stage.moved),
            "run_program": routine("run_program").address,
            "u": space.rows(stage.moved),
            "values": space.rows("v moved"),
            "rises": space.rows("v rises"),
            "target": space.rows(stage.target),
            "points": len(order),
            "parts": len(stage.offsets),
            "offsets": self._arena.keep(stage.offsets),
            "neighbours": self._arena.keep(np.argsort(order)[grid.neighbours[order]], np.int64),
            "dimensions": len(grid.axes),
        }
        self.call("average_in_cells", self._arena.records(CELLS, [record]))

    def call(self, name: str, record: int) -> None:
        self._calls.append({"routine": routine(name).address, "record": record})

    def _transform(self, name: str, grid: Grid, coefficients: int, values: str) -> None:
        rows = {"front": self._space.rows(values), "back": self._space.rows("v spare")}
        record = self._space.grid(grid).fields | rows | {"coefficients": coefficients}
        self.call(name, self._arena.records(GRID, [record]))

    def _gathered(self, parts: list[Part], name: str = "gathered") -> int:
        """The address of their sum, in rows that follow one another."""
        if (
            len(parts) == 1
            and parts[0].source == "u"
            and self._step.fields == 1
            and (parts[0].weights == 1).all()
        ):
            return self._sources["u"].address
        self._sum(parts or [Part("u", np.zeros(self._step.modes))], self._space.rows(name), 1)
        return self._space.rows(name)

    def _sum(self, parts: list[Part], target: int, stride: int, *, adds: bool = False) -> None:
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
