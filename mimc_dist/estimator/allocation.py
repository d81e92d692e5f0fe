"""Which indices to add, and how many samples each one gets.

Indices are queued by profit: the bias that each removes for the work that it adds. Every prefix
of that queue is an index set with its own bias. Within a set, samples proportional to
sqrt(variance / cost) are optimal, so one number, `effort`, fixes them all. Choosing a prefix and
an effort thus also chooses the cheapest split of the error between bias and variance.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.lattice import Counts, below, moved
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.schedule import fewest_samples

#: How many levels beyond the measured indices a prediction is trusted enough to act on.
_REACH = 3
#: A run is on its way until it has done this share of its work.
EARLY = 0.25
#: On the way, new indices must leave this share of the effort that the old could have had.
_KEPT = 0.5
#: On the way, the bias counts for this share of its estimate.
_TRUST = 0.2
#: One sample runs on one core, and a cluster waits for it. So a set is charged for its longest
#: block as if this many cores stood idle meanwhile, up to this share of its work.
_IDLE_CORES, _MOST_CHARGED = 256, 0.25


class Choice(NamedTuple):
    """The first `size` indices of the queue, sampled with `effort`."""

    size: int
    effort: float
    work: float


def _bisect(
    is_enough: Callable[[Floats], np.ndarray], low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Narrow, in ratio, to where `is_enough` turns true."""
    for _ in range(18):
        middle = np.sqrt(low) * np.sqrt(high)
        enough = is_enough(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return low, high


class Options:
    """`floor` holds the samples that will be drawn in any case, on a downward-closed set."""

    def __init__(self, outlook: Outlook, floor: Counts, tol: float) -> None:
        self.lattice = lattice = outlook.lattice
        self.indices, stops, self.is_exhausted = _queue(outlook, floor, tol)
        self.variance = np.array([outlook.variance(index) for index in self.indices])
        self.cost = np.array([float(lattice.cost(index)) for index in self.indices])
        self.floor = np.array(
            [
                float(floor.get(i) or lattice.blocks(i).round_up(fewest_samples(i, lattice)))
                for i in self.indices
            ]
        )
        self.weight = np.sqrt(self.variance / self.cost)
        removed = [
            0.0 if index in outlook.measured else outlook.mean(index) for index in self.indices
        ]
        # All of the near sets are tried, and enough of the far ones to project a cost.
        self.sizes = np.array(stops[:24] + stops[24:][:: -max(len(stops) // 24, 1)][::-1])
        self.bias = np.maximum(outlook.bias - np.cumsum(removed)[self.sizes - 1], 0.0)
        self._within = np.arange(len(self.indices)) < self.sizes[:, None]
        blocks = self.cost * [lattice.blocks(index).smallest for index in self.indices]
        self._longest = np.maximum.accumulate(blocks)[self.sizes - 1]
        distance = dict.fromkeys(outlook.measured, 0)
        for index in self.indices:
            if index not in distance:
                distance[index] = 1 + max(distance[neighbour] for neighbour in below(index))
        farthest = np.maximum.accumulate([0 if i in floor else distance[i] for i in self.indices])
        self._is_near = (farthest[self.sizes - 1] <= _REACH) | (self.sizes <= self.sizes[:2].max())

    def _counts(self, effort: Floats) -> Floats:
        return np.asarray(np.maximum(self.floor, effort[:, None] * self.weight))

    def _summed(self, terms: Floats) -> Floats:
        """Over each set's indices."""
        return np.asarray(np.where(self._within, terms, 0.0).sum(axis=1))

    def _work(self, effort: Floats) -> Floats:
        return self._summed(self._counts(effort) * self.cost)

    def _mse(self, effort: Floats, trust: float = 1.0) -> Floats:
        return np.asarray(
            (trust * self.bias) ** 2 + self._summed(self.variance / self._counts(effort))
        )

    @property
    def _total_root(self) -> Floats:
        """The sum of sqrt(variance x cost) over each set."""
        return self._summed(self.weight * self.cost) + 1e-300

    def certain_work(self, tol: float) -> float:
        return float(self._total_root[0] / tol) ** 2

    def cheapest(self, tol: float) -> Choice:
        """The least work to reach `tol`, which must exceed the bias of the largest set."""
        high = self._total_root / np.maximum(tol**2 - self.bias**2, 1e-9 * tol**2)
        _, effort = _bisect(lambda effort: self._mse(effort) <= tol**2, 1e-6 * high, high)
        work = np.where(self.bias < tol, self._work(effort), np.inf)
        idle = np.minimum(_IDLE_CORES * self._longest, _MOST_CHARGED * work)
        best = int(np.argmin(work + idle))
        return Choice(int(self.sizes[best]), float(effort[best]), float(work[best]))

    def _affordable(self, allowance: float, most: Floats | float = np.inf) -> Floats:
        """The effort, up to `most`, at which each set takes `allowance` work in all."""
        high = np.minimum(allowance / np.maximum(self._total_root, 1e-150), most) + 1e-300
        return _bisect(lambda effort: self._work(effort) > allowance, 1e-6 * high, high)[0]

    def _least_error(
        self, effort: Floats, allowance: float, is_open: np.ndarray, trust: float = 1.0
    ) -> Choice:
        work, mse = self._work(effort), self._mse(effort, trust)
        best = int(np.argmin(np.where(is_open & (work <= allowance), mse, np.inf)))
        return Choice(int(self.sizes[best]), float(effort[best]), float(work[best]))

    def most_accurate(self, allowance: float, largest: int) -> Choice:
        """The least error for `allowance` work in all, on a set of `largest` indices or fewer."""
        return self._least_error(self._affordable(allowance), allowance, self.sizes <= largest)

    def toward(self, final: Choice, share: float) -> Choice:
        """The least error for a `share` of the work of `final`, on a near set within it."""
        most = np.full(len(self.sizes), max(share, EARLY) * final.effort)
        if not self.is_near(final):
            # So far off, `final` is a guess. Sample only enough to see the bias that is left.
            enough = self._total_root / (self.bias[self._is_near].min() / 8 + 1e-150) ** 2
            most = np.minimum(most, np.minimum(enough, 0.4 * final.effort))
        is_open = self._is_near & (self.sizes <= final.size)
        if share > EARLY:  # By now the forecast is good, and every further round idles workers.
            last = int(np.flatnonzero(is_open)[-1])
            return Choice(int(self.sizes[last]), float(most[last]), float(self._work(most)[last]))
        effort = self._affordable(share * final.work, most)
        # An index added too soon is paid for to the end, and one added late costs nothing. So
        # samples, which would dispel a bias that is only noise, come before new indices.
        is_open &= effort >= _KEPT * effort[0]
        return self._least_error(effort, share * final.work, is_open, _TRUST)

    def is_near(self, choice: Choice) -> bool:
        return bool(self._is_near[self.sizes == choice.size].all())

    def samples(self, size: int, effort: float) -> Counts:
        """In whole blocks, rounded up."""
        counts = self._counts(np.array([effort]))[0, :size]
        return self.lattice.rounded(dict(zip(self.indices, counts.tolist(), strict=False)))

    def trimmed(self, choice: Choice, tol: float, limit: float) -> Counts:
        """`choice`, eased until rounding up to blocks no longer overshoots `tol` or `limit`."""
        room = tol**2 - float(self.bias[self.sizes == choice.size][0]) ** 2

        def overshoots(effort: float) -> tuple[bool, bool]:
            counts = self.samples(choice.size, effort)
            variance = (self.variance[: choice.size] / np.array(list(counts.values()), float)).sum()
            return variance <= room, self.lattice.work(counts) > limit

        low, high = 0.0, choice.effort
        for _ in range(8 if any(overshoots(high)) else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if any(overshoots(middle)) else (middle, high)
        return self.samples(choice.size, low if overshoots(high)[1] else high)


def _queue(outlook: Outlook, floor: Counts, tol: float) -> tuple[list[Index], list[int], bool]:
    """Indices by falling profit; the lengths at which they are downward closed; and whether the
    queue ended because the sampler allows nothing that would help.
    """
    lattice = outlook.lattice
    indices = sorted(floor)
    chosen, seen, stops = set(indices), set(indices), [len(indices)]
    # Profits are those of the next few rounds. At a far tolerance pilots would seem to be free.
    aim = max(tol, math.hypot(outlook.bias, outlook.std_error) / 8)
    effort = sum(math.sqrt(outlook.variance(i) * lattice.cost(i)) for i in indices) / (0.8 * aim**2)
    heap: list[tuple[float, Index]] = []

    def offer_neighbours(index: Index) -> None:
        for neighbour in (moved(index, j) for j in range(lattice.directions)):
            if neighbour not in seen and lattice.allows(neighbour):
                seen.add(neighbour)
                variance, cost = outlook.variance(neighbour), lattice.cost(neighbour)
                count = max(fewest_samples(neighbour, lattice), effort * math.sqrt(variance / cost))
                # Its own work, and the work elsewhere that offsets the variance that it adds.
                work = count * cost + effort * (effort * variance / count)
                heapq.heappush(heap, (-outlook.mean(neighbour) / work, neighbour))

    def take(index: Index) -> float:
        if index in chosen:
            return 0.0
        removed = sum(take(neighbour) for neighbour in below(index))
        chosen.add(index)
        indices.append(index)
        offer_neighbours(index)
        return removed + outlook.mean(index)

    for index in sorted(floor):
        offer_neighbours(index)
    bias = outlook.bias - sum(outlook.mean(i) for i in floor if i not in outlook.measured)
    while heap and bias > 0.1 * tol and len(indices) < 400 + 3 * len(floor):
        _, index = heapq.heappop(heap)
        if index not in chosen and outlook.mean(index) > 1e-7 * bias:
            bias -= take(index)
            stops.append(len(indices))
    return indices, stops, not heap
