"""`Formula`: one type for a function given as a number, a string of arithmetic or a callable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Complex
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.binding import bind
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.complex_numbers import Parts, parts, real_valued
from mimc_dist.formula.parse import parse_complex
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.trace import trace
from mimc_dist.formula.tree import Node, U, Variable

#: The arguments at which a callable is asked for the type of its result.
_PROBE = 0.381966


@dataclass(frozen=True, eq=False)
class _OpaqueCallable:
    """A wrapper of a user's untraceable callable, which turns its failures into clear errors."""

    key: str
    function: Callable[..., Any]
    #: What is taken of its result, if that may be complex.
    part: Callable[[Any], Any] = np.asarray

    def is_complex(self, arguments: int) -> bool:
        """Whether it returns complex numbers. A failure is left for later calls to report."""
        with suppress(Exception), np.errstate(all="ignore"):
            return bool(np.iscomplexobj(self.function(*np.full((arguments, 2), _PROBE))))
        return False

    def __call__(self, *arguments: Floats) -> Floats:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        try:
            copies = (np.array(np.broadcast_to(argument, shape)) for argument in arguments)
            result = np.asarray(self.part(self.function(*copies)))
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
        return cls(key, real_valued(_tree_of(key, given, Scope.of(variables))))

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


def read_parts(key: str, given: object, scope: Scope) -> Parts:
    """The parts of what may be complex: a number, a string or a callable of position."""
    node = _tree_of(key, given, scope)
    if node.op != "call" or not node.detail.is_complex(len(node.arguments)):
        return parts(node)
    each = (replace(node.detail, part=part) for part in (np.real, np.imag))
    return Parts(*(tree.apply("call", *node.arguments, detail=own) for own in each))


def _tree_of(key: str, given: object, scope: Scope) -> Node:
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, str):
        return parse_complex(given, scope)
    if isinstance(given, Complex) and not isinstance(given, bool):
        value = given.item() if isinstance(given, np.generic) else given
        if not abs(value) < 1e308:  # type: ignore[operator]
            raise FormulaError("it is not finite. Give a finite number")
        return Parts(tree.number(complex(value).real), tree.number(complex(value).imag)).whole
    if callable(given) and scope.variables:
        function, arguments = bind(given, scope)
        # Only what may meet the solution, or differs by sample, is evaluated inside a kernel.
        words = [f"argument {j}" for j in range(len(arguments))]
        is_inside = scope.fields or any(argument.is_random for argument in arguments)
        if is_inside and (node := trace(function, words)):
            return tree.substituted(node, dict(zip(words, arguments, strict=True)))
        return tree.apply("call", *arguments, detail=_OpaqueCallable(key, function))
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
