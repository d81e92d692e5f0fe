"""MIMC, MLMC and plain Monte Carlo as three ways to difference one family of solutions."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.moments import Moments
from mimc_dist.sampler import Sampler


class Term(NamedTuple):
    """One solution in a difference. The finest comes first."""

    sign: int
    at: Index


def mixed_difference(index: Index) -> list[Term]:
    """The corners of the cell below `index`, with alternating signs."""
    return [
        Term((-1) ** sum(back), tuple(a - b for a, b in zip(index, back, strict=True)))
        for back in product(*((0, 1) if level else (0,) for level in index))
    ]


class Family(Sampler):
    """A sampler that can couple any of its solutions, and so serves every method."""

    @abstractmethod
    def _signed_sum(
        self, terms: Sequence[Term], samples: range, rng: np.random.Generator
    ) -> ArrayLike:
        """The sum of the terms' quantities, all on the same randomness."""

    def _balanced(self) -> "Family":
        """The family whose diagonal refines every direction in balance, for MLMC."""
        return self

    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> ArrayLike:
        return self._signed_sum(mixed_difference(index), samples, rng)


class _View(Family):
    """Another family's solutions under new indices."""

    def __init__(self, family: Family, directions: int) -> None:
        self.family, self.directions = family, directions
        self.norm, self._spectral, self._smooth = family.norm, family._spectral, family._smooth
        self.weak_rates, self.resolved_at = family.weak_rates, family.resolved_at
        self._pilot_levels, self._deterministic = family._pilot_levels, family._deterministic
        self._jumps, self._scale, self._spare_work = (
            family._jumps,
            family._scale,
            family._spare_work,
        )

    @abstractmethod
    def _inner(self, index: Index) -> Index: ...

    def _signed_sum(
        self, terms: Sequence[Term], samples: range, rng: np.random.Generator
    ) -> ArrayLike:
        inner = [Term(sign, self._inner(index)) for sign, index in terms]
        return self.family._signed_sum(inner, samples, rng)

    def cost(self, index: Index) -> float:
        return self.family.cost(self._inner(index))

    def allows(self, index: Index) -> bool:
        return self.family.allows(self._inner(index))

    def _blocks(self, index: Index) -> Blocks:
        return self.family._blocks(self._inner(index))

    def _moments(self, values: Floats) -> Moments:
        return self.family._moments(values)

    def _resolution(self, index: Index) -> dict[str, int]:
        return self.family._resolution(self._inner(index))

    def _direction_names(self) -> tuple[str, ...]:
        return self.family._direction_names()

    def _prepare(self) -> None:
        self.family._prepare()

    def _non_finite_advice(self) -> str:
        return self.family._non_finite_advice()


class Diagonal(_View):
    """MLMC's hierarchy: index (level,) refines every direction together."""

    def __init__(self, family: Family) -> None:
        super().__init__(family._balanced(), 1)
        self.weak_rates = self.weak_rates and (min(self.weak_rates),)
        self.resolved_at = self.resolved_at and (max(self.resolved_at),)
        self._jumps = self._jumps and (0,)

    def _inner(self, index: Index) -> Index:
        return index * self.family.directions

    def _direction_names(self) -> tuple[str, ...]:
        return ("level",)


class WithSolutions(_View):
    """One more entry in each index: 0 for the difference there, and 1 for the solution itself.

    Plain Monte Carlo averages a solution, and needs differences only to measure its bias.
    """

    def __init__(self, family: Family) -> None:
        super().__init__(family, family.directions + 1)

    def _inner(self, index: Index) -> Index:
        return index[:-1]

    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> ArrayLike:
        if index[-1]:
            return self._signed_sum([Term(1, index)], samples, rng)
        return super().sample(index, samples, rng)
