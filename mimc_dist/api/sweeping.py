"""The public function `sweep`, and what it returns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api import csv_files, xarray_export
from mimc_dist.api.adapters import stored_problem
from mimc_dist.api.result import Result
from mimc_dist.api.studies import Study
from mimc_dist.common.errors import InputError, Interrupted
from mimc_dist.estimand.protocol import Data, Estimand, as_sampled
from mimc_dist.estimand.settings import CONFIDENCE, Settings, chosen_seed
from mimc_dist.execution.placement import Placement
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.problem.parameters import Parameters, check_declared
from mimc_dist.problem.problem import Problem, as_given, load_problem, problem_estimand, varied
from mimc_dist.runs.resuming import changed, is_final
from mimc_dist.runs.run import check_run
from mimc_dist.runs.sweep import SweepDriver
from mimc_dist.store import header, sweeps
from mimc_dist.store.checkpoint import check_identity
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, PROBLEM, RESULT, Folder
from mimc_dist.store.sweeps import SweepPoint

if TYPE_CHECKING:
    import xarray
    from distributed import Client


class Sweep(Study):
    """The results of a parameter sweep, with the last parameter changing fastest.

    `runs` is as in `mimc sweep --json`. `results` has a `Result` for each, or None where it failed
    or has not begun. Iterating gives pairs of parameters and results.
    """

    def __init__(self, findings: Data, points: list[SweepPoint]) -> None:
        super().__init__(findings)
        self.vary, self.runs = self._data["vary"], self._data["runs"]
        self._snapshots = [point.snapshot for point in points]
        self.results = [Result(snapshot) if snapshot else None for snapshot in self._snapshots]
        self.converged = all(point.status == "converged" for point in points)

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[tuple[dict[str, float], Result | None]]:
        return zip((run["parameters"] for run in self.runs), self.results, strict=True)

    def to_csv(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write every run's estimate as CSV, after columns for its parameters and its status."""
        leads = [[*run["parameters"].values(), run["status"]] for run in self.runs]
        runs = list(zip(leads, self._snapshots, strict=True))
        csv_files.write_estimates(path, [*self.vary, "status"], runs, points)

    def to_xarray(self, points: ArrayLike | None = None) -> xarray.Dataset:
        """A dataset of every run's estimate, with a dimension per parameter. NaN if it failed."""
        return xarray_export.of_a_sweep(self._data, self._snapshots, points)

    def to_netcdf(self, path: PathLike, points: ArrayLike | None = None) -> None:
        xarray_export.write(self.to_xarray(points), path)


def sweep(
    problem: Problem,
    vary: Mapping[str, Sequence[float] | ArrayLike],
    tol: float | None = None,
    *,
    rel_tol: float | None = None,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    method: str = "mimc",
    control_variate: bool = True,
    antithetic: bool = True,
    milstein: bool = True,
    quasi_random: bool = True,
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
) -> Sweep:
    """Run `estimate` at every combination of the values in `vary`, which names parameters.

    The runs share one cluster and one seed, and each has the whole of a budget. A run that fails
    does not end the others: check `converged`. The other arguments are those of `estimate`.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            "A sweep needs a problem with parameters. Give load(path) or Problem(...)."
        )
    options: Data = {"max_time": max_time, "max_work": max_work, "rel_tol": rel_tol}
    options |= {"control_variate": control_variate, "confidence": confidence, "order": order}
    options |= {"antithetic": antithetic, "milstein": milstein, "quasi_random": quasi_random}
    settings = Settings(tol, chosen_seed(seed), method, **options)
    estimand = problem_estimand(problem)
    check_run(estimand, settings)
    grid = _grid(problem, vary)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    more: Data = {"study": {"vary": grid, "keys": as_given(problem)}, "settings": asdict(settings)}
    with header.new_folder(out, "sweep", estimand, **more) as folder:
        stored = folder.header() if folder else header.new_header("sweep", estimand, **more)
        variant = partial(_variant, problem, estimand.name)
        driver = SweepDriver(stored, variant, settings, sweeps.grid_points(grid), folder)
        driver.save()
        return _carried_out(driver, placement)


def _carried_out(driver: SweepDriver, placement: Placement) -> Sweep:
    try:
        driver.carry_out(placement)
    except KeyboardInterrupt:
        raise Interrupted(Sweep(driver.findings(), driver.points)) from None
    return Sweep(driver.findings(), driver.points)


def resume_sweep(folder: Folder, given: object, placement: Placement, changes: Data) -> Sweep:
    with folder.locked():
        problem, before = _problem_in(folder, given), header.stored_settings(folder)
        estimand, points = problem_estimand(problem), sweeps.stored_points(folder, is_locked=False)
        for own in (sweeps.point_folder(folder, number) for number in range(len(points))):
            if own.has(RESULT):
                check_identity(own, header.identity(own))
        statuses = {point.status for point in points}
        is_cut_short = not changes and bool(statuses & {"waiting", "interrupted", "stopped"})
        settings = before
        if not is_cut_short:
            settings = changed(before, estimand, changes, is_spent="max_work" in statuses)
        was, label = folder.header(), estimand.label()["problem"]
        is_new = (getattr(before, key) != getattr(settings, key) for key in header.ACCURACY)
        has_new_aim = was["problem"] != label or any(is_new)
        asked = None if is_cut_short else changes
        for point in points:
            is_kept = not point.pending and point.snapshot and is_final(point.snapshot, asked)
            if has_new_aim or not is_kept:
                point.pending, point.error = "waiting", None
        now = header.amended(was, settings, label) | {"versions": header.versions()}
        variant = partial(_variant, problem, was["name"])
        driver = SweepDriver(now, variant, settings, points, folder, asked)
        driver.check_same_code()
        driver.save()  # first, so that no kill can leave old results under a new tolerance
        header.amend_header(folder, settings, label)
        return _carried_out(driver, placement)


def _problem_in(folder: Folder, given: object) -> Problem:
    """The problem of a stored sweep: `given`, checked against `folder`, or the stored problem."""
    stored = folder.header()
    with folder.reading(HEADER):
        keys, overrides = dict(stored["study"]["keys"]), header.set_in(stored)
        sampled = as_sampled(stored["problem"])
        if given is None:
            has_file = folder.has(PROBLEM)
            file = folder.path / PROBLEM
            given = load_problem(file, overrides) if has_file else stored_problem(folder, keys)
    keys_now = isinstance(given, Problem) and problem_estimand(given).label()["problem"]
    if not (isinstance(given, Problem) and as_sampled(keys_now or None) == sampled):
        raise InputError(
            f"This is not the problem that {folder.path} was started with, or its files have "
            "been edited. Give the same one, or start a new sweep."
        )
    return given


def open_sweep(folder: Folder) -> Sweep:
    """Read a sweep's results so far from its folder. The sweep may still be running."""
    points = sweeps.stored_points(folder, is_locked=folder.is_locked())
    with folder.reading(HEADER):
        return Sweep(sweeps.findings(folder.header(), points, folder), points)


def _variant(problem: Problem, name: str, values: Data) -> Estimand:
    point = ", ".join(f"{key} = {value:g}" for key, value in values.items())
    return replace(problem_estimand(varied(problem, values)), name=f"{name} at {point}")


def _grid(problem: Problem, vary: object) -> dict[str, list[float]]:
    if not (isinstance(vary, Mapping) and vary):
        raise InputError('vary: give each parameter its values, as in {"nu": [0.1, 0.2]}.')
    declared = problem_estimand(problem).statement.parameters or {}
    check_declared(vary, declared)
    listed = {name: _listed(values) for name, values in vary.items()}
    sweeps.check_size([len(values) for values in listed.values()])
    parameters = Parameters.read(declared, lambda _: None, [])
    grid = {name: _values(name, values, parameters) for name, values in listed.items()}
    for name, values in grid.items():  # One that no formula uses is refused now.
        is_fixed = isinstance(declared[name], float)
        varied(problem, {name: declared[name] if is_fixed else values[0]})
    return grid


def _listed(given: Any) -> Collection[Any]:
    """A parameter's values as a collection. An endless iterator is read only past the limit."""
    if isinstance(given, str) or not np.iterable(given):
        return [given]
    return given if isinstance(given, Collection) else list(islice(given, sweeps.MAX_POINTS + 1))


def _values(name: str, listed: Collection[Any], parameters: Parameters) -> list[float]:
    try:
        values = [parameters.number(each) for each in listed]
    except FormulaError as error:
        raise InputError(f"vary: a value of {name} cannot be used: {error}.") from None
    if not values or len({*values}) < len(values):
        raise InputError(f"vary: {name} has no values, or the same one twice. List each once.")
    return values
