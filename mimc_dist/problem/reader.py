"""The reader of a validated problem's formulas, which collects their mistakes as it goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import plus
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.complex_numbers import Parts, part_names
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.scope import Scope, named
from mimc_dist.formula.tree import FieldSymbol, Node
from mimc_dist.problem.key_hints import about_formula
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.schema import ProblemTable, SpaceTable
from mimc_dist.spde.model.basis import COORDINATES, Basis

#: The variables of a formula of the modes.
MODE = ("k", "w", "lambda")


def box_of(space: SpaceTable) -> Basis:
    """The box that [space] describes, with the basis of a field that has no `boundary`."""
    if not (ends := space.ends):
        return Basis("cosine", (1.0,), has_space=False)
    kind = space.basis if isinstance(space.basis, str) else tuple(space.basis)
    origin = (*(low for low, _ in ends), 0.0, 0.0)[:3]
    return Basis(kind, tuple(high - low for low, high in ends), origin)


class Reader:
    """A problem's keys, the scopes of its formulas, and the mistakes found in them so far."""

    def __init__(self, statement: ProblemTable, parameters: Parameters) -> None:
        self.statement, self.parameters = statement, parameters
        self.basis, self._stated = box_of(statement.space), statement.field_names
        #: The fields that are complex, as `find_complex_fields` finds them.
        self.complex_fields: set[str] = set()
        #: The messages for formulas that cannot be read, and for keys that conflict.
        self.unreadable: list[str] = []
        self.conflicts: list[str] = []

    @property
    def parts_of(self) -> dict[str, list[str]]:
        """The names of the real fields that each stated field is solved as."""
        return {u: part_names(u) if u in self.complex_fields else [u] for u in self._stated}

    @property
    def names(self) -> list[str]:
        """The names of all the real fields, in order."""
        return [part for each in self.parts_of.values() for part in each]

    def read(self, key: str, given: object, scope: Scope) -> Formula:
        """The formula `given` at `key`. If it cannot be read, that is noted, and it is 1."""
        with self.reading(key, given):
            return Formula.read(key, given, scope)
        return Formula(key, tree.ONE)

    @contextmanager
    def reading(self, key: str, given: object = None) -> Iterator[None]:
        """Note a FormulaError in the block as a mistake in what is `given` at `key`."""
        try:
            yield
        except FormulaError as error:
            reason = str(error)
            if advice := about_formula(key, given):
                reason = f"{reason.partition('. ')[0].rstrip('?')}; {advice}"
            shown = f" = {given[:80]!r}" if isinstance(given, str) else ""
            self.unreadable.append(f"{key}{shown}: {reason.rstrip('.')}{'.' * (reason[-1] != '?')}")

    def scope(self, *words: str) -> Scope:
        """The scope of a formula in these variables and the fixed parameters."""
        return self.parameters.scope(named(words))

    def of_the_start(self) -> Scope:
        """The scope of an initial condition, where t is 0."""
        scope = self.parameters.scope(self._position, random=True)
        return replace(scope, parameters={**scope.parameters, "t": 0.0})

    def of_the_solution(self, *more: str, derivatives: bool) -> Scope:
        """The scope of a formula in the fields, position, time and every parameter."""
        real = {name: tree.name(FieldSymbol(j)) for j, name in enumerate(self.names)}
        variables = {u: Parts(*(real[n] for n in own)).whole for u, own in self.parts_of.items()}
        scope = self.parameters.scope(variables | self._position | named(("t", *more)), random=True)
        ends = tuple(self.statement.space.ends)
        return replace(scope, dimensions=len(ends) * derivatives, ends=ends)

    @property
    def _position(self) -> dict[str, Node]:
        """The user's coordinates, in those that count from the box's corner."""
        ends = zip(COORDINATES, self.statement.space.ends, strict=False)
        return {x: plus(tree.name(x), tree.number(low)) for x, (low, _) in ends}
