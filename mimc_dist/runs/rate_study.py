"""A rates study: how fast the differences decay, over a grid of indices."""

import math
from dataclasses import asdict, dataclass, replace

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.hierarchy import Hierarchy, with_solutions
from mimc_dist.estimand.protocol import Data, Estimand, PreparedEstimand
from mimc_dist.estimand.settings import Budget, Settings
from mimc_dist.estimator.error.rate_fit import (
    PiecewiseRateFit,
    fitted_rates,
    rate_errors,
    root_mean_square,
)
from mimc_dist.estimator.hierarchy_spec import DIFFERENCE, SOLUTION, HierarchySpec, box
from mimc_dist.estimator.samples.moments import Moments, sum_of_means
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.estimator.schedule import Measured
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.monitor.studies import is_finished
from mimc_dist.runs.engine import RunInterrupted, execute
from mimc_dist.runs.limits import latest_end
from mimc_dist.runs.resuming import PreparedRun, begin_or_resume, reopen
from mimc_dist.runs.run import Run, make_run
from mimc_dist.runs.session import open_session
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, Folder
from mimc_dist.store.header import identity, new_folder, prepare_as_stored, versions
from mimc_dist.store.migrations import current_design
from mimc_dist.store.results import save_findings
from mimc_dist.store.snapshot import Snapshot

#: The telescoping check fails at this many standard errors.
_TELESCOPING_LIMIT = 4.0
#: The fewest samples for the telescoping check; with fewer, the standard error is too uncertain.
_TELESCOPING_SAMPLES = 16
#: The most samples x steps x modes at the finest index, which is about ten years on one core.
_MOST_WORK = 1e17
#: A tolerance and a time limit that are never reached, so that a study draws all of its samples.
_NO_TOLERANCE, _NO_HURRY = 1e-40, 1e40


@dataclass(frozen=True)
class RateDesign:
    """The arguments of `rates`, as its folder stores them."""

    max_index: list[int]
    samples: int
    seed: int
    control_variate: bool
    antithetic: bool
    milstein: bool
    order: int | None = None

    def settings(self, budget: Budget) -> Settings:
        ways = {key: getattr(self, key) for key in ("control_variate", "antithetic", "milstein")}
        limits: Data = {"max_time": budget.max_time or _NO_HURRY, "max_work": budget.max_work}
        return Settings(_NO_TOLERANCE, self.seed, order=self.order, **(ways | limits))


def start_rates(
    estimand: Estimand,
    design: RateDesign,
    budget: Budget,
    placement: Placement,
    out: PathLike | None,
) -> Data:
    settings, deadline = design.settings(budget), latest_end(budget.started, budget.max_time)
    estimand.check(settings)
    found = on_a_thread(lambda: [estimand.tune(settings, is_for_rates=True)], deadline)
    if found is None:
        raise InputError("max_time: it ran out while the study was being prepared. Allow more.")
    prepared = estimand.prepare(settings, tuning := found[0])
    corner, spec = tuple(design.max_index), prepared.hierarchy.spec
    if not spec.allows(corner):
        raise InputError(f"max_index: {corner} is finer than the solver allows. Lower it.")
    if spec.spare and (work := design.samples * spec.cost(corner)) > _MOST_WORK:
        raise InputError(
            f"max_index and samples: index {corner} alone needs {work:.1e} samples x steps x "
            "modes, which would take many years. Lower them."
        )
    with new_folder(out, "rates", estimand, study=asdict(design), tuning=tuning) as folder:
        return _carry_out(estimand, design, budget, prepared, folder, placement)


def resume_rates(folder: Folder, estimand: Estimand, budget: Budget, placement: Placement) -> Data:
    with folder.reading(HEADER):
        design = RateDesign(**current_design(folder))
    prepared = prepare_as_stored(folder, estimand, design.settings(budget))
    return _carry_out(estimand, design, budget, prepared, folder, placement)


def _on_grid(design: RateDesign, given: PreparedEstimand) -> PreparedEstimand:
    """The prepared estimand with a fixed sample count at every index up to `design.max_index`."""
    hierarchy, indices = given.hierarchy, list(box(tuple(design.max_index)))
    if hierarchy.signed_sum:  # The finest solution too, to check that the sum telescopes.
        hierarchy = with_solutions(hierarchy)
        indices = [*((*index, DIFFERENCE) for index in indices), (*design.max_index, SOLUTION)]
    blocks, counts = hierarchy.spec.blocks, dict.fromkeys(indices, design.samples)
    cut = replace(hierarchy.spec, blocks=lambda i: replace(blocks(i), most=design.samples))
    facts = {**given.facts, "schedule": "fixed"}
    hierarchy, work = replace(hierarchy, spec=cut), given.pilot_work
    return PreparedEstimand(hierarchy, work, facts, counts=counts, knots=given.knots)


def _carry_out(
    estimand: Estimand,
    design: RateDesign,
    budget: Budget,
    prepared: PreparedEstimand,
    folder: Folder | None,
    placement: Placement,
) -> Data:
    settings, on_grid = design.settings(budget), _on_grid(design, prepared)
    part = folder and folder.part(0)
    ready = folder and reopen(part, estimand, settings, (folder, on_grid))
    ready = ready or PreparedRun(make_run(estimand, settings, on_grid))
    ready.run.store.identity = identity(folder) if folder else {}
    with open_session(placement, folder) as session:
        session.started = budget.started
        try:
            snapshot = execute(session, begin_or_resume(session, estimand, settings, part, ready))
        except RunInterrupted:  # It has no estimate to give.
            raise KeyboardInterrupt from None
    findings = _findings(ready.run, prepared.hierarchy, tuple(design.max_index), snapshot)
    save_findings(folder, findings, is_finished=is_finished(findings))
    return findings


def _findings(run: Run, hierarchy: Hierarchy, corner: Index, snapshot: Snapshot) -> Data:
    measured = {index: m.apart().get(UNNAMED, m) for index, m in run.store.everything().items()}
    spec = hierarchy.spec
    solution = measured.pop((*corner, SOLUTION), None)
    is_whole = len(measured) == len(list(box(corner)))
    measured = {index[: len(corner)]: moments for index, moments in measured.items()}
    rows = [_row(index, moments, hierarchy) for index, moments in measured.items()]
    planes, weak, variance = fitted_rates(measured, spec, is_whole=is_whole)
    for row in rows:
        row["bound"] = planes(row["index"]) if planes and min(row["index"]) else None
    errors = rate_errors(measured, spec, is_whole=is_whole)
    theory = run.estimand.theory(run.settings)
    carried = "seed work seconds directions hierarchy control_variate reductions folder"
    carried += " warnings notes stepper"
    return {
        "kind": "rates",
        **run.estimand.label(),
        **{key: getattr(snapshot, key) for key in carried.split()},
        "finished": not snapshot.is_cut_short,
        "max_index": list(corner),
        "samples": measured[corner].count if corner in measured else 0,
        "indices": rows,
        "fit": planes._asdict() if planes else dict.fromkeys(PiecewiseRateFit._fields),
        "theory": theory and _predicted(theory),
        "weak_rates": weak and _clear_weak_rates(weak, rows),
        "variance_rates": variance,
        "rate_errors": errors,
        "telescoping": _telescoping(measured, solution, spec) if solution and is_whole else None,
        "versions": versions(),
    }


def _predicted(theory: TheoreticalRates) -> Data:
    betas = {"beta1": theory.beta[0], "beta2": theory.beta[1], "beta3": 2 * theory.beta[1]}
    return {"kappa": theory.kappa, "nu": theory.nu, **betas, "weak_rates": list(theory.alpha)}


def _row(index: Index, moments: Moments, hierarchy: Hierarchy) -> Data:
    size, excess = hierarchy.spec.size(moments.mean), moments.variance / moments.count
    return {
        "index": list(index),
        **{key: hierarchy.resolution(index).get(key) for key in ("steps", "modes")},
        "samples": moments.count,
        "rms": root_mean_square(moments, hierarchy.spec),
        "mean_norm": size,
        "weak": math.sqrt(max(size**2 - excess, 0.0)),
        "std_error": math.sqrt(excess),
        "variance": moments.variance,
        "kurtosis": moments.kurtosis,
    }


def _clear_weak_rates(fitted: list[float], rows: list[Data]) -> list[float | None]:
    """The `fitted` weak rates; None on an axis with under two means clear of sampling noise."""
    clear = [row["index"] for row in rows if row["weak"] > 3 * row["std_error"]]
    along = [sum(0 < index[j] == sum(index) for index in clear) for j in range(len(fitted))]
    return [r if along[j] >= 2 and math.isfinite(r) else None for j, r in enumerate(fitted)]


def _telescoping(measured: Measured, solution: Moments, spec: HierarchySpec) -> Data | None:
    """The telescoping check: the differences' summed means against the finest solution's mean."""
    if solution.count < _TELESCOPING_SAMPLES:
        return None
    parts = list(measured.values())
    gap = spec.size(sum_of_means(parts) - solution.mean)
    error = math.sqrt(sum(part.variance / part.count for part in [*parts, solution]))
    rounding = 1e-10 * sum(spec.size(part.mean) for part in parts)
    return {"gap": gap, "std_error": error, "ok": gap <= _TELESCOPING_LIMIT * error + rounding}
