"""The easy way to a sampler: one function that solves at one resolution."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats, Index
from mimc_dist.errors import InputError, SampleFailure, describe
from mimc_dist.hierarchies import Family, Term
from mimc_dist.randomness import Draws, Randomness


class Solver(Family):
    """Forms the coupled differences of `solve(index, random)`.

    `index` is a tuple of `directions` levels, from 0, and `random` is a `Randomness`. The result
    is a number or an array, of one shape at every index. If `vectorised`, one call solves for
    `random.count` samples and returns them along the first axis, which is far faster in NumPy.

    `cost(index)` is the work of one solution in any unit; by default it doubles with each level.
    `max_index` is the finest index that can be solved. For the rest, see `Sampler`.
    """

    def __init__(
        self,
        solve: Callable[[Index, Randomness], ArrayLike],
        directions: int = 1,
        *,
        cost: Callable[[Index], float] | None = None,
        vectorised: bool = False,
        norm: Callable[[Floats], float] | None = None,
        max_index: Sequence[int] | None = None,
        weak_rates: Sequence[float] | None = None,
        resolved_at: Sequence[int] | None = None,
    ) -> None:
        if not callable(solve):
            raise InputError(f"solve: {solve!r} is not callable. Give solve(index, random).")
        if max_index is not None and len(max_index) != directions:
            raise InputError(f"max_index: give one level for each of the {directions} directions.")
        self._solve, self._cost, self._vectorised = solve, cost, vectorised
        self._max_index = max_index
        self.directions, self.norm = directions, norm
        self.weak_rates = None if weak_rates is None else tuple(weak_rates)
        self.resolved_at = None if resolved_at is None else tuple(resolved_at)

    def cost(self, index: Index) -> float:
        return self._cost(index) if self._cost else 2.0 ** sum(index)

    def allows(self, index: Index) -> bool:
        if self._max_index is None:
            return super().allows(index)
        return all(level <= most for level, most in zip(index, self._max_index, strict=True))

    def _name(self) -> str:
        return str(getattr(self._solve, "__name__", "solver"))

    def _signed_sum(
        self, terms: Sequence[Term], samples: range, rng: np.random.Generator
    ) -> Floats:
        draws = Draws(rng, len(samples))
        total, shape = np.zeros(()), None
        for sign, index in terms:
            results = []
            for row in [None] if self._vectorised else range(len(samples)):
                results.append(self._solved(index, Randomness(draws, row), row, shape))
                shape = results[-1].shape
            total = total + sign * (results[0] if self._vectorised else np.stack(results))
        return total

    def _solved(
        self, index: Index, random: Randomness, row: int | None, shape: tuple[int, ...] | None
    ) -> Floats:
        try:
            returned = self._solve(index, random)
            result = np.asarray(returned)
        except Exception as error:
            raise SampleFailure(f"solving at {index}, {describe(error)}", row) from error
        if result.dtype.kind not in "biuf":
            reason = f"solve returned {returned!r:.60} at {index}. It must return real numbers."
            raise SampleFailure(reason, row)
        if shape not in (None, result.shape):
            reason = f"solve returned shape {result.shape} at {index}, but shape {shape} before."
            raise SampleFailure(f"{reason} The shape must never change.", row)
        return result.astype(float)
