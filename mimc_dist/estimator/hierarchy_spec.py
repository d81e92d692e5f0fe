"""The description of a hierarchy: all that the estimator knows of it before any sample."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.samples.blocks import BlockSizes

#: Sample counts by index: `Counts` are rounded to whole blocks, and `Wanted` are not yet.
Counts = dict[Index, int]
Wanted = dict[Index, float]

#: In plain Monte Carlo, an index's last entry says whether a difference or a solution is drawn.
DIFFERENCE, SOLUTION = 0, 1
#: The `spare_work` of a sampler whose speed is unknown, in samples at the origin.
_SPARE_SAMPLES = 2**14


class CheckKey(tuple[int, ...]):
    """The key of samples that check the bias at an index, and are no part of the estimate."""

    #: The entry appended to the index, which gives these samples their own random stream.
    STREAM: ClassVar[int]

    @classmethod
    def of(cls, index: Index) -> Self:
        return cls((*index, cls.STREAM))

    @property
    def at(self) -> Index:
        return self[:-1]


class ProbeKey(CheckKey):
    """The key of a bias probe: samples of a difference outside the index set."""

    STREAM = 1


class AuditKey(CheckKey):
    """The key of a bias audit: samples of a plain solution far outside the index set."""

    STREAM = 2


def moved(index: Index, direction: int, levels: int = 1) -> Index:
    return (*index[:direction], index[direction] + levels, *index[direction + 1 :])


def below(index: Index) -> Iterator[Index]:
    """The backward neighbours of `index`: one level coarser in one direction each."""
    return (moved(index, j, -1) for j, level in enumerate(index) if level)


def box(corner: Index) -> Iterator[Index]:
    """Every index that is componentwise at most `corner`."""
    return product(*(range(level + 1) for level in corner))


def is_within(index: Index, corner: Index, levels: int = 0) -> bool:
    """Whether `index` is componentwise at most `corner` plus `levels`."""
    return all(own <= last + levels for own, last in zip(index, corner, strict=False))


def at_least(*counts: Mapping[Index, int]) -> Counts:
    indices = sorted(set().union(*counts))
    return {index: max(each.get(index, 0) for each in counts) for index in indices}


@dataclass(frozen=True)
class HierarchySpec:
    """A hierarchy's directions, costs and limits. Fields with no comment are as in `Sampler`."""

    directions: int
    cost: Callable[[Index], float]
    allows: Callable[[Index], bool]
    #: The sizes of the blocks in which an index's samples are drawn.
    blocks: Callable[[Index], BlockSizes]
    norm: Callable[[Floats], float] | None = None
    weak_rates: tuple[float, ...] | None = None
    resolved_at: Index | None = None
    #: The index that resolves all of the problem's own scales, which the audit tries to reach.
    #: None if there are no plain solutions to audit with.
    audit_index: Index | None = None
    #: Whether the sampler is known only by its samples, as a user's own solver is.
    is_black_box: bool = True
    #: For probabilities, the norm of a result that is 1 in every entry; else 0.
    probability_norm: float = 0.0
    #: Whether results are coefficients in an orthonormal basis, more of them at finer indices.
    spectral: bool = False
    #: Whether nothing in the quantity has a threshold, past which a rare path or a finer grid
    #: could give quite another answer; and whether there is no randomness at all.
    smooth: bool = False
    deterministic: bool = False
    #: Whether the quantity is flat nowhere, so that small differences show that the paths agree.
    shows_paths: bool = False
    #: Whether means that fall geometrically are extrapolated, and added to the estimate.
    extrapolates: bool = False
    #: Whether the levels are known to converge too slowly for any but a loose tolerance.
    converges_slowly: bool = False
    #: For an index: the finer index where hidden bias first shows, and that bias / its own mean.
    hidden: Callable[[Index], tuple[Index, float] | None] | None = None
    #: The number of pilot levels along each direction, beyond `resolved_at`.
    pilot_levels: int = 3
    #: Whether the quantity moves by whole cells or steps, so that its differences are erratic.
    jumps: bool = False
    #: The size of one solution's quantity, if its samples do not show it.
    scale: float = 0.0
    #: `spare_work`, which takes negligible time; None if the sampler's speed is unknown.
    spare: float | None = None
    #: The check budget: the most work that the pilots, or any one check, may take beyond its share
    #: of the run. It is finite only for a solver that states how long a sample takes.
    check_budget: float = math.inf
    #: For each quantity, by name: the fields of this spec that it overrides.
    traits: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: Indices that must be sampled, because coarser ones misjudge where a threshold lies.
    past_threshold: tuple[Index, ...] = ()
    #: The weight of one thresholded value's crossing probability in the quantity's variance.
    crossing: float = 1.0
    #: By index, a floor on the variance, from threshold crossings too rare to have been sampled.
    least_variance: Mapping[Index, float] = field(default_factory=dict)
    #: The fewest samples at the origin from which the error can be judged.
    fewest: float = 0
    #: The bias that no finer index removes.
    residual: float = 0.0
    #: Whether the samples' moments include a sketch.
    is_sketched: bool = False

    def of(self, name: str) -> "HierarchySpec":
        """A copy of the spec with the `traits` of the quantity `name` applied."""
        return replace(self, **self.traits.get(name, {}))

    def reindexed(self, directions: int, inner: Callable[[Index], Index]) -> "HierarchySpec":
        """A copy of the spec in which an index stands for `inner(index)`."""
        spec = replace(self, directions=directions, cost=lambda index: self.cost(inner(index)))
        spec = replace(spec, allows=lambda index: self.allows(inner(index)))
        return replace(spec, blocks=lambda index: self.blocks(inner(index)))

    def memoised(self) -> "HierarchySpec":
        """A copy whose functions are cached, and whose cost and blocks accept a `CheckKey`."""
        spec = self.reindexed(self.directions, lambda key: key[: self.directions])
        spec = replace(spec, cost=cache(spec.cost), blocks=cache(spec.blocks))
        return replace(spec, allows=cache(self.allows), hidden=self.hidden and cache(self.hidden))

    @property
    def origin(self) -> Index:
        return (0,) * self.directions

    @property
    def spare_work(self) -> float:
        """An amount of work small enough to spend freely on checks of the error estimate."""
        return self.spare or _SPARE_SAMPLES * self.cost(self.origin)

    @property
    def has_check_budget(self) -> bool:
        return self.check_budget < math.inf

    def for_a_check(self, spares: float = 1.0) -> float:
        """So many times `spare_work`, or the `check_budget` if that is less."""
        return min(spares * self.spare_work, self.check_budget)

    @cached_property
    def base(self) -> Index:
        """The first level in each direction from which differences can be expected to decay."""
        return tuple(level + 1 for level in self.resolved_at or self.origin)

    def face(self, index: Index) -> Index:
        """The index from which `index` is extrapolated: its componentwise minimum with `base`.

        A solution, a first difference and a mixed difference have unrelated sizes, so nothing is
        ever extrapolated from one face to another.
        """
        return tuple(map(min, index, self.base))

    def depth(self, index: Index) -> Index:
        """The number of levels by which `index` exceeds `base` in each direction, or 0."""
        return tuple(max(level - base, 0) for level, base in zip(index, self.base, strict=True))

    def work(self, counts: Mapping[Index, float]) -> float:
        return sum(count * self.cost(index) for index, count in counts.items())

    def rounded(self, counts: Mapping[Index, float]) -> Counts:
        """Sample counts, rounded up to whole blocks."""
        return {index: self.blocks(index).round_up(count) for index, count in counts.items()}

    def size(self, value: Floats) -> float:
        """The norm of a result."""
        return float(self.norm(value) if self.norm else np.sqrt((value * value).sum()))
