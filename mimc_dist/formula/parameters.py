"""Which variable each parameter of a user's callable stands for, going by its name."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimc_dist.formula.spelling import FormulaError

_SPELLINGS = {
    spelling: variable
    for variable, spellings in {
        "u": "v U value state",
        "x": "x1",
        "y": "x2",
        "z": "x3",
        "k": "i j m n rank mode",
        "w": "omega \u03c9",
        "lambda": "lam lambda_ lmbda lamb lamda \u03bb eig eigenvalue eigenvalues",
        "mu": "\u03bc variance variances",
    }.items()
    for spelling in spellings.split()
}


@dataclass(frozen=True)
class _ByKeyword:
    """A callable with keyword-only parameters, made to take them in order."""

    function: Callable[..., Any]
    keywords: tuple[str, ...]

    def __call__(self, *values: Any) -> Any:
        split = len(values) - len(self.keywords)
        named = dict(zip(self.keywords, values[split:], strict=True))
        return self.function(*values[:split], **named)


def bind(
    function: Callable[..., Any], variables: Sequence[str]
) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """A function of positional arguments, and their variables. Nothing ambiguous is guessed."""
    parameters = _parameters(function)
    for parameter in parameters:
        if parameter.default is not parameter.empty and parameter.name in variables:
            raise FormulaError(
                f"the callable's parameter {parameter.name} has a default, but is named after a "
                "variable. Remove the default to be given that variable, or else rename it"
            )
    required = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    keywords = tuple(p.name for p in required if p.kind == p.KEYWORD_ONLY)
    arguments = _meanings([p.name for p in required], variables)
    return _ByKeyword(function, keywords) if keywords else function, arguments


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """One that does not name its parameters, such as `np.sin`, is taken to have a single one."""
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


def _meanings(names: list[str], variables: Sequence[str]) -> tuple[str, ...]:
    words = tuple(_SPELLINGS.get(name, name) for name in names)
    if words in (("x",), ("y",), ("z",)) and {"u", "x"} <= set(variables):
        raise FormulaError(
            f"a callable of {names[0]} alone may mean the solution or the position. Write "
            "lambda u: ... for the solution, or lambda u, x: ... to be given the position"
        )
    if set(words) <= set(variables) and len(set(words)) == len(words):
        return words
    if "t" in words:
        raise FormulaError("the callable takes t, but nothing may depend on time. Remove it")
    # A lone parameter of any other name, as in `lambda q: q**3`, has one thing that it can mean.
    if len(words) == 1 and (variables[0] == "u" or len(variables) == 1):
        return (variables[0],)
    spelt = ", ".join("lam" if word == "lambda" else word for word in variables)
    raise FormulaError(
        f"the callable takes ({', '.join(names)}). Name its parameters after what they "
        f"stand for, from: {spelt}"
    )
