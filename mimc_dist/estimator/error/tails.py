"""Rare events and heavy tails: what a sample variance can miss.

Two numbers describe an index's largest samples. Their size is sqrt(kurtosis x variance), and
samples / kurtosis is about how many of them there are. An index is called settled once it has seen
enough of them to know its variance.
"""

import math
from functools import cached_property

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.moments import ROUNDING, Moments
from mimc_dist.estimator.schedule import Measured

#: An event of probability p shows within 3 / p samples, 19 times in 20.
RULE_OF_THREE = 3.0
#: The large samples needed to trust a variance: if they are of one size, and if of many sizes.
_FEWEST_LARGE, _MOST_LARGE = 10.0, 50.0
#: A distribution counts as light-tailed up to this kurtosis.
LIGHT = 10.0
#: The large samples count as being of one size if `Moments.skew_ratio` is at least this.
_ALIKE = 0.85
#: An outlier is this many times larger than the `familiar_size` of every settled index.
_OUTLYING = 3.0
#: The unseen part of a heavy tail may move a mean up to this many times as far as the seen part.
_UNSEEN = 30.0
#: Outliers that move the mean by less than this share of the tolerance get no warning.
_HARMLESS = 1e-4
#: A run gives up if outliers sway this fraction of its estimate after this many x `spare_work`.
_HOPELESS_SHARE, _HOPELESS_WORK = 0.1, 16
#: A run gives up only if at least this fraction of its high-kurtosis indices have outliers.
_WIDESPREAD = 1 / 3


def event_size(moments: Moments) -> float:
    """The distance of the largest samples from the mean, as sqrt(kurtosis x variance)."""
    return math.sqrt(moments.kurtosis * moments.variance)


def samples_to_show(size: float, tol: float) -> float:
    """The sample count that reveals any event of this `size` that moves the mean by `tol`."""
    return RULE_OF_THREE * size / tol


def samples_to_settle(moments: Moments) -> float:
    """The sample count at which enough large samples are seen to trust the variance."""
    if moments.kurtosis <= LIGHT:
        return _FEWEST_LARGE * moments.kurtosis
    alike = max(moments.skew_ratio**4, _FEWEST_LARGE / _MOST_LARGE)
    return _FEWEST_LARGE / alike * moments.kurtosis


def is_settled(moments: Moments, spec: HierarchySpec) -> bool:
    """Whether the variance can be trusted. Under a check budget, the fewest large samples do."""
    if spec.has_check_budget:
        return moments.count >= _FEWEST_LARGE * moments.kurtosis
    return moments.count >= samples_to_settle(moments)


def familiar_size(moments: Moments) -> float:
    """The size of large samples that a well-sampled index makes unsurprising at other indices.

    If they vary in size they show only how far into a tail the run has looked, so the result is
    the size of the bulk. A finer index can have a far heavier tail.
    """
    kurtosis = moments.kurtosis if moments.skew_ratio >= _ALIKE else min(moments.kurtosis, LIGHT)
    return math.sqrt(kurtosis * moments.variance)


class TailDiagnostics:
    """The tail diagnostics of the differences, and of plain Monte Carlo's `solutions`."""

    def __init__(
        self, measured: Measured, spec: HierarchySpec, tol: float, solutions: Measured | None = None
    ) -> None:
        self._measured, self._spec, self._tol = measured, spec, tol
        self.moments = {**measured, **(solutions or {})}
        origin = measured[spec.origin]
        self._estimate = sum(spec.size(m.mean) for m in measured.values())
        #: The quantity's typical size, and so how far a path that strays may change it.
        self.scale = max(spec.scale, self._estimate + math.sqrt(origin.variance))

    @cached_property
    def outliers(self) -> list[Index]:
        """The indices where a few samples dwarf all well-sampled ones: a sign of a heavy tail.

        Rare events of a size that some index has seen often are no such sign.
        """
        settled = {i: m for i, m in self.moments.items() if is_settled(m, self._spec)}
        known = max(map(familiar_size, settled.values()), default=0.0)
        rounding = ROUNDING * self.scale
        coarsest = self._spec.size(self._measured[self._spec.origin].mean)
        negligible = min(self._tol, coarsest) / _UNSEEN
        least = max(_OUTLYING * known, rounding)
        heavy = {i: m for i, m in self.moments.items() if m.kurtosis > LIGHT and i not in settled}
        return [i for i, m in heavy.items() if event_size(m) > max(least, negligible * m.count)]

    @property
    def is_hopeless(self) -> bool:
        """Whether, after much work, outliers are still widespread and sway the estimate."""
        work = sum(m.count * self._spec.cost(index) for index, m in self._measured.items())
        swing = sum(map(self._swing, self.outliers))
        heavy = sum(moments.kurtosis > LIGHT for moments in self.moments.values())
        is_long = work > _HOPELESS_WORK * self._spec.spare_work
        is_widespread = len(self.outliers) >= _WIDESPREAD * heavy
        return is_long and is_widespread and swing > _HOPELESS_SHARE * self._estimate

    def _swing(self, index: Index) -> float:
        """The shift in the sample mean at `index` that one of its largest samples causes."""
        return event_size(self.moments[index]) / self.moments[index].count

    def doubts(self, *, is_flat: bool) -> list[str]:
        """Warnings that the standard error may be far too low: outliers, or constant samples."""
        spec, origin = self._spec, self._measured[self._spec.origin]
        index = max(self.outliers, key=self._swing, default=None)
        if index is not None and self._swing(index) > _HARMLESS * self._tol:
            moments, where = self.moments[index], f" at index {index}" * bool(index)
            return [
                f"The kurtosis{where} is {moments.kurtosis:.0f}, from {moments.count} "
                "samples: a few huge ones dwarf the rest. If the tail goes on, the true error is "
                "far larger than the estimated one. A much tighter tolerance would show more of "
                "it, and a bounded quantity has no such tail."
            ]
        is_constant = not any(moments.variance for moments in self.moments.values())
        too_few = origin.count < samples_to_show(self.scale or 1.0, self._tol) / RULE_OF_THREE
        # Below a threshold, the origin's samples do not speak for finer levels. Only for a
        # probability does `threshold_crossings.py` show that those stay below it too.
        too_few |= is_flat and not spec.probability_norm
        too_few |= spec.has_check_budget
        if is_constant and too_few and not (spec.smooth or spec.deterministic):
            unused = "Check that the solver uses the random numbers that it is given. "
            return [
                f"Every sample at each index was the same. {unused * spec.is_black_box}If the "
                "quantity is random at all, it rests on events that are too rare to have been "
                "seen, or that only finer levels show, and the error estimate misses them."
            ]
        return []
