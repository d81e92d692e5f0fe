"""The error of a mean of quasi-random samples, from independent scrambles of one sequence.

Sample i is point i // SCRAMBLES of scramble i % SCRAMBLES. So SCRAMBLES consecutive samples are
independent, and a block of any size can be drawn alone, on any worker.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mimc_dist.common.arrays import Floats

#: The number of scrambles. Fewer would be more efficient, but miss the variance by over 25%.
SCRAMBLES = 32
#: The most entries in a QMC result, as each scramble sums each. Larger results get plain samples.
MOST_SCRAMBLED = 2**11


@dataclass(frozen=True, eq=False)
class ScrambleSums:
    """Each QMC scramble's sample count, and its summed deviations from the overall mean."""

    counts: Floats
    gaps: Floats

    @classmethod
    def of(cls, values: Floats, mean: Floats, first: int) -> ScrambleSums:
        """The per-scramble sums of samples (count, *shape), numbered from `first`."""
        count = len(values)
        if count % SCRAMBLES or first % SCRAMBLES:
            owners = np.arange(first, first + count) % SCRAMBLES
            gaps = np.zeros((SCRAMBLES, *mean.shape))
            np.add.at(gaps, owners, values - mean)
            return cls(np.bincount(owners, minlength=SCRAMBLES).astype(float), gaps)
        points = count // SCRAMBLES
        sums = np.einsum("ij...->j...", values.reshape(points, SCRAMBLES, *mean.shape))
        return cls(np.full(SCRAMBLES, float(points)), sums - points * mean)

    @classmethod
    def joined(cls, each: list[ScrambleSums]) -> ScrambleSums:
        return cls(each[0].counts, np.hstack([one.gaps.reshape(SCRAMBLES, -1) for one in each]))

    def part(self, columns: slice, shape: tuple[int, ...]) -> ScrambleSums:
        return ScrambleSums(self.counts, self.gaps[:, columns].reshape(SCRAMBLES, *shape))

    def merge(self, other: ScrambleSums, gap: Floats) -> ScrambleSums:
        """The sums of both sample sets. `gap` is the mean of `other` minus the mean of `self`."""
        counts = self.counts + other.counts
        moves = other.counts - counts * (other.counts.sum() / counts.sum())
        return ScrambleSums(counts, self.gaps + other.gaps + np.multiply.outer(moves, gap))

    @property
    def errors(self) -> Floats:
        """Each scramble's deviation, scaled so the squares sum to Var(mean) times the samples."""
        count = self.counts.sum()
        return np.asarray(self.gaps / np.sqrt(count - (self.counts**2).sum() / count))
