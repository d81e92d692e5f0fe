"""The public `Solver`, which makes a sampler from a function that solves at one resolution."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import BadSampleError, FailedBlock, InputError, describe
from mimc_dist.estimand.hierarchy import Samples, SignedIndex, mixed_difference
from mimc_dist.estimand.quantity_options import check_covariance, check_names, own_requests
from mimc_dist.estimand.settings import positive
from mimc_dist.estimator.samples.request import UNNAMED, CdfVariable, Output, QuantityRequest
from mimc_dist.user_solvers.randomness import BlockDraws, Randomness
from mimc_dist.user_solvers.sampler import Sampler

_Shapes = dict[str, tuple[int, ...]]
#: The default of `check_seconds`.
CHECK_SECONDS = 60.0


class SolverTraits(NamedTuple):
    """What a run needs to know of a `Solver`, beyond the members of any `Sampler`."""

    name: str
    seconds: float | None = None
    check_seconds: float | None = None
    #: What each direction refines, if those have names.
    direction_names: tuple[str, ...] = ()
    #: False if the solver is known to draw only from a generator, and so takes no Sobol points.
    takes_points: bool = True
    #: As in `Estimand`.
    digest: str = ""


def _for_each(key: str, given: ArrayLike | None, directions: int) -> tuple[Any, ...] | None:
    """Read an option as a tuple with a number per direction. One direction allows a scalar."""
    if given is None:
        return None
    values = np.atleast_1d(given)
    if values.shape != (directions,) or values.dtype.kind not in "iuf":
        raise InputError(f"{key}: give one number for each of the {directions} directions.")
    return tuple(values.tolist())


class Solver(Sampler):
    """A sampler that forms the coupled differences of a function `solve(index, random)`.

    `index` is a tuple of `directions` levels, from 0, and `random` is a `Randomness`. The result
    is a number or an array, of one shape at every index. If `vectorised`, one call solves for
    `random.count` samples and returns them along the first axis, which is far faster in NumPy.

    `cost(index)` is the work of one solution in any unit; by default it doubles with each level.
    `max_index` is the finest index that can be solved. The result may be a dict of named
    quantities, and `quantities` may then give each a `tol`, a `rel_tol`, a `statistic` and its
    `levels`; `derived` gives formulas in their names.

    `seconds` is about how long one solution takes at the coarsest index. If it is given, the pilots
    and each check of the error are cut down to `check_seconds` of one core, and the result lists
    its `skipped_checks`. For the rest, see `Sampler`.
    """

    def __init__(
        self,
        solve: Callable[[Index, Randomness], Samples],
        directions: int = 1,
        *,
        cost: Callable[[Index], float] | None = None,
        vectorised: bool = False,
        norm: Callable[[Floats], float] | None = None,
        max_index: Sequence[int] | None = None,
        weak_rates: Sequence[float] | None = None,
        resolved_at: Sequence[int] | None = None,
        quantities: Mapping[str, Mapping[str, Any]] | None = None,
        derived: Mapping[str, Mapping[str, Any]] | None = None,
        seconds: float | None = None,
        check_seconds: float | None = None,
    ) -> None:
        try:
            with suppress(ValueError):  # A compiled function may have no signature to check.
                inspect.signature(solve).bind("index", "random")
        except TypeError as error:
            raise InputError(f"solve: {error}. Give a function solve(index, random).") from None
        self._solve, self._cost, self._vectorised = solve, cost, vectorised
        self.directions, self.norm, self.quantities = directions, norm, quantities
        self._requests, self.derived = own_requests(quantities), derived
        self._max_index = _for_each("max_index", max_index, directions)
        self.weak_rates = _for_each("weak_rates", weak_rates, directions)
        self.resolved_at = _for_each("resolved_at", resolved_at, directions)
        name = str(getattr(solve, "__name__", "solver")).replace("<lambda>", "solver")
        self._traits = SolverTraits(name)
        if seconds is not None:
            budget = CHECK_SECONDS if check_seconds is None else check_seconds
            times = positive("seconds", seconds, "2"), positive("check_seconds", budget, "600")
            self._traits = SolverTraits(name, *times)
        elif check_seconds is not None:
            raise InputError("check_seconds: it needs `seconds`, the time of one solution. Add it.")

    def _with_knots(self, knots: Mapping[str, Floats]) -> Self:
        """A copy that samples each distribution function of quantiles at its `knots`."""
        tuned, own = copy.copy(self), self._requests.items()
        vars(tuned)["_requests"] = {n: replace(each, knots=knots.get(n)) for n, each in own}
        return tuned

    def cost(self, index: Index) -> float:
        return self._cost(index) if self._cost else 2.0 ** sum(index)

    def allows(self, index: Index) -> bool:
        if self._max_index is None:
            return super().allows(index)
        return all(level <= most for level, most in zip(index, self._max_index, strict=True))

    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> Samples:
        return self._signed_sum(mixed_difference(index), samples, rng, None)

    def _signed_sum(
        self, terms: Sequence[SignedIndex], samples: range, rng: Generator, scramble: int | None
    ) -> Samples:
        """The signed sum of the solutions at the indices in `terms`, on shared random numbers."""
        draws, totals, shapes = BlockDraws(rng, samples, scramble), dict[Output, Floats](), None
        for sign, index in terms:
            results = []
            for row in [None] if self._vectorised else range(len(samples)):
                results.append(self._solved(index, Randomness(draws, row), row, shapes))
                shapes = {name: value.shape for name, value in results[-1].items()}
            # What is not finite is reported with its sample.
            with np.errstate(invalid="ignore", over="ignore"):
                for name in results[0]:
                    rows = [result[name] for result in results]
                    values = rows[0] if self._vectorised else np.stack(rows)
                    request = self._requests.get(name, QuantityRequest())
                    parts: dict[Output, Floats] = {}
                    if request.is_matrix:
                        check_covariance(f"quantities.{name}", values[0].size)
                    parts[name] = request.sampled(values, is_scrambled=scramble is not None)
                    parts |= {CdfVariable(name): values} if request.levels else {}
                    for key, part in parts.items():
                        totals[key] = totals.get(key, 0.0) + sign * part
        return totals.get(UNNAMED, totals)

    def _solved(
        self, index: Index, random: Randomness, row: int | None, shapes: _Shapes | None
    ) -> dict[str, Floats]:
        try:
            returned = self._solve(index, random)
            parts = returned if isinstance(returned, Mapping) else {UNNAMED: returned}
            results = {name: np.asarray(part) for name, part in parts.items()}
        except Exception as error:
            where = f"solving at {index}, " * bool(index)
            raise BadSampleError(f"{where}{describe(error)}", row, FailedBlock) from error
        if isinstance(returned, Mapping) and shapes is None:
            check_names(returned)
        for name, result in results.items():
            if result.dtype.kind not in "biuf":
                reason = f"solve returned {parts[name]!r:.60} at {index}"
                reason += ". It must return real numbers."
                raise BadSampleError(reason, row)
            if self._vectorised and result.shape[:1] != (random.count,):
                raise BadSampleError(
                    f"solve returned shape {result.shape} at {index}. Being vectorised, it must "
                    f"return random.count = {random.count} results along the first axis."
                )
        if shapes not in (None, now := {name: each.shape for name, each in results.items()}):
            new, old = (each.get(UNNAMED, each) for each in (now, shapes or {}))
            reason = f"solve returned shape {new} at {index}, but shape {old} before."
            raise BadSampleError(f"{reason} The shape must never change.", row)
        return {name: result.astype(float) for name, result in results.items()}
