"""What the samples so far say of every index, sampled or not, and so of the bias."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Lattice, moved
from mimc_dist.estimator.means import Surface
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.variances import fit_variances, last_on_line

#: Means that fall more slowly than this, or rise, are extrapolated at this rate.
SLOWEST_RATE = 0.1
_FASTEST_RATE = 3.0


class Outlook:
    """`measured` must be downward closed, and hold every face.

    An index outside it descends from one inside, on the same face, by geometric decay. Which one
    depends on the order in which directions are walked back; both orders are averaged. The bias
    is the sum of the sizes of the whole infinite tail, with no credit for signs that cancel.
    """

    def __init__(self, measured: Mapping[Index, Moments], lattice: Lattice, tol: float) -> None:
        self.measured, self.lattice = measured, lattice
        self.variances = fit_variances(measured, lattice)
        directions = list(range(lattice.directions))
        self._orders = directions, directions[::-1]
        onward = {moved(index, j) for index in measured for j in self._decaying(index)}
        beyond = sorted(onward - set(measured))
        self._surface = Surface(measured, self.variances.values, beyond, lattice, 1e-3 * tol)
        self._rates = {i: {j: self._rate(i, j) for j in self._decaying(i)} for i in measured}
        self._sources = {index: self._source(index) for index in measured if any(index)}

    def _decaying(self, index: Index) -> list[int]:
        return [j for j, base in enumerate(self.lattice.base) if index[j] >= base]

    def _rate(self, index: Index, j: int) -> float:
        """The rate at which means fall beyond `index` in direction j, erring slow."""
        rate, spread = self._surface.fall(index, moved(index, j))
        behind = [
            self._surface.fall(moved(index, j, -back - 1), moved(index, j, -back))[0]
            for back in range(min(self.lattice.depth(index)[j], 2))
        ]
        rate = min([rate - 0.3 * spread, *(fall + 0.3 * n for n, fall in enumerate(behind))])
        if self.lattice.weak_rates:
            rate = min(rate, self.lattice.weak_rates[j])
        elif rate > 1:
            # A mean on its way through zero also falls fast, but not steadily.
            unsteady = abs(behind[0] - behind[1]) if len(behind) == 2 else math.inf
            rate = min(max(rate - unsteady, 1.0), _FASTEST_RATE)
        return max(rate, SLOWEST_RATE)

    def _source(self, index: Index) -> float:
        """The size to extrapolate from. One index can be small by chance; two in a row rarely."""
        own, depths = self._surface.size(index), self.lattice.depth(index)
        inherited = [
            self._surface.size(moved(index, j, -1)) * 2 ** -max(rate, 0.5)
            for j, rate in self._rates[index].items()
            if depths[j]
        ]
        return max(own, min(inherited, default=0.0))

    def _ancestor(self, index: Index, order: Sequence[int]) -> Index:
        ancestor = self.lattice.face(index)
        for j in order:
            while ancestor[j] < index[j]:
                if moved(ancestor, j) not in self.measured:
                    return ancestor
                ancestor = moved(ancestor, j)
        return ancestor

    def mean(self, index: Index) -> float:
        """|E Delta| at any index but the origin."""
        if index in self.measured:
            return self._surface.size(index)
        total = 0.0
        for order in self._orders:
            ancestor = self._ancestor(index, order)
            fall = sum(rate * (index[j] - ancestor[j]) for j, rate in self._rates[ancestor].items())
            total += self._sources[ancestor] * 2**-fall
        return total / 2

    def variance(self, index: Index) -> float:
        values, rates = self.variances.values, self.variances.rates
        return min(
            values[ancestor]
            * 2 ** -sum(r * (a - b) for r, a, b in zip(rates, index, ancestor, strict=True))
            for ancestor in (self._ancestor(index, order) for order in self._orders)
        )

    @cached_property
    def bias(self) -> float:
        """The sum of `mean` over every index outside, as geometric series."""
        total = 0.0
        for order in self._orders:
            for index, source in self._sources.items():
                later = 1.0  # the sum over the directions that this order walks back first
                for j in reversed(order):
                    if j in self._rates[index]:
                        ratio = 2 ** -self._rates[index][j]
                        if moved(index, j) not in self.measured:
                            total += source * later * ratio / (1 - ratio)
                        later /= 1 - ratio
                    if index[j] > self.lattice.base[j]:
                        break
        return total / 2

    @property
    def std_error(self) -> float:
        values = self.variances.values
        return math.sqrt(sum(values[index] / m.count for index, m in self.measured.items()))

    def weak_rates(self) -> list[float]:
        """The fitted alpha of each direction, with no caution added."""
        lines = (
            last_on_line(self.measured, self.lattice, j) for j in range(self.lattice.directions)
        )
        return [
            self._surface.fall(line[0], line[-1])[0] / (len(line) - 1)
            if len(line) > 1
            else math.nan
            for line in lines
        ]

    def unsettled(self) -> list[Index]:
        """The next index along each direction in which differences, however small, still grow."""
        rms = {
            index: math.hypot(
                self.lattice.size(moments.mean), math.sqrt(self.variances.values[index])
            )
            for index, moments in self.measured.items()
        }
        rounding = 1e-11 * max(rms.values())
        lines = (last_on_line(rms, self.lattice, j) for j in range(self.lattice.directions))
        return [
            moved(line[-1], j)
            for j, line in enumerate(lines)
            if len(line) > 1 and rms[line[-1]] > max(1.25 * rms[line[-2]], rounding)
        ]
