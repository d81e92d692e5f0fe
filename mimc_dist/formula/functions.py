"""The functions that a formula may call, by the names that people and NumPy give them."""

import math
from collections.abc import Callable
from functools import partial, reduce

from mimc_dist.formula.tree import ONE, OPERATIONS, ZERO, Node, apply, number

_NOT_CALLED_BY_NAME = {"add", "sub", "mul", "div", "neg", "tame"}

#: Name -> (number of arguments, or None for two or more; builder of the node).
_Table = dict[str, tuple[int | None, Callable[..., Node]]]

_CALLED = [op for op in OPERATIONS if op not in _NOT_CALLED_BY_NAME]
FUNCTIONS: _Table = {op: (OPERATIONS[op][0], partial(apply, op)) for op in _CALLED}
_COMPOSED: _Table = {
    "min": (None, lambda *values: reduce(partial(apply, "min"), values)),
    "max": (None, lambda *values: reduce(partial(apply, "max"), values)),
    "greater": (2, lambda a, b: apply("less", b, a)),
    "greater_equal": (2, lambda a, b: apply("less_equal", b, a)),
    "clip": (3, lambda a, low, high: apply("min", apply("max", a, low), high)),
    "square": (1, lambda a: apply("pow", a, number(2))),
    "log2": (1, lambda a: apply("div", apply("log", a), number(math.log(2)))),
    "log10": (1, lambda a: apply("div", apply("log", a), number(math.log(10)))),
    "sech": (1, lambda a: apply("div", ONE, apply("cosh", a))),
    "step": (1, lambda a: apply("less_equal", ZERO, a)),
    "mod": (2, lambda a, b: apply("sub", a, apply("mul", b, apply("floor", apply("div", a, b))))),
}
FUNCTIONS |= _COMPOSED
_ALIASES = {"absolute": "abs", "fabs": "abs", "ln": "log", "minimum": "min", "maximum": "max"}
_ALIASES |= {"power": "pow"} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh")}
FUNCTIONS |= {alias: FUNCTIONS[original] for alias, original in _ALIASES.items()}

CONSTANTS = {"pi": math.pi, "e": math.e}
