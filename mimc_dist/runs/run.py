"""`Run`, and the building of its schedule and sample store from an estimand and its settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mimc_dist.common.errors import BudgetTooSmall, InputError
from mimc_dist.estimand.hierarchy import Hierarchy, for_method
from mimc_dist.estimand.protocol import Estimand, PreparedEstimand
from mimc_dist.estimand.settings import Settings
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.sample_store import SampleStore
from mimc_dist.estimator.samples.request import UNNAMED, QuantityRequest
from mimc_dist.estimator.schedule import Schedule
from mimc_dist.estimator.schedules import a_priori
from mimc_dist.estimator.schedules.adaptive import AdaptiveSchedule
from mimc_dist.estimator.schedules.fixed import FixedSchedule
from mimc_dist.estimator.schedules.several_quantities import JointSchedule, passive_among
from mimc_dist.estimator.schedules.single_level import SingleLevelSchedule
from mimc_dist.store.checkpoint import load_checkpoint
from mimc_dist.store.folder import Folder


@dataclass(frozen=True)
class Run:
    """One estimation: its estimand, its settings, its schedule and its samples."""

    estimand: Estimand
    settings: Settings
    prepared: PreparedEstimand
    #: The method's view of the prepared hierarchy, from `for_method`.
    hierarchy: Hierarchy
    schedule: JointSchedule
    store: SampleStore
    #: What is left of `max_work` for the estimator.
    work_limit: float
    #: The tolerances and work limit that the stored samples were planned for; empty if new.
    earlier_goal: dict[str, Any]

    @property
    def has_tolerances(self) -> bool:
        return not lacking_a_tolerance(self.estimand, self.settings)


def lacking_a_tolerance(estimand: Estimand, settings: Settings) -> list[str]:
    served = {name: settings.serving(each) for name, each in estimand.requests().items()}
    passive = passive_among(served)
    return [name for name, each in served.items() if not (each.has_tolerance or name in passive)]


def check_run(estimand: Estimand, settings: Settings) -> None:
    """Refuse settings with neither a tolerance nor a budget, or that the schedule cannot serve."""
    estimand.check(settings)
    served = [settings.serving(request) for request in estimand.requests().values()]
    is_absolute = all(each.tol and not each.rel_tol for each in served)
    if settings.schedule != "adaptive" and not is_absolute:
        raise InputError(
            "schedule: the paper's schedules take their sample counts from an absolute tolerance. "
            "Give tol and no rel_tol, or use the adaptive schedule."
        )
    if not settings.has_budget and (lacking := lacking_a_tolerance(estimand, settings)):
        whose = f"{', '.join(map(repr, lacking))} has none" if any(lacking) else "it is missing"
        raise InputError(
            f"tol (the tolerance): {whose}. Give --tol or --rel-tol, or a budget with --max-time "
            "or --max-work."
        )


def goal_of(estimand: Estimand, settings: Settings) -> dict[str, Any]:
    """The tolerances and the budgets that a run's sampling plan is made for."""
    own = {name: [r.tol, r.rel_tol] for name, r in estimand.requests().items() if r.has_tolerance}
    more = {"rel_tol": settings.rel_tol, "own": own, "check_seconds": estimand.check_seconds}
    more = {key: value for key, value in more.items() if value}
    return {"tol": settings.tol, "max_work": settings.max_work, **more}


def make_run(
    estimand: Estimand, settings: Settings, prepared: PreparedEstimand, folder: Folder | None = None
) -> Run:
    """A new run, or one that goes on from the samples in `folder`."""
    hierarchy = for_method(prepared.hierarchy, settings.method)
    spec = hierarchy.spec.memoised()
    if store := load_checkpoint(folder, spec) if folder else None:
        spec = store.spec
    requests, earlier_goal = estimand.requests(), store.goal if store else {}
    each, levels = _schedules(estimand, settings, spec, prepared), len(hierarchy.direction_names)
    served = {
        name: settings.serving(replace(request, knots=prepared.knots.get(name)))
        for name, request in requests.items()
    }
    rest = settings.serving(QuantityRequest()), levels, settings.confidence, prepared.retuned
    schedule = JointSchedule(spec, each, served, *rest)
    limit = (settings.max_work or math.inf) - prepared.pilot_work
    first, goal = schedule.first(limit), goal_of(estimand, settings)
    if store is None:
        if (least := spec.work(first.needed)) > limit:
            raise BudgetTooSmall(
                f"max_work: {settings.max_work:g} does not cover the pilot samples, without which "
                f"there is no error estimate. Allow at least {1.2 * least:.2g}."
            )
        store = SampleStore(spec, first)
    elif store.goal != goal:
        store.start_over(first)
    store.goal = goal
    return Run(estimand, settings, prepared, hierarchy, schedule, store, limit, earlier_goal)


def _schedules(
    estimand: Estimand, settings: Settings, spec: HierarchySpec, prepared: PreparedEstimand
) -> Callable[[HierarchySpec, float], Schedule]:
    method = settings.method
    if counts := dict(prepared.counts or {}):
        return lambda *_: FixedSchedule(spec, counts, 0.0, assess=lambda _: None)
    if not spec.allows(spec.base + (0,) * (spec.directions - len(spec.base))):
        raise InputError(
            f"Index {spec.base} is beyond what can be computed, so the bias cannot be "
            "estimated. Allow a finer resolution, or start from a coarser one. If the problem has "
            "a thin layer at a Robin wall, which allows few modes, shorten the box."
        )
    adaptive = SingleLevelSchedule if method == "mc" and spec.directions else AdaptiveSchedule
    if settings.schedule == "adaptive":
        return adaptive
    theory, tol = estimand.theory(settings), settings.serving(estimand.requests()[UNNAMED]).tol
    assert theory
    assert tol
    counts = a_priori.counts(theory, tol, spec, method, reduced=settings.schedule == "reduced")
    fixed = FixedSchedule(spec, counts, tol, adaptive(spec, tol).assess)
    return lambda *_: fixed
