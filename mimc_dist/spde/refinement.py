"""The refinement: how many times each level doubles the steps, and the modes."""

import math
from typing import NamedTuple, Self

from mimc_dist.common.arrays import Index

#: A diagonal doubles the modes whole up to this many. Where a level adds only one or two, the
#: differences are erratic, since a symmetric solution has no use for every other mode.
_FEW_MODES = 16


class Refinement(NamedTuple):
    """The map from an index to its doublings of the steps and the modes. By default they are equal.

    The first `lags` levels of a direction refine nothing. After `whole` doublings of the modes, a
    level doubles them `modes_rate` times.
    """

    lags: Index = (0, 0)
    modes_rate: float = 1.0
    whole: int = 0

    @classmethod
    def through(cls, doublings: Index, modes_rate: float, modes: int) -> Self:
        """A refinement from `modes` whose diagonal passes through these `doublings`.

        The direction that needs fewer waits, or crossing the other's blind levels would drag it on.
        """
        few = math.ceil(math.log2(_FEW_MODES / modes)) if modes_rate < 1 else 0
        return cls(tuple(max(doublings) - n for n in doublings), modes_rate, max(doublings[1], few))

    def doublings(self, index: Index) -> tuple[int, float]:
        in_time, in_space = (max(n - lag, 0) for n, lag in zip(index, self.lags, strict=True))
        return in_time, min(in_space, self.whole) + self.modes_rate * max(in_space - self.whole, 0)

    def index_with(self, in_time: float, in_space: float) -> Index:
        """The coarsest index with at least these doublings."""
        in_space = min(in_space, self.whole) + max(in_space - self.whole, 0) / self.modes_rate
        pairs = zip((in_time, in_space), self.lags, strict=True)
        return tuple(math.ceil(level) + lag if level > 0 else 0 for level, lag in pairs)
