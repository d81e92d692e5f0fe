"""Tracing: NumPy callables as trees, so that they run in the compiled kernels as formulas do.

The callable is handed symbols that record what NumPy is asked to do. A callable that does
anything else with them, even if it catches the error, has no tree and is called on arrays instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mimc_dist.formula import tree
from mimc_dist.formula.functions import FUNCTIONS
from mimc_dist.formula.tree import MAX_DEPTH, MAX_NODES, ONE, ZERO, Node, apply

_Builders = dict[Any, Callable[..., Node]]


def _both(a: Node, b: Node) -> Node:
    return apply("min", a, b)


def _either(a: Node, b: Node) -> Node:
    return apply("max", a, b)


#: The tree builders for NumPy's functions when every argument is boolean.
_LOGIC: _Builders = {
    **dict.fromkeys((np.logical_and, np.bitwise_and, np.multiply), _both),
    **dict.fromkeys((np.logical_or, np.bitwise_or, np.add), _either),
    **dict.fromkeys((np.logical_not, np.invert), partial(apply, "sub", ONE)),
}


@cache
def _arithmetic() -> _Builders:
    """The tree-node builder for each traceable NumPy function, keyed by the function object."""
    from scipy.special import erf

    words = FUNCTIONS.keys() - {"min", "max"}  # NumPy's are reductions.
    return {
        **{getattr(np, word): FUNCTIONS[word][1] for word in words if hasattr(np, word)},
        np.add: partial(apply, "add"),
        np.subtract: partial(apply, "sub"),
        np.multiply: partial(apply, "mul"),
        np.divide: partial(apply, "div"),
        np.negative: partial(apply, "neg"),
        np.positive: lambda a: a,
        np.ones_like: lambda _: ONE,
        np.zeros_like: lambda _: ZERO,
        erf: partial(apply, "erf"),
    }


class _Symbol(NDArrayOperatorsMixin):
    """A stand-in for an array, which records operations as a tree. `example` tracks the dtype."""

    def __init__(self, node: Node, example: Any, refusals: list[object]) -> None:
        self._node, self._example, self._refusals = node, example, refusals

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        self._refusals.append(self)
        raise TypeError("this cannot be traced")

    __bool__ = __array__ = __len__ = __iter__ = __float__ = __index__ = _refuse
    __getitem__ = __setitem__ = __getattr__ = _refuse

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The class. Reading it, as `isinstance` does, marks the callable as untraceable."""
        self._refusals.append(self)
        return _Symbol

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self._record(ufunc if method == "__call__" else None, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return self._record(function, inputs, options)

    def _record(self, function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> _Symbol:
        try:
            examples = [each._example if type(each) is _Symbol else each for each in inputs]
            is_logic = function in _LOGIC and all(np.result_type(e).kind == "b" for e in examples)
            node = (_LOGIC if is_logic else _arithmetic())[function](*map(_node, inputs))
            example = function(*examples)
            # Trees compute in double precision. Short floats round, and integer powers wrap.
            exact = ("float64",) if function is np.power else ("float64", "int64", "bool")
            is_same = example.dtype in exact and not options
        except Exception:
            is_same = False
        if not is_same or node.size > MAX_NODES or node.depth > MAX_DEPTH:
            self._refuse()
        return _Symbol(node, example, self._refusals)


def _node(value: Any) -> Node:
    if type(value) is _Symbol:
        return value._node
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("only real numbers can be traced")
    if np.isnan(value):  # It would make the tree unequal to itself.
        raise TypeError("NaN cannot be traced")
    return tree.number(value)


def trace(function: Callable[..., Any], arguments: Sequence[str]) -> Node | None:
    """The expression tree of `function(*arguments)`; None if no tree gives the same values."""
    rng = np.random.default_rng(0)
    probes = {word: rng.standard_normal(256) * np.geomspace(1e-3, 1e3, 256) for word in arguments}
    refusals: list[object] = []
    try:
        with np.errstate(all="ignore"):
            node = _node(function(*(_Symbol(tree.name(w), probes[w], refusals) for w in arguments)))
            expected = function(*(probes[word].copy() for word in arguments))
            same = np.allclose(tree.evaluate(node, probes), expected, 1e-10, 0, equal_nan=True)
    except Exception:  # Whatever the callable dislikes about symbols, arrays may still suit it.
        return None
    return node if same and not refusals else None
