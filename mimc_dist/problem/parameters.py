"""The table [parameters]: names for numbers, formulas, tables, random numbers and random fields."""

import keyword
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.functions import CONSTANTS, FUNCTIONS
from mimc_dist.formula.parse import OPERATORS, parse_part, suggest
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import Node, RandomField, RandomParameter
from mimc_dist.problem.table_files import TableFile, table_file
from mimc_dist.spde.model.distributions import DISTRIBUTIONS, Distribution

MAX_PARAMETERS, MAX_RANDOM_FIELDS = 64, 8
MAX_NAME = 32
#: How many parameters may be defined by one another in a row.
_LONGEST_CHAIN = 12
#: Names barred to fields and parameters. A field may be u, k, w or mu, as spectra use no fields.
_OF_EVERY_FORMULA = ("x", "y", "z", "t", "lambda", "lambda_", "dW", "nan", "inf", "infinity")
#: The variables that no parameter may be named after, unless the problem has an `equation`.
OF_SPECTRA = ("u", "k", "w", "mu")


def check_name(
    table: str, name: object, taken: Collection[str] = (), free: Collection[str] = ()
) -> None:
    """Refuse a name that a parameter or a field cannot have, unless it is left `free`."""
    if not (isinstance(name, str) and re.fullmatch(rf"[A-Za-z]\w{{0,{MAX_NAME - 1}}}", name, re.A)):
        raise InputError(
            f"{table}: {name!r:.60} cannot be a name. Use up to {MAX_NAME} plain letters, digits "
            "and _, beginning with a letter. Spell Greek letters out, as in nu."
        )
    stem, _, along = name.rpartition("_")
    is_derivative = stem in ("u", *taken) and re.fullmatch("[xyzt]+", along)
    if name in free and name not in taken:
        return
    if name in (*_OF_EVERY_FORMULA, *taken) or is_derivative:
        raise InputError(f"{table}.{name}: {name} is a variable in formulas. Choose another name.")
    is_reserved = name.lower() == "pi" or keyword.iskeyword(name)
    if is_reserved or name in (*CONSTANTS, *FUNCTIONS, *OPERATORS):
        raise InputError(f"{table}.{name}: {name} has a meaning in formulas. Choose another name.")


@dataclass
class Parameters:
    """A problem's parameters of each kind, by name."""

    fixed: dict[str, float] = field(default_factory=dict)
    distributions: dict[str, Distribution] = field(default_factory=dict)
    #: The text of each formula that is no fixed number, and each random field's covariance.
    formulas: dict[str, str] = field(default_factory=dict)
    covariances: dict[str, Any] = field(default_factory=dict)
    #: Each table's path as it was given, and its file.
    tables: dict[str, tuple[str, TableFile]] = field(default_factory=dict)
    #: The names that formulas have used so far.
    used: set[str] = field(default_factory=set)

    @classmethod
    def read(
        cls,
        given: object,
        check: Callable[[object], None],
        mistakes: list[str],
        home: Path = Path(),
    ) -> "Parameters":
        """Read [parameters], after a `check` of each name. A bad one is noted, and set to 1."""
        if not isinstance(given, Mapping | None):
            raise InputError(
                "parameters: it must be a table. Write [parameters], and name = value."
            )
        if len(given := given or {}) > MAX_PARAMETERS:
            raise InputError(f"parameters: there are more than {MAX_PARAMETERS}. Give fewer.")
        found = cls()
        for name in given:
            check(name)
        found._find_the_numbers(given)
        for name, value in given.items():
            try:
                found._add(name, value, home)
            except FormulaError as error:
                mistakes.append(f"parameters.{name}: {str(error).rstrip('.')}.")
                found.fixed[name] = 1.0
        found.fixed = {name: found.fixed[name] for name in given if name in found.fixed}
        return found

    def _find_the_numbers(self, given: Mapping[str, Any]) -> None:
        """Evaluate what needs only other fixed parameters, in whatever order they are given."""
        count = -1
        while count < (count := len(self.fixed)):
            for name in (name for name in given if name not in self.fixed):
                with suppress(FormulaError):
                    self.fixed[name] = self.number(given[name])

    def _add(self, name: str, value: object, home: Path) -> None:
        keys = (
            {str(k).strip().lower(): v for k, v in value.items()}
            if isinstance(value, Mapping)
            else None
        )
        if name in self.fixed:
            return
        if isinstance(value, str | complex):
            self.formulas[name] = str(value)
        elif keys is None:
            self.fixed[name] = self.number(value)
        elif "file" in keys:
            self.tables[name] = str(keys["file"]), table_file(name, keys, home)
        elif keys.keys() != {"covariance"}:
            self.distributions[name] = self._distribution(keys)
        elif len(self.covariances) < MAX_RANDOM_FIELDS:
            self.covariances[name] = keys["covariance"]
        else:
            raise FormulaError(f"there are more than {MAX_RANDOM_FIELDS} random fields. Give fewer")

    def number(self, given: object) -> float:
        return float(Formula.read("", given, self.scope({}))())

    def _distribution(self, given: Mapping[str, Any]) -> Distribution:
        kind, pair = next(iter(given.items()), ("", None))
        if len(given) != 1 or kind not in DISTRIBUTIONS:
            hint = suggest(kind, [*DISTRIBUTIONS, "covariance", "file"])
            raise FormulaError(
                f"its law is not known.{hint} Write {{uniform = [low, high]}}, "
                "{normal = [mean, std]} or {lognormal = [mean, std]}; or for a random field with "
                'mean 0, {covariance = "exp(-r)"}; or for a table, {file = "T0.csv"}'
            )
        words = "low, high" if kind == "uniform" else "mean, std"
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise FormulaError(f"it needs two numbers. Write {{{kind} = [{words}]}}")
        first, second = map(self.number, pair)
        if second < (first if kind == "uniform" else 0):
            fault = "high is below low" if kind == "uniform" else "std is negative"
            raise FormulaError(f"its {fault}. Write {{{kind} = [{words}]}}")
        return Distribution(kind, first, second)

    def scope(self, variables: Mapping[str, Node], *, random: bool = False) -> Scope:
        """A formula's scope, with the random parameters and fields if `random`."""
        drawn = {name: tree.name(RandomParameter(j)) for j, name in enumerate(self.distributions)}
        drawn |= {name: tree.name(RandomField(j)) for j, name in enumerate(self.covariances)}
        why = "is random, and so may stand only in the equation, its walls, its start and phi"
        barred = {} if random else {name: f"{name} {why}. Give it a fixed value" for name in drawn}
        for name in variables.keys() & self.as_data().keys() - {"r"}:
            barred[name] = f"{name} is a variable here, and also a parameter. Rename the parameter"
        definitions = {name: partial(self._formula, (name,)) for name in self.formulas}
        definitions |= {name: partial(self._table, name) for name in self.tables}
        barred.pop("r" if "r" in variables else "", None)
        known = {**variables, **drawn} if random else variables
        return Scope(known, self.fixed, self.used, barred, definitions=definitions)

    def _formula(self, chain: tuple[str, ...], scope: Scope) -> Node:
        """The tree of the last parameter in a `chain`, each of which names the next."""
        *users, name = chain
        if name in users or len(chain) > _LONGEST_CHAIN:
            fault = "in a circle" if name in users else f"more than {_LONGEST_CHAIN} deep"
            raise FormulaError(f"{' -> '.join(chain)} define each other {fault}. Write one out")
        inner = {other: partial(self._formula, (*chain, other)) for other in self.formulas}
        within = replace(scope, definitions={**scope.definitions, **inner})
        try:
            return parse_part(self.formulas[name], within)
        except FormulaError as error:
            raise FormulaError(error if users else f"in parameters.{name}, {error}") from None

    def _table(self, name: str, scope: Scope) -> Node:
        table = self.tables[name][1].table
        arguments = [scope.look_up(column) for column in table.columns]
        if None in arguments:
            column = table.columns[arguments.index(None)]
            raise FormulaError(
                f"{name} is a table in {column}, which may not stand here. Remove it"
            )
        return tree.apply("table", *filter(None, arguments), detail=table)

    def as_data(self) -> dict[str, Any]:
        found: dict[str, Any] = dict(self.fixed)
        found |= {name: {kind: [a, b]} for name, (kind, a, b) in self.distributions.items()}
        found |= {name: {"covariance": q} for name, q in self.covariances.items()}
        return found | self.formulas | self.pinned_tables()

    def pinned_tables(self) -> dict[str, dict[str, str]]:
        """Each table as its path and its digest, by which it is found wherever its file goes."""
        each = self.tables.items()
        return {name: {"file": path, "sha256": own.table.digest} for name, (path, own) in each}

    def check_used(self, names: Mapping[str, Any]) -> None:
        """Refuse to override a parameter that no formula uses, which would silently do nothing."""
        for name in names:
            if name not in self.used:
                hint = suggest(name, self.used & self.as_data().keys())
                raise InputError(
                    f"parameters.{name}: no formula uses it, so setting it would change nothing."
                    f"{hint} Use it in a formula, or do not set it."
                )


def check_declared(given: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: {given!r:.60} is not a dict. Write {{name: value}}.")
    for name in given:
        if name not in declared:
            choice = f"Use one of: {', '.join(declared)}" if declared else "It has no [parameters]"
            hint = suggest(str(name), declared)
            raise InputError(f"{name!r:.60} is not one of its parameters.{hint} {choice}.")
