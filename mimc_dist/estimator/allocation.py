"""The allocation: how many samples each index gets.

Within an index set, `effort` x sqrt(variance / cost) samples are optimal, where `effort` is the
Lagrange multiplier of the variance. Choosing a set and an effort thus also chooses the cheapest
split of the error between bias and variance. Quasi-random samples gain on the way, so fewer do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.estimator.bias import ErrorModel
from mimc_dist.estimator.index_set import CandidateSets, pilot_samples
from mimc_dist.estimator.lattice import Counts

#: The last round aims just inside the tolerance, or half of all runs would need one more.
AIM = 0.98
#: The tolerance is in reach if a set leaves less bias than this share of it, or larger sets exist.
_IN_REACH = 0.95
#: Near the least bias the work grows without bound, so the aim stays above it by this factor;
#: and by the second, if the tolerance is out of reach anyway.
_MARGIN, MARGIN_OUT_OF_REACH = 1.02, 1.1
#: One sample runs on one core, and a cluster waits for it. So a set is charged for its longest
#: block as if this many cores stood idle meanwhile, up to this share of its work.
_IDLE_CORES, _MOST_CHARGED = 256, 0.25
#: An effort is sought down to this share of its bound, in so many halvings; and trimmed in these.
_LOWEST, _HALVINGS, _TRIMMINGS = 1e-6, 18, 8
#: Quasi-random samples are taken to afford up to this many times the effort of independent ones.
_MOST_GAINED = 100.0


class Choice(NamedTuple):
    """The candidate set of `size` indices, sampled with `effort`."""

    size: int
    effort: float
    work: float


class Goal(NamedTuple):
    """`choice` brings the error to `aim`, if it `is_affordable`, and else as low as it can."""

    aim: float
    choice: Choice
    is_affordable: bool
    is_reachable: bool


def _bisect(is_enough: Callable[[Floats], np.ndarray], high: Floats) -> tuple[Floats, Floats]:
    """Narrow, in ratio, to where `is_enough` turns true."""
    low = _LOWEST * high
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        enough = is_enough(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return low, high


class Allocation:
    """`floor` holds the samples that will be drawn in any case. An effort has one entry a set."""

    def __init__(self, model: ErrorModel, sets: CandidateSets, floor: Counts) -> None:
        self.lattice = lattice = model.lattice
        self.sets, self.floor, self._rmse = sets, floor, model.rmse
        pilots = lattice.rounded({index: pilot_samples(index, lattice) for index in sets.indices})
        self._fewest = np.array([float(floor.get(i) or pilots[i]) for i in sets.indices])
        self._variance, known, gain = np.array([*map(model.sampling, sets.indices)]).T
        #: The indices that gain from quasi-random points, and each one's n and g.
        self._gaining = np.flatnonzero(gain)
        self._known, self._gain = known[self._gaining], gain[self._gaining]
        self._cost = np.array([float(lattice.cost(index)) for index in sets.indices])
        self._weight = np.sqrt(self._variance / self._cost)
        self._within = np.arange(len(sets.indices)) < sets.sizes[:, None]
        #: The sum of sqrt(variance x cost) over each set.
        self.total_root = self._summed(self._weight * self._cost) + 1e-300

    def _counts(self, effort: Floats) -> Floats:
        counts, known, gain = effort[:, None] * self._weight, self._known, self._gain
        beyond = counts[:, self._gaining] * (np.sqrt(1 + gain) / known)
        counts[:, self._gaining] = known * np.minimum(beyond ** (2 / (2 + gain)), beyond)
        return np.asarray(np.maximum(self._fewest, counts))

    def _variances(self, counts: Floats) -> Floats:
        """Of each index's mean."""
        variances = self._variance / counts
        gained = np.minimum(self._known / counts[..., self._gaining], 1.0) ** self._gain
        variances[..., self._gaining] *= gained
        return np.asarray(variances)

    def _summed(self, terms: Floats) -> Floats:
        """Over each set's indices."""
        return np.asarray(np.where(self._within, terms, 0.0).sum(axis=1))

    def work(self, effort: Floats) -> Floats:
        return self._summed(self._counts(effort) * self._cost)

    def mse(self, effort: Floats, trust: float = 1.0) -> Floats:
        """The mean square error, with the bias counted at `trust` times its estimate."""
        variance = self._summed(self._variances(self._counts(effort)))
        return np.asarray((trust * self.sets.bias) ** 2 + variance)

    def best(self, effort: Floats, score: Floats) -> Choice:
        """The set with the least `score`."""
        j = int(np.argmin(score))
        return Choice(int(self.sets.sizes[j]), float(effort[j]), float(self.work(effort)[j]))

    def goal(self, tol: float, limit: float) -> Goal:
        """The set and the samples that the run should end with, within `limit` work."""
        least_bias, is_met = float(self.sets.bias[-1]), self._rmse <= tol
        is_reachable = least_bias < _IN_REACH * tol or is_met or not self.sets.exhausted
        margin = _MARGIN if is_reachable else MARGIN_OUT_OF_REACH
        aim = max(tol if is_met else AIM * tol, margin * least_bias)
        choice = self._cheapest(aim)
        if not (is_affordable := choice.work <= limit):
            effort = self.affordable(limit)
            is_open = (self.sets.sizes <= choice.size) & (self.work(effort) <= limit)
            choice = self.best(effort, np.where(is_open, self.mse(effort), np.inf))
        return Goal(aim, choice, is_affordable, is_reachable)

    def _cheapest(self, aim: float) -> Choice:
        """The least work to reach `aim`, which must exceed the bias of the largest set."""
        high = self.total_root / np.maximum(aim**2 - self.sets.bias**2, 1e-9 * aim**2)
        _, effort = _bisect(lambda effort: self.mse(effort) <= aim**2, high)
        work = np.where(self.sets.bias < aim, self.work(effort), np.inf)
        blocks = self._cost * [self.lattice.blocks(index).smallest for index in self.sets.indices]
        longest = np.maximum.accumulate(blocks)[self.sets.sizes - 1]
        return self.best(effort, work + np.minimum(_IDLE_CORES * longest, _MOST_CHARGED * work))

    def affordable(self, allowance: float, most: Floats | float = np.inf) -> Floats:
        """The effort, up to `most`, at which each set takes `allowance` work in all."""
        high = np.minimum(max(allowance, 0) / np.maximum(self.total_root, 1e-150), most) + 1e-300
        high = np.minimum(high * _MOST_GAINED, most) + 1e-300 if self._gain.any() else high
        return _bisect(lambda effort: self.work(effort) > allowance, high)[0]

    def certain_work(self, tol: float) -> float:
        """What the variances of the indices in hand call for, whatever the bias turns out to be."""
        size, root = self.sets.sizes[0], self.total_root[:1]
        if not self._gain.any():
            return float(root[0] / tol) ** 2

        def is_enough(effort: Floats) -> np.ndarray:
            return np.asarray(self._variances(self._counts(effort))[:, :size].sum(axis=1) <= tol**2)

        counts = self._counts(_bisect(is_enough, root / tol**2)[0])
        return min(float((counts * self._cost)[0, :size].sum()), float(root[0] / tol) ** 2)

    def samples(self, size: int, effort: float) -> Counts:
        """In whole blocks, rounded up."""
        counts = self._counts(np.array([effort]))[0, :size]
        return self.lattice.rounded(dict(zip(self.sets.indices, counts.tolist(), strict=False)))

    def trimmed(self, choice: Choice, aim: float, limit: float) -> Counts:
        """`choice`, eased until rounding up to blocks no longer overshoots `aim` or `limit`."""
        room = aim**2 - float(self.sets.bias[self.sets.sizes == choice.size][0]) ** 2

        def overshoots(effort: float) -> tuple[bool, bool]:
            counts = self.samples(choice.size, effort)
            variances = self._variances(np.array([*counts.values(), *self._fewest[len(counts) :]]))
            return variances[: choice.size].sum() <= room, self.lattice.work(counts) > limit

        low, high = 0.0, choice.effort
        for _ in range(_TRIMMINGS if any(overshoots(high)) else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if any(overshoots(middle)) else (middle, high)
        return self.samples(choice.size, low if overshoots(high)[1] else high)
