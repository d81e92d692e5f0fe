"""The expression tree that every formula becomes, and its evaluation by NumPy."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats

MAX_DEPTH = 64
MAX_NODES = 4000
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
#: NumPy's names for some operations. A tree names each of `_SHORTENED` by its first three letters.
_UNARY = "abs sign floor ceil sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh"
_SHORTENED = "subtract multiply divide minimum maximum"


def _tame(drift: Floats, u: Floats, rate: Floats) -> Floats:
    bound = rate * (1 + np.abs(u))
    return np.clip(drift, -bound, bound)


#: Operation -> (number of arguments, NumPy implementation). Truth is 1 and falsehood 0.
OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{op: (1, getattr(np, op)) for op in (*_UNARY.split(), "asinh")},
    **{op: (2, getattr(np, op)) for op in ("add", "pow", *COMPARISONS)},
    **{word[:3]: (2, getattr(np, word)) for word in _SHORTENED.split()},
    "neg": (1, np.negative),
    "where": (3, np.where),
    "tame": (3, _tame),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
}
#: The operations that are piecewise constant.
STEPS = (*COMPARISONS, "sign", "floor", "ceil")
#: The operations that give one number for the whole box: an integral, a point value, a maximum.
REDUCTIONS = ("integral", "at", "largest")
#: The operations that are not pointwise, so only a grid can evaluate them. See `calculus.py`.
NONLOCAL = ("derivative", "multiplier", *REDUCTIONS)
#: The operations whose `detail` is a function: a user's callable, a table, or a wall's lifting.
FUNCTIONAL = ("call", "table", "lifting")
#: The operations that say how a scheme reads their operand: as a mean over each cell; as the line
#: between its values at a time step's ends; or as that line's slope. See `scheme/pointwise.py`.
READINGS = ("cell_mean", "interpolated", "rate")


@dataclass(frozen=True, order=True)
class Symbol:
    """A numbered variable in an expression tree. Its subclass says what kind of variable it is."""

    number: int


class FieldSymbol(Symbol):
    """One of the solution's fields."""


class RandomParameter(Symbol):
    """A parameter that is drawn once for each sample."""


class RandomField(Symbol):
    """A Gaussian function of position that is drawn once for each sample."""


#: A string names an independent variable, such as "x" or "k"; fields and parameters are symbols.
Variable: TypeAlias = str | Symbol
#: The first field, which is the only one unless the equation is a system.
U = FieldSymbol(0)


@dataclass(frozen=True)
class Node:
    """A node of an expression tree: a "number", a "name", a "call", or an operation."""

    op: str
    arguments: tuple[Node, ...] = ()
    value: float = 0.0
    #: The subtree's variables, its number of nodes, and its depth.
    names: frozenset[Variable] = frozenset()
    size: int = field(default=1, compare=False)
    depth: int = field(default=0, compare=False)
    #: A function, a derivative's order along each axis, a multiplier's tree in w, or a point.
    detail: Any = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.arguments, self.value, self.names, self.detail))

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, since another process gives strings other hashes."""
        return {key: value for key, value in vars(self).items() if key != "_hash"}

    @property
    def variable(self) -> Variable | None:
        """The variable that a "name" stands for; None for any other node."""
        return next(iter(self.names)) if self.op == "name" else None

    @property
    def fields(self) -> frozenset[FieldSymbol]:
        return frozenset(each for each in self.names if isinstance(each, FieldSymbol))

    @property
    def is_random(self) -> bool:
        return any(isinstance(each, RandomParameter | RandomField) for each in self.names)

    @property
    def is_uniform(self) -> bool:
        """Whether the expression is the same all over the box."""
        if self.op == "name":
            return self.variable == "t" or isinstance(self.variable, RandomParameter)
        is_local = self.op != "multiplier" and all(each.is_uniform for each in self.arguments)
        return self.op in REDUCTIONS or is_local

    def walk(self) -> Iterator[Node]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def has(self, *ops: str) -> bool:
        return any(node.op in ops for node in self.walk())

    def jumps_in(self, names: Collection[Variable]) -> bool:
        """Whether the expression can be discontinuous in any of the variables `names`."""
        return any(n.op in STEPS and not n.names.isdisjoint(names) for n in self.walk())


def number(value: float) -> Node:
    return Node("number", value=float(value))


def name(variable: Variable) -> Node:
    return Node("name", names=frozenset([variable]))


ZERO, ONE = number(0), number(1)


def apply(op: str, *arguments: Node, detail: Any = None) -> Node:
    """Build the node `op(*arguments)`. Constants are folded as floats, never as huge integers."""
    names = frozenset[Variable]().union(*(argument.names for argument in arguments))
    names |= {"x"} if op in ("multiplier", *REDUCTIONS) else set()  # These need the box.
    size = 1 + sum(argument.size for argument in arguments)
    depth = 1 + max((argument.depth for argument in arguments), default=0)
    node = Node(op, arguments, names=names, size=size, depth=depth, detail=detail)
    if node.names:
        return node
    return ZERO if op in ("derivative", "rate") else number(float(evaluate(node, {})))


def rewritten(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """The tree with `rule` applied from the root down. Any node it returns replaces a subtree."""
    if (found := rule(node)) is not None or not node.arguments:
        return found or node
    arguments = [rewritten(argument, rule) for argument in node.arguments]
    if all(map(operator.is_, arguments, node.arguments)):
        return node
    return apply(node.op, *arguments, detail=node.detail)


def substituted(node: Node, values: Mapping[Any, Node]) -> Node:
    return rewritten(node, lambda part: values.get(part.variable))


def evaluate(node: Node, values: Mapping[Any, ArrayLike]) -> Floats:
    """Evaluate a tree elementwise on `values`. Overflow and undefined values give inf and NaN."""
    if node.op == "number":
        return np.asarray(node.value)
    if node.op == "name":
        return np.asarray(values[node.variable], dtype=float)
    return operated(node, [evaluate(argument, values) for argument in node.arguments])


def operated(node: Node, arguments: list[Floats]) -> Floats:
    """Apply the operation of `node` to the already evaluated `arguments`."""
    if node.op in READINGS:
        return arguments[0]
    with np.errstate(all="ignore"):
        function = node.detail if node.op in FUNCTIONAL else OPERATIONS[node.op][1]
        return np.asarray(function(*arguments), dtype=float)


def quadratic_in(variable: Variable, node: Node) -> list[Node] | None:
    """The coefficients of `node` in `variable`, constant first, if its degree is 2 or less."""
    if variable not in node.names:
        return [node]
    if node.op == "name":
        return [ZERO, ONE]
    parts = [quadratic_in(variable, argument) for argument in node.arguments]
    match node.op, parts:
        case "neg", [list(a)]:
            return [apply("neg", term) for term in a]
        case (("add" | "sub"), [list(a), list(b)]):
            a, b = a + [ZERO] * (len(b) - len(a)), b + [ZERO] * (len(a) - len(b))
            return [apply(node.op, *pair) for pair in zip(a, b, strict=True)]
        case "mul", [list(a), list(b)]:
            return _product(a, b)
        case "div", [list(a), [divisor]]:
            return [apply("div", term, divisor) for term in a]
        case "pow", [list(a), [Node(op="number", value=1 | 2 as power)]]:
            return a if power == 1 else _product(a, a)
    return None


def _product(a: list[Node], b: list[Node]) -> list[Node] | None:
    if len(a) + len(b) > 4:
        return None
    terms = [ZERO] * (len(a) + len(b) - 1)
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            if ZERO not in (left, right):
                terms[i + j] = apply("add", terms[i + j], apply("mul", left, right))
    return terms
