"""Vector calculus in formulas: gradients and divergences, as derivatives along each axis.

A gradient is a placeholder in a tree until a divergence, a dot product or a square takes it.
"""

from functools import reduce

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import derivative, plus
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import Node, apply

GRADIENT = "gradient"
_SCALAR = (
    "grad(...) is a vector. Use it as in div(D * grad(u)), grad(u) * grad(v) or grad(u)^2, "
    "or write one component, such as u_x"
)


def gradient(node: Node, dimensions: int) -> Node:
    node = scalar(node, dimensions)
    if dimensions == 1:
        return derivative(node, 0)
    return apply(GRADIENT, node) if node.names else tree.ZERO


def divergence(node: Node, dimensions: int) -> Node:
    parts = _components(node, dimensions)
    if len(parts) != dimensions:
        raise FormulaError("div takes a vector, as in div(D * grad(u)). For a flux, write dx(...)")
    return reduce(plus, (derivative(part, axis) for axis, part in enumerate(parts)))


def scalar(node: Node, dimensions: int) -> Node:
    """A tree with no gradient left in it. Raises FormulaError if it is a vector."""
    first, *others = _components(node, dimensions)
    if others:
        raise FormulaError(_SCALAR)
    return first


def _components(node: Node, dimensions: int) -> list[Node]:
    """A vector's components along each axis, or a scalar alone."""
    if dimensions < 2 or not node.has(GRADIENT):
        return [node]
    if node.op == GRADIENT:
        return [derivative(node.arguments[0], axis) for axis in range(dimensions)]
    match node:
        case Node("pow", (Node("abs", (inner,)), Node("number", value=2) as two)):
            return _components(apply("pow", inner, two), dimensions)
    parts = [_components(argument, dimensions) for argument in node.arguments]
    match node.op, parts:
        case _ if all(len(each) == 1 for each in parts):
            return [apply(node.op, *(each[0] for each in parts), detail=node.detail)]
        case ("mul" | "div") as op, [vector, [factor]]:
            return [apply(op, each, factor) for each in vector]
        case "mul", [[factor], vector]:
            return [apply("mul", factor, each) for each in vector]
        case "mul", [first, second]:
            return [_dot(first, second)]
        case "pow", [vector, [Node(op="number", value=2)]]:
            return [_dot(vector, vector)]
        case "abs", [vector]:
            return [apply("sqrt", _dot(vector, vector))]
        case ("add" | "sub" | "neg") as op, _ if all(len(each) > 1 for each in parts):
            return [apply(op, *each) for each in zip(*parts, strict=True)]
    raise FormulaError(_SCALAR)


def _dot(first: list[Node], second: list[Node]) -> Node:
    return reduce(plus, (apply("mul", a, b) for a, b in zip(first, second, strict=True)))
