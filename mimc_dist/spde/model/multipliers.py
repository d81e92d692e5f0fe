"""The values of Fourier multipliers, which are formulas in the wavenumber w."""

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.tree import Node

#: A multiplier's limit at w = 0 is estimated at w = this / the box's length, and at twice that.
_NEAR_ZERO = 1e-5


def symbol_values(symbol: Node, w: Floats, length: float) -> Floats:
    """A Fourier multiplier at sorted wavenumbers `w`. At 0: its limit, or 0 if it has none."""
    values = np.array(np.broadcast_to(tree.evaluate(symbol, {"w": w}), w.shape))
    if w[0] == 0 and not np.isfinite(values[0]):
        nearest, next_ = tree.evaluate(symbol, {"w": _NEAR_ZERO / length * np.array([1, 2])})
        values[0] = nearest if np.isclose(nearest, next_, rtol=1e-3, atol=0) else 0.0
    return values


def finite_symbol_values(symbol: Node, w: Floats, length: float) -> Floats:
    """The `symbol_values`. Raises InputError if one is not finite."""
    values = symbol_values(symbol, w, length)
    if not np.isfinite(values).all():
        where = w[np.argmin(np.isfinite(values))]
        raise InputError(f"multiplier: it is not finite at w = {where:.7g}. Make it finite.")
    return values
