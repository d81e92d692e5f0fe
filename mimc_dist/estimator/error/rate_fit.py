"""The paper's fit to the RMS mixed difference e_F: the lower of two planes above every point.

    log2 p(l1, l2) = -max(beta1 l1 / 2 + beta2 l2 / 2 + c1, beta3 l2 / 2 + c2)

so that all three betas are rates of the variance. Theory gives 1, nu and 2 nu for kappa = 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Index


class PiecewiseRateFit(NamedTuple):
    """The fitted bound on the root mean square of a mixed difference."""

    beta1: float
    beta2: float
    beta3: float
    c1: float
    c2: float

    def __call__(self, index: Index) -> float:
        l1, l2 = index
        first = (self.beta1 * l1 + self.beta2 * l2) / 2 + self.c1
        return float(2 ** -max(first, self.beta3 * l2 / 2 + self.c2))


def fit_two_planes(rms: Mapping[Index, float]) -> PiecewiseRateFit | None:
    """Fit the mixed differences (l1, l2 >= 1) of a full grid. None if they are too few, or zero.

    The rates are asymptotic, so each is read over three levels in the corner of the grid where
    its plane rules: time much finer than space for the first, and the reverse for the second.
    Each plane is then lowered until it touches a point.
    """
    last_l1, last_l2 = max(rms)
    grid = np.array([[rms[l1, l2] for l2 in range(last_l2 + 1)] for l1 in range(last_l1 + 1)])
    if min(last_l1, last_l2) < 2 or grid[1:, 1:].min() <= 1e-13 * grid.max():
        return None
    decay_rates = -2 * np.log2(grid[1:, 1:])

    def slope(line: np.ndarray) -> float:
        return float(np.diff(line, axis=0).mean())

    beta1 = slope(decay_rates[-3:, : max(last_l2 // 3, 1)])
    # Early levels fall faster, and so do late ones that meet the second plane.
    beta2 = min(slope(decay_rates[-1, start : start + 3]) for start in range(max(last_l2 - 2, 1)))
    beta3 = slope(decay_rates[0, -3:])
    l1, l2 = np.indices(decay_rates.shape) + 1
    c1, c2 = (decay_rates - beta1 * l1 - beta2 * l2).min() / 2, (decay_rates - beta3 * l2).min() / 2
    return PiecewiseRateFit(beta1, beta2, beta3, float(c1), float(c2))
