"""NumPy callables to trees, so that they run in the compiled kernels as formulas do.

The callable is handed symbols that record what NumPy is asked to do. A callable that does
anything else with them has no tree, and is called on arrays instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mimc_dist.formula import tree
from mimc_dist.formula.functions import FUNCTIONS
from mimc_dist.formula.parse import MAX_DEPTH, MAX_NODES
from mimc_dist.formula.tree import Node, apply

_BUILDERS: dict[str, Callable[..., Node]] = {
    **{
        word: build
        for word, (_, build) in FUNCTIONS.items()
        if word not in ("min", "max")  # NumPy's are reductions
    },
    "add": partial(apply, "add"),
    "subtract": partial(apply, "sub"),
    "multiply": partial(apply, "mul"),
    "divide": partial(apply, "div"),
    "negative": partial(apply, "neg"),
    "positive": lambda a: a,
    "ones_like": lambda _: tree.ONE,
    "zeros_like": lambda _: tree.ZERO,
}
_COMPARISONS = ("less", "less_equal", "equal", "not_equal")


class _Symbol(NDArrayOperatorsMixin):
    def __init__(self, node: Node, depth: int = 0) -> None:
        if node.size > MAX_NODES or depth > MAX_DEPTH:
            raise TypeError("too large to trace")
        self.node, self.depth = node, depth

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _record(ufunc.__name__ if method == "__call__" else method, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _record(function.__name__, inputs, options)

    def __bool__(self) -> NoReturn:
        raise TypeError("a branch on the value cannot be traced")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a symbol has no values")


def _record(word: str, inputs: Sequence[Any], options: dict[str, Any]) -> _Symbol:
    nodes = [_node(value) for value in inputs]
    # NumPy adds two truth values as "or", where the tree would add them as numbers.
    if options or (word == "add" and all(node.op in _COMPARISONS for node in nodes)):
        raise TypeError("cannot be traced")
    depth = 1 + max(getattr(value, "depth", 0) for value in inputs)
    return _Symbol(_BUILDERS[word](*nodes), depth)


def _node(value: object) -> Node:
    if isinstance(value, _Symbol):
        return value.node
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real):
        return tree.number(float(value))
    raise TypeError("only numbers can be traced")


def trace(function: Callable[..., Any], arguments: Sequence[str]) -> Node | None:
    """The tree of `function(*arguments)`, if it has one that gives the same values."""
    rng = np.random.default_rng(0)
    probes = {word: rng.standard_normal(256) * np.geomspace(1e-3, 1e3, 256) for word in arguments}
    try:
        node = _node(function(*(_Symbol(tree.name(word)) for word in arguments)))
        with np.errstate(all="ignore"):
            expected = function(*(probes[word].copy() for word in arguments))
            same = np.allclose(tree.evaluate(node, probes), expected, 1e-10, 0, equal_nan=True)
    except Exception:  # Whatever the callable dislikes about symbols, arrays may still suit it.
        return None
    return node if same else None
