"""The bias estimate: the means of all indices outside the set, extrapolated from those inside.

    bias = sum over l outside the set of m(l),    m(l + e_j) = m(l) 2^-alpha_j

Here m is the size of the mean difference, from `mean_model.py`, and alpha_j is its decay rate,
taken on the slow side. The sum is a geometric series from each index at the edge. Where
`extrapolation.py` adds such a series to the estimate, m is the size of what that may have missed.
"""

import math
from functools import cached_property

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.error.extrapolation import Extrapolation, extrapolate
from mimc_dist.estimator.error.mean_model import MeanModel
from mimc_dist.estimator.error.tails import LIGHT
from mimc_dist.estimator.error.variance_model import fit_variances, last_on_line
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, below, moved
from mimc_dist.estimator.samples.moments import ROUNDING, Moments
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.estimator.schedule import Measured

#: The least decay rate, in log2 per level. Slower or growing means are extrapolated at this rate.
SLOWEST_RATE = 0.1
_FASTEST_RATE = 3.0
#: A fitted decay rate is lowered by this many posterior standard deviations, divided by the
#: number of directions whose geometric tails multiply. The second is for a mean within its noise
#: under a check budget, if the variance falls too slowly to guarantee order 1.
_CAUTION, _UNCHECKED_CAUTION = 0.5, 1.0
#: A coarser level's decay rate caps the extrapolated one, with this slack for each level back.
_FORGETTING = 0.3
#: A mean within its sampling error decays at least at half the variance's rate, capped at this.
_NOISE_RATE = 0.4
#: The least decay rate of a coarser mean that stands in for a mean that may be small by chance.
_INHERITED_RATE = 0.5
#: Rare events count as mostly of one sign if `Moments.skew_ratio` is at least this.
_ONE_SIDED = 0.15
#: The mean model treats means below this fraction of the tolerance as noise.
_RESOLUTION = 1e-3
#: The fraction of the tolerance that `ErrorModel.hidden` may add; a safeguard refines beyond it.
BEARABLE = 0.35


class ErrorModel:
    """The bias and standard error, from a model of every index's mean and variance.

    The index set must be downward closed and contain every `face`. An outside index is extrapolated
    from one on its face, along two paths, whose means are averaged and whose lesser variance is
    used. The bias sums the sizes of the whole infinite tail, with no credit for cancelling.
    """

    def __init__(self, measured: Measured, spec: HierarchySpec, tol: float) -> None:
        self.measured, self.spec, self._tol = measured, spec, tol
        self.variances = fit_variances(measured, spec, tol)
        directions = list(range(spec.directions))
        self._orders = directions, directions[::-1]
        self._means = MeanModel(measured, self.variances, spec, _RESOLUTION * tol)
        #: The indices whose sample means are several standard errors from zero.
        self.clear = self._means.clear
        self._rates = {i: {j: self._rate(i, j) for j in self._decaying(i)} for i in measured}
        self._sources = {index: self._source(index) for index in measured if any(index)}
        found = map(self._extrapolation, self.clear if spec.extrapolates and not spec.jumps else ())
        #: The extrapolated lines, by their last index.
        self.extrapolations = {each.last: each for each in sorted(filter(None, found))}
        self._sources |= {i: self._sources[i] * e.left for i, e in self.extrapolations.items()}
        self._descents: dict[tuple[Index, int], tuple[Index, float, float]] = {}

    def _extrapolation(self, index: Index) -> Extrapolation | None:
        """The extrapolation beyond `index`, if that ends a line which no other grows out of."""
        if len(self._rates[index]) != 1:
            return None
        ((j, rate),) = self._rates[index].items()
        line = [*self._behind(index, j)[::-1], index]
        if len(line) < 3 or moved(index, j) in self.measured or not self.clear.issuperset(line):
            return None
        own = ((i, self.measured[i], self.variances.effective[i]) for i in line)
        readings = {i: (m.mean, math.sqrt(variance / m.count)) for i, m, variance in own}
        return extrapolate(readings, j, self._sources[index] / (2**rate - 1), self.spec)

    def unpredicted(self, index: Index, j: int) -> float:
        """The size of a measured mean, less the part that is extrapolated along direction j."""
        line = self.extrapolations.get(index)
        return self.mean(index) * (line.left if line and line.direction == j else 1.0)

    def extrapolated(self, up_to: Index | None = None) -> list[Floats]:
        """Each line's sum of extrapolated means: at all indices, or at those `up_to` a corner."""
        lines = self.extrapolations.values()
        return [line.sum(math.inf if up_to is None else line.levels_to(up_to)) for line in lines]

    def _decaying(self, index: Index) -> list[int]:
        return [j for j, base in enumerate(self.spec.base) if index[j] >= base]

    def _behind(self, index: Index, j: int) -> list[Index]:
        """Up to two coarser neighbours along direction j, nearest first, down to `spec.base`."""
        depth = index[j] - self.spec.base[j]
        return [moved(index, j, -back) for back in (1, 2) if back <= depth]

    def _rate(self, index: Index, j: int) -> float:
        """A conservative (slow) decay rate of the mean beyond `index` in direction j."""
        rate, spread = self._means.decay_rates[index, j]
        behind = self._behind(index, j)
        earlier = [self._means.decay_rates[coarser, j] for coarser in behind]
        # The slope behind overrules the one ahead only where it is clearly slower.
        limits = [fall + error + _FORGETTING * n for n, (fall, error) in enumerate(earlier)]
        is_unchecked = self.spec.has_check_budget and index not in self.clear
        caution = _UNCHECKED_CAUTION if is_unchecked and self.variances.rates[j] < 2 else _CAUTION
        caution /= len(self._decaying(index))
        rate = min([rate - caution * spread, *limits])
        if self.spec.weak_rates:
            rate = min(rate, self.spec.weak_rates[j])
        elif rate > 1:
            # A mean on its way through zero also falls fast, but not steadily.
            is_plain = len(behind) == 2 and not self._means.unexplained.keys() & {index, *behind}
            unsteady = abs(earlier[0][0] - earlier[1][0]) if is_plain else math.inf
            rate = min(max(rate - unsteady, 1.0), _FASTEST_RATE)
        if not self.spec.weak_rates and self._event_mean(index, j):
            rate = min(rate, self.variances.rates[j])
        if index not in self.clear:
            rate = max(rate, min(self.variances.rates[j] / 2, _NOISE_RATE))
        if self.spec.jumps and self.spec.weak_rates:
            # Counts of cells rise and fall at random, which is no sign of a slow decay.
            rate = max(rate, self.spec.weak_rates[j] / 2)
        return max(rate, SLOWEST_RATE)

    def _event_mean(self, index: Index, j: int) -> float:
        """The part of the mean at `index` due to rare events, if they are mostly of one sign.

        That part is their variance over their size, so falls only as fast as the variance does. A
        few samples read it too low, and a smooth part may cancel it on the first levels.
        """
        if not self.spec.is_black_box or self.variances.kurtoses[index] <= LIGHT:
            return 0.0
        line = [self.measured[i] for i in (index, *self._behind(index, j))]
        pooled = Moments(1, np.sum([moments.sums for moments in line], axis=0))
        _, second, _, fourth = pooled.sums
        if not second.any() or pooled.skew_ratio < _ONE_SIDED:
            return 0.0
        per_size = math.sqrt(pooled.skew_ratio * second.sum() / fourth.sum())
        return self.variances.values[index] * per_size

    def _size(self, index: Index) -> float:
        return self._means.unexplained.get(index, self._means.sizes[index])

    def _source(self, index: Index) -> float:
        """The mean's size to extrapolate from, raised by coarser ones if small by chance."""
        if self.spec.spectral and index[-1] and len(index) == 2:
            return self._size(index)  # A norm over an octave of modes is never small by chance.
        inherited = []
        for j, rate in self._rates[index].items():
            if behind := self._behind(index, j):
                fall = max(rate, _INHERITED_RATE)
                sizes = (self._size(i) * 2 ** -(back * fall) for back, i in enumerate(behind, 1))
                inherited.append(max(sizes))
        of_events = (self._event_mean(index, j) for j in self._rates[index])
        return max(self._size(index), min(inherited, default=0.0), min(of_events, default=0.0))

    def _descent(self, index: Index, order: int) -> tuple[Index, float, float]:
        """The measured ancestor of `index`, and the mean and variance extrapolated from there."""
        if index in self.measured:
            return index, self._sources.get(index, 0.0), self.variances.values[index]
        if (index, order) not in self._descents:
            j = next(j for j in reversed(self._orders[order]) if index[j] > self.spec.base[j])
            ancestor, mean, variance = self._descent(moved(index, j, -1), order)
            mean /= 2 ** self._rates[ancestor][j]
            variance /= 2 ** self.variances.rates[j]
            self._descents[index, order] = ancestor, mean, variance
        return self._descents[index, order]

    def mean(self, index: Index) -> float:
        """The size of the mean difference, less what is `extrapolated`; not at the origin."""
        if index in self.measured:
            return self._size(index)
        return (self._descent(index, 0)[1] + self._descent(index, 1)[1]) / 2

    def variance(self, index: Index) -> float:
        return min(self._descent(index, 0)[2], self._descent(index, 1)[2])

    def sampling(self, index: Index) -> tuple[float, float, float]:
        """The (v, n, g) for which the mean of N >= n samples has variance v / N x (n / N)^g."""
        if index in self.measured:
            count = self.measured[index].count
            return self.variances.effective[index], count, self.variances.gains[index]
        gain = self.variances.gains[self._descent(index, 0)[0]]
        return self.variance(index), SCRAMBLES, gain * self.spec.blocks(index).is_scrambled

    @cached_property
    def hidden(self) -> dict[Index, float]:
        """The bias that the sampler says coarse levels hide, by the next index that would show it.

        From the index where it begins to show, what is left falls at the weak rate, of at least 1.
        """
        found = {}
        for index in filter(any, self.measured):
            if hint := self.spec.hidden and self.spec.hidden(index):
                finer, size = hint[0], hint[1] * self.mean(index)
                j = next(j for j, level in enumerate(finer) if level > index[j])
                fall = 2 ** max(self.spec.weak_rates[j] if self.spec.weak_rates else 1, 1)
                while finer in self.measured:
                    finer, size = moved(finer, j), size / (fall if finer != hint[0] else 1)
                found[finer] = size
        return {index: size for index, size in found.items() if self.spec.allows(index)}

    @cached_property
    def bias(self) -> float:
        return self.tail + min(sum(self.hidden.values()), BEARABLE * self._tol) + self.spec.residual

    @cached_property
    def tail(self) -> float:
        """The sum of `mean` over every index outside the index set, as geometric series."""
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
                    if index[j] > self.spec.base[j]:
                        break
        return total / 2

    @property
    def std_error(self) -> float:
        values = self.variances.effective
        return math.sqrt(sum(values[index] / m.count for index, m in self.measured.items()))

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.std_error)

    def weak_rates(self) -> list[float]:
        """The fitted weak rate alpha of each direction, with no safety margin."""
        rates = []
        for j in range(self.spec.directions):
            line = last_on_line(self.measured, self.spec, j)[:-1]
            decay_rates = [self._means.decay_rates[index, j][0] for index in line]
            rates.append(sum(decay_rates) / len(decay_rates) if decay_rates else math.nan)
        return rates

    @cached_property
    def edge(self) -> list[Moments]:
        """The moments at the index set's outer edge: the indices with no finer neighbour in it."""
        inner = {self.spec.origin}.union(*map(below, self.measured))
        return [moments for index, moments in self.measured.items() if index not in inner]

    @cached_property
    def rms(self) -> dict[Index, float]:
        """The root mean square of each measured difference."""
        size, values = self.spec.size, self.variances.values
        return {i: math.hypot(size(m.mean), math.sqrt(values[i])) for i, m in self.measured.items()}

    def is_zero(self, index: Index) -> bool:
        """Whether every difference that was drawn at `index` is zero, up to rounding."""
        moments = self.measured[index]
        size = math.hypot(self.spec.size(moments.mean), math.sqrt(moments.variance))
        return size <= ROUNDING * max(self.rms.values())

    @property
    def is_flat(self) -> bool:
        """Whether every difference is zero, for a quantity that is known to have a threshold.

        Where the quantity is flat, its differences vanish however wrong the solutions are.
        """
        if self.spec.smooth or self.spec.shows_paths or self.spec.is_black_box:
            return False
        return all(self.is_zero(index) for index in self.measured if any(index))

    @property
    def least_work(self) -> float:
        """The optimal work for a standard error of 1: (sum of sqrt(variance x cost))^2."""
        values, cost = self.variances.effective, self.spec.cost
        return sum(math.sqrt(values[index] * cost(index)) for index in self.measured) ** 2
