"""The adaptive midpoint rule, for the means of a formula in one variable over equal intervals.

A fixed rule rounds a jump to the same place on every level, so no difference shows its error. Here
an interval is split again and again while its ends disagree with its midpoint, or while any
comparison in the formula switches within it, as at either edge of a short pulse.
"""

import math

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.tree import Node

#: An interval is split into this many, up to this many times, and this many are split at once.
_PARTS, _DEPTH, _MOST_SPLIT = 64, 7, 2**13
#: The second difference, over the formula's mean size, that is left in an interval of full width.
_SMOOTH = 1e-5


def interval_means(node: Node, midpoints: Floats, width: float, period: float = math.inf) -> Floats:
    """The means of `node` over the intervals about `midpoints`; its variable has this `period`."""
    (variable,) = node.names
    switches = [each for each in node.walk() if each.op in tree.STEPS]

    def at(formula: Node, points: Floats) -> Floats:
        wrapped = points % period if period < math.inf else points
        return np.broadcast_to(tree.evaluate(formula, {variable: wrapped}), points.shape)

    values = at(node, midpoints)
    means, owners, share = values.copy(), np.arange(len(values)), 1.0
    least = _SMOOTH * abs(values[np.isfinite(values)]).sum() / len(values)
    for _ in range(_DEPTH):
        ends = midpoints + share * width * np.array([[-0.5], [0.5]])
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(abs(at(node, ends).sum(axis=0) - 2 * values), nan=np.inf)
        for switch in switches:
            errors[np.not_equal(*at(switch, ends))] = np.inf
        rough = np.flatnonzero((share * errors > least) & np.isfinite(values))
        if not rough.size:
            break
        rough = rough[np.argsort(-errors[rough], kind="stable")[:_MOST_SPLIT]]
        within = share * width * ((np.arange(_PARTS) + 0.5) / _PARTS - 0.5)
        midpoints = np.add.outer(midpoints[rough], within).ravel()
        # A point may fall right on an integrable singularity, which has no weight.
        finer = np.nan_to_num(at(node, midpoints), posinf=0, neginf=0)
        changes = finer.reshape(-1, _PARTS).mean(axis=1) - values[rough]
        np.add.at(means, owners[rough], share * changes)
        values, owners, share = finer, owners[rough].repeat(_PARTS), share / _PARTS
    return means
