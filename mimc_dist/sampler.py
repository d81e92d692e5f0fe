"""The protocol between a solver and everything else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats, Index
from mimc_dist.errors import InputError, describe
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.moments import Moments


class Sampler(ABC):
    """Draws the mixed differences whose means sum, over all multi-indices, to the answer.

    Set `directions`, and write `cost` and `sample`; the rest is optional. A sampler is pickled
    to the workers, and one copy may be called from several threads.
    """

    #: The number of things that can be refined: the length of an index.
    directions: int

    #: The size of an array result, in which the tolerance is meant. None is the Euclidean norm.
    norm: Callable[[Floats], float] | None = None

    #: The known weak order in each direction: means fall no faster than 2^(-order) a level.
    weak_rates: tuple[float, ...] | None = None

    #: An index below which small differences say nothing about convergence.
    resolved_at: Index | None = None

    #: Whether results are coefficients in an orthonormal basis, more of them at finer indices.
    _spectral = False

    #: Whether nothing in the quantity has a threshold, past which a rare path or a finer grid
    #: could give quite another answer; and whether there is no randomness at all.
    _smooth = _deterministic = False

    #: The directions in which the quantity moves in steps, so that no decay can be trusted.
    _jumps: tuple[int, ...] = ()

    #: The size of one solution's quantity, if its samples do not show it.
    _scale = 0.0

    #: Work that takes too little time to be worth saving, if that is known.
    _spare_work: float | None = None

    #: The levels of pilots along each direction, beyond `resolved_at`.
    _pilot_levels = 3

    @abstractmethod
    def cost(self, index: Index) -> float:
        """The work of one sample, in any unit. It must not depend on a clock."""

    @abstractmethod
    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> ArrayLike:
        """Independent mixed differences at `index`, of shape (len(samples), ...).

        All randomness must come from `rng`, which belongs to this seed, index and range alone.
        """

    def allows(self, index: Index) -> bool:
        """Whether `index` can be computed at all. If it can, so can every index below it."""
        return max(index) <= 40

    def block_size(self, index: Index) -> int | None:
        """The most samples that one call of `sample` should be asked for (2 at least)."""
        return None

    # The rest is between this package's own samplers and its engine.

    def _blocks(self, index: Index) -> Blocks:
        largest = self.block_size(index)
        if largest is None:
            largest = int(2**14 * self.cost((0,) * self.directions) / self._checked_cost(index))
            largest = min(max(largest, 16), 2**14)
        largest = max(int(largest), 2)
        return Blocks(smallest=2, efficient=min(64, largest), largest=largest)

    def _checked_cost(self, index: Index) -> float:
        try:
            cost = self.cost(index)
        except Exception as error:
            raise InputError(f"cost: at index {index}, {describe(error)}") from error
        if not (isinstance(cost, Real) and 0 < float(cost) < math.inf):
            raise InputError(f"cost: it is {cost!r} at index {index}. Make it a positive number.")
        return cost.item() if isinstance(cost, np.generic) else cost  # NumPy's integers overflow

    def _checked_norm(self, value: Floats) -> float:
        """A function that is no norm, such as `np.max`, would understate the error silently."""
        assert self.norm is not None
        try:
            size, doubled = float(self.norm(value)), float(self.norm(-2 * value))
        except Exception as error:
            raise InputError(f"norm: on shape {np.shape(value)}, {describe(error)}") from error
        if not (size >= 0 and math.isclose(doubled, 2 * size, rel_tol=1e-5, abs_tol=1e-100)):
            raise InputError(
                f"norm: it gives {size:.3g} for a result v and {doubled:.3g} for -2 v, so it is "
                "not a norm. Take absolute values, and the root of a sum of squares."
            )
        return size

    def _lattice(self) -> Lattice:
        return Lattice(
            self.directions,
            cache(lambda index: self._checked_cost(index[: self.directions])),
            cache(self.allows),
            cache(lambda index: self._blocks(index[: self.directions])),
            self.norm and self._checked_norm,
            None if self.weak_rates is None else tuple(map(float, self.weak_rates)),
            None if self.resolved_at is None else tuple(map(int, self.resolved_at)),
            self._spectral,
            self._smooth,
            cache(self._hidden),
            self._pilot_levels,
            self._deterministic,
            self._jumps,
            self._scale,
            self._spare_work,
        )

    def _hidden(self, index: Index) -> tuple[Index, float] | None:
        """A finer index, if this share of the mean at `index` may come again there unannounced."""
        return None

    def _moments(self, values: Floats) -> Moments:
        return Moments.of(values, self.norm)

    def _resolution(self, index: Index) -> dict[str, int]:
        """What an index means, for tables and messages."""
        return {}

    def _name(self) -> str:
        return type(self).__name__

    def _direction_names(self) -> tuple[str, ...]:
        return tuple(f"direction {j + 1}" for j in range(self.directions))

    def _prepare(self) -> None:  # noqa: B027
        """Do slow set-up, once in each process, before anything is timed."""

    def _non_finite_advice(self) -> str:
        return "A sampler must return finite numbers; no sample is ever dropped."
