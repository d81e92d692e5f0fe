"""The paper's fit to e_F: the lower of two planes, lying above every point.

    log2 p(l1, l2) = -max(beta1 l1 / 2 + beta2 l2 / 2 + c1, beta3 l2 / 2 + c2)

so that all three betas are rates of the variance. Theory gives 1, nu and 2 nu for kappa = 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats, Index


class TwoPlanes(NamedTuple):
    beta1: float
    beta2: float
    beta3: float
    c1: float
    c2: float

    def __call__(self, index: Index) -> float:
        l1, l2 = index
        first = (self.beta1 * l1 + self.beta2 * l2) / 2 + self.c1
        return float(2 ** -max(first, self.beta3 * l2 / 2 + self.c2))


def fit_two_planes(rms: Mapping[Index, float]) -> TwoPlanes | None:
    """Fit the mixed differences (l1, l2 >= 1), to which the bound applies. None if too few."""
    from scipy.optimize import linprog  # slow to import

    rounding = 1e-13 * max(rms.values())
    points = np.array([index for index in sorted(rms) if min(index) and rms[index] > rounding])
    if len(points) < 4 or min(len(set(column)) for column in points.T) < 2:
        return None
    falls = -np.log2([rms[tuple(point)] for point in points.tolist()])
    first = np.column_stack([points / 2, np.ones(len(points))])
    second = first[:, 1:]

    def lowest(design: Floats, chosen: np.ndarray) -> Floats:
        """The plane that dominates every point and is nearest, on average, to those chosen."""
        solved = linprog(-design[chosen].mean(axis=0), design, falls, bounds=(None, None))
        return np.asarray(solved.x)

    # The planes meet along a line in the index plane. Try each way that one can split the points.
    splits = {
        tuple(points[:, 0] - slope * points[:, 1] > offset)
        for slope in np.geomspace(0.5, 4, 7)
        for offset in np.arange(-8.0, 8.0) + 0.01
    }
    fits = []
    for split in sorted(splits):
        above = np.array(split)
        if min(above.sum(), (~above).sum()) >= min(3, len(points) // 2):
            a, b = lowest(first, above), lowest(second, ~above)
            gap = (falls - np.maximum(first @ a, second @ b)).sum()
            fits.append((gap, TwoPlanes(*map(float, (a[0], a[1], b[0], a[2], b[1])))))
    return min(fits)[1] if fits else None
