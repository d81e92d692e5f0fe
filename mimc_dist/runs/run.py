"""A prepared estimand and its settings, made into the schedule and the ledger of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mimc_dist.errors import InputError
from mimc_dist.estimand import Estimand, Prepared
from mimc_dist.estimator import a_priori
from mimc_dist.estimator.adaptive import Adaptive
from mimc_dist.estimator.fixed import Fixed
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.ledger import Ledger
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
    schedule: Schedule
    ledger: Ledger
    #: What is left of `max_work` for the estimator.
    work_limit: float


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
    schedule = schedule_for(lattice) if schedule_for else _schedule(estimand, settings, lattice)
    limit = (settings.max_work or math.inf) - prepared.pilot_work
    first, goal = schedule.first(limit), {"tol": settings.tol, "max_work": settings.max_work}
    if ledger is None:
        if (least := lattice.work(first.needed)) > limit:
            raise InputError(
                f"max_work: {settings.max_work:g} does not cover the pilot samples, without which "
                f"there is no error estimate. Allow at least {1.2 * least:.2g}."
            )
        ledger = Ledger(lattice, first)
    elif ledger.goal != goal:
        ledger.start_over(first)
    ledger.goal = goal
    return Run(estimand, settings, prepared, hierarchy, schedule, ledger, limit)


def _schedule(estimand: Estimand, settings: Settings, lattice: Lattice) -> Schedule:
    tol, method = settings.tol, settings.method
    if not lattice.allows(lattice.base + (0,) * (lattice.directions - len(lattice.base))):
        raise InputError(
            f"Index {lattice.base} is beyond what can be computed, so the bias cannot be "
            "estimated. Allow a finer resolution, or start from a coarser one."
        )
    adaptive = SingleLevel(lattice, tol) if method == "mc" else Adaptive(lattice, tol)
    if settings.schedule == "adaptive":
        return adaptive
    theory = estimand.theory(settings)
    assert theory is not None
    counts = a_priori.counts(theory, tol, lattice, method, reduced=settings.schedule == "reduced")
    return Fixed(lattice, counts, tol, adaptive.assess)
