"""The one place where a drift is split into the parts that the scheme treats differently.

    f = the sum of linear[v] v over the fields v  +  forcing(x)  +  the sum of s(w) remainder[s]

The first two act on coefficients, exactly. Only the remainder needs a grid.
"""

from typing import NamedTuple

from mimc_dist.formula.calculus import by_multiplier, expanded, linear_parts
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, ZERO, Node


class Split(NamedTuple):
    """A drift's parts, which sum to the whole."""

    #: The constant factor of each field, by its name in a tree.
    linear: dict[str, float]
    #: A function of position alone, or None for zero.
    forcing: Formula | None
    #: By the symbol of the multiplier that acts on it, which is ONE for none.
    remainder: dict[Node, Node]


def split(drift: Formula | None, *, is_tamed: bool) -> Split:
    """Taming clips a drift as a whole, so all of a tamed one is remainder."""
    if drift is None:
        return Split({}, None, {})
    terms = by_multiplier(expanded(drift.tree))
    if is_tamed or not (affine := linear_parts(terms.get(ONE, ZERO))):
        return Split({}, None, terms)
    linear, rest = affine
    terms.pop(ONE, None)
    return Split(linear, None if rest == ZERO else Formula(drift.key, rest), terms)
