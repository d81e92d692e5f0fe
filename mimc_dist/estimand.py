"""A thing that can be estimated, as a run sees it. `api/door.py` adapts users' objects to this."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.estimator.a_priori import Theory
from mimc_dist.hierarchies import Hierarchy
from mimc_dist.settings import Settings

#: Stands for a callable wherever a problem is stored or shown.
CALLABLE = "<Python callable>"

Data = dict[str, Any]


@dataclass(frozen=True)
class Prepared:
    hierarchy: Hierarchy
    #: The work that tuning took.
    pilot_work: int = 0
    #: Those fields of a `Snapshot` that the tuning settles.
    facts: Mapping[str, Any] = field(default_factory=dict)
    #: From an estimate to `Snapshot.picture`.
    picture: Callable[[Floats], Data] | None = None


class Estimand(Protocol):
    #: The file that it was read from, if any, and the parameters that were then set otherwise.
    text: str = ""
    overrides: Data | None = None
    #: The length of an index; and the numbers in a result, if they are known in advance.
    directions: int
    outputs: int | None = None

    def label(self) -> Data:
        """Its `name`, kind of `quantity` and `problem`, as snapshots and run folders hold them."""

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


def shaped_like(estimate: Floats, truth: Floats) -> Floats:
    if truth.size != estimate.size:
        size = f"it has {truth.size} numbers. Give {estimate.size}"
        raise InputError(f"reference: {size}, as a run does.")
    return truth.reshape(estimate.shape)
