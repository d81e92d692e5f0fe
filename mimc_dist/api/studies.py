"""The public functions `rates` and `compare`, and what they return."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api.adapters import estimand_of
from mimc_dist.api.csv_files import write_rows
from mimc_dist.api.result import Result, interruptions_with_results
from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Estimand, shaped_like
from mimc_dist.estimand.quantity_options import check_unnamed
from mimc_dist.estimand.settings import Budget, checked_order, chosen_seed, positive, whole
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.quantity_text import title_of
from mimc_dist.monitor.studies import is_finished, study_text
from mimc_dist.problem.problem import Problem
from mimc_dist.runs.comparison import ComparisonDesign, resume_comparison, start_comparison
from mimc_dist.runs.rate_study import RateDesign, resume_rates, start_rates
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, RESULT, Folder
from mimc_dist.store.header import kind_of
from mimc_dist.store.results import stored_result
from mimc_dist.user_solvers.sampler import Sampler

if TYPE_CHECKING:
    from distributed import Client

    from mimc_dist.monitor.plot import Plot


class Study:
    """The findings of a series of runs, which can be printed, plotted and exported."""

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data, as `--json` prints them."""
        return copy.deepcopy(self._data)

    def plot(self) -> Plot:
        """The report's figures. They show in a notebook, offline; or `.save("figures.html")`."""
        from mimc_dist.monitor.plot import Plot  # Bokeh is slow to import
        from mimc_dist.monitor.report import study_figures

        heading = [title_of(self._data["problem"], self._data["name"])]
        return Plot(self._data["name"], study_figures(self._data), heading)

    def __repr__(self) -> str:
        return study_text(self._data).plain()

    def _repr_html_(self) -> str:
        from mimc_dist.monitor.html_rendering import study_html

        return study_html(study_text(self._data))


class Rates(Study):
    """A convergence study. `indices`, `fit`, `theory`, `telescoping`: see `mimc rates --json`."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__(data)
        self.indices, self.fit = data["indices"], data["fit"]
        self.theory, self.telescoping = data["theory"], data["telescoping"]
        self.rate_errors = data.get("rate_errors")

    def to_csv(self, path: PathLike) -> None:
        """Write a CSV row for each of the `indices`, with a column for each of its levels."""
        names = [f"level in {direction}" for direction in self._data["directions"]]
        write_rows(
            path, [dict(zip(names, row["index"], strict=True)) | row for row in self.indices]
        )


class Comparison(Study):
    """A comparison of methods. `runs` and `slopes` are as in `mimc compare --json`."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__(data)
        self.runs, self.slopes = data["runs"], data["slopes"]

    def to_csv(self, path: PathLike) -> None:
        """Write a CSV row for each of the `runs`."""
        write_rows(path, self.runs)


def rates(
    problem: Problem | Sampler,
    max_index: Sequence[int],
    samples: int,
    *,
    seed: int | None = None,
    control_variate: bool = False,
    antithetic: bool = False,
    milstein: bool = False,
    order: int | None = None,
    max_time: float | None = None,
    max_work: float | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: PathLike | None = None,
    cluster: PathLike | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Rates:
    """Draw `samples` differences at every index up to `max_index`, and fit their decay.

    By default the scheme is the paper's, and each index's `rms` is its e_F. A budget leaves
    every index with fewer samples. The other arguments are those of `estimate`.
    """
    estimand, levels = estimand_of(problem), np.array(max_index, dtype=object, ndmin=1)
    check_unnamed(estimand.requests(), "rates")
    if not estimand.directions:
        raise InputError(f"rates: {estimand.name} has no levels, and so no differences to measure.")
    if levels.shape != (estimand.directions,):
        raise InputError(f"max_index: give {estimand.directions} levels, one for each direction.")
    corner = [whole("max_index", level, 0, 40) for level in levels]
    samples = whole("samples", samples, 2, 2**62)
    ways = bool(control_variate), bool(antithetic), bool(milstein), checked_order(order)
    design = RateDesign(corner, samples, chosen_seed(seed), *ways)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    return Rates(start_rates(estimand, design, Budget(max_time, max_work), placement, out))


def compare(
    problem: Problem | Sampler,
    tols: Sequence[float],
    *,
    methods: Sequence[str] = ("mimc", "mlmc"),
    schedule: str = "adaptive",
    reference: ArrayLike | Result | None = None,
    repeats: int = 1,
    seed: int | None = None,
    control_variate: bool = True,
    antithetic: bool = True,
    milstein: bool = True,
    quasi_random: bool = True,
    order: int | None = None,
    max_time: float | None = None,
    max_work: float | None = None,
    kappa: float | None = None,
    nu: float | None = None,
    weak_rates: Sequence[float] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: PathLike | None = None,
    cluster: PathLike | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each method `repeats` times at each tolerance, and fit how its work grows.

    A method may name its own schedule, as in "mimc:reduced". Errors are measured against
    `reference`: the true value (for a field, its leading coefficients) or a `Result`. By default
    adaptive MIMC computes one, at a quarter of the tightest tolerance. A budget is for all of the
    runs together, and ends with the rows so far. The other arguments are those of `estimate`.
    """
    estimand, seed = estimand_of(problem), chosen_seed(seed)
    check_unnamed(estimand.requests(), "compare")
    if estimand.requests()[UNNAMED].has_tolerance:
        raise InputError("quantity: its own tolerance would overrule those of compare. Remove it.")
    tols = sorted({positive("tols", tol, "1e-2") for tol in _listed("tols", tols)}, reverse=True)
    repeats, truth = whole("repeats", repeats, 1, 10_000), _given_reference(reference)
    if truth is not None and estimand.outputs:
        shaped_like(np.zeros(estimand.outputs), truth)
    entries = [str(entry).partition(":") for entry in _listed("methods", methods)]
    methods = [f"{method}:{own or schedule}" for method, _, own in entries]
    known = None if truth is None else truth.tolist()
    error = reference.rmse or 0.0 if isinstance(reference, Result) else 0.0
    ways = bool(antithetic), bool(milstein), bool(quasi_random), checked_order(order)
    arguments = tols, methods, repeats, seed, bool(control_variate), known, error
    design = ComparisonDesign(*arguments, *ways)
    budget = Budget(max_time, max_work)
    theory = {"kappa": kappa, "nu": nu, "weak_rates": weak_rates}
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    with interruptions_with_results():
        return Comparison(start_comparison(estimand, design, theory, budget, placement, out))


def open_study(folder: Folder) -> Study:
    """The findings so far of a rates study or a comparison."""
    if not (findings := stored_result(folder)) or findings.get("kind") != kind_of(folder):
        raise InputError(f"{folder.path} has no findings yet. Resume it.")
    findings.pop("run_id", None)
    with folder.reading(RESULT):
        return {"rates": Rates, "comparison": Comparison}[kind_of(folder)](findings)


def resume_study(folder: Folder, estimand: Estimand, budget: Budget, placement: Placement) -> Study:
    studies = {"rates": (Rates, resume_rates), "comparison": (Comparison, resume_comparison)}
    with folder.reading(HEADER):
        study, go_on = studies[folder.header()["kind"]]
    with folder.reading(RESULT):
        findings = stored if (stored := stored_result(folder)) and is_finished(stored) else None
    findings = findings or go_on(folder, estimand, budget, placement)
    findings |= {"folder": str(folder.path)}
    findings.pop("run_id", None)  # It only ties the file to its folder.
    with folder.reading(RESULT):
        return study(findings)


def _listed(key: str, given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{key}: the list is empty. Give at least one.")
    return values


def _given_reference(reference: ArrayLike | Result | None) -> Floats | None:
    if reference is None:
        return None
    try:
        given = reference.estimate if isinstance(reference, Result) else reference
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (values.size and np.isfinite(values).all()):
        raise InputError("reference: it is not finite. Give numbers, or a run with an estimate.")
    return values
