"""A user's `Sampler`, `Solver`, or any object that has a sampler's members, as an `Estimand`."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import BadSampleError, InputError, describe
from mimc_dist.estimand.derived import derived_requests
from mimc_dist.estimand.hierarchy import Hierarchy, SignedIndex, mixed_difference
from mimc_dist.estimand.protocol import Data, Estimand, PreparedEstimand, shaped_like
from mimc_dist.estimand.quantity_options import check_names, own_requests, own_tables
from mimc_dist.estimand.settings import Settings, positive, whole
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, moved
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.knots import Knots
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.request import UNNAMED, AuxiliaryOutput, QuantityRequest
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.formula.scope import Scope
from mimc_dist.spde.kernels.records.sobol import load_sobol
from mimc_dist.user_solvers.quantile_pilots import pilot_knots, retuned
from mimc_dist.user_solvers.sampler import Sampler
from mimc_dist.user_solvers.solver import Solver, SolverTraits

MAX_DIRECTIONS = 8
#: By default the largest block has the work of 2^14 samples at the origin, and at least 16 samples.
_LARGEST_BLOCK, _LEAST_BLOCK = 2**14, 16
#: Blocks of this many samples hide the cost of a call.
_EFFICIENT_BLOCK = 64
#: If a solver states its speed, a block takes at most these seconds, or is a single sample.
_BLOCK_SECONDS = 0.01


class SamplerEstimand(Estimand):
    """The adapter that checks a user's sampler, and presents it as an `Estimand`."""

    def __init__(self, given: Any) -> None:
        self._given, self._is_solver = given, isinstance(given, Solver)
        self._traits = SolverTraits(type(given).__name__)
        if self._is_solver:
            self._traits = given._traits  # noqa: SLF001
        self.name, self.check_seconds = self._traits.name, self._traits.check_seconds
        self.digest = self._traits.digest
        if not hasattr(given, "directions"):
            raise InputError(f"directions: {self.name} lacks it. Set it to the length of an index.")
        self.directions = whole("directions", given.directions, 0, MAX_DIRECTIONS)
        rates, resolved_at = self._for_each("weak_rates"), self._for_each("resolved_at")
        self._norm: Any = getattr(given, "norm", None)
        if self._norm is not None and not callable(self._norm):
            raise InputError(
                "norm: it is not callable. Give a function such as lambda v: abs(v).max()."
            )
        self._rates = tuple(positive("weak_rates", rate, "1") for rate in rates) or None
        self._resolved = tuple(whole("resolved_at", at, 0, 30) for at in resolved_at) or None
        self._requests = own_requests(self._tables("quantities"))
        formulas = own_tables("derived", self._tables("derived"), ("formula", "tol", "rel_tol"))
        if formulas and not self._requests:
            raise InputError(
                'derived: its formulas name `quantities`. List those too, as in {"a": {}}.'
            )
        self._derived = derived_requests(formulas, self._requests, Scope())
        if not self._is_solver and any(r.statistic != "mean" for r in self._requests.values()):
            raise InputError(
                "quantities: a statistic needs single solutions, and this sampler gives only mixed "
                "differences. Write it as a Solver."
            )
        origin = (0,) * self.directions
        for index in (origin, *(moved(origin, j) for j in range(self.directions))):
            self._cost(index)

    def _tables(self, key: str) -> Any:
        """The sampler's named dicts. It may have had a member of this name for its own purpose."""
        tables = getattr(self._given, key, None)
        is_ours = isinstance(tables, Mapping) and all(
            isinstance(t, Mapping) for t in tables.values()
        )
        return tables if tables and (is_ours or type(self._given) is Solver) else None

    def label(self) -> Data:
        return {"name": self.name, "quantity": "sampler", "problem": None}

    def requests(self) -> dict[str, QuantityRequest]:
        derived = {name: replace(each, kind="sampler") for name, each in self._derived.items()}
        return self._requests | derived or {UNNAMED: QuantityRequest()}

    def _statistics(self) -> Data:
        return {name: [r.statistic, list(r.levels)] for name, r in self._requests.items()}

    def tune(self, settings: Settings, *, is_for_rates: bool = False) -> Data | None:
        """The statistic and levels of each named quantity; for quantiles, with their knots."""
        tuning = self._statistics()
        if levels := {name: r.levels for name, r in self._requests.items() if r.is_quantile}:
            knots = pilot_knots(self._hierarchy(settings), levels)
            tuning |= {name: [*tuning[name], each.stored(), 0] for name, each in knots.items()}
        return tuning or None

    def check(self, settings: Settings) -> None:
        if settings.schedule != "adaptive" or settings.kappa or settings.nu:
            raise InputError(
                "schedule, kappa and nu: the a-priori schedules rest on the theory of the SPDE "
                "solver. Leave them out for a sampler of your own."
            )
        if settings.order not in (None, 1):
            raise InputError("order: a sampler of your own takes its own steps. Leave it out.")
        is_mlmc = settings.method == "mlmc" and self.directions == 1
        if not (settings.method == "mimc" or is_mlmc or self._is_solver or not self.directions):
            raise InputError(
                f"method: {settings.method} needs single solutions, and this sampler gives only "
                "mixed differences. Use mimc, or write it as a Solver."
            )

    def prepare(self, settings: Settings, tuning: Data | None) -> PreparedEstimand:
        tuning, tuned = tuning or {}, copy.copy(self)
        if {name: each[:2] for name, each in tuning.items()} != self._statistics():
            raise InputError("its quantities or their statistics are not those of the stored run")
        knots = {name: Knots.restore(each[2]).places for name, each in tuning.items() if each[2:]}
        if knots:
            vars(tuned)["_given"] = self._given._with_knots(knots)  # noqa: SLF001
        hierarchy = SamplerEstimand._hierarchy(tuned, settings)
        is_scrambled = hierarchy.spec.blocks(hierarchy.spec.origin).is_scrambled
        facts = {"reductions": ["quasi_random"] * is_scrambled}
        return PreparedEstimand(hierarchy, 0, facts, knots=knots, retuned=partial(retuned, tuning))

    def _hierarchy(self, settings: Settings) -> Hierarchy:
        norm, allows = self._size if self._norm else None, partial(self._optional, "allows")
        # A subclass that draws its own samples gets nothing but the generator.
        is_plain = self._is_solver and type(self._given).sample is Solver.sample
        is_scrambled = settings.quasi_random and is_plain and self._traits.takes_points
        blocks = partial(self._blocks, is_scrambled)
        spec = HierarchySpec(self.directions, self._cost, allows, blocks, norm)
        spec = replace(spec, audit_index=spec.origin if is_plain else None)
        spec = replace(spec, is_sketched=bool(self._derived))
        if (unit := self._unit_seconds) and self.check_seconds:
            spec = replace(spec, check_budget=self.check_seconds / unit)
        numbered = tuple(f"direction {j + 1}" for j in range(self.directions))
        return Hierarchy(
            spec=replace(spec, weak_rates=self._rates, resolved_at=self._resolved),
            direction_names=self._traits.direction_names or numbered,
            sample=self._sample,
            signed_sum=self._signed_sum if self._is_solver else None,
            moments=partial(Moments.of, norm=self._norm, shuffle=is_scrambled),
            advice="A sampler must return finite numbers; no sample is ever dropped.",
            prepare=load_sobol if is_scrambled else None,
            unit_seconds=unit,
            takes_seconds=is_plain,
        )

    @property
    def _unit_seconds(self) -> float | None:
        """The seconds that a unit of work is stated to take."""
        return self._traits.seconds and self._traits.seconds / self._cost((0,) * self.directions)

    def distance(self, estimate: Floats, truth: Floats) -> float:
        return float((self._norm or np.linalg.norm)(estimate - shaped_like(estimate, truth)))

    def _sample(
        self, index: Index, samples: range, rng: np.random.Generator, scramble: int | None
    ) -> Any:
        if scramble is not None:
            return self._signed_sum(mixed_difference(index), samples, rng, scramble)
        return self._as_announced(self._given.sample(index, samples, rng))

    def _signed_sum(self, terms: Sequence[SignedIndex], *draws: Any) -> Any:
        return self._as_announced(self._given._signed_sum(terms, *draws))  # noqa: SLF001

    def _as_announced(self, returned: Any) -> Any:
        names = []
        if isinstance(returned, Mapping):
            names = [name for name in returned if not isinstance(name, AuxiliaryOutput)]
            check_names(names)
        if self._requests and {*names} != self._requests.keys():
            raise BadSampleError(
                f"it returned {names or 'no named quantities'}, but `quantities` has "
                f"{list(self._requests)}. Return a dict with just those names."
            )
        if names and self._norm:
            raise BadSampleError("named quantities each have the Euclidean norm. Leave out `norm`.")
        return returned

    def _for_each(self, key: str) -> Any:
        if (values := getattr(self._given, key, None)) is None:
            return ()
        if np.shape(values) != (self.directions,):
            raise InputError(
                f"{key}: give one number for each of the {self.directions} directions."
            )
        return values

    def _optional(self, method: str, index: Index) -> Any:
        """Call the sampler's `method`, or `Sampler`'s default. A late lookup avoids pickling it."""
        return getattr(self._given, method, partial(getattr(Sampler, method), self._given))(index)

    def _cost(self, index: Index) -> float:
        try:
            cost: float = self._given.cost(index)
        except Exception as error:
            raise InputError(f"cost: at index {index}, {describe(error)}") from error
        if not (isinstance(cost, Real) and 0 < float(cost) < math.inf):
            raise InputError(f"cost: it is {cost!r} at index {index}. Make it a positive number.")
        return cost.item() if isinstance(cost, np.generic) else cost  # NumPy's integers overflow

    def _blocks(self, is_scrambled: bool, index: Index) -> BlockSizes:
        if (largest := self._optional("block_size", index)) is None:
            largest = int(_LARGEST_BLOCK * self._cost((0,) * self.directions) / self._cost(index))
            largest = min(max(largest, _LEAST_BLOCK), _LARGEST_BLOCK)
        fewest = max(STATISTICS[each.statistic].fewest for each in self.requests().values())
        if unit := self._unit_seconds:
            largest = min(largest, _BLOCK_SECONDS / (unit * self._cost(index)))
        # The variance in a user's norm is measured within blocks.
        smallest = max(fewest, 1 if unit and largest < 2 and not self._norm else 2)
        largest = max(int(largest), smallest)
        efficient = min(_EFFICIENT_BLOCK, largest)
        return BlockSizes(smallest, efficient, largest, is_scrambled=is_scrambled)

    def _size(self, value: Floats) -> float:
        """The user's norm of `value`, checked for homogeneity to catch a non-norm like `np.max`."""
        try:
            size, doubled = float(self._norm(value)), float(self._norm(-2 * value))
        except Exception as error:
            raise InputError(f"norm: on shape {np.shape(value)}, {describe(error)}") from error
        if not (size >= 0 and math.isclose(doubled, 2 * size, rel_tol=1e-5, abs_tol=1e-100)):
            raise InputError(
                f"norm: it gives {size:.3g} for a result v and {doubled:.3g} for -2 v, so it is "
                "not a norm. Take absolute values, and the root of a sum of squares."
            )
        return size
