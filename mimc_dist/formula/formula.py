"""One type for a number, a string of arithmetic or a callable."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.parse import parse
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.formula.trace import trace
from mimc_dist.formula.tree import Node

_LAMBDA_SPELLINGS = {"lam", "lambda_", "lmbda", "lamb", "\u03bb"}


@dataclass(frozen=True, eq=False)
class Formula:
    """An elementwise function of named arrays. `key` is where the user wrote it.

    It has a `tree`, or else it is `function`, called with `arguments` in that order.
    """

    key: str
    tree: Node | None
    function: Callable[..., Any] | None = None
    arguments: tuple[str, ...] = ()

    @classmethod
    def read(cls, key: str, given: object, variables: Sequence[str]) -> Formula:
        """Raises FormulaError."""
        if isinstance(given, str):
            return cls(key, parse(given, variables))
        if isinstance(given, Real) and not isinstance(given, bool):
            if not abs(given) < 1e308 or math.isnan(given):  # type: ignore[operator]
                raise FormulaError("it is not finite. Give a finite number")
            return cls(key, tree.number(float(given)))
        if callable(given) and variables:
            arguments = _arguments(given, variables)
            # Only functions of the solution are ever evaluated inside a kernel.
            node = trace(given, arguments) if "u" in variables else None
            return cls(key, node) if node else cls(key, None, given, arguments)
        raise FormulaError(
            f"it is a {type(given).__name__}. Give a number, or a formula in straight quotes"
        )

    @property
    def names(self) -> frozenset[str]:
        return self.tree.names if self.tree else frozenset(self.arguments)

    def __call__(self, **values: ArrayLike) -> Floats:
        """The values, broadcast to the shape of all the inputs together."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
        if self.tree:
            return np.broadcast_to(tree.evaluate(self.tree, values), shape)
        assert self.function is not None
        inputs = [np.array(np.broadcast_to(values[word], shape), float) for word in self.arguments]
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(*inputs))
            return np.broadcast_to(result.astype(float, casting="same_kind"), shape)
        except Exception as error:
            raise InputError(
                f"{self.key}: the callable failed on arrays of shape {shape} with "
                f"{type(error).__name__}: {error}. It must act elementwise on NumPy arrays "
                "(np.sin, not math.sin; np.where, not if) and return real numbers."
            ) from error


def _arguments(function: Callable[..., Any], variables: Sequence[str]) -> tuple[str, ...]:
    """The variable that each required parameter stands for, going by its name."""
    if isinstance(function, np.ufunc):
        return tuple(variables[: function.nin])
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return tuple(variables[:1])
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return tuple(variables[:1])
    words = [
        "lambda" if p.name in _LAMBDA_SPELLINGS else p.name
        for p in parameters
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    if set(words) <= set(variables):
        return tuple(words)
    # A lone parameter of any other name, as in `lambda v: v**3`, can only mean the solution.
    if len(words) == 1 and variables[0] == "u":
        return ("u",)
    spelt = ", ".join("lam" if word == "lambda" else word for word in variables)
    raise FormulaError(
        f"the callable takes ({', '.join(words)}). Name its parameters after what they "
        f"stand for, from: {spelt}"
    )
