"""Spectral filters for functions that may jump: for point values, maxima and initial data.

The partial sums of such a function overshoot by 9% of the jump at every N (Gibbs's phenomenon), so
their maxima converge to the wrong limit. Mode k is therefore weighted by

    exp(-c (w_k / w_N)^2),    c = 4 + log N

which is a convolution with a Gaussian of width s = sqrt(2 c) / w_N. That kernel is positive, up to
a part of size exp(-c) that the truncation cuts off, and changes a smooth function by O(s^2).

The basis may also force a boundary value that the equation does not, as for u_xx or a field that
does not diffuse in the sine basis. That is a jump at the boundary. Within a few s of it, values
are therefore extrapolated along a straight line from further in, which is again right to O(s^2).

The ripples of truncated initial data fill the domain, where a nonlinear drift rectifies them, and
an unstable state amplifies that. Their filter, exp(-36 (w_k / w_N)^8), keeps them near the jump,
and leaves the low modes nearly as they are.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.tree import NONLOCAL, Node, apply
from mimc_dist.spde.model.basis import Basis

#: The constant in the filter's exponent, c = `_EXPONENT` + log N.
_EXPONENT = 4.0
#: The distance from a jump, in filter widths s, beyond which the jump has no effect.
_CLEARANCE = 5.0
#: The order p and exponent a of the initial filter exp(-a (w / w_N)^p); exp(-a) is rounding error.
_START_ORDER, _START_EXPONENT = 8, 36.0


def _highest(basis: Basis, modes: int) -> float:
    """The highest wavenumber w_N, but at least pi over the domain's longest side."""
    return max(float(basis.modes(modes).w[-1]), math.pi / max(basis.lengths))


def start_filter(basis: Basis, modes: int) -> Floats:
    """The exponential filter's weight on each mode of a discontinuous initial condition."""
    w = basis.modes(modes).w
    return exponential_filter((w - w[0]) / _highest(basis, modes))


def exponential_filter(shares: Floats) -> Floats:
    """The weights of modes whose wavenumbers are these `shares` of the highest."""
    return np.asarray(np.exp(-_START_EXPONENT * shares**_START_ORDER))


def _width(basis: Basis, modes: int) -> float:
    return math.sqrt(2 * (_EXPONENT + math.log(modes))) / _highest(basis, modes)


def filtered(whole: Node, basis: Basis, modes: int) -> Node:
    """A formula with the Gaussian filter applied to each field and nonlocal term in it."""
    exponent = apply("mul", tree.number(-(_width(basis, modes) ** 2) / 2), tree.name("w"))
    symbol = apply("exp", apply("mul", exponent, tree.name("w")))

    def rule(node: Node) -> Node | None:
        if node.op in ("derivative", *tree.REDUCTIONS):
            return None
        is_sum = node.op in NONLOCAL or (node.op == "name" and node.fields)
        return apply("multiplier", node, detail=symbol) if is_sum else None

    return tree.rewritten(whole, rule)


def extrapolated_to_walls(
    basis: Basis, modes: int, points: Floats, orders: tuple[int, ...]
) -> Floats:
    """The basis functions at `points`, extrapolated linearly near the boundary, for filtering."""
    if all(basis.periodic):
        return basis.values(modes, points, orders)
    stencil = _stencil(basis, modes, points)
    return np.asarray(sum(w[:, None] * basis.values(modes, at, orders) for at, w in stencil))


def _stencil(basis: Basis, modes: int, points: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The nodes and weights of linear extrapolation to each point: two nodes along each axis."""
    lengths = np.array(basis.lengths)
    margin = np.minimum(_CLEARANCE * _width(basis, modes), lengths / 3)
    inner = np.where(basis.periodic, points, np.clip(points, margin, lengths - margin))
    inward, share = np.sign(inner - points) * margin, abs(inner - points) / margin
    for further in product((False, True), repeat=basis.dimensions):
        yield inner + inward * further, np.where(further, -share, 1 + share).prod(axis=1)
