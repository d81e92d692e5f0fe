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
    """Each QMC scramble's sample count, and its summed deviations from the overall mean.

    The rows of a sketch are kept in the same way, with a sign on each sample. See `sketch.py`.
    """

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
        rows = len(each[0].counts)
        return cls(each[0].counts, np.hstack([one.gaps.reshape(rows, -1) for one in each]))

    def part(self, columns: slice, shape: tuple[int, ...]) -> ScrambleSums:
        return ScrambleSums(self.counts, self.gaps[:, columns].reshape(-1, *shape))

    def merge(self, other: ScrambleSums, gap: Floats, share: float) -> ScrambleSums:
        """The sums of both sets. `other` has this `share` of the samples, and a mean `gap` more."""
        first, second = (
            each.with_rows(max(len(self.gaps), len(other.gaps))) for each in (self, other)
        )
        counts = first.counts + second.counts
        moves = second.counts - counts * share
        return ScrambleSums(counts, first.gaps + second.gaps + np.multiply.outer(moves, gap))

    def with_rows(self, rows: int) -> ScrambleSums:
        """The sums with empty rows added, up to so many."""
        if not (more := rows - len(self.gaps)):
            return self
        padded = (
            np.concatenate([a, np.zeros((more, *a.shape[1:]))]) for a in (self.counts, self.gaps)
        )
        return ScrambleSums(*padded)

    @property
    def errors(self) -> Floats:
        """Each scramble's deviation, scaled so the squares sum to Var(mean) times the samples."""
        count = self.counts.sum()
        return np.asarray(self.gaps / np.sqrt(count - (self.counts**2).sum() / count))
