"""The knots at which a distribution function is sampled, to find a quantile between them.

They are even near a guess of the quantile, and ever further apart beyond its uncertainty.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats

#: A knot lies `width` x sinh(j x `_SPACING`) from the centre, for j up to `_EACH_SIDE` either way.
_SPACING, _EACH_SIDE = 0.2, 32
#: One more lies this many widths below the centre, so that an atom there is found exactly.
_JUST_BELOW = 1e-6
_OFFSETS = np.sort([-_JUST_BELOW, *np.sinh(_SPACING * np.arange(-_EACH_SIDE, _EACH_SIDE + 1))])
KNOTS = len(_OFFSETS)
#: The least width: in standard deviations, and as a share of the largest value.
_LEAST_SPREAD, _LEAST_SHARE = 0.05, 1e-8
#: The factor by which a restart narrows the knots, or widens those that missed the quantile.
_FACTOR = 16.0
#: The most restarts of a run for one kind of residual bias.
MOST_RETUNINGS = 3


class Knots(NamedTuple):
    """The centre and the width of each quantile's knots, both (*entries, levels)."""

    centre: Floats
    width: Floats

    @classmethod
    def guessed(cls, coarse: Floats, gaps: Floats, levels: Sequence[float]) -> "Knots":
        """Knots from `coarse` pilots (samples, *entries), and a few `gaps` to a finer index."""
        chances = np.array(levels)
        error = np.sqrt(chances * (1 - chances) / len(coarse))
        wanted = np.clip([chances - error, chances, chances + error], 0, 1)
        low, centre, high = np.moveaxis(np.quantile(coarse, wanted, 0, method="nearest"), 1, -1)
        shift, spread = np.median(gaps, axis=0)[..., None], coarse.std(axis=0)[..., None]
        is_an_atom = (coarse[..., None] == centre).sum(axis=0) > 1
        is_kept = is_an_atom & (gaps == 0).any(axis=0)[..., None]
        width = (high - low) / 2 + _LEAST_SPREAD * spread + abs(gaps).mean(axis=0)[..., None] / 2
        least = _LEAST_SHARE * (abs(coarse).max() or 1.0)
        return cls(np.where(is_kept, centre, centre + shift), np.maximum(width, least))

    @property
    def places(self) -> Floats:
        return np.asarray(self.centre[..., None] + self.width[..., None] * _OFFSETS)

    def around(self, estimate: Floats) -> "Knots":
        """Narrower knots about an `estimate`, or wider ones if that lies at their end."""
        distance = abs(estimate - self.centre) / self.width
        factor = np.where(distance > _OFFSETS[-2], _FACTOR, np.hypot(1, distance) / _FACTOR)
        is_an_atom = distance <= 2 * _JUST_BELOW
        return Knots(np.where(is_an_atom, self.centre, estimate), self.width * factor)

    def stored(self) -> list[Any]:
        return [self.centre.tolist(), self.width.tolist()]

    @classmethod
    def restore(cls, stored: Sequence[Any]) -> "Knots":
        return cls(*map(np.array, stored))
