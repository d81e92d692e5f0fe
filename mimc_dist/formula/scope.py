"""The names that a formula may use, and the trees that they stand for."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import AXES, derivative
from mimc_dist.formula.clean_text import ONE_RATE, FormulaError
from mimc_dist.formula.tree import Node, U

_SHORT_FORM = re.compile(r"(\w+)_([xyzt]+)")


def named(words: Iterable[str]) -> dict[str, Node]:
    """An expression tree for each variable in `words`, by name. "u" stands for the first field."""
    return {word: tree.name(U if word == "u" else word) for word in words}


@dataclass(frozen=True)
class Scope:
    variables: Mapping[str, Node] = field(default_factory=dict)
    #: The fixed parameters' values, and every name that some formula has used so far.
    parameters: Mapping[str, float] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    #: Names that mean something elsewhere, each with the reason that it may not stand here.
    barred: Mapping[str, str] = field(default_factory=dict)
    #: The box's dimensions, in a formula that may have derivatives; 0 in any other formula.
    dimensions: int = 0
    #: The two ends of each axis of the box, in the user's coordinates.
    ends: tuple[tuple[float, float], ...] = ()
    #: The parameters that stand for trees, each as the function that gives its tree in a scope.
    definitions: Mapping[str, Callable[["Scope"], Node]] = field(default_factory=dict)

    @classmethod
    def of(cls, words: "Iterable[str] | Scope") -> "Scope":
        return words if isinstance(words, Scope) else cls(named(words))

    @property
    def fields(self) -> list[str]:
        return [word for word, node in self.variables.items() if node.fields]

    def look_up(self, word: str) -> Node | None:
        if word in self.barred:
            raise FormulaError(self.barred[word])
        if word in self.variables or word in self.parameters:
            self.used.add(word)
            return self.variables.get(word) or tree.number(self.parameters[word])
        if word in self.definitions:
            self.used.add(word)
            return self.definitions[word](self)
        short = _SHORT_FORM.fullmatch(word)
        if short and short[1] in self.fields:
            return reduce(self.derivative, short[2], self.variables[short[1]])
        return None

    def derivative(self, node: Node, along: str) -> Node:
        if along == "t":
            raise FormulaError(ONE_RATE)
        self.check_derivatives()
        if (axis := AXES.index(along)) >= self.dimensions:
            raise FormulaError(
                f"it has a derivative in {along}, but the box has {self.dimensions} dimension(s). "
                f"Remove it, or give space.{along}"
            )
        return derivative(node, axis)

    def check_derivatives(self) -> None:
        if not self.dimensions:
            raise FormulaError(
                "derivatives, multipliers, integrals and point values need space, and may stand "
                "only in a drift and in phi. Remove it"
            )
