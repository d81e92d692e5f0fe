"""The means of a function over the cells that its jumps cut, for the midpoint rule in a box.

The rule alone moves a jump to the nearest face of a cell. Nested grids often move it to the same
face, so that they agree and are all wrong.
"""

from itertools import product

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.scheme.grid import GridAxis, mesh

#: The points in all the cut cells together, and the fewest and the most in each.
_POINTS, _FEWEST, _MOST = 2**21, 4, 1000
#: A jump is this many times the differences on either side, and this share of the largest value.
_STANDS_OUT, _FAINTEST = 2.0, 1e-9
#: The increments of a Kronecker sequence, by axis. The first axis is simply taken in order.
_INCREMENTS = (0.0, (5**0.5 - 1) / 2, 2**0.5 - 1)


def with_cell_means(formula: Formula, u: float, axes: list[GridAxis], values: Floats) -> Floats:
    """The `values` of a formula at the cells' centres, with the cells' means beside each jump."""
    liftings = {each for each in formula.tree.walk() if each.op == "lifting"}
    if liftings and not formula.tree.has("call", *tree.STEPS):
        return values
    cells = _beside_jumps(values)
    if not 0 < len(cells[0]) <= _POINTS // _FEWEST:
        return values
    count, given = min(_POINTS // len(cells[0]), _MOST), {}
    for x, axis, places, increment in zip(COORDINATES, axes, cells, _INCREMENTS, strict=False):
        # The ranks make a Latin hypercube, which finds a jump along an axis to 1 / count of a cell.
        ranks = np.argsort(np.argsort(np.arange(count) * increment % 1, kind="stable"))
        given[x] = (places[:, None] + (ranks + 0.5) / count) * axis.cell
    # A lifting is continuous, and dear at scattered points, so it keeps its value at the centre.
    names = {each: f"lifting {j}" for j, each in enumerate(liftings)}
    for lifting, name in names.items():
        given[name] = Formula(formula.key, lifting)(**mesh(axes))[cells][:, None]
    node = tree.rewritten(formula.tree, lambda x: tree.name(names[x]) if x in names else None)
    means, found = Formula(formula.key, node)(u=u, **given).mean(axis=1), values.copy()
    found[cells] = np.where(np.isfinite(means), means, values[cells])
    return found


def _beside_jumps(values: Floats) -> tuple[Integers, ...]:
    """The indices of the cells on both sides of each difference that stands out from the next."""
    is_beside, least = np.zeros(values.shape, bool), _FAINTEST * abs(values).max()
    for axis, length in enumerate(values.shape):
        if length < 4 or not values.strides[axis]:
            continue
        gaps = abs(np.diff(np.moveaxis(values, axis, 0), axis=0))
        padded = np.concatenate([gaps[2:0:-1], gaps, gaps[-2:-4:-1]])
        # The other edge of a thin patch may be one cell away or two, but not both.
        around = np.minimum(padded[1:-3] + padded[3:-1], padded[:-4] + padded[4:])
        marked = np.moveaxis(is_beside, axis, 0)
        jumps = np.argwhere(gaps > _STANDS_OUT * around + least)
        # A corner may reach one cell further along the jump.
        for move in product((0, 1), *[(-1, 0, 1)] * (values.ndim - 1)):
            marked[tuple(np.clip(jumps + move, 0, np.array(marked.shape) - 1).T)] = True
    return np.nonzero(is_beside)
