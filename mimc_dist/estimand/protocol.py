"""The protocol of an estimand: what a run estimates. `api/adapters.py` implements it."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Protocol

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.estimand.settings import Settings
from mimc_dist.estimator.functions.sampled import Residual
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates

#: Stands for a callable wherever a problem is stored or shown.
CALLABLE = "<Python callable>"
#: The kind that a label or `Snapshot.quantity` gives for a run with named quantities.
SEVERAL = "quantities"
#: A stored problem has a number for each parameter and numeric key. One with derivatives also has
#: its keys as they were typed, under this one, since they say what else a parameter moves.
AS_TYPED = "as_typed"

Data = dict[str, Any]


@dataclass(frozen=True)
class PreparedEstimand:
    """An estimand that is tuned and ready to sample."""

    hierarchy: Hierarchy
    #: The work that tuning took.
    pilot_work: int = 0
    #: The `Snapshot` fields that the tuning settles, by name.
    facts: Mapping[str, Any] = field(default_factory=dict)
    #: For each field quantity, by name: the function from its estimate to `Finding.picture`.
    pictures: Mapping[str, Callable[[Floats], Data]] = field(default_factory=dict)
    #: The tuning to begin again with, if a sample is not finite.
    fallback: Data | None = None
    #: Errors that samples cannot show, such as quadrature: (fraction of the estimate, warning).
    unseen_errors: Sequence[tuple[float, str]] = ()
    #: The fixed sample counts of a study that draws them whatever the error; else None.
    counts: Mapping[Index, int] | None = None
    #: By name, the knots of each quantity of quantiles.
    knots: Mapping[str, Floats] = field(default_factory=dict)
    #: The tuning to begin again with, if this one leaves too much of a residual bias.
    retuned: Callable[[Residual], Data | None] = lambda _: None


class Estimand(Protocol):
    """The interface by which a run checks, tunes and samples an SPDE or a user's sampler."""

    name: str
    #: The text of the problem file, if any, and the parameter values that override the file's.
    text: str = ""
    overrides: Data | None = None
    #: How the command named the user's code, as in "model.py:solver". It is only ever printed.
    source: str = ""
    #: A hash of how an external model is called, by which a resumed run notices a change.
    digest: str = ""
    #: The seconds that each check may take, if a solver limits them.
    check_seconds: float | None = None
    #: The files that a run folder must keep a copy of, by their paths in it.
    files: Mapping[str, bytes] = MappingProxyType({})
    #: The length of an index; and the number of entries in a result, if known in advance.
    directions: int
    outputs: int | None = None

    @property
    def has_forcing_beside_cancelled_terms(self) -> bool:
        """Whether the drift is affine only because terms in t or a parameter have a factor 0."""
        return False

    def label(self) -> Data:
        """The estimand's `name`, `quantity` kind and `problem`, for snapshots and run folders."""

    def requests(self) -> Mapping[str, QuantityRequest]:
        """Each quantity's statistic and tolerances, by name. A sampler may return others too."""

    def check(self, settings: Settings) -> None:
        """Refuse settings that make no sense for this estimand."""

    def theory(self, settings: Settings) -> TheoreticalRates | None:
        """The convergence rates from the paper's theorems, or None where they do not apply."""
        return None

    def tune(self, settings: Settings, *, is_for_rates: bool = False) -> Data | None:
        """Make every choice that the samples will depend on. The result is stored as JSON.

        A rates study needs every index of the grid, and has no tolerance to choose for.
        """
        return None

    def prepare(self, settings: Settings, tuning: Data | None) -> PreparedEstimand:
        """Make the estimand ready to sample, from a new tuning or a stored one."""

    def distance(self, estimate: Floats, truth: Floats) -> float:
        """The distance of an estimate from the truth, in the norm of the tolerance."""


def lacks_code(problem: Data | None) -> bool:
    """Whether a stored `problem` is missing or omits Python callables, so cannot be rebuilt."""
    return problem is None or CALLABLE in json.dumps(problem)


def as_sampled(problem: Data | None) -> Data | None:
    """A stored `problem` without its tolerances, on which no sample depends."""
    if problem is None:
        return None

    def bare(table: Data) -> Data:
        return {key: value for key, value in table.items() if key not in ("tol", "rel_tol")}

    problem = {key: value for key, value in problem.items() if key != AS_TYPED}
    keys = [key for key in ("quantities", "derived") if problem.get(key)]
    named = {key: {name: bare(table) for name, table in problem[key].items()} for key in keys}
    return problem | (named or {"quantity": bare(problem["quantity"])})


def shaped_like(estimate: Floats, truth: Floats) -> Floats:
    if truth.size != estimate.size:
        size = f"it has {truth.size} numbers. Give {estimate.size}"
        raise InputError(f"reference: {size}, as a run does.")
    return truth.reshape(estimate.shape)
