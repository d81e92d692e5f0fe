"""The hierarchy of discretisations that a run samples, and its MLMC and plain Monte Carlo views."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import SOLUTION, HierarchySpec
from mimc_dist.estimator.samples.moments import Moments


class SignedIndex(NamedTuple):
    """One term of a difference: a solution's sign and index. The finest term is listed first."""

    sign: int
    at: Index


#: An array with a row for each sample, or a mapping of several quantities to such arrays.
Samples = ArrayLike | Mapping[Any, ArrayLike]
#: Draws differences from (index, sample numbers, the block's generator, the QMC scramble key).
#: The key is None for independent samples, so always unless `BlockSizes.is_scrambled`.
Sample = Callable[[Index, range, np.random.Generator, int | None], Samples]
SignedSum = Callable[[Sequence[SignedIndex], range, np.random.Generator, int | None], Samples]


@dataclass(frozen=True)
class Hierarchy:
    """The common interface to an SPDE's levels or a user's sampler. Workers get it pickled."""

    spec: HierarchySpec
    direction_names: tuple[str, ...]
    #: Draws an index's mixed differences, as `Sampler.sample` does.
    sample: Sample
    #: Draws any signed sum of solutions on the same randomness. If None, only MIMC can run.
    signed_sum: SignedSum | None
    moments: Callable[[Floats], Moments]
    #: The remedy that an error message gives for a sample that is not finite.
    advice: str
    #: An index's resolution, such as its steps and modes, for tables and messages.
    resolution: Callable[[Index], dict[str, int]] = lambda _: {}
    #: Slow set-up, which is called before anything is timed, and is quick the second time.
    prepare: Callable[[], object] | None = None
    #: A context that the driver stays in for as long as a run lasts.
    during_a_run: Callable[[], AbstractContextManager[object]] = nullcontext
    #: Builds the hierarchy whose diagonal gives MLMC balanced levels; None to use this one.
    balanced: Callable[[], Hierarchy] | None = None
    #: Whether MIMC keeps to that diagonal too, because mixed indices are unstable or do not pay.
    is_diagonal: bool = False
    #: An index's doublings in each direction of the estimand, rounded up.
    levels: Callable[[Index], Index] = lambda index: index
    #: The seconds that a unit of work is stated to take; and whether the user could state them.
    unit_seconds: float | None = None
    takes_seconds: bool = False
    #: The indices whose results this process has found too large for QMC (`MOST_SCRAMBLED`).
    too_large: set[Index] = field(default_factory=set, compare=False)


def mixed_difference(index: Index) -> list[SignedIndex]:
    """The terms of the mixed difference at `index`: it and its coarser corners, with signs."""
    moves = product(*((0, 1) if level else (0,) for level in index))
    return [SignedIndex((-1) ** sum(back), tuple(map(operator.sub, index, back))) for back in moves]


def differences(signed_sum: SignedSum) -> Sample:
    return lambda index, *draws: signed_sum(mixed_difference(index), *draws)


def for_method(hierarchy: Hierarchy, method: str) -> Hierarchy:
    has_one_view = not (hierarchy.signed_sum and hierarchy.spec.directions)
    if has_one_view or (method == "mimc" and not hierarchy.is_diagonal):
        return hierarchy
    return with_solutions(diagonal(hierarchy)) if method == "mc" else diagonal(hierarchy)


def diagonal(hierarchy: Hierarchy) -> Hierarchy:
    """MLMC's view of a hierarchy, in which index (level,) refines every direction together."""
    whole = hierarchy.balanced() if hierarchy.balanced else hierarchy
    directions = whole.spec.directions
    view = _reindexed(whole, 1, lambda index: index * directions)
    return replace(view, spec=_in_one_direction(view.spec, directions), direction_names=("level",))


def first_direction(whole: Hierarchy) -> Hierarchy:
    """The view of a hierarchy that refines its first direction alone."""
    view = _reindexed(whole, 1, lambda index: index + whole.spec.origin[1:])
    spec, names = _in_one_direction(view.spec, 1), whole.direction_names[:1]
    return replace(view, spec=spec, direction_names=names, levels=lambda index: index)


def _in_one_direction(spec: HierarchySpec, merged: int) -> HierarchySpec:
    """A spec with each per-direction trait reduced to its worst in the first `merged` of them."""

    def worst(traits: Mapping[str, Any]) -> dict[str, Any]:
        picks: dict[str, Any] = {"weak_rates": min, "resolved_at": max, "audit_index": max}
        return {
            key: (pick(traits[key][:merged]),) for key, pick in picks.items() if traits.get(key)
        }

    traits = {name: {**own, **worst(own)} for name, own in spec.traits.items()}
    return replace(replace(spec, traits=traits), **worst(vars(spec)))


def with_solutions(hierarchy: Hierarchy) -> Hierarchy:
    """Plain Monte Carlo's view of a hierarchy: each index ends in DIFFERENCE or SOLUTION.

    Plain Monte Carlo averages a solution, and needs differences only to measure its bias.
    """
    view = _reindexed(hierarchy, hierarchy.spec.directions + 1, lambda index: index[:-1])

    def sample(index: Index, *draws: Any) -> Samples:
        assert view.signed_sum
        terms = [SignedIndex(1, index)] if index[-1] == SOLUTION else mixed_difference(index)
        return view.signed_sum(terms, *draws)

    return replace(view, sample=sample, spec=replace(view.spec, extrapolates=False))


def _reindexed(whole: Hierarchy, directions: int, inner: Callable[[Index], Index]) -> Hierarchy:
    """A view of the hierarchy `whole`, in which an index stands for `inner(index)`."""

    def signed_sum(terms: Sequence[SignedIndex], *draws: Any) -> Samples:
        assert whole.signed_sum
        return whole.signed_sum([SignedIndex(sign, inner(at)) for sign, at in terms], *draws)

    spec = replace(whole.spec.reindexed(directions, inner), hidden=None)
    view = replace(whole, spec=spec, sample=differences(signed_sum), signed_sum=signed_sum)
    view = replace(view, resolution=lambda index: whole.resolution(inner(index)))
    view = replace(view, levels=lambda index: whole.levels(inner(index)))
    return replace(view, balanced=None, too_large=set())
