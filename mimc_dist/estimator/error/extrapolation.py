"""Richardson-Romberg extrapolation: the means beyond the end of a line of indices, with signs.

If the last means of a line fall geometrically, m(l + 1) = r m(l), those beyond it sum to

    T(l) = m(l) r / (1 - r)

which is added to the estimate. The ratio r is measured, as in Aitken's method. One level earlier
the same rule gave T(l - 1), which should equal m(l) + T(l). Their gap is the error that is left.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, moved
from mimc_dist.estimator.samples.moments import padded_sum

#: The slowest ratio that is extrapolated.
_SLOWEST = 0.8
#: The error that is left includes this many standard errors of the extrapolation.
_STANDARD_ERRORS = 2.0
#: Extrapolation is credited with leaving at least the first share of a line's bias, since three
#: means can agree by chance. It is not used if it leaves more than the second.
_LEAST_LEFT, _MOST_LEFT = 0.25, 0.75


class Extrapolation(NamedTuple):
    """A line's last index, direction, mean and ratio, and the share of its bias that is `left`."""

    last: Index
    direction: int
    mean: Floats
    ratio: float
    left: float

    def levels_to(self, index: Index) -> int:
        """The levels of the line that lie beyond its last index, and within `index`."""
        beyond = np.subtract(index, self.last)
        return int(beyond[self.direction]) if beyond.min() >= 0 else 0

    def at(self, index: Index) -> Floats:
        """The mean at `index`, which is 0 unless that lies on the line and beyond its end."""
        levels = self.levels_to(index)
        is_beyond = levels > 0 and index == moved(self.last, self.direction, levels)
        return np.asarray(self.mean * self.ratio**levels * is_beyond)

    def sum(self, levels: float = math.inf) -> Floats:
        """The sum of the means on the first `levels` beyond the line."""
        return np.asarray(self.mean * self.ratio * (1 - self.ratio**levels) / (1 - self.ratio))


def extrapolate(
    line: dict[Index, tuple[Floats, float]], j: int, bias: float, spec: HierarchySpec
) -> Extrapolation | None:
    """Extrapolate three (mean, standard error) along direction j, if that removes enough `bias`."""
    means, errors = zip(*line.values(), strict=True)
    first, middle, last = (padded_sum([mean, 0 * means[-1]]) for mean in means)
    before, ratio = (
        float((a * b).sum() / (a * a).sum()) for a, b in ((first, middle), (middle, last))
    )
    if not (0 < before < _SLOWEST and 0 < ratio < _SLOWEST):
        return None
    gap = spec.size(last / (1 - ratio) - middle * before / (1 - before))
    noise = math.hypot(errors[1] * ratio**2, errors[2] * ratio * (2 - ratio)) / (1 - ratio) ** 2
    left = (gap / (1 - ratio) + _STANDARD_ERRORS * noise) / bias
    found = Extrapolation(max(line), j, last, ratio, max(left, _LEAST_LEFT))
    return found if left < _MOST_LEFT else None
