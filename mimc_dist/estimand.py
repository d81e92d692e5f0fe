"""A thing that can be estimated, as a run sees it. `api/door.py` adapts users' objects to this."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.estimator.a_priori import Theory
from mimc_dist.estimator.requests import Request
from mimc_dist.hierarchies import Hierarchy
from mimc_dist.settings import Settings

#: Stands for a callable wherever a problem is stored or shown.
CALLABLE = "<Python callable>"
#: The `quantity` of a label, where there are named ones.
SEVERAL = "quantities"

Data = dict[str, Any]


@dataclass(frozen=True)
class Prepared:
    hierarchy: Hierarchy
    #: The work that tuning took.
    pilot_work: int = 0
    #: Those fields of a `Snapshot` that the tuning settles.
    facts: Mapping[str, Any] = field(default_factory=dict)
    #: For each field, by name: from its estimate to `Finding.picture`.
    pictures: Mapping[str, Callable[[Floats], Data]] = field(default_factory=dict)
    #: The tuning to begin again with, if a sample is not finite.
    fallback: Data | None = None
    #: Errors that no sample shows, as shares of the estimate, each with its warning.
    unseen_errors: Sequence[tuple[float, str]] = ()


class Estimand(Protocol):
    #: The file that it was read from, if any, and the parameters that were then set otherwise.
    text: str = ""
    overrides: Data | None = None
    #: The length of an index; and the numbers in a result, if they are known in advance.
    directions: int
    outputs: int | None = None

    def label(self) -> Data:
        """Its `name`, kind of `quantity` and `problem`, as snapshots and run folders hold them."""

    def requests(self) -> Mapping[str, Request]:
        """By name. A sampler may also return quantities that it has not announced."""

    def check(self, settings: Settings) -> None:
        """Refuse settings that make no sense for it."""

    def theory(self, settings: Settings) -> Theory | None:
        """The paper's exponents, where they apply."""
        return None

    def tune(self, settings: Settings) -> Data | None:
        """Make every choice that the samples will depend on. The result is stored as JSON."""
        return None

    def prepare(self, settings: Settings, tuning: Data | None) -> Prepared:
        """From a new tuning, or a stored one, perhaps of an earlier release."""

    def distance(self, estimate: Floats, truth: Floats) -> float:
        """In the norm of the tolerance."""


def lacks_code(problem: Data | None) -> bool:
    """Whether the `problem` of a label tells less than all of its estimand."""
    return problem is None or CALLABLE in json.dumps(problem)


def as_sampled(problem: Data | None) -> Data | None:
    """The `problem` of a label without its tolerances, on which no sample depends."""
    if problem is None:
        return None

    def bare(table: Data) -> Data:
        return {key: value for key, value in table.items() if key not in ("tol", "rel_tol")}

    named = {name: bare(table) for name, table in problem.get("quantities", {}).items()}
    return problem | ({"quantities": named} if named else {"quantity": bare(problem["quantity"])})


def shaped_like(estimate: Floats, truth: Floats) -> Floats:
    if truth.size != estimate.size:
        size = f"it has {truth.size} numbers. Give {estimate.size}"
        raise InputError(f"reference: {size}, as a run does.")
    return truth.reshape(estimate.shape)
