"""The public `Sampler`: what users write to estimate with a solver of their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimand.hierarchy import Samples


class Sampler(ABC):
    """A source of the mixed differences whose means sum, over all multi-indices, to the answer.

    Set `directions`, and write `cost` and `sample`; the rest is optional. A sampler is pickled
    to the workers, and one copy may be called from several threads.
    """

    #: The number of things that can be refined: the length of an index. It may be 0.
    directions: int

    #: The norm of an array result, in which the tolerance is meant. None is the Euclidean norm.
    norm: Callable[[Floats], float] | None = None

    #: The known weak order in each direction: means fall no faster than 2^(-order) a level.
    weak_rates: tuple[float, ...] | None = None

    #: An index below which small differences say nothing about convergence.
    resolved_at: Index | None = None

    #: If `sample` returns a dict of named quantities: each one's `tol` and `rel_tol`, by name.
    quantities: Mapping[str, Mapping[str, Any]] | None = None

    #: Functions of those quantities: each one's `formula`, `tol` and `rel_tol`, by name.
    derived: Mapping[str, Mapping[str, Any]] | None = None

    @abstractmethod
    def cost(self, index: Index) -> float:
        """The work of one sample, in any unit. It must not depend on a clock."""

    @abstractmethod
    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> Samples:
        """Independent mixed differences at `index`: (len(samples), ...), or a dict of such arrays.

        All randomness must come from `rng`, which belongs to this seed, index and range alone.
        """

    def allows(self, index: Index) -> bool:
        """Whether `index` can be computed at all. If it can, so can every index below it."""
        return all(level <= 40 for level in index)

    def block_size(self, index: Index) -> int | None:
        """The most samples that one call of `sample` should be asked for (2 at least)."""
        return None
