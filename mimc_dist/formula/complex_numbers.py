"""Complex formulas, as the two real trees of their real and imaginary parts.

While a formula is read, the imaginary unit is a variable in it. Nothing later sees that variable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import plus, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import MAX_NODES, ONE, ZERO, Node, apply, number
from mimc_dist.formula.vectors import GRADIENT

_UNIT = "1j"
#: The operations that act on the two parts alike.
_LINEAR = ("derivative", "multiplier", "integral", "at", GRADIENT)
#: The largest whole power that is multiplied out.
_LARGEST_PRODUCT = 8
_TAKE_APART = "Take its real(...), imag(...), abs(...) or angle(...)"
_ONLY_IN_EQUATIONS = f"{_TAKE_APART}. Only an `equation`, its starts and its walls may be complex"
_HALF, _TWO = number(0.5), number(2)


class Parts(NamedTuple):
    """The real and imaginary parts of a formula."""

    real: Node
    imag: Node = ZERO

    @property
    def whole(self) -> Node:
        return plus(self.real, times(tree.name(_UNIT), self.imag))


def parts(node: Node) -> Parts:
    """A formula's parts. Raises FormulaError for an operation that needs a real value."""
    if _UNIT not in node.names or node.op == "name":
        return Parts(ZERO, ONE) if node.variable == _UNIT else Parts(node)
    if node.op == "pow" and node.arguments[0].op == "abs":
        base, power = parts(node.arguments[0].arguments[0]), parts(node.arguments[1])
        if base.imag != ZERO == power.imag:  # No root is taken, which has no slope at 0.
            half = times(_HALF, power.real)
            return Parts(_squared(base) if half == ONE else apply("pow", _squared(base), half))
    each = [parts(argument) for argument in node.arguments]
    if all(own.imag == ZERO for own in each):
        return Parts(apply(node.op, *(own.real for own in each), detail=node.detail))
    found = _operated(node, each)
    if max(found.real.size, found.imag.size) > MAX_NODES:
        raise FormulaError(f"its complex parts take more than {MAX_NODES} operations. Simplify it")
    return found


def part_names(name: str) -> list[str]:
    """The names of the two real fields that a complex one is solved as."""
    return [f"real({name})", f"imag({name})"]


def whole_name(name: str) -> str:
    """The name of the field that a real field is, or is a part of."""
    return name.rpartition("(")[2].rstrip(")")


def real_valued(node: Node, remedy: str = _ONLY_IN_EQUATIONS) -> Node:
    """A formula with no complex value left in it. Raises FormulaError if it is not real."""
    found = parts(node)
    if found.imag != ZERO:
        raise FormulaError(f"it is complex, but must be real here. {remedy}")
    return found.real


def _operated(node: Node, each: list[Parts]) -> Parts:
    if node.op in _LINEAR:
        return Parts(*(p if p == ZERO else apply(node.op, p, detail=node.detail) for p in each[0]))
    if node.op == "where" and each[0].imag == ZERO:
        pairs = zip(each[1], each[2], strict=True)
        return Parts(*(apply("where", each[0].real, a, b) for a, b in pairs))
    if node.op == "call":
        pieces = [part for own in each for part in own]
        return Parts(apply("call", *pieces, detail=_OnParts(node.detail)))
    if node.op in _RULES:
        return _RULES[node.op](*each)
    if node.op in (*tree.COMPARISONS, "min", "max", "where"):
        raise FormulaError(f"it compares a complex value, and those have no order. {_TAKE_APART}")
    raise FormulaError(f"{node.op} takes no complex value. {_TAKE_APART}")


@dataclass(frozen=True)
class _OnParts:
    """A wrapper that gives a callable complex arrays, from the parts of each in turn."""

    function: Callable[..., Floats]

    def __call__(self, *values: Floats) -> Floats:
        pairs = zip(values[::2], values[1::2], strict=True)
        return self.function(*(a + 1j * b if b.ndim else a for a, b in pairs))


def _minus(a: Node) -> Node:
    return a.arguments[0] if a.op == "neg" else a if a == ZERO else apply("neg", a)


def _squared(z: Parts) -> Node:
    return reduce(plus, (apply("pow", part, _TWO) for part in z))


def _modulus(z: Parts) -> Node:
    return apply("sqrt", _squared(z))


def _angle(z: Parts) -> Node:
    on_the_axis = times(number(math.pi), apply("less", z.real, ZERO))
    if z.imag == ZERO:
        return on_the_axis
    quarter = times(number(math.pi / 2), apply("sign", z.imag))
    off_it = apply("sub", quarter, apply("atan", apply("div", *z)))
    return apply("where", apply("equal", z.imag, ZERO), on_the_axis, off_it)


def _conjugate(z: Parts) -> Parts:
    return Parts(z.real, _minus(z.imag))


def _negative(z: Parts) -> Parts:
    return Parts(*map(_minus, z))


def _sum(a: Parts, b: Parts) -> Parts:
    return Parts(*map(plus, a, b))


def product(a: Parts, b: Parts) -> Parts:
    if a == _conjugate(b) != b:
        return Parts(_squared(a))
    real = plus(times(a.real, b.real), _minus(times(a.imag, b.imag)))
    return Parts(real, plus(times(a.real, b.imag), times(a.imag, b.real)))


def _quotient(a: Parts, b: Parts) -> Parts:
    above, below = (a, b.real) if b.imag == ZERO else (product(a, _conjugate(b)), _squared(b))
    return Parts(*(part if part == ZERO else apply("div", part, below) for part in above))


def _polar(size: Node, angle: Node) -> Parts:
    return Parts(times(size, apply("cos", angle)), times(size, apply("sin", angle)))


def _exp(z: Parts) -> Parts:
    return _polar(apply("exp", z.real), z.imag)


def _log(z: Parts) -> Parts:
    return Parts(times(_HALF, apply("log", _squared(z))), _angle(z))


def _power(base: Parts, power: Parts) -> Parts:
    if power.imag != ZERO:
        return _exp(product(power, _log(base)))
    count = abs(power.real.value)
    if power.real.names or not (count.is_integer() and count <= _LARGEST_PRODUCT):
        size = apply("pow", _squared(base), times(_HALF, power.real))
        return _polar(size, times(power.real, _angle(base)))
    whole = reduce(product, [base] * int(count), Parts(ONE))
    return whole if power.real.value >= 0 else _quotient(Parts(ONE), whole)


def _added_angles(own: str, slope: str, z: Parts) -> Parts:
    """A circular or hyperbolic function by its addition theorem, given its derivative `slope`."""
    even, odd = ("cos", "sin") if own.endswith("h") else ("cosh", "sinh")
    imag = times(apply(slope, z.real), apply(odd, z.imag))
    return Parts(
        times(apply(own, z.real), apply(even, z.imag)), _minus(imag) if own == "cos" else imag
    )


_RULES: dict[str, Callable[..., Parts]] = {
    "neg": _negative,
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negative(b)),
    "mul": product,
    "div": _quotient,
    "pow": _power,
    "abs": lambda z: Parts(_modulus(z)),
    "sqrt": lambda z: _power(z, Parts(_HALF)),
    "exp": _exp,
    "log": _log,
    "sin": partial(_added_angles, "sin", "cos"),
    "cos": partial(_added_angles, "cos", "sin"),
    "sinh": partial(_added_angles, "sinh", "cosh"),
    "cosh": partial(_added_angles, "cosh", "sinh"),
    "tan": lambda z: _quotient(_RULES["sin"](z), _RULES["cos"](z)),
    "tanh": lambda z: _quotient(_RULES["sinh"](z), _RULES["cosh"](z)),
}

#: The functions that take a complex value apart. Their names are free for parameters too.
OF_PARTS: dict[str, Callable[[Parts], Node]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: _conjugate(z).whole,
    "angle": _angle,
}
