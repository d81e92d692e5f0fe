"""One type for a number, a string of arithmetic or a callable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.parameters import bind
from mimc_dist.formula.parse import parse
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.formula.trace import trace
from mimc_dist.formula.tree import Node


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
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, str):
            return cls(key, parse(given, variables))
        if isinstance(given, Real) and not isinstance(given, bool):
            value = given.item() if isinstance(given, np.generic) else given
            if not abs(value) < 1e308:  # type: ignore[operator]
                raise FormulaError("it is not finite. Give a finite number")
            return cls(key, tree.number(float(value)))
        if callable(given) and variables:
            function, arguments = bind(given, variables)
            # Only functions of the solution are ever evaluated inside a kernel.
            node = trace(function, arguments) if "u" in variables else None
            return cls(key, node) if node else cls(key, None, function, arguments)
        if isinstance(given, list | tuple | np.ndarray) and "k" in variables:
            raise FormulaError(
                'it is a list. Give a formula for all modes, such as "3*(k == 1) + 0.5*(k == 2)"'
            )
        kind = {bool: "true or false", dict: "a table", list: "a list"}.get(type(given))
        raise FormulaError(
            f"it is {kind or f'of type {type(given).__name__}'}. "
            "Give a number, or a formula in straight quotes"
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
