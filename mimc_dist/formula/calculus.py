"""Symbolic derivatives of expression trees, and their split by spectral multiplier.

A derivative in space is the ordinary one. The chain rule takes it down to the fields and to the
multipliers, which are sums of modes, and so can be differentiated term by term.
"""

import math
from collections.abc import Callable
from functools import reduce

from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import (
    NONLOCAL,
    ONE,
    REDUCTIONS,
    ZERO,
    FieldSymbol,
    Node,
    RandomField,
    apply,
    number,
)

AXES = "xyz"
#: How many derivatives and multipliers may act on one another.
MAX_NESTING = 4
#: The step of the central difference for a callable that was not traced, relative to 1 + |u|.
_NUDGE = 1e-5

_HALF, _TWO = number(0.5), number(2)
LAPLACIAN = apply("neg", apply("pow", tree.name("w"), _TWO))


def plus(a: Node, b: Node) -> Node:
    return b if a == ZERO else a if b == ZERO else apply("add", a, b)


def times(a: Node, b: Node) -> Node:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else apply("mul", a, b)


def _minus(a: Node) -> Node:
    return apply("neg", a)


def _over(a: Node, b: Node = ONE) -> Node:
    return apply("div", b, a)


def _square(a: Node) -> Node:
    return apply("mul", a, a)


def _circle(a: Node) -> Node:
    return _over(apply("sqrt", apply("sub", ONE, _square(a))))


def _exponent(base: Node, power: Node) -> Node:
    lower = apply("sub", power, ONE)
    return times(power, base if lower == ONE else apply("pow", base, lower))


#: Operation -> its derivative in each of its arguments.
_RULES: dict[str, tuple[Callable[..., Node], ...]] = {
    "add": (lambda a, b: ONE, lambda a, b: ONE),
    "sub": (lambda a, b: ONE, lambda a, b: _minus(ONE)),
    "mul": (lambda a, b: b, lambda a, b: a),
    "div": (lambda a, b: _over(b), lambda a, b: _minus(_over(_square(b), a))),
    "pow": (_exponent, lambda a, b: times(apply("pow", a, b), apply("log", a))),
    "neg": (lambda a: _minus(ONE),),
    "abs": (lambda a: apply("sign", a),),
    "sqrt": (lambda a: _over(apply("sqrt", a), _HALF),),
    "exp": (lambda a: apply("exp", a),),
    "expm1": (lambda a: apply("exp", a),),
    "log": (_over,),
    "log1p": (lambda a: _over(plus(ONE, a)),),
    "sin": (lambda a: apply("cos", a),),
    "cos": (lambda a: _minus(apply("sin", a)),),
    "tan": (lambda a: _over(_square(apply("cos", a))),),
    "asin": (_circle,),
    "acos": (lambda a: _minus(_circle(a)),),
    "atan": (lambda a: _over(plus(ONE, _square(a))),),
    "sinh": (lambda a: apply("cosh", a),),
    "cosh": (lambda a: apply("sinh", a),),
    "tanh": (lambda a: apply("sub", ONE, _square(apply("tanh", a))),),
    "asinh": (lambda a: _over(apply("sqrt", plus(ONE, _square(a)))),),
    "erf": (lambda a: _over(apply("exp", _square(a)), number(2 / math.sqrt(math.pi))),),
}


def _chain_rule(node: Node, of_leaf: Callable[[Node], Node]) -> Node:
    if node.op in ("number", "name", *NONLOCAL):
        return of_leaf(node)
    changes = [_chain_rule(argument, of_leaf) for argument in node.arguments]
    if all(change == ZERO for change in changes):
        return ZERO
    if node.op in ("min", "max"):
        first, second = changes if node.op == "min" else changes[::-1]
        return apply("where", apply("less", *node.arguments), first, second)
    if node.op == "where" and changes[0] == ZERO:
        return apply("where", node.arguments[0], *changes[1:])
    if node.op in ("table", "lifting"):  # Its arguments are coordinates, or the time.
        along = next(j for j, change in enumerate(changes) if change != ZERO)
        return apply(node.op, *node.arguments, detail=node.detail.derivative(along))
    if node.op not in _RULES:
        raise FormulaError(
            "it needs the derivative of something that jumps, which is no function. Smooth the "
            "jump with tanh, or write a kink with abs, min or max and differentiate it only once"
        )
    total = ZERO
    for rule, change in zip(_RULES[node.op], changes, strict=True):
        total = plus(total, ZERO if change == ZERO else times(rule(*node.arguments), change))
    return total


def slope_in(field: tree.Variable, node: Node) -> Node:
    """The partial derivative of a pointwise expression tree with respect to `field`."""
    variable = tree.name(field)
    if not node.has("call"):
        return _chain_rule(node, lambda leaf: ONE if leaf == variable else ZERO)
    nudge = times(number(_NUDGE), plus(ONE, apply("abs", variable)))
    ends = (tree.substituted(node, {field: apply(op, variable, nudge)}) for op in ("add", "sub"))
    return _over(times(_TWO, nudge), apply("sub", *ends))


def derivative(node: Node, axis: int) -> Node:
    """A node for the spatial derivative of `node` along `axis`, unexpanded. See `expanded`."""
    return _nested(apply("derivative", node, detail=tuple(int(j == axis) for j in range(3))))


def multiplier(symbol: Node, node: Node) -> Node:
    return _nested(apply("multiplier", node, detail=symbol))


def second_derivatives(node: Node, dimensions: int) -> Node:
    """The Laplacian of `node` as a sum of derivatives, which assume nothing of it on the walls."""
    return reduce(plus, (derivative(derivative(node, j), j) for j in range(dimensions)), ZERO)


def reduction(op: str, node: Node, point: tuple[float, ...] | None = None) -> Node:
    """A node for one of the `REDUCTIONS` of `node`; "at" takes a `point`."""
    return _nested(apply(op, node, detail=point))


def _nested(node: Node) -> Node:
    def nesting(node: Node) -> int:
        return (node.op in NONLOCAL) + max(map(nesting, node.arguments), default=0)

    if nesting(node) > MAX_NESTING:
        raise FormulaError(f"it nests derivatives more than {MAX_NESTING} deep. Simplify it")
    return node


def expanded(node: Node) -> Node:
    """The tree after the chain rule: derivatives, merged, act only on fields and multipliers."""

    def expand(part: Node) -> Node | None:
        if part.op != "derivative":
            return None

        def of_leaf(leaf: Node) -> Node:
            if leaf.op == "derivative":
                orders = tuple(map(sum, zip(leaf.detail, part.detail, strict=True)))
                return apply("derivative", *leaf.arguments, detail=orders)
            if leaf.op in REDUCTIONS:
                return ZERO
            if leaf.op == "multiplier" or isinstance(leaf.variable, FieldSymbol | RandomField):
                return apply("derivative", leaf, detail=part.detail)
            return ONE if leaf.names == {AXES[part.detail.index(1)]} else ZERO

        found = _chain_rule(expanded(part.arguments[0]), of_leaf)
        if found.size > tree.MAX_NODES:
            raise FormulaError(
                f"its derivatives take more than {tree.MAX_NODES} operations. Simplify it"
            )
        return found

    return tree.rewritten(node, expand)


def localised(whole: Node) -> Node:
    """The tree with each nonlocal operation replaced by its operand, and each field by u."""

    def rule(node: Node) -> Node | None:
        if node.op in NONLOCAL:
            return localised(node.arguments[0])
        return tree.name(tree.U) if isinstance(node.variable, FieldSymbol) else None

    return tree.rewritten(whole, rule)


def by_multiplier(node: Node) -> dict[Node, Node]:
    """Split a tree into a sum of multiplier(symbol, part), as {symbol: part}. ONE keys the rest."""

    def scaled(factor: Node, parts: dict[Node, Node]) -> dict[Node, Node]:
        return {symbol: times(factor, part) for symbol, part in parts.items()}

    match node.op if node.has("multiplier") else "", node.arguments:
        case "multiplier", (inner,):
            return {times(node.detail, symbol): e for symbol, e in by_multiplier(inner).items()}
        case "neg", (inner,):
            return scaled(_minus(ONE), by_multiplier(inner))
        case ("add" | "sub") as op, (a, b):
            left, right = by_multiplier(a), by_multiplier(b if op == "add" else _minus(b))
            return {s: plus(left.get(s, ZERO), right.get(s, ZERO)) for s in left | right}
        case "mul", (a, b) if a.is_uniform or b.is_uniform:
            return scaled(a, by_multiplier(b)) if a.is_uniform else scaled(b, by_multiplier(a))
        case "div", (a, b) if b.is_uniform:
            return scaled(_over(b), by_multiplier(a))
    return {ONE: node}


def linear_parts(node: Node) -> tuple[dict[FieldSymbol, float], Node] | None:
    """Split a tree as sum(c * field) + r(x), c constant, into ({field: c}, r); else None."""
    factors = {}
    for field in sorted(node.fields):
        terms = tree.quadratic_in(field, node) or []
        if len(terms) != 2 or terms[1].names:
            return None
        node, factors[field] = terms[0], terms[1].value
    return (factors, node) if node.names <= set(AXES) and not node.has(*NONLOCAL) else None


def factors(node: Node) -> list[Node]:
    """The factors of a product; of anything else, itself."""
    if node.op == "neg":
        return [tree.number(-1), *factors(node.arguments[0])]
    return [f for each in node.arguments for f in factors(each)] if node.op == "mul" else [node]


def flux_form(node: Node) -> tuple[Node, tuple[int, ...]] | None:
    """The flux c u^2 / 2 and its derivative's orders, if a formula is c u u_x with c uniform."""
    varying = sorted((f for f in factors(node) if not f.is_uniform), key=lambda f: f.size)
    match varying:
        case [Node("name") as u, Node("derivative", (inner,), detail=orders) as slope]:
            if inner == u and sum(orders) == 1 and not node.has(*REDUCTIONS):
                half = times(tree.number(0.5), u)
                return tree.rewritten(node, lambda part: half if part == slope else None), orders
    return None


def is_polynomial(whole: Node) -> bool:
    """Whether a formula is a polynomial in the fields, and in their derivatives and multipliers."""

    def keeps_it(node: Node) -> bool:
        if node.op == "pow":
            power = node.arguments[1]
            return not power.names and power.value >= 0 and power.value.is_integer()
        if node.op == "div":
            return not node.arguments[1].fields
        return node.op in ("name", "add", "sub", "neg", "mul", *tree.NONLOCAL)

    return all(keeps_it(node) for node in whole.walk() if node.fields)
