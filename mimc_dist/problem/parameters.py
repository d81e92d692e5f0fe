"""The table [parameters]: named numbers, each fixed or drawn once for each sample."""

import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.functions import CONSTANTS, FUNCTIONS
from mimc_dist.formula.parse import OPERATORS, suggest
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import Node, RandomParameter
from mimc_dist.spde.model.distributions import DISTRIBUTIONS, Distribution

MAX_PARAMETERS = 64
MAX_NAME = 32
#: Names barred to fields and parameters. A field may be u, k, w or mu, as spectra use no fields.
_OF_EVERY_FORMULA = ("x", "y", "z", "t", "lambda", "lambda_", "dW", "nan", "inf", "infinity")
_VARIABLES = ("u", "k", "w", "mu")


def check_name(table: str, name: object, taken: tuple[str, ...] = ()) -> None:
    """Refuse a name that a parameter or a field cannot have."""
    if not (isinstance(name, str) and re.fullmatch(rf"[A-Za-z]\w{{0,{MAX_NAME - 1}}}", name, re.A)):
        raise InputError(
            f"{table}: {name!r:.60} cannot be a name. Use up to {MAX_NAME} plain letters, digits "
            "and _, beginning with a letter. Spell Greek letters out, as in nu."
        )
    stem, _, along = name.rpartition("_")
    is_derivative = stem in ("u", *taken) and re.fullmatch("[xyzt]+", along)
    if name in (*_OF_EVERY_FORMULA, *taken) or is_derivative:
        raise InputError(f"{table}.{name}: {name} is a variable in formulas. Choose another name.")
    is_reserved = name.lower() == "pi" or keyword.iskeyword(name)
    if is_reserved or name in (*CONSTANTS, *FUNCTIONS, *OPERATORS):
        raise InputError(f"{table}.{name}: {name} has a meaning in formulas. Choose another name.")


@dataclass
class Parameters:
    """A problem's fixed and random parameters, by name."""

    fixed: dict[str, float] = field(default_factory=dict)
    distributions: dict[str, Distribution] = field(default_factory=dict)
    #: The names that formulas have used so far.
    used: set[str] = field(default_factory=set)

    @classmethod
    def read(cls, given: object, fields: tuple[str, ...], mistakes: list[str]) -> "Parameters":
        """Read [parameters]. Values may use earlier fixed ones; a bad one is noted and set to 1."""
        if not isinstance(given, Mapping | None):
            raise InputError(
                "parameters: it must be a table. Write [parameters], and name = value."
            )
        if len(given or ()) > MAX_PARAMETERS:
            raise InputError(f"parameters: there are more than {MAX_PARAMETERS}. Give fewer.")
        found = cls()
        for name, value in (given or {}).items():
            check_name("parameters", name, (*_VARIABLES, *fields))
            try:
                if isinstance(value, Mapping):
                    found.distributions[name] = found._distribution(value)
                else:
                    found.fixed[name] = found.number(value)
            except FormulaError as error:
                mistakes.append(f"parameters.{name}: {str(error).rstrip('.')}.")
                found.fixed[name] = 1.0
        return found

    def number(self, given: object) -> float:
        return float(Formula.read("", given, self.scope({}))())

    def _distribution(self, given: Mapping[Any, Any]) -> Distribution:
        kind, pair = next(iter(given.items()), ("", None))
        kind = str(kind).strip().lower()
        if len(given) != 1 or kind not in DISTRIBUTIONS:
            hint = suggest(kind, DISTRIBUTIONS)
            raise FormulaError(
                f"its law is not known.{hint} Write {{uniform = [low, high]}}, "
                "{normal = [mean, std]} or {lognormal = [mean, std]}"
            )
        words = "low, high" if kind == "uniform" else "mean, std"
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise FormulaError(f"it needs two numbers. Write {{{kind} = [{words}]}}")
        first, second = map(self.number, pair)
        if second < (first if kind == "uniform" else 0):
            fault = "high is below low" if kind == "uniform" else "std is negative"
            raise FormulaError(f"its {fault}. Write {{{kind} = [{words}]}}")
        return Distribution(kind, first, second)

    def scope(self, variables: Mapping[str, Node], *, random: bool = False, box: int = 0) -> Scope:
        """A formula's scope: with random parameters if `random`, and derivatives in `box` axes."""
        drawn = {name: tree.name(RandomParameter(j)) for j, name in enumerate(self.distributions)}
        if random:
            return Scope({**variables, **drawn}, self.fixed, self.used, {}, box)
        why = "is random, and so may stand only in f, g, phi and the initial function"
        barred = {name: f"{name} {why}. Give it a fixed value" for name in drawn}
        return Scope(variables, self.fixed, self.used, barred, box)

    def as_data(self) -> dict[str, Any]:
        drawn = {name: {kind: [a, b]} for name, (kind, a, b) in self.distributions.items()}
        return self.fixed | drawn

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
