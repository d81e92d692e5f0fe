"""`Formula`: one type for a function given as a number, a string of arithmetic or a callable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.binding import bind
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.parse import parse
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.trace import trace
from mimc_dist.formula.tree import Node, U, Variable


@dataclass(frozen=True, eq=False)
class _OpaqueCallable:
    """A wrapper of a user's untraceable callable, which turns its failures into clear errors."""

    key: str
    function: Callable[..., Any]

    def __call__(self, *arguments: Floats) -> Floats:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        try:
            copies = (np.array(np.broadcast_to(argument, shape)) for argument in arguments)
            result = np.asarray(self.function(*copies))
            return np.broadcast_to(result.astype(float, casting="same_kind"), shape)
        except Exception as error:
            raise InputError(
                f"{self.key}: the callable failed on arrays of shape {shape} with "
                f"{type(error).__name__}: {error}. It must act elementwise on NumPy arrays "
                "(np.sin, not math.sin; np.where, not if) and return real numbers."
            ) from error


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of named arrays. `key` is its key in the problem, such as "drift.f"."""

    key: str
    tree: Node

    @classmethod
    def read(cls, key: str, given: object, variables: Sequence[str] | Scope) -> Formula:
        """Make a formula from a number, a string or a callable, or raise FormulaError."""
        scope = Scope.of(variables)
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, str):
            return cls(key, parse(given, scope))
        if isinstance(given, Real) and not isinstance(given, bool):
            value = given.item() if isinstance(given, np.generic) else given
            if not abs(value) < 1e308:  # type: ignore[operator]
                raise FormulaError("it is not finite. Give a finite number")
            return cls(key, tree.number(float(value)))
        if callable(given) and scope.variables:
            function, arguments = bind(given, scope)
            # Only what may meet the solution, or differs by sample, is evaluated inside a kernel.
            words = [f"argument {j}" for j in range(len(arguments))]
            is_inside = scope.fields or any(argument.is_random for argument in arguments)
            if is_inside and (node := trace(function, words)):
                return cls(key, tree.substituted(node, dict(zip(words, arguments, strict=True))))
            return cls(key, tree.apply("call", *arguments, detail=_OpaqueCallable(key, function)))
        is_of_modes = "k" in scope.variables and not scope.fields
        if is_of_modes and isinstance(given, list | tuple | np.ndarray):
            raise FormulaError(
                'it is a list. Give a formula for all modes, such as "3*(k == 1) + 0.5*(k == 2)"'
            )
        kind = {bool: "true or false", dict: "a table", list: "a list"}.get(type(given))
        raise FormulaError(
            f"it is {kind or f'of type {type(given).__name__}'}. "
            "Give a number, or a formula in straight quotes"
        )

    @property
    def names(self) -> frozenset[Variable]:
        return self.tree.names

    @property
    def is_traced(self) -> bool:
        return not self.tree.has("call")

    def __call__(self, **values: ArrayLike) -> Floats:
        """Evaluate the formula, and broadcast the result to the common shape of the inputs."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
        return np.broadcast_to(tree.evaluate(self.tree, {U: values.get("u", 0), **values}), shape)
