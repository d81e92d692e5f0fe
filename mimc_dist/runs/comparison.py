"""A comparison: error and cost against tolerance, for several methods."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data, Estimand
from mimc_dist.estimand.quantity_options import check_unnamed
from mimc_dist.estimand.settings import REDUCTIONS, Budget, Settings
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.studies import is_finished
from mimc_dist.runs.limits import latest_end
from mimc_dist.runs.resuming import tuned
from mimc_dist.runs.series import ComparisonRuns
from mimc_dist.runs.session import ClusterSession, open_session
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, Folder
from mimc_dist.store.header import new_folder, versions
from mimc_dist.store.migrations import current_design
from mimc_dist.store.results import save_findings
from mimc_dist.store.snapshot import Snapshot

#: A computed reference is this many times more accurate than the tightest tolerance.
_REFERENCE_FACTOR = 4
#: The fraction of a budget that the reference may take, so that some is left for the other runs.
_REFERENCE_SHARE = 0.5


@dataclass(frozen=True)
class ComparisonDesign:
    """The arguments of `compare`, as its folder stores them."""

    tols: list[float]
    #: The methods to compare, each as "method:schedule".
    methods: list[str]
    repeats: int
    seed: int
    control_variate: bool
    reference: Any
    reference_rmse: float
    antithetic: bool
    milstein: bool
    quasi_random: bool
    order: int | None
    #: Whether a computed reference uses the variance reductions.
    reduces_reference: bool = True

    def by_method(self, weak_rates: Sequence[float] | None, **theory: Any) -> dict[str, Settings]:
        """A map from each method's label to its settings. Each run replaces their tolerance."""
        found, tol = {}, self.tols[-1]
        theory |= {key: getattr(self, key) for key in (*REDUCTIONS, "order")}
        for entry in self.methods:
            method, _, schedule = entry.partition(":")
            each = Settings(tol, self.seed, method, schedule, self.control_variate, **theory)
            if each.schedule != "adaptive":
                each = replace(each, weak_rates=weak_rates)
            found[f"{each.method.upper()} ({each.schedule})"] = each
        return found


def start_comparison(
    estimand: Estimand,
    design: ComparisonDesign,
    theory: Data,
    budget: Budget,
    placement: Placement,
    out: PathLike | None,
) -> Data:
    """Run a new comparison. `theory` has the user's `kappa`, `nu` and `weak_rates`, or None."""
    methods = design.by_method(**theory)
    for settings in methods.values():  # An impossible index set is refused now.
        estimand.check(settings)
        if settings.schedule != "adaptive":
            tune = partial(tuned, estimand, replace(settings, max_time=budget.max_time))
            on_a_thread(tune, latest_end(budget.started, budget.max_time))
    rates = next((each.weak_rates for each in methods.values() if each.weak_rates), None)
    if theory["weak_rates"] is not None and not rates:
        raise InputError(
            "weak_rates: every method here is adaptive, and measures them. "
            "Leave them out, or choose the a-priori schedule."
        )
    first = next(iter(methods.values()))
    checked = {"kappa": first.kappa, "nu": first.nu, "weak_rates": rates}
    with (
        new_folder(out, "comparison", estimand, study=asdict(design), settings=checked) as folder,
        open_session(placement, folder) as session,
    ):
        return _carry_out(session, estimand, design, methods, budget)


def resume_comparison(
    folder: Folder, estimand: Estimand, budget: Budget, placement: Placement
) -> Data:
    """Resume a comparison. Finished runs are read back, so it ends as if never interrupted."""
    with folder.reading(HEADER):
        design = ComparisonDesign(**current_design(folder))
        methods = design.by_method(**folder.header()["settings"])
    with open_session(placement, folder) as session:
        return _carry_out(session, estimand, design, methods, budget)


def _carry_out(
    session: ClusterSession,
    estimand: Estimand,
    design: ComparisonDesign,
    methods: dict[str, Settings],
    budget: Budget,
) -> Data:
    """Make a comparison's runs and return its findings, stopping if the budget cuts a run short."""
    folder = session.home
    truth, error = design.reference, design.reference_rmse
    ways: Data = dict.fromkeys(REDUCTIONS, design.reduces_reference)
    settings = Settings(design.tols[-1] / _REFERENCE_FACTOR, design.seed, **ways)
    settings = replace(settings, order=design.order)
    rows = list(product(design.tols, methods))
    agenda = [(label, tol) for tol, label in rows for _ in range(design.repeats)]
    agenda[:0] = [("reference", settings.tol or 0.0)] * (truth is None)
    runner = ComparisonRuns(session, estimand, design.seed, budget, agenda)
    if truth is None and (reference := runner.run(settings, _REFERENCE_SHARE)):
        check_unnamed(list(reference.quantities), "compare")
        truth, error = reference.estimate, reference.rmse or 0.0
    data: Data = {
        "kind": "comparison",
        **estimand.label(),
        **{key: getattr(design, key) for key in ("seed", "tols", "repeats")},
        "folder": folder and str(folder.path),
        "versions": versions(),
        "runs": [],
        "reference": {"estimate": truth, "rmse": error},
    }

    def save() -> None:
        data["slopes"] = [_slopes(*item, data["runs"], estimand) for item in methods.items()]
        save_findings(folder, data, is_finished=is_finished(data))

    for tol, label in rows:
        results: list[Snapshot] = []
        while len(results) < design.repeats:
            result = None if truth is None else runner.run(replace(methods[label], tol=tol))
            if result is None or result.is_cut_short:
                save()
                runner.end()
                return data
            results.append(result)
        data["runs"].append(_row(label, results, np.asarray(truth), estimand))
        save()
    runner.end()
    return data


def _row(label: str, results: list[Snapshot], truth: Floats, estimand: Estimand) -> Data:
    def rms(values: list[Any]) -> float:
        return math.hypot(*values) / math.sqrt(len(values))

    check_unnamed(list(results[0].quantities), "compare")
    first, short = results[0], (each.status for each in results if each.status != "converged")
    return {
        "label": label,
        **{key: getattr(first, key) for key in ("method", "schedule", "tol", "control_variate")},
        "status": next(short, "converged"),
        "error": rms([estimand.distance(np.asarray(each.estimate), truth) for each in results]),
        "rmse": rms([result.rmse for result in results]),
        "work": float(np.mean([result.work for result in results])),
        "seconds": float(np.mean([result.seconds for result in results])),
        "seeds": [result.seed for result in results],
    }


def _slopes(label: str, settings: Settings, runs: list[Data], estimand: Estimand) -> Data:
    """The fitted exponents by which one method's work grows, and its error falls, with tol."""
    rows = [row for row in runs if row["label"] == label]

    def slope(key: str, sign: int) -> dict[str, float | None]:
        """An exponent, and its standard error from the scatter about the line, if there is any."""
        name, value, error = f"{'cost' if key == 'work' else key}_exponent", None, None
        if len(rows) > 1 and all(row[key] for row in rows):
            tols, values = np.log([[row["tol"], row[key]] for row in rows]).T
            value = sign * float(np.polyfit(tols, values, 1)[0])
            if len(rows) > 2:
                error = math.sqrt(np.polyfit(tols, values, 1, cov=True)[1][0, 0])
        return {name: value, f"{name}_error": error}

    theory = estimand.theory(settings)
    return {
        "label": label,
        "method": settings.method,
        "schedule": settings.schedule,
        **slope("work", -1),
        "theory_cost_exponent": theory and theory.cost_exponent(settings.method),
        **slope("error", 1),
    }
