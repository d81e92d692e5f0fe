"""The errors in a problem's data that are the same on every level, so that no difference shows."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.tree import Node, U
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.lifting import Lifting
from mimc_dist.spde.scheme.projection import LEADING, TYPICAL_U, project

#: A quadrature is as good as exact if its relative error is below this.
_EXACT = 1e-9


def quadrature_errors(equation: Equation) -> Iterator[tuple[float, str]]:
    """Yield the relative error of each formula that is not taken exactly, with a warning text."""
    for key, share in (*_in_the_box(equation), ("boundary", _on_the_walls(equation))):
        if share > _EXACT:
            warning = (
                f"{key} could be integrated only to about {share:.1e} of its size, as "
                "happens where a function jumps. The error estimate leaves that out; smooth "
                "the jump to remove it."
            )
            yield share, warning
    if (share := max(_of_truncated_liftings(equation), default=0.0)) > _EXACT:
        warning = (
            f"boundary: a wall's data are resolved only to about {share:.1e} of their effect at "
            "the quantity's points, as happens near a corner or a patch that is small beside the "
            "wall. The error estimate leaves that out; shorten the wall to reduce it."
        )
        yield share, warning


def _in_the_box(equation: Equation) -> Iterator[tuple[str, float]]:
    for formula in equation.projected_formulas:
        with suppress(InputError):
            u = TYPICAL_U if U in formula.names else 0.0
            found, best = (
                project(formula, equation.basis, each, u)
                for each in (equation, replace(equation, grid_version=2))
            )
            gap = float(np.linalg.norm(found.leading(LEADING) - best.leading(LEADING)))
            yield formula.key, max(found.error, gap) / found.size


def _on_the_walls(equation: Equation) -> float:
    shapes = (term.shape.detail for field in equation.fields for term in field.lifting)
    found = (each.projection for each in shapes if isinstance(each, Lifting))
    return max((each.error / each.size for each in found), default=0.0)


def _of_truncated_liftings(equation: Equation) -> Iterator[float]:
    for quantity in equation.quantities.values():
        read = [expanded(quantity.phi.tree)] if quantity.phi else []
        read += quantity.lifting.shapes if quantity.lifting else ()
        places = [(at, np.array([at.detail])) for f in read for at in f.walk() if at.op == "at"]
        if quantity.points is not None and quantity.request.kind == "points":
            places += [(node, quantity.points) for node in read]
        for node, points in places:
            yield from (each.truncation_error(points) for each in _liftings(node))
        for node in read if quantity.form == "max" else ():
            yield from (each.truncation_error(each.peak()) for each in _liftings(node))


def _liftings(node: Node) -> set[Lifting]:
    return {each.detail for each in node.walk() if isinstance(each.detail, Lifting)}
