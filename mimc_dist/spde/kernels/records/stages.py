"""A step's stages as calls for the kernels to make, on rows that its solutions share."""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels.layout import GRID, SCALING, STAGE, WIDTH
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import Inputs, assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Pointwise
from mimc_dist.spde.scheme.stages import Evaluate, Part, Project, Stage, ToValues, noise_name
from mimc_dist.spde.scheme.step import Step, Term

ROW_BYTES = 8 * WIDTH


class Workspace:
    """The rows and the grids that all the solutions of a difference use, one after another."""

    def __init__(self, arena: Arena, steps: list[Step]) -> None:
        self.arena, self._steps = arena, steps
        self.parameters = arena.rows(len(steps[0].equation.laws))
        self._rows: dict[str, int] = {}
        self._grids: dict[tuple[int, ...], GridRecord] = {}

    def rows(self, name: str) -> int:
        """Enough for any solution's values if `name` begins with v, and else for its state."""
        if name not in self._rows:
            points = (math.prod(step.truncation.grid.shape) for step in self._steps)
            self._rows[name] = self.arena.rows(
                max(points) if name[0] == "v" else self._steps[0].size
            )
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
    """Those of one solution, whose state is at `x`. `spread` scales the normals to its noise."""

    def __init__(self, space: Workspace, step: Step, x: int, spread: Floats) -> None:
        self._space, self._step, self._arena = space, step, space.arena
        self._calls: list[dict[str, float]] = []
        self._sources: dict[str, _Source] = {}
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
                case ToValues(target, parts, grid):
                    self._transform("to_values", grid, self._gathered(parts), target)
                case Evaluate(target, program):
                    self._call("run_program", self.program(program, target))
                case Project(target, source):
                    grid, rows = self._step.truncation.grid, self._space.rows(target)
                    self._transform("to_coefficients", grid, rows, source)
                    self._sources[target] = _Source(rows, 1, grid.cell * grid.weights)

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

    def program(self, program: Pointwise, target: str, moved: str | None = None) -> int:
        """The values named `moved` are read from the target's own rows."""
        space, grid = self._space, self._step.truncation.grid
        order, names = space.grid(grid).order, program.node.names
        rows = {
            name: space.rows(target if name == moved else name) for name in names if name[0] == "v"
        }
        laws = range(len(self._step.equation.laws))
        uniform = {tree.random_name(j): space.parameters + j * ROW_BYTES for j in laws}
        tables = program.tables.items()
        columns = {name: np.broadcast_to(t, grid.shape).ravel()[order] for name, t in tables}
        inputs = Inputs(rows, uniform, columns, program.clocks)
        return assemble(self._arena, program.node, inputs, space.rows(target), len(order))

    def _call(self, name: str, record: int) -> None:
        self._calls.append({"routine": routine(name).address, "record": record})

    def _transform(self, name: str, grid: Grid, coefficients: int, values: str) -> None:
        rows = {"front": self._space.rows(values), "back": self._space.rows("v spare")}
        record = self._space.grid(grid).fields | rows | {"coefficients": coefficients}
        self._call(name, self._arena.records(GRID, [record]))

    def _gathered(self, parts: list[Part]) -> int:
        """The address of their sum, in rows that follow one another."""
        if (
            len(parts) == 1
            and parts[0].source == "u"
            and self._step.fields == 1
            and (parts[0].weights == 1).all()
        ):
            return self._sources["u"].address
        self._sum(parts or [Part("u", np.zeros(self._step.modes))], self._space.rows("gathered"), 1)
        return self._space.rows("gathered")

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
            self._call("scale", self._arena.records(SCALING, [record]))
