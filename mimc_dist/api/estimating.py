"""The public functions `estimate`, `resume` and `open_run`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mimc_dist.api.adapters import estimand_of, stored_estimand
from mimc_dist.api.result import Result, interruptions_with_results
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.settings import CONFIDENCE, Budget, Settings, chosen_seed
from mimc_dist.execution.placement import Placement
from mimc_dist.problem.problem import Problem
from mimc_dist.runs.resuming import resume_run, start_run
from mimc_dist.runs.run import check_run
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import Folder
from mimc_dist.store.header import kind_of
from mimc_dist.store.results import latest_snapshot
from mimc_dist.user_solvers.sampler import Sampler

if TYPE_CHECKING:
    from distributed import Client


def estimate(
    problem: Problem | Sampler,
    tol: float | None = None,
    *,
    rel_tol: float | None = None,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    method: str = "mimc",
    schedule: str = "adaptive",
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
) -> Result:
    """The expectation of a problem's or a sampler's quantity, to a root-mean-square error `tol`.

    A run that stops short still returns its best estimate: check `result.converged`.

    tol, rel_tol: the defaults for quantities that set neither. `rel_tol` is a fraction of the
        estimate's norm, and with both the looser applies. With a budget, none is needed.
    confidence: the confidence level of the result's `interval`.
    seed: one seed gives identical results on any workers. By default it is random, and reported.
    method: "mimc", "mlmc" or "mc".
    schedule: "adaptive", or the paper's "a-priori" or "reduced", which promise O(tol) only and
        take `kappa`, `nu` and `weak_rates` (time, space) in place of the inferred ones.
    control_variate, antithetic, milstein, quasi_random: use each where it pays, under the adaptive
        schedule. Method "mc" takes only the first, and a `Solver` only the last.
    order: that of the time stepper, which is 1, 2 or 4. By default pilot samples choose it.
    max_time, max_work: give the best answer within these seconds, or this work.
    out: a new folder in which the run is kept, for `resume`, `open_run` and a report.
    workers, client, scheduler, cluster: at most one of a number of local processes (0 samples in
        this one), a Dask client, a scheduler's address or file, and a job-queue profile. The
        default is as many local workers as the run can use, up to one for each usable core.
    progress: show it, on standard error or in a notebook. By default, not in a file or a pipe.
    """
    rest = max_time, max_work, kappa, nu, weak_rates, rel_tol, confidence
    ways = antithetic, milstein, quasi_random, order
    settings = Settings(tol, chosen_seed(seed), method, schedule, control_variate, *rest, *ways)
    estimand = estimand_of(problem)
    check_run(estimand, settings)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    with interruptions_with_results():
        return Result(start_run(estimand, settings, placement, out))


def resume(
    folder: PathLike,
    problem: Problem | Sampler | None = None,
    *,
    tol: float | None = None,
    rel_tol: float | None = None,
    confidence: float | None = None,
    max_time: float | None = None,
    max_work: float | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: PathLike | None = None,
    cluster: PathLike | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Result | Any:
    """Continue a stored run on any workers, or take it to a tighter `tol`, reusing every sample.

    `problem` is needed only if the run had Python code in it, which is not stored. `max_time`
    counts from now. `max_work` counts the whole run; the stored limit applies until it is reached.

    A folder of `sweep`, `rates` or `compare` is continued too, and gives that function's result.
    """
    place = Folder(folder)
    kind = kind_of(place)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    given = None if problem is None else estimand_of(problem)
    changes = {"tol": tol, "rel_tol": rel_tol, "confidence": confidence}
    changes |= {"max_time": max_time, "max_work": max_work}
    changes = {key: value for key, value in changes.items() if value is not None}
    if kind == "sweep":
        from mimc_dist.api.sweeping import resume_sweep

        return resume_sweep(place, problem, placement, changes)
    if kind != "run" and changes.keys() - {"max_time", "max_work"}:
        raise InputError(
            f"{place.path} holds a {kind} study, which has no one tolerance or confidence. "
            "Resume it without them."
        )
    with place.locked(), interruptions_with_results():
        estimand = stored_estimand(place, given)
        if kind == "run":
            return Result(resume_run(place, estimand, placement, changes))
        from mimc_dist.api.studies import resume_study  # A run need not wait for its imports.

        return resume_study(place, estimand, Budget(max_time, max_work), placement)


def open_run(folder: PathLike) -> Result | Any:
    """The latest result of a run, a sweep or a study: finished, stopped or still going."""
    if (kind := kind_of(place := Folder(folder))) == "sweep":
        from mimc_dist.api.sweeping import open_sweep

        return open_sweep(place)
    if kind != "run":
        from mimc_dist.api.studies import open_study

        return open_study(place)
    return Result(latest_snapshot(place))
