"""A prepared estimand and its settings, made into the schedule and the ledger of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mimc_dist.errors import BudgetTooSmall, InputError
from mimc_dist.estimand import Estimand, Prepared
from mimc_dist.estimator import a_priori
from mimc_dist.estimator.adaptive import Adaptive
from mimc_dist.estimator.fixed import Fixed
from mimc_dist.estimator.joint import Joint
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.ledger import Ledger
from mimc_dist.estimator.requests import UNNAMED, Request
from mimc_dist.estimator.schedule import Schedule
from mimc_dist.estimator.single_level import SingleLevel
from mimc_dist.hierarchies import Hierarchy, for_method
from mimc_dist.settings import Settings
from mimc_dist.store.checkpoint import load_ledger
from mimc_dist.store.folder import Folder


@dataclass(frozen=True)
class Run:
    estimand: Estimand
    settings: Settings
    prepared: Prepared
    #: As the method sees it.
    hierarchy: Hierarchy
    schedule: Joint
    ledger: Ledger
    #: What is left of `max_work` for the estimator.
    work_limit: float

    @property
    def has_tolerances(self) -> bool:
        return not lacking_a_tolerance(self.estimand, self.settings)


def lacking_a_tolerance(estimand: Estimand, settings: Settings) -> list[str]:
    requests = estimand.requests().items()
    return [name for name, request in requests if not settings.serving(request).has_tolerance]


def check_run(estimand: Estimand, settings: Settings) -> None:
    """Refuse a run that nothing would end, or that its schedule cannot make."""
    estimand.check(settings)
    served = [settings.serving(request) for request in estimand.requests().values()]
    if settings.schedule != "adaptive" and not all(
        each.tol and not each.rel_tol for each in served
    ):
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
    """All that a plan is made for."""
    own = {name: [r.tol, r.rel_tol] for name, r in estimand.requests().items() if r.has_tolerance}
    more = {key: value for key, value in (("rel_tol", settings.rel_tol), ("own", own)) if value}
    return {"tol": settings.tol, "max_work": settings.max_work, **more}


def make_run(
    estimand: Estimand,
    settings: Settings,
    prepared: Prepared,
    stored_in: Folder | None = None,
    schedule_for: Callable[[Lattice], Schedule] | None = None,
) -> Run:
    """A new run, or one that goes on from the samples `stored_in` a folder."""
    hierarchy = for_method(prepared.hierarchy, settings.method)
    lattice = hierarchy.lattice.memoised()
    if ledger := load_ledger(stored_in, lattice) if stored_in else None:
        lattice = ledger.lattice
    requests, fixed = estimand.requests(), schedule_for and schedule_for(lattice)
    schedule = Joint(
        lattice,
        (lambda *_: fixed) if fixed else _schedules(estimand, settings, lattice),
        lambda name: settings.serving(requests.get(name, Request())),
        len(hierarchy.direction_names),
        settings.confidence,
    )
    limit = (settings.max_work or math.inf) - prepared.pilot_work
    first, goal = schedule.first(limit), goal_of(estimand, settings)
    if ledger is None:
        if (least := lattice.work(first.needed)) > limit:
            raise BudgetTooSmall(
                f"max_work: {settings.max_work:g} does not cover the pilot samples, without which "
                f"there is no error estimate. Allow at least {1.2 * least:.2g}."
            )
        ledger = Ledger(lattice, first)
    elif ledger.goal != goal:
        ledger.start_over(first)
    ledger.goal = goal
    return Run(estimand, settings, prepared, hierarchy, schedule, ledger, limit)


def _schedules(
    estimand: Estimand, settings: Settings, lattice: Lattice
) -> Callable[[Lattice, float], Schedule]:
    method = settings.method
    if not lattice.allows(lattice.base + (0,) * (lattice.directions - len(lattice.base))):
        raise InputError(
            f"Index {lattice.base} is beyond what can be computed, so the bias cannot be "
            "estimated. Allow a finer resolution, or start from a coarser one."
        )
    adaptive = SingleLevel if method == "mc" else Adaptive
    if settings.schedule == "adaptive":
        return adaptive
    theory, tol = estimand.theory(settings), settings.serving(estimand.requests()[UNNAMED]).tol
    assert theory
    assert tol
    counts = a_priori.counts(theory, tol, lattice, method, reduced=settings.schedule == "reduced")
    fixed = Fixed(lattice, counts, tol, adaptive(lattice, tol).assess)
    return lambda *_: fixed
