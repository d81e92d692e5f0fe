"""What is estimated: a `Problem`, or a user's own sampler."""

import json
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Index
from mimc_dist.errors import InputError
from mimc_dist.estimator.lattice import moved
from mimc_dist.problem.problem import CALLABLE, Problem
from mimc_dist.runs.settings import positive, whole
from mimc_dist.sampler import Sampler

Subject: TypeAlias = Problem | Sampler

MAX_DIRECTIONS = 8


class _Adopted(Sampler):
    """Any object that has a sampler's members, with the defaults for those that it lacks."""

    def __init__(self, duck: Any) -> None:
        self._duck = duck
        for member in ("directions", "norm", "weak_rates", "resolved_at", "allows", "block_size"):
            if hasattr(duck, member):
                setattr(self, member, getattr(duck, member))

    def cost(self, index: Index) -> Any:
        return self._duck.cost(index)

    def sample(self, index: Index, samples: range, rng: np.random.Generator) -> ArrayLike:
        return self._duck.sample(index, samples, rng)  # type: ignore[no-any-return]

    def _name(self) -> str:
        return type(self._duck).__name__


def checked_subject(given: object) -> Subject:
    if isinstance(given, Problem):
        given._check_unchanged()
        return given
    if isinstance(given, Sampler) and not hasattr(given, "directions"):
        raise InputError(f"directions: {given._name()} lacks it. Set it to the length of an index.")
    if isinstance(given, type) or not all(
        hasattr(given, m) for m in ("directions", "cost", "sample")
    ):
        raise InputError(
            f"{given!r:.80} is neither a problem nor a sampler. Give load(path), Problem(...), "
            "Solver(function), or an instance of Sampler."
        )
    sampler = given if isinstance(given, Sampler) else _Adopted(given)
    directions = whole("directions", sampler.directions, 1, MAX_DIRECTIONS)
    for key in ("weak_rates", "resolved_at"):
        if (values := getattr(sampler, key)) is not None and np.shape(values) != (directions,):
            raise InputError(f"{key}: give one number for each of the {directions} directions.")
    if sampler.norm is not None and not callable(sampler.norm):
        raise InputError(
            "norm: it is not callable. Give a function such as lambda v: abs(v).max()."
        )
    for rate in () if sampler.weak_rates is None else sampler.weak_rates:
        positive("weak_rates", rate, "1")
    for level in () if sampler.resolved_at is None else sampler.resolved_at:
        whole("resolved_at", level, 0, 30)
    origin = (0,) * directions
    for index in (origin, *(moved(origin, j) for j in range(directions))):
        sampler._checked_cost(index)
    return sampler


def holds_code(subject: Subject) -> bool:
    """Whether a run folder would tell less than all of it."""
    return lacks_code(described(subject)["problem"])


def lacks_code(stored: dict[str, Any] | None) -> bool:
    return stored is None or CALLABLE in json.dumps(stored)


def described(subject: Subject) -> dict[str, Any]:
    """Its `name`, kind of `quantity` and `problem`, as snapshots and run folders hold them."""
    if isinstance(subject, Sampler):
        return {"name": subject._name(), "quantity": "sampler", "problem": None}
    kind = subject._equation.quantity.kind
    return {"name": subject._name, "quantity": kind, "problem": subject._as_data()}
