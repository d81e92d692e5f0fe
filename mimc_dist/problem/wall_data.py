"""A wall's data as a sum of products, each of an amplitude in time and a shape along the wall.

Sums and products are split exactly. Anything else, such as sin(y - t), is interpolated between a
few places on the wall, which Gaussian elimination picks from its values (cross approximation).
"""

from functools import reduce

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import plus, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import ONE, ZERO, Node, apply
from mimc_dist.problem.survey import Survey
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.normal_form import WallTerm

MAX_WALL_TERMS = 32
#: An interpolation's error, as a share of the data's size; and how much worse it may be elsewhere.
_ACCURACY, _ELSEWHERE = 1e-7, 30
#: The places, and the times with draws of the parameters, from which an interpolation is chosen.
_SNAPSHOTS = 512
#: The draws are this many times as wide as the parameters' own, so that they reach the tails.
_WIDENING = 1.5


def separated(data: Node, survey: Survey) -> list[WallTerm]:
    """The terms of a wall's `data`. Raises FormulaError if they would be too many."""
    terms = _merged(_split(data, survey))
    if len(terms) > MAX_WALL_TERMS:
        raise _too_varied()
    return terms


def _too_varied() -> FormulaError:
    return FormulaError(
        f"its shape along the wall changes too much, with time or by chance, for {MAX_WALL_TERMS} "
        "fixed shapes to make it up. Smooth or widen what moves, or write it as a sum of products, "
        "as in sin(t) * (y < 0.5)"
    )


def _split(node: Node, survey: Survey) -> list[WallTerm]:
    if node.is_uniform:
        return [WallTerm(node, ONE)]
    if node.names <= set(COORDINATES):
        return [WallTerm(ONE, node)]
    match node.op, node.arguments:
        case "neg", (inner,):
            return [WallTerm(apply("neg", a), shape) for a, shape in _split(inner, survey)]
        case ("add" | "sub") as op, (a, b):
            return _split(a, survey) + _split(b if op == "add" else apply("neg", b), survey)
        case "div", (a, b) if b != ONE != a:
            return _split(apply("mul", a, apply("div", ONE, b)), survey)
        case "where", (condition, a, b) if condition.is_uniform or not _is_mixed(condition):
            holds = apply("not_equal", condition, ZERO)
            return _split(plus(times(holds, a), times(apply("sub", ONE, holds), b)), survey)
        case "mul", (a, b):
            left, right = separated(a, survey), separated(b, survey)
            if len(left) * len(right) <= MAX_WALL_TERMS:
                return [WallTerm(*map(times, each, other)) for each in left for other in right]
    return _interpolated(node, survey)


def _is_mixed(node: Node) -> bool:
    return not node.names <= set(COORDINATES)


def _merged(terms: list[WallTerm]) -> list[WallTerm]:
    amplitudes: dict[Node, Node] = {}
    for amplitude, shape in terms:
        amplitudes[shape] = plus(amplitudes.get(shape, ZERO), amplitude)
    return [WallTerm(a, shape) for shape, a in amplitudes.items() if ZERO not in (a, shape)]


def _interpolated(node: Node, survey: Survey) -> list[WallTerm]:
    rng, lengths = np.random.default_rng(0), survey.basis.lengths
    shares = rng.random((1 + len(lengths), 2 * _SNAPSHOTS))
    shares[:, :2] = 0, 1
    places = {
        x: length * at for x, length, at in zip(COORDINATES, lengths, shares[1:], strict=False)
    }
    normals = _WIDENING * rng.standard_normal((survey.input_count, 2 * _SNAPSHOTS))
    normals[:, _SNAPSHOTS:] /= _WIDENING
    moments = {"t": survey.final_time * shares[0]} | survey.inputs(normals)
    values = tree.evaluate(node, {x: at[:, None] for x, at in places.items()} | moments)
    if not np.isfinite(values).all():
        raise FormulaError("its value is not finite everywhere on the wall. Make it finite")
    rows, columns = _pivots(values[:_SNAPSHOTS, :_SNAPSHOTS])
    inverse = np.linalg.inv(values[np.ix_(rows, columns)])
    error = abs(values[:, columns] @ inverse @ values[rows] - values)
    if not rows or error.max() > _ELSEWHERE * _ACCURACY * abs(values).max():
        raise _too_varied()

    def at(given: dict[tree.Variable, Floats], j: int) -> Node:
        return tree.substituted(node, {name: tree.number(each[j]) for name, each in given.items()})

    snapshots = [at(moments, j) for j in columns]
    shapes = (
        reduce(plus, map(times, map(tree.number, weights), snapshots)) for weights in inverse.T
    )
    return [
        WallTerm(at(dict(places.items()), i), shape) for i, shape in zip(rows, shapes, strict=True)
    ]


def _pivots(values: Floats) -> tuple[list[int], list[int]]:
    """The rows and columns that Gaussian elimination with complete pivoting takes first."""
    rows, columns, least = list[int](), list[int](), _ACCURACY * abs(values).max()
    while abs(values).max() > least and len(rows) < MAX_WALL_TERMS:
        i, j = np.unravel_index(abs(values).argmax(), values.shape)
        values = values - np.outer(values[:, j], values[i]) / values[i, j]
        rows.append(int(i))
        columns.append(int(j))
    return rows, columns
