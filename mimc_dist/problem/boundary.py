"""The key `boundary`: conditions a u + b u_x = value on the walls, and the bases that they give."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded, times
from mimc_dist.formula.clean_text import FormulaError, in_ascii
from mimc_dist.formula.complex_numbers import parts
from mimc_dist.formula.parse import parse, parse_complex
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import ZERO, FieldSymbol, Node, RandomField, apply
from mimc_dist.spde.model.basis import COORDINATES, AxisKind, Basis, Wall
from mimc_dist.spde.model.robin import LEAST_BIOT, RobinWalls

#: An end is a wall's if it is within this share of the box's side from it.
_AT_THE_WALL = 1e-9
_PLACE = re.compile(r"(.*)\s(?:at|on)\s+([xyz]\s*=.*)", re.I)
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_SLOPE = "slope"
_FORM = 'Write it like "u = 1 at x = 0", "u_x = 0 at x = 1" or "u_x + 2 * u = sin(t) at x = 1"'
_NAMED_KINDS: dict[AxisKind, AxisKind] = {
    RobinWalls(math.inf, math.inf): "sine",
    RobinWalls(0, 0): "cosine",
}


class Condition(NamedTuple):
    """A condition on a wall: u = `data` if `biot` is infinite, and else du/dn + h u = `data`."""

    field: FieldSymbol
    wall: Wall
    biot: float
    data: Node


def read_conditions(text: object, scope: Scope, box: Basis) -> Iterator[Condition]:
    """The conditions that one entry states: several, if it names several walls with "and"."""
    if not box.has_space:
        raise FormulaError("a problem with no space has no walls. Remove it")
    whole, places = read_sides(text, scope)
    real, imag = map(expanded, parts(whole))
    if imag != ZERO and len(real.fields) == len(imag.fields) == 2:
        raise FormulaError(
            "it has a complex factor on the field, which would couple its parts on the wall. Use "
            "real factors; to absorb waves, damp them near the wall instead"
        )
    for place in re.split(r"\s+and\s+(?:(?:at|on)\s+)?", places):
        wall = _wall(place, scope, box)
        yield from (_condition(part, wall, box) for part in (real, imag)[: 1 + (imag != ZERO)])


def read_sides(text: object, scope: Scope) -> tuple[Node, str]:
    """A condition's left side less its right, and the text that names its walls."""
    if not isinstance(text, str):
        raise FormulaError(f"it must be text. {_FORM}")
    if not (found := _PLACE.fullmatch(in_ascii(text))):
        is_a_kind = re.fullmatch(r"\s*(dirichlet|neumann|periodic)\s*", text, re.I)
        remedy = f'Write space.basis = "{is_a_kind[1].lower()}"' if is_a_kind else _FORM
        raise FormulaError(f"it names no wall. {remedy}")
    if len(sides := _EQUALS.split(found[1])) != 2:
        raise FormulaError(f"it needs one = before the wall. {_FORM}")
    return apply("sub", *(parse_complex(side, scope) for side in sides)), found[2]


def _wall(text: str, scope: Scope, box: Basis) -> Wall:
    name, _, end = (part.strip() for part in text.partition("="))
    if name not in COORDINATES[: box.dimensions]:
        raise FormulaError(f"the box has no axis {name[:20]!r}. {_FORM}")
    axis, numbers = COORDINATES.index(name), replace(scope, variables={}, dimensions=0)
    if box.periodic[axis]:
        raise FormulaError(
            f"{name} is periodic, and so has no walls. Remove it, or change space.basis"
        )
    low, length, at = box.origin[axis], box.lengths[axis], parse(end, numbers).value
    for side in (0, 1):
        if abs((at - low) / length - side) <= _AT_THE_WALL:
            return Wall(axis, side)
    raise FormulaError(
        f"{name} = {at:.12g} is not a wall. Use {name} = {low:.12g} or {name} = "
        f"{low + length:.12g}, or change space.{name}"
    )


def _condition(whole: Node, wall: Wall, box: Basis) -> Condition:
    if len(whole.fields) != 1:
        raise FormulaError(
            f"it must have exactly one field in it, and has {len(whole.fields)}. {_FORM}"
        )
    (field,), x, length = whole.fields, COORDINATES[wall.axis], box.lengths[wall.axis]
    slope = apply("derivative", tree.name(field), detail=tuple(int(x == y) for y in COORDINATES))
    whole = tree.rewritten(whole, lambda node: tree.name(_SLOPE) if node == slope else None)
    if whole.has(*tree.NONLOCAL):
        raise FormulaError(
            f"its only derivative may be the first one in {x}, across the wall. {_FORM}"
        )
    whole = tree.substituted(whole, {x: tree.number(wall.side * length)})
    rest, b = _affine(whole, _SLOPE)
    rest, a = _affine(rest, field)
    if any(each.fields or _SLOPE in each.names for each in (a, b)) or a == b == ZERO:
        raise FormulaError(f"it is not linear in the field and its slope. {_FORM}")
    if ZERO not in (a, b) and (a.names or b.names):
        raise FormulaError(
            "where both the field and its slope stand, their factors must be fixed numbers. Only "
            "the value may vary"
        )
    outward = tree.number(2 * wall.side - 1)
    scale = a if b == ZERO else times(outward, b)
    data = ZERO if _vanishes(rest) else apply("div", apply("neg", rest), scale)
    biot = math.inf if b == ZERO else 0.0 if a == ZERO else length * a.value / scale.value
    if biot < LEAST_BIOT:
        raise FormulaError(
            f"with these signs the wall feeds the field, and h x length is {-biot:.3g}, where the "
            f"limit is {-LEAST_BIOT:g}. A wall that cools has u_x - h * u at the low end, and "
            "u_x + h * u at the high one. If a flow balances it, shorten the box"
        )
    return Condition(field, wall, biot, _with_fields_on_the_wall(data, wall, box))


def _affine(node: Node, variable: tree.Variable) -> tuple[Node, Node]:
    """The rest of a formula, and its factor on `variable`."""
    terms = tree.quadratic_in(variable, node) or []
    if not 0 < len(terms) <= 2:
        raise FormulaError(f"it is not linear in the field and its slope. {_FORM}")
    rest, factor = (ZERO if _vanishes(each) else each for each in [*terms, ZERO][:2])
    return rest, factor


def _vanishes(node: Node) -> bool:
    """Whether a formula is zero by its form alone."""
    if node.op in ("mul", "div"):
        return any(map(_vanishes, node.arguments[: 1 + (node.op == "mul")]))
    return node == ZERO or (
        node.op in ("add", "sub", "neg") and all(map(_vanishes, node.arguments))
    )


def _with_fields_on_the_wall(data: Node, wall: Wall, box: Basis) -> Node:
    """The `data` with each random field read at the wall, which must be a point."""
    names = [name for name in data.names if isinstance(name, RandomField)]
    if names and box.dimensions > 1:
        raise FormulaError(
            "a random field may stand in a wall's value only in one dimension. Use a few random "
            "parameters, as in a + b * cos(pi * y)"
        )
    point = (wall.side * box.lengths[0],)
    return tree.substituted(data, {n: apply("at", tree.name(n), detail=point) for n in names})


def basis_with(conditions: Mapping[Wall, Condition], default: Basis) -> Basis:
    """The basis that meets the homogeneous `conditions`, and on other walls the `default`'s."""
    kinds = list(default.kinds)
    for axis in {wall.axis for wall in conditions}:
        walls = Wall(axis, 0), Wall(axis, 1)
        kind = RobinWalls(
            *(conditions[w].biot if w in conditions else default.biot(w) for w in walls)
        )
        kinds[axis] = _NAMED_KINDS.get(kind, kind)
    return replace(default, kind=tuple(kinds))
