"""The binding of a user's callable's parameters to a formula's variables, by their names."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import Node

#: For each variable, the other names that a callable's parameter may have.
_OTHERS = {"u": "v U value state", "x": "x1", "y": "x2", "z": "x3", "k": "i j m n rank mode"}
_OTHERS |= {"w": "omega \u03c9", "mu": "\u03bc variance variances"}
_OTHERS["lambda"] = "lam lambda_ lmbda lamb lamda \u03bb eig eigenvalue eigenvalues"
_SPELLINGS = {word: variable for variable, words in _OTHERS.items() for word in words.split()}


@dataclass(frozen=True)
class _KeywordCaller:
    """A wrapper that lets a callable's keyword-only parameters be passed by position."""

    function: Callable[..., Any]
    keywords: tuple[str, ...]

    def __call__(self, *values: Any) -> Any:
        split = len(values) - len(self.keywords)
        named = dict(zip(self.keywords, values[split:], strict=True))
        return self.function(*values[:split], **named)


@dataclass(frozen=True)
class _PartialFunction:
    """A callable with some positional arguments fixed to `numbers`. None marks a free argument."""

    function: Callable[..., Any]
    numbers: tuple[float | None, ...]

    def __call__(self, *values: Any) -> Any:
        given = iter(values)
        return self.function(*(next(given) if n is None else n for n in self.numbers))


def bind(function: Callable[..., Any], scope: Scope) -> tuple[Callable[..., Any], list[Node]]:
    """Wrap `function` to take positional arguments, and list their variables. Ambiguity raises."""
    parameters = _parameters(function)
    for parameter in parameters:
        if parameter.default is not parameter.empty and _is_taken(parameter.name, scope):
            raise FormulaError(
                f"the callable's parameter {parameter.name} has a default, but is named after a "
                "variable. Remove the default to be given that variable, or else rename it"
            )
    required = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if keywords := tuple(p.name for p in required if p.kind == p.KEYWORD_ONLY):
        function = _KeywordCaller(function, keywords)
    nodes = _meanings([p.name for p in required], scope)
    if not all(node.names for node in nodes):
        function = _PartialFunction(function, tuple(None if n.names else n.value for n in nodes))
    return function, [node for node in nodes if node.names]


def _is_taken(word: str, scope: Scope) -> bool:
    """Whether `word` names a variable or parameter. `t` is exempt: a callable may default it."""
    return word != "t" and word in (*scope.variables, *scope.parameters, *scope.definitions)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """A callable's parameters, or unnamed ones if it has no usable signature, as with `np.sin`."""
    unnamed = [inspect.Parameter("_", inspect.Parameter.POSITIONAL_ONLY)]
    if isinstance(function, np.ufunc):
        return unnamed * function.nin
    if inspect.isbuiltin(function):
        return unnamed
    try:
        found = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return unnamed
    named = [p for p in found if p.kind != p.VAR_POSITIONAL]
    takes_any = len(named) < len(found) and not any(p.kind < p.VAR_POSITIONAL for p in named)
    return unnamed if takes_any else named


def _meanings(names: list[str], scope: Scope) -> list[Node]:
    variables = list(scope.variables)
    words = [name if _is_taken(name, scope) else _SPELLINGS.get(name, name) for name in names]
    if words in (["x"], ["y"], ["z"]) and scope.fields and "x" in variables:
        raise FormulaError(
            f"a callable of {names[0]} alone may mean the solution or the position. Write "
            "lambda u: ... for the solution, or lambda u, x: ... to be given the position"
        )
    nodes = [node for word in words if (node := scope.look_up(word))]
    if len(nodes) == len(set(words)) == len(words):
        return nodes
    if "t" in words and "t" not in variables:
        raise FormulaError("the callable takes t, but only f and g may depend on time. Remove it")
    # A lone parameter of any other name, as in `lambda q: q**3`, has one thing that it can mean.
    candidates = scope.fields or [w for w in variables if not scope.variables[w].is_random]
    if len(words) == len(candidates) == 1:
        return [scope.variables[candidates[0]]]
    spelt = ", ".join("lam" if w == "lambda" else w for w in (*variables, *scope.parameters))
    raise FormulaError(
        f"the callable takes ({', '.join(names)}). Name its parameters after what they "
        f"stand for, from: {spelt}"
    )
