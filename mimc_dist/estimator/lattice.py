"""What the estimator knows of a sampler before any sample: the indices, and what each costs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.blocks import Blocks

#: Samples for each index.
Counts = dict[Index, int]

#: The spare work of a sampler whose speed is unknown, in samples at the origin.
_SPARE_SAMPLES = 2**14


def moved(index: Index, direction: int, levels: int = 1) -> Index:
    return (*index[:direction], index[direction] + levels, *index[direction + 1 :])


def below(index: Index) -> Iterator[Index]:
    """The neighbours one level coarser."""
    return (moved(index, j, -1) for j, level in enumerate(index) if level)


def box(corner: Index) -> Iterator[Index]:
    """Every index up to `corner`."""
    return product(*(range(level + 1) for level in corner))


@dataclass(frozen=True)
class Lattice:
    """See `Sampler` for the meaning of each field."""

    directions: int
    cost: Callable[[Index], float]
    allows: Callable[[Index], bool]
    blocks: Callable[[Index], Blocks]
    norm: Callable[[Floats], float] | None = None
    weak_rates: tuple[float, ...] | None = None
    resolved_at: Index | None = None
    spectral: bool = False
    smooth: bool = False
    hidden: Callable[[Index], tuple[Index, float] | None] = lambda _: None
    pilot_levels: int = 3
    deterministic: bool = False
    jumps: tuple[int, ...] = ()
    scale: float = 0.0
    spare: float | None = None

    @property
    def origin(self) -> Index:
        return (0,) * self.directions

    @property
    def spare_work(self) -> float:
        """Work that is too little to be worth saving, if it removes a doubt."""
        return self.spare or _SPARE_SAMPLES * self.cost(self.origin)

    @cached_property
    def base(self) -> Index:
        """The first level in each direction from which differences can be expected to decay."""
        return tuple(level + 1 for level in self.resolved_at or self.origin)

    def face(self, index: Index) -> Index:
        """The index from which `index` is reached by decay alone.

        A solution, a first difference and a mixed difference have unrelated sizes, so nothing is
        ever extrapolated from one face to another.
        """
        return tuple(map(min, index, self.base))

    def depth(self, index: Index) -> Index:
        """How far `index` is from its face."""
        return tuple(max(level - base, 0) for level, base in zip(index, self.base, strict=True))

    def starting_set(self) -> list[Index]:
        """Every face, and a few differences along each direction to read a rate from."""
        resolved = self.resolved_at or self.origin
        corners = [
            self.base,
            *(moved(resolved, j, self.pilot_levels) for j in range(self.directions)),
        ]
        return sorted({index for corner in corners for index in box(corner) if self.allows(index)})

    def work(self, counts: Mapping[Index, float]) -> float:
        return sum(count * self.cost(index) for index, count in counts.items())

    def rounded(self, counts: Mapping[Index, float]) -> Counts:
        """Up to whole blocks."""
        return {index: self.blocks(index).round_up(count) for index, count in counts.items()}

    def size(self, value: Floats) -> float:
        """The norm of a result."""
        return float(self.norm(value) if self.norm else np.sqrt((value * value).sum()))
