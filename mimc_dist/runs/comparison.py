"""`compare`: error and cost against tolerance, for several methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.execution.folder import HEADER, RESULT, Folder
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.studies import comparison_summary, is_finished
from mimc_dist.problem.problem import Problem
from mimc_dist.runs.engine import versions
from mimc_dist.runs.estimating import Path
from mimc_dist.runs.job import check_compatible, make_job, theory_for, tuned
from mimc_dist.runs.result import Result
from mimc_dist.runs.series import Runner
from mimc_dist.runs.session import Session, open_session
from mimc_dist.runs.settings import Settings, chosen_seed, positive, whole
from mimc_dist.runs.study import Study, conclude, study_folder
from mimc_dist.runs.subject import Subject, checked_subject, described
from mimc_dist.sampler import Sampler

if TYPE_CHECKING:
    from distributed import Client

#: A computed reference is this many times more accurate than the tightest tolerance.
_REFERENCE_FACTOR = 4


class Comparison(Study):
    """`runs` and `slopes` are as in `mimc compare --json`."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__(data)
        self.runs, self.slopes = data["runs"], data["slopes"]

    def __repr__(self) -> str:
        return comparison_summary(self._data)


def compare(
    problem: Subject,
    tols: Sequence[float],
    *,
    methods: Sequence[str] = ("mimc", "mlmc"),
    schedule: str = "adaptive",
    reference: ArrayLike | Result | None = None,
    repeats: int = 1,
    seed: int | None = None,
    control_variate: bool = True,
    kappa: float | None = None,
    nu: float | None = None,
    weak_rates: Sequence[float] | None = None,
    out: Path | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: Path | None = None,
    cluster: Path | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each method `repeats` times at each tolerance, and fit how its work grows.

    A method may name its own schedule, as in "mimc:reduced". Errors are measured against
    `reference`: the true value (for a field, its leading coefficients) or a `Result`. By default
    adaptive MIMC computes one, at a quarter of the tightest tolerance. The other arguments are
    those of `estimate`.
    """
    subject, seed = checked_subject(problem), chosen_seed(seed)
    tols = sorted({positive("tols", tol, "1e-2") for tol in _listed("tols", tols)}, reverse=True)
    repeats, truth = whole("repeats", repeats, 1, 10_000), _given_reference(reference)
    if truth is not None and isinstance(subject, Problem):
        quantity = subject._equation.quantity
        if quantity.kind in ("integral", "points"):
            _check_size(truth, 1 if quantity.points is None else len(quantity.points))
    entries = [str(entry).partition(":") for entry in _listed("methods", methods)]
    design = _Design(
        tols,
        [f"{method}:{own or schedule}" for method, _, own in entries],
        repeats,
        seed,
        bool(control_variate),
        None if truth is None else truth.tolist(),
        reference.rmse or 0.0 if isinstance(reference, Result) else 0.0,
    )
    contenders = design.contenders(kappa=kappa, nu=nu, weak_rates=weak_rates).values()
    for settings in contenders:
        check_compatible(subject, settings)
        make_job(subject, settings, tuned(subject, settings))  # refuses an impossible index set now
    stated = next((each.weak_rates for each in contenders if each.weak_rates), None)
    if weak_rates is not None and not stated:
        raise InputError(
            "weak_rates: every method here is adaptive, and measures them. "
            "Leave them out, or choose the a-priori schedule."
        )
    first = next(iter(contenders))
    theory: dict[str, Any] = {"kappa": first.kappa, "nu": first.nu, "weak_rates": stated}
    placement = Placement(workers, client, scheduler, cluster, dashboard_address)
    with (
        study_folder(out, "comparison", subject, study=asdict(design), settings=theory) as folder,
        open_session(placement, progress) as session,
    ):
        return _carry_out(
            replace(session, home=folder), subject, design, design.contenders(**theory)
        )


def resume_comparison(
    folder: Folder, subject: Subject, placement: Placement, progress: bool | None
) -> Comparison:
    """Runs that have finished are read back, so the result is that of an unbroken comparison."""
    if folder.has(RESULT):
        with folder.reading(RESULT):
            data = folder.read_json(RESULT)
            if is_finished(data):
                return Comparison(data | {"folder": str(folder.path)})
    if "study" not in (header := folder.header()):
        raise InputError(
            f"{folder.path} is from a release that did not save a comparison's samples. "
            "Its report shows the finished rows, and the command that repeats it."
        )
    with folder.reading(HEADER):
        design = _Design(**header["study"])
        contenders = design.contenders(**header["settings"])
    with open_session(placement, progress) as session:
        return _carry_out(replace(session, home=folder), subject, design, contenders)


@dataclass(frozen=True)
class _Design:
    """The arguments of `compare`, as its folder stores them."""

    tols: list[float]
    #: Each as "method:schedule".
    methods: list[str]
    repeats: int
    seed: int
    control_variate: bool
    reference: Any
    reference_rmse: float

    def contenders(self, weak_rates: Sequence[float] | None, **theory: Any) -> dict[str, Settings]:
        """By label, at the tightest tolerance."""
        found = {}
        for entry in self.methods:
            method, _, schedule = entry.partition(":")
            each = Settings(
                self.tols[-1], self.seed, method, schedule, self.control_variate, **theory
            )
            if each.schedule != "adaptive":
                each = replace(each, weak_rates=weak_rates)
            found[f"{each.method.upper()} ({each.schedule})"] = each
        return found


def _carry_out(
    session: Session, subject: Subject, design: _Design, contenders: dict[str, Settings]
) -> Comparison:
    folder, runner = session.home, Runner(session, subject, design.seed)
    truth, error = np.asarray(design.reference), design.reference_rmse
    if design.reference is None:
        reference = runner.run(Settings(design.tols[-1] / _REFERENCE_FACTOR, design.seed))
        truth, error = np.asarray(reference.estimate), reference.rmse or 0.0
    data = {
        "kind": "comparison",
        **described(subject),
        **{key: getattr(design, key) for key in ("seed", "tols", "repeats")},
        "folder": folder and str(folder.path),
        "versions": versions(),
        "runs": [],
        "reference": {"estimate": truth.tolist(), "rmse": error},
    }
    for tol in design.tols:
        for label, settings in contenders.items():
            results = [runner.run(replace(settings, tol=tol)) for _ in range(design.repeats)]
            data["runs"].append(_row(label, results, truth, subject))
            data["slopes"] = [_slopes(*item, data["runs"], subject) for item in contenders.items()]
            if folder:  # so that an unfinished comparison has a report
                folder.write_json(RESULT, data)
    conclude(folder, data)
    return Comparison(data)


def _listed(key: str, given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{key}: the list is empty. Give at least one.")
    return values


def _given_reference(reference: ArrayLike | Result | None) -> Floats | None:
    if reference is None:
        return None
    try:
        values = np.asarray(
            reference.estimate if isinstance(reference, Result) else reference, float
        )
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (values.size and np.isfinite(values).all()):
        raise InputError("reference: it is not finite. Give numbers, or a run with an estimate.")
    return values


def _check_size(truth: Floats, size: int) -> None:
    if truth.size != size:
        raise InputError(f"reference: it has {truth.size} numbers. Give {size}, as a run does.")


def _distance(result: Result, truth: Floats, subject: Subject) -> float:
    estimate = np.asarray(result.estimate)
    if described(subject)["quantity"] == "field":
        size = max(estimate.size, truth.size)
        estimate, truth = (np.pad(v.ravel(), (0, size - v.size)) for v in (estimate, truth))
    _check_size(truth, estimate.size)
    gap = estimate - truth.reshape(estimate.shape)
    norm = subject.norm if isinstance(subject, Sampler) else None
    return float(norm(gap) if norm else np.linalg.norm(gap))


def _row(label: str, results: list[Result], truth: Floats, subject: Subject) -> dict[str, Any]:
    def rms(values: list[Any]) -> float:
        return math.hypot(*values) / math.sqrt(len(values))

    first = results[0]._snapshot
    return {
        "label": label,
        **{key: getattr(first, key) for key in ("method", "schedule", "tol", "control_variate")},
        "status": next((result.status for result in results if not result.converged), "converged"),
        "error": rms([_distance(result, truth, subject) for result in results]),
        "rmse": rms([result.rmse for result in results]),
        "work": float(np.mean([result.work for result in results])),
        "seconds": float(np.mean([result.seconds for result in results])),
        "seeds": [result.seed for result in results],
    }


def _slopes(
    label: str, settings: Settings, runs: list[dict[str, Any]], subject: Subject
) -> dict[str, Any]:
    """Work grows as tol^-`cost_exponent`, and the error falls as tol^`error_exponent`."""
    rows = [row for row in runs if row["label"] == label]

    def slope(key: str, sign: int) -> float | None:
        if len(rows) < 2 or not all(row[key] for row in rows):
            return None
        tols, values = np.log([[row["tol"], row[key]] for row in rows]).T
        return sign * float(np.polyfit(tols, values, 1)[0])

    theory = theory_for(subject, settings)
    return {
        "label": label,
        "method": settings.method,
        "schedule": settings.schedule,
        "cost_exponent": slope("work", -1),
        "theory_cost_exponent": theory and theory.cost_exponent(settings.method),
        "error_exponent": slope("error", 1),
    }
