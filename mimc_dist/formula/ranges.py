"""The range of a formula by interval arithmetic, and guards against roots of negative values."""

import math
from collections.abc import Iterator

from mimc_dist.formula import tree
from mimc_dist.formula.tree import NONLOCAL, Node, apply

Range = tuple[float, float]
UNBOUNDED: Range = (-math.inf, math.inf)

#: Operations whose range is taken to be the same for any argument.
_FIXED: dict[str, Range] = {
    **dict.fromkeys(tree.COMPARISONS, (0.0, 1.0)),
    **dict.fromkeys(("abs", "sqrt", "exp", "cosh"), (0.0, math.inf)),
    **dict.fromkeys(("sin", "cos", "tanh", "erf", "sign"), (-1.0, 1.0)),
}


def value_range(node: Node) -> Range:
    """Bounds on an expression for any values of its variables. They need not be attained."""
    if node.op == "number":
        return node.value, node.value
    if node.op in _FIXED or node.op in ("name", *tree.FUNCTIONAL, *NONLOCAL):
        return _FIXED.get(node.op, UNBOUNDED)
    match node.op, [value_range(argument) for argument in node.arguments]:
        case "neg", [(low, high)]:
            return -high, -low
        case "add", [a, b]:
            return a[0] + b[0], a[1] + b[1]
        case "sub", [a, b]:
            return a[0] - b[1], a[1] - b[0]
        case "mul", [a, b]:
            return _product(a, b)
        case "div", [a, (low, high)] if low > 0:
            return _product(a, (1 / high, 1 / low))
        case "min", [a, b]:
            return min(a[0], b[0]), min(a[1], b[1])
        case "max", [a, b]:
            return max(a[0], b[0]), max(a[1], b[1])
        case "where", [_, a, b]:
            return min(a[0], b[0]), max(a[1], b[1])
        case "pow", [(low, _), (power, same)] if low >= 0 or (power == same and power % 2 != 1):
            return 0.0, math.inf
    return UNBOUNDED


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def is_indicator(node: Node) -> bool:
    """Whether an expression has a comparison and range [0, 1], so its mean is a probability."""
    return value_range(node) == (0, 1) and node.has(*tree.COMPARISONS)


def _radicand(node: Node, floor: float) -> Node | None:
    """The base of a sqrt or fractional power, if it depends on a field and can be below `floor`."""
    is_fractional = node.op == "pow" and not node.arguments[1].value.is_integer()
    if (node.op == "sqrt" or is_fractional) and (base := node.arguments[0]).fields:
        return base if value_range(base)[0] < floor else None
    return None


def radicands(whole: Node) -> Iterator[tuple[Node, bool]]:
    """Each field-dependent radicand that can be negative, and whether abs or max guards it."""
    for base in filter(None, (_radicand(node, math.inf) for node in whole.walk())):
        match base.op, base.arguments:
            case ("abs", (inner,)) | ("max", (inner, tree.ZERO) | (tree.ZERO, inner)):
                yield inner, True
            case _ if value_range(base)[0] < 0:
                yield base, False


def guarded(whole: Node, floor: float = 0.0) -> Node:
    """The tree with the radicand of each root of the solution clamped to at least `floor`.

    A non-negative solution can have discretisations that go negative, by less as they are refined.
    """

    def rule(node: Node) -> Node | None:
        if (base := _radicand(node, floor)) is None:
            return None
        kept = apply("max", tree.rewritten(base, rule), tree.number(floor))
        return apply(node.op, kept, *node.arguments[1:])

    return tree.rewritten(whole, rule)
