"""A run at one moment, as plain data. The last snapshot is the result, and `--json` prints it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NotRequired, TypedDict

#: Each status of a run, and its meaning. Only "converged" says that the tolerance is met.
STATUSES = {
    "running": "still running",
    "converged": "the estimated error is within the tolerance",
    "completed": "the a-priori schedule is done, but the measured error is above the tolerance",
    "max_time": "stopped at the time limit, short of the tolerance",
    "max_work": "stopped at the work limit, short of the tolerance",
    "unreachable": "more bias is left than the tolerance, however far the run may refine",
    "heavy_tails": "stopped, because a few huge samples keep outweighing all the rest",
    "near_zero": "stopped, because an estimate is too near zero to divide by",
    "too_expensive": "stopped, because reaching the tolerance would take more than a year",
    "interrupted": "stopped on request, short of the tolerance",
    "stopped": "its process is gone, as after a kill or a crash; this is the last that it said",
    "failed": "ended by an error, short of the tolerance",
}

#: The statuses from which a run can be resumed with no new tolerance or budget.
UNFINISHED = ("running", "interrupted", "stopped", "failed")

OF_A_QUANTITY = (
    *("quantity", "statistic", "times", "levels", "estimate", "rmse", "bias", "std_error", "tol"),
    *("extrapolated", "interval", "bounds", "quantiles", "picture"),
    *("derivative", "formula", "like", "never_passed"),
)

#: The most entries of an array estimate that a figure draws.
MOST_ENTRIES = 1000


class IndexRow(TypedDict):
    """One index's samples and statistics, as a result lists them."""

    index: list[int]
    #: The index's time steps and modes; None for a sampler that is not an SPDE.
    steps: int | None
    modes: int | None
    samples: int
    #: The samples that the run now expects to end with, and the work of one sample.
    planned: int
    cost: float
    #: The norm of the sample mean, and the fitted norm of the true mean, with the noise taken out.
    mean_norm: float
    mean_fitted: float
    #: `variance` is the one in the error estimate: shrunk toward the fitted rates, and reduced by
    #: the QMC gain. `sample_variance` is the measured variance of one sample.
    variance: float
    sample_variance: float
    kurtosis: float


class HistoryPoint(TypedDict):
    """One point of a run's error history. `estimate` is None unless it is a single number."""

    seconds: float
    work: float
    estimate: float | None
    rmse: float
    bias: float
    std_error: float
    workers: int
    #: The tolerance that applied at this point of the run.
    tol: NotRequired[float | None]


@dataclass(frozen=True)
class Snapshot:
    """A run at one moment. Text that came from the user, such as its `name`, is not escaped."""

    run_id: str
    name: str
    status: str
    method: str
    schedule: str
    #: The absolute tolerance; a relative one is applied to the estimate. None for a budget alone.
    tol: float | None
    seed: int
    #: The quantity's kind; "sampler" for a user's own, and "quantities" if a problem names them.
    quantity: str
    #: The keys of the problem, with defaults filled in; None for a user's own sampler.
    problem: dict[str, Any] | None
    #: What each entry of an index refines.
    directions: list[str]
    #: The estimate and its three errors are None until the pilot samples are in.
    estimate: Any = None
    rmse: float | None = None
    bias: float | None = None
    std_error: float | None = None
    #: The size of the part of the estimate that Richardson-Romberg extrapolation added.
    extrapolated: float = 0.0
    #: The confidence interval [low, high], each end of the estimate's shape, and its level.
    interval: list[Any] | None = None
    confidence: float = 0.95
    #: [least, most] for each entry of the true result, or of a field's values. None is no bound.
    bounds: list[float | None] | None = None
    #: The statistic estimated, and the coordinates of the estimate's first and last axes.
    statistic: str = "mean"
    times: list[float] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    #: A distribution function's quantiles, by probability; None for any that lies beyond `levels`.
    quantiles: dict[str, Any] | None = None
    #: The parameter by which the statistic is differentiated.
    derivative: str | None = None
    #: For a derived quantity: its formula, and the quantity whose points it has.
    formula: str | None = None
    like: str | None = None
    #: For a first passage: the share of the paths that have not passed by the final time.
    never_passed: Any = None
    #: For stationary quantities: the time up to which paths run. They are read in its second half.
    horizon: float | None = None
    #: Each named quantity's `OF_A_QUANTITY` fields. With these, `estimate` is None, and the run's
    #: errors and rates are those of the `leading` quantity, which is furthest from its tolerance.
    quantities: dict[str, dict[str, Any]] = field(default_factory=dict)
    leading: str | None = None
    #: `work` counts every sample drawn, including the `pilot_work` that chose the hierarchy.
    work: float = 0
    pilot_work: float = 0
    projected_work: float = 0
    seconds: float = 0.0
    seconds_left: float | None = None
    #: While a budget, and not the tolerance, is expected to end the run: which `limit` that is,
    #: "max_time" or "max_work", and the share of it that is `spent`.
    budget: dict[str, Any] | None = None
    #: The work per second, and the number of Dask workers (0 when sampling in this process).
    throughput: float | None = None
    workers: int = 0
    #: What the run is doing or waiting for, when that is not sampling.
    activity: str = ""
    indices: list[IndexRow] = field(default_factory=list)
    #: Samples that are not in the estimate: they measured the bias, or checked it.
    probes: list[IndexRow] = field(default_factory=list)
    #: Plain solutions far beyond the index set, which checked the estimate.
    audits: list[IndexRow] = field(default_factory=list)
    #: [index, samples] for indices that are planned and have no samples yet.
    upcoming: list[tuple[list[int], int]] = field(default_factory=list)
    #: For each direction: means fall as 2^(-weak_rate level), variances likewise.
    weak_rates: list[float | None] = field(default_factory=list)
    variance_rates: list[float | None] = field(default_factory=list)
    #: {"steps", "modes"} of the coarsest level, and the control variate's slope.
    hierarchy: dict[str, int] | None = None
    control_variate: float | None = None
    #: For a typed equation, by field: the terms that were taken as its linear part.
    linear_part: dict[str, str] | None = None
    #: The name of the time stepper.
    stepper: str | None = None
    #: Whether MIMC refined steps and modes together. An index then holds the difference from the
    #: one listed before it, its modes may stop short of a doubling, and both rates are the same.
    diagonal: bool = False
    #: Which of "antithetic", "milstein" and "quasi_random" are used at some index.
    reductions: list[str] = field(default_factory=list)
    #: For an a-priori schedule: `kappa`, `nu`, `weak_rates` and the predicted `cost_exponent`.
    theory: dict[str, Any] | None = None
    #: For a field: `x` and `values`; in 2D also `y`, with `values[j][i]`; in 3D, the slice at `z`.
    #: In 1D, `y` may be the times or levels, as `y_label` says. `held` has any fixed time or level.
    picture: dict[str, Any] | None = None
    history: list[HistoryPoint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: By name, each check that a solver's `check_seconds` cut short, and what that leaves open.
    skipped_checks: dict[str, str] = field(default_factory=dict)
    #: Hints, restarts and what went wrong with workers. They cast no doubt on the estimate.
    notes: list[str] = field(default_factory=list)
    #: The run folder, and the command or Python call that continues from it.
    folder: str | None = None
    resume: str | None = None
    #: The address of the live page, and other lines that the user should see once.
    dashboard: str | None = None
    hints: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the run converged, but has warnings that cast doubt on its error estimate."""
        return self.status == "converged" and bool(self.warnings)

    @property
    def verdict(self) -> str:
        """The status to show the user, which marks a converged run with warnings as in doubt."""
        return "converged, but in doubt" if self.is_in_doubt else self.status

    @property
    def meaning(self) -> str:
        if self.is_in_doubt:
            return "the true error may be above the tolerance: read the warning below"
        if self.status == "converged" and self.skipped_checks:
            return f"{STATUSES[self.status]}, but some checks were skipped"
        if is_done(vars(self)) and self.status in ("max_time", "max_work"):
            return "the budget is spent, and this is the best answer within it"
        return STATUSES.get(self.status, "unknown")

    def each(self) -> dict[str, Snapshot]:
        """A single-quantity snapshot for each of the run's quantities, by name."""
        found = {}
        for name, own in self.quantities.items():
            problem = self.problem and self.problem | {
                "quantity": _table_of(name, own, self.problem)
            }
            known = {key: own[key] for key in OF_A_QUANTITY if key in own}
            found[name] = replace(self, **known, problem=problem, quantities={}, leading=name)
        return found or {self.leading or "": self}

    @property
    def points(self) -> list[list[float]]:
        """The coordinates of a points quantity; empty for other kinds."""
        return list(self.problem["quantity"].get("at", [])) if self.problem else []

    @property
    def is_matrix(self) -> bool:
        """Whether the estimate is a matrix between entries, and so has no axis for its `times`."""
        return self.statistic == "covariance"

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit, a signal or a failure stopped the run, so that resuming would help."""
        return self.status in ("stopped", "interrupted", "failed", "max_time", "max_work")

    def without_findings(self) -> Snapshot:
        """A copy with its estimate, samples and history cleared, for a run that restarts."""
        found = "estimate rmse bias std_error interval picture quantiles leading never_passed"
        unknown: dict[str, Any] = dict.fromkeys(found.split())
        return replace(self, **unknown, quantities={}, indices=[], probes=[], audits=[], history=[])

    @property
    def value_range(self) -> tuple[float, float]:
        """The quantity's `bounds` as (low, high), with infinities where it is unbounded."""
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def by_level(self) -> Snapshot:
        """A copy in which a diagonal run's indices are numbered as MLMC's levels are."""
        if not self.diagonal:
            return self
        rows = [row | {"index": [level]} for level, row in enumerate(self.indices)]
        upcoming = [([level], count) for level, (_, count) in enumerate(self.upcoming, len(rows))]
        return replace(self, directions=["level"], indices=rows, upcoming=upcoming, probes=[])

    def abandoned(self) -> Snapshot:
        """A copy for a run whose process has gone: the status "running" becomes "stopped"."""
        if self.status != "running":
            return self
        return replace(self, status="stopped", activity="", seconds_left=None, budget=None)

    def to_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Snapshot:
        """A snapshot from its JSON. Keys from a later version are ignored."""
        return cls(**{each.name: data[each.name] for each in fields(cls) if each.name in data})


def _table_of(name: str, own: Mapping[str, Any], problem: dict[str, Any]) -> dict[str, Any]:
    """A named quantity's keys. A derived one gets its kind, and any points."""
    if name in problem["quantities"]:
        return dict(problem["quantities"][name])
    at = problem["quantities"].get(own["like"], {}).get("at")
    return dict(problem["derived"][name], kind=own["quantity"], **{"at": at} if at else {})


def is_done(run: Mapping[str, Any]) -> bool:
    """Whether a run converged, completed its schedule or, with no tolerance, spent its budget."""
    is_spent = run["status"] in ("max_time", "max_work") and run["rmse"] is not None
    return run["status"] in ("converged", "completed") or (is_spent and run["tol"] is None)


Observer = Callable[[Snapshot], None]
