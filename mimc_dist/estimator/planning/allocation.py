"""The allocation: how many samples each index gets, for the least work.

    minimise  sum_i N_i C_i    subject to    bias^2 + sum_i V_i / N_i <= tol^2

On one index set the answer is N_i = L sqrt(V_i / C_i), with the Lagrange multiplier L. Choosing the
set as well gives the cheapest split of the error between bias and variance. The variance of a
quasi-random mean falls as (V / N) (n / N)^g beyond the n samples in hand, so fewer do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.hierarchy_spec import Counts
from mimc_dist.estimator.planning.index_set import CandidateSets, pilot_samples

#: The last round aims at this fraction of the tolerance; at 1, half of all runs would need another.
AIM = 0.98
#: The tolerance is reachable if a set's bias is below this fraction of it, or larger sets exist.
_IN_REACH = 0.95
#: The target RMSE stays above the least attainable bias, where the work diverges, by the first
#: factor; or by the second, if the tolerance is unreachable anyway.
_MARGIN, MARGIN_OUT_OF_REACH = 1.02, 1.1
#: One sample runs on one core, and a cluster waits for it. So a set is charged for its longest
#: block as if this many cores stood idle meanwhile, up to this share of its work.
_IDLE_CORES, _MOST_CHARGED = 256, 0.25
#: The Lagrange multiplier's search: lower / upper bound, bisections, and bisections after rounding.
_LOWEST, _HALVINGS, _TRIMMINGS = 1e-6, 18, 8
#: With QMC, a budget may afford up to this many times the Lagrange multiplier of plain sampling.
_MOST_GAINED = 100.0


class SetAllocation(NamedTuple):
    """One sample allocation: the index set's `size`, the Lagrange multiplier and the work."""

    size: int
    lagrange: float
    work: float


class FinalAllocation(NamedTuple):
    """The allocation to end with: it reaches the RMSE `aim` if affordable, else comes nearest."""

    aim: float
    choice: SetAllocation
    is_affordable: bool
    is_reachable: bool


def _bisect(is_enough: Callable[[Floats], np.ndarray], high: Floats) -> tuple[Floats, Floats]:
    """The bracket in which `is_enough` turns true, by bisection on a logarithmic scale."""
    low = _LOWEST * high
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        enough = is_enough(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return low, high


class Allocator:
    """Each candidate index set's work and error as functions of the Lagrange multiplier."""

    def __init__(self, model: ErrorModel, sets: CandidateSets, floor: Counts) -> None:
        self.spec = spec = model.spec
        self.sets, self.floor, self._rmse = sets, floor, model.rmse
        pilots = spec.rounded({index: pilot_samples(index, spec) for index in sets.indices})
        self._fewest = np.array([float(floor.get(i) or pilots[i]) for i in sets.indices])
        self._variance, known, gain = np.array([*map(model.sampling, sets.indices)]).T
        #: The indices that gain from QMC; then their n and g, as in the module's docstring.
        self._gaining = np.flatnonzero(gain)
        self._known, self._gain = known[self._gaining], gain[self._gaining]
        self._cost = np.array([float(spec.cost(index)) for index in sets.indices])
        self._weight = np.sqrt(self._variance / self._cost)
        self._within = np.arange(len(sets.indices)) < sets.sizes[:, None]
        #: The sum of sqrt(variance x cost) over each set.
        self.total_root = self._summed(self._weight * self._cost) + 1e-300

    def _counts(self, lagrange: Floats) -> Floats:
        counts, known, gain = lagrange[:, None] * self._weight, self._known, self._gain
        beyond = counts[:, self._gaining] * (np.sqrt(1 + gain) / known)
        counts[:, self._gaining] = known * np.minimum(beyond ** (2 / (2 + gain)), beyond)
        return np.asarray(np.maximum(self._fewest, counts))

    def _variances(self, counts: Floats) -> Floats:
        """The variance of each index's mean, at these sample counts."""
        variances = self._variance / counts
        gained = np.minimum(self._known / counts[..., self._gaining], 1.0) ** self._gain
        variances[..., self._gaining] *= gained
        return np.asarray(variances)

    def _summed(self, terms: Floats) -> Floats:
        """The sum of `terms` over each set's indices."""
        return np.asarray(np.where(self._within, terms, 0.0).sum(axis=1))

    def work(self, lagrange: Floats) -> Floats:
        return self._summed(self._counts(lagrange) * self._cost)

    def mse(self, lagrange: Floats, trust: float = 1.0) -> Floats:
        """The mean square error, with the bias counted at `trust` times its estimate."""
        variance = self._summed(self._variances(self._counts(lagrange)))
        return np.asarray((trust * self.sets.bias) ** 2 + variance)

    def best(self, lagrange: Floats, score: Floats) -> SetAllocation:
        """The allocation on the candidate index set with the least `score`."""
        j = int(np.argmin(score))
        size, work = int(self.sets.sizes[j]), float(self.work(lagrange)[j])
        return SetAllocation(size, float(lagrange[j]), work)

    def goal(self, tol: float, limit: float) -> FinalAllocation:
        """The index set and sample counts to end with, if the whole run may take `limit` work."""
        least_bias, is_met = float(self.sets.bias[-1]), self._rmse <= tol
        is_reachable = least_bias < _IN_REACH * tol or is_met or not self.sets.exhausted
        margin = _MARGIN if is_reachable else MARGIN_OUT_OF_REACH
        aim = max(tol if is_met else AIM * tol, margin * least_bias)
        choice = self._cheapest(aim)
        if not (is_affordable := choice.work <= limit):
            lagrange = self.affordable(limit)
            is_open = (self.sets.sizes <= choice.size) & (self.work(lagrange) <= limit)
            choice = self.best(lagrange, np.where(is_open, self.mse(lagrange), np.inf))
        return FinalAllocation(aim, choice, is_affordable, is_reachable)

    def _cheapest(self, aim: float) -> SetAllocation:
        """The cheapest allocation with RMSE `aim`, which must exceed the largest set's bias."""
        high = self.total_root / np.maximum(aim**2 - self.sets.bias**2, 1e-9 * aim**2)
        _, lagrange = _bisect(lambda lagrange: self.mse(lagrange) <= aim**2, high)
        work = np.where(self.sets.bias < aim, self.work(lagrange), np.inf)
        blocks = self._cost * [self.spec.blocks(index).smallest for index in self.sets.indices]
        longest = np.maximum.accumulate(blocks)[self.sets.sizes - 1]
        return self.best(lagrange, work + np.minimum(_IDLE_CORES * longest, _MOST_CHARGED * work))

    def affordable(self, allowance: float, most: Floats | float = np.inf) -> Floats:
        """The Lagrange multiplier, up to `most`, at which each set takes `allowance` work."""
        high = np.minimum(max(allowance, 0) / np.maximum(self.total_root, 1e-150), most) + 1e-300
        high = np.minimum(high * _MOST_GAINED, most) + 1e-300 if self._gain.any() else high
        return _bisect(lambda lagrange: self.work(lagrange) > allowance, high)[0]

    def certain_work(self, tol: float) -> float:
        """The work for a standard error of `tol` on the current index set, ignoring the bias."""
        size, root = self.sets.sizes[0], self.total_root[:1]
        if not self._gain.any():
            return float(root[0] / tol) ** 2

        def is_enough(lagrange: Floats) -> np.ndarray:
            variances = self._variances(self._counts(lagrange))[:, :size]
            return np.asarray(variances.sum(axis=1) <= tol**2)

        counts = self._counts(_bisect(is_enough, root / tol**2)[0])
        return min(float((counts * self._cost)[0, :size].sum()), float(root[0] / tol) ** 2)

    def samples(self, size: int, lagrange: float) -> Counts:
        """One set's sample counts, rounded up to whole blocks."""
        counts = self._counts(np.array([lagrange]))[0, :size]
        return self.spec.rounded(dict(zip(self.sets.indices, counts.tolist(), strict=False)))

    def trimmed(self, choice: SetAllocation, aim: float, limit: float) -> Counts:
        """The counts of `choice` in whole blocks, cut as far as `aim` allows or `limit` needs."""
        room = aim**2 - float(self.sets.bias[self.sets.sizes == choice.size][0]) ** 2

        def overshoots(lagrange: float) -> tuple[bool, bool]:
            counts = self.samples(choice.size, lagrange)
            variances = self._variances(np.array([*counts.values(), *self._fewest[len(counts) :]]))
            return variances[: choice.size].sum() <= room, self.spec.work(counts) > limit

        low, high = 0.0, choice.lagrange
        for _ in range(_TRIMMINGS if any(overshoots(high)) else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if any(overshoots(middle)) else (middle, high)
        return self.samples(choice.size, low if overshoots(high)[1] else high)
