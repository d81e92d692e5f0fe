"""What programs and UM-Bridge models share: their levels, random inputs, time limit and results."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable
from functools import cache
from typing import Any

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.hierarchy import Samples
from mimc_dist.user_solvers.external.outputs import selected
from mimc_dist.user_solvers.external.schema import SEED, ModelTable, OutputTable
from mimc_dist.user_solvers.external.templates import LevelFormula, Template
from mimc_dist.user_solvers.randomness import Randomness
from mimc_dist.user_solvers.solver import Solver

#: By default a call is given up after this many times its stated seconds, and these seconds more.
_LIMIT_FACTOR, _LIMIT_SECONDS = 100, 60
#: Seeds lie from 1 up to below this, so that a signed 32-bit integer holds them.
_SEEDS = 2**31 - 1
_LARGEST_INPUT = 2**20
#: The keys on which a call's result depends, besides those by which quantities are read.
_OF_A_CALL = {"command", "model", "config", "inputs", "output"}
_READING = set(OutputTable.model_fields)


class ExternalModel(Solver):
    """A solver whose solutions are calls of something outside Python."""

    def __init__(self, table: ModelTable, name: str) -> None:
        self._table, levels = table, table.directions
        for twice in {word for word in levels if [*levels, *table.inputs].count(word) > 1}:
            raise InputError(f"directions: {twice} is the name of two things. Rename one.")

        def formula(key: str, given: Any) -> LevelFormula | None:
            return None if given is None else LevelFormula.read(key, given, levels)

        self._limit = formula("time_limit", table.time_limit)
        sizes = {key: formula(f"inputs.{key}.size", own.size) for key, own in table.inputs.items()}
        self._sizes = {key: size for key, size in sizes.items() if size}
        own = table.quantities.items()
        self._readings = {n: table.output.model_copy(update=_reading(each)) for n, each in own}
        options = {n: each.model_dump(exclude=_READING, exclude_none=True) for n, each in own}
        cost = table.cost if callable(table.cost) else formula("cost", table.cost)
        shared = "norm max_index weak_rates resolved_at derived seconds check_seconds"
        rest = {key: getattr(table, key) for key in shared.split()}
        super().__init__(self._solution, len(levels), cost=cost, quantities=options or None, **rest)
        call = (
            table.model_dump(include=_OF_A_CALL, exclude_none=True),
            [_reading(q) for _, q in own],
        )
        self._traits = self._traits._replace(
            name=name,
            direction_names=tuple(levels),
            takes_points=bool(table.inputs),
            digest=hashlib.sha256(repr(call).encode()).hexdigest(),
        )
        self._time_limit(origin := (0,) * len(levels))
        for key in self._sizes:
            self._size(key, origin)

    @abstractmethod
    def _call(self, index: Index, values: dict[str, Any]) -> Samples:
        """Solve at `index`, with the `values` of the seed and the inputs. It may be `_result`."""

    def _check_used(self, key: str, templates: Iterable[Template], inputs: Collection[str]) -> None:
        """Refuse a model that its levels or its randomness do not reach. `inputs` reach it anyway.

        All of its differences would be zero, or all of its samples equal.
        """
        used = set[object](inputs).union(*(each.names for each in templates))
        by_size = used.union(*(size.node.names for size in self._sizes.values()))
        for level in (name for name in self._table.directions if name not in by_size):
            raise InputError(
                f"{key}: it has no place for {level}. Write {{{level}}}, or a formula such as "
                f"{{8 * 2^{level}}}. If the model has no resolution, set directions = []."
            )
        for name in (name for name in self._table.inputs if name not in used):
            raise InputError(f"{key}: it has no place for the input {name}. Write {{{name}}}.")
        if not (self._table.inputs or SEED in used):
            raise InputError(f"{key}: nothing in it is random. Write {{seed}}, or give inputs.")

    def _solution(self, index: Index, random: Randomness) -> Samples:
        laws = {name: each.law for name, each in self._table.inputs.items()}
        # Only the first few calls of `random` get Sobol points, so single numbers share one.
        single = [name for name in laws if name not in self._sizes]
        normals = dict(zip(single, random.normal(len(single)) if single else (), strict=True))
        normals |= {name: random.normal(self._size(name, index)) for name in self._sizes}
        values = {name: law.at(normals[name]).tolist() for name, law in laws.items()}
        return self._call(index, values | {SEED: int(random.generator().integers(1, _SEEDS))})

    def _size(self, name: str, index: Index) -> int:
        if not (isinstance(size := self._sizes[name](index), int) and 0 < size <= _LARGEST_INPUT):
            raise InputError(
                f"inputs.{name}.size: it is {size} at index {index}. Make it a whole number from 1 "
                f"to {_LARGEST_INPUT:,}."
            )
        return size

    def _time_limit(self, index: Index) -> float:
        if not self._limit:
            growth = self.cost(index) / (self.cost((0,) * len(index)) or 1.0)
            return _LIMIT_FACTOR * self._table.seconds * growth + _LIMIT_SECONDS
        if (limit := self._limit(index)) <= 0:
            raise InputError(f"time_limit: it is {limit} at index {index}. Make it positive.")
        return limit

    def _result(self, read: Callable[[str | None, str | None], list[float]]) -> Samples:
        """A call's result, from a function that gives the numbers in a file after a label."""
        numbers = cache(read)

        def of(reading: OutputTable) -> Floats:
            return selected(numbers(reading.file, reading.after), reading.position)

        return {name: of(each) for name, each in self._readings.items()} or of(self._table.output)


def _reading(table: OutputTable) -> dict[str, Any]:
    return table.model_dump(include=_READING, exclude_none=True)
