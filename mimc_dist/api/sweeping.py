"""`sweep`, and what it returns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api import csv_files, datasets
from mimc_dist.api.result import Result
from mimc_dist.api.studies import Study
from mimc_dist.errors import InputError, Interrupted
from mimc_dist.estimand import Data, Estimand, as_sampled, lacks_code
from mimc_dist.execution.placement import Placement
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.problem import Problem, as_given, check_declared, load, stated, varied
from mimc_dist.runs.run import check_run
from mimc_dist.runs.single import changed, has_done_enough
from mimc_dist.runs.sweep import Sweeper
from mimc_dist.settings import CONFIDENCE, Settings, chosen_seed
from mimc_dist.store import header, sweeps
from mimc_dist.store.checkpoint import check_identity
from mimc_dist.store.files import PathLike
from mimc_dist.store.folder import HEADER, PROBLEM, RESULT, Folder
from mimc_dist.store.snapshot import UNFINISHED
from mimc_dist.store.sweeps import Point

if TYPE_CHECKING:
    import xarray
    from distributed import Client


class Sweep(Study):
    """`runs` is as in `mimc sweep --json`, with the last parameter changing fastest.

    `results` has a `Result` for each, or None where it failed or has not begun. Iterating gives
    pairs of parameters and results.
    """

    def __init__(self, findings: Data, points: list[Point]) -> None:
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
        """As `Result.to_csv`, after a column for each parameter and one for the run's status."""
        leads = [[*run["parameters"].values(), run["status"]] for run in self.runs]
        runs = list(zip(leads, self._snapshots, strict=True))
        csv_files.write_estimates(path, [*self.vary, "status"], runs, points)

    def to_xarray(self, points: ArrayLike | None = None) -> xarray.Dataset:
        """As `Result.to_xarray`, with a dimension for each parameter. A failed run leaves NaN."""
        return datasets.of_a_sweep(self._data, self._snapshots, points)

    def to_netcdf(self, path: PathLike, points: ArrayLike | None = None) -> None:
        datasets.write(self.to_xarray(points), path)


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
    """`estimate` at every combination of the values in `vary`, which names some parameters.

    The runs share one cluster and one seed, and each has the whole of a budget. A run that fails
    does not end the others: check `converged`. The other arguments are those of `estimate`.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            "A sweep needs a problem with parameters. Give load(path) or Problem(...)."
        )
    options: Data = {"max_time": max_time, "max_work": max_work, "rel_tol": rel_tol}
    options |= {"control_variate": control_variate, "confidence": confidence}
    options |= {"antithetic": antithetic, "milstein": milstein, "quasi_random": quasi_random}
    settings, estimand = Settings(tol, chosen_seed(seed), method, **options), stated(problem)
    check_run(estimand, settings)
    grid = _grid(problem, vary)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address, progress)
    more: Data = {"study": {"vary": grid, "keys": as_given(problem)}, "settings": asdict(settings)}
    with header.new_folder(out, "sweep", estimand, **more) as folder:
        stored = folder.header() if folder else header.new_header("sweep", estimand, **more)
        variant = partial(_variant, problem, estimand.name)
        sweeper = Sweeper(stored, variant, settings, sweeps.grid_points(grid), folder)
        sweeper.save()
        return _carried_out(sweeper, placement)


def _carried_out(sweeper: Sweeper, placement: Placement) -> Sweep:
    try:
        sweeper.carry_out(placement)
    except KeyboardInterrupt:
        raise Interrupted(Sweep(sweeper.findings(), sweeper.points)) from None
    return Sweep(sweeper.findings(), sweeper.points)


def resume_sweep(folder: Folder, given: object, placement: Placement, changes: Data) -> Sweep:
    with folder.locked():
        problem, before = _problem_in(folder, given), header.stored_settings(folder)
        estimand, points = stated(problem), sweeps.stored_points(folder, is_locked=False)
        for own in (sweeps.point_folder(folder, number) for number in range(len(points))):
            if own.has(RESULT):
                check_identity(own, header.identity(own))
        statuses = {point.status for point in points}
        is_cut_short = not changes and bool(statuses & {"waiting", "interrupted", "stopped"})
        settings = before
        if not is_cut_short:
            settings = changed(before, estimand, changes, is_spent="max_work" in statuses)
        was, label = folder.header(), estimand.label()["problem"]
        has_new_aim = was["problem"] != label or any(
            getattr(before, key) != getattr(settings, key) for key in header.ACCURACY
        )
        for point in points:
            if has_new_aim or not _is_settled(point, None if is_cut_short else changes):
                point.pending, point.error = "waiting", None
        now = header.amended(was, settings, label) | {"versions": header.versions()}
        variant = partial(_variant, problem, was["name"])
        sweeper = Sweeper(now, variant, settings, points, folder, None if is_cut_short else changes)
        sweeper.check_same_code()
        sweeper.save()  # first, so that no kill can leave old results under a new tolerance
        header.amend_header(folder, settings, label)
        return _carried_out(sweeper, placement)


def _is_settled(point: Point, changes: Data | None) -> bool:
    """Whether resuming with these `changes`, but no new tolerance, would leave it as it is."""
    if point.pending or not point.snapshot:
        return False
    if changes is None:
        return point.status not in UNFINISHED
    return has_done_enough(point.snapshot, changes)


def _problem_in(folder: Folder, given: object) -> Problem:
    """`given` is the problem again, or None to use the stored one."""
    stored = folder.header()
    with folder.reading(HEADER):
        keys, overrides = dict(stored["study"]["keys"]), header.set_in(stored)
        sampled = as_sampled(stored["problem"])
        if given is None and lacks_code(keys):
            raise InputError(
                f"{folder.path} was run on Python code, which a run folder never stores. Resume it "
                "from Python and give that again: mimc_dist.resume(folder, problem)."
            )
        if given is None:
            has_file = folder.has(PROBLEM)
            given = load(folder.path / PROBLEM, overrides) if has_file else Problem(**keys)
    if not (isinstance(given, Problem) and as_sampled(stated(given).label()["problem"]) == sampled):
        raise InputError(
            f"This is not the problem that {folder.path} was started with, or its files have "
            "been edited. Give the same one, or start a new sweep."
        )
    return given


def open_sweep(folder: Folder) -> Sweep:
    """As it stands."""
    points = sweeps.stored_points(folder, is_locked=folder.is_locked())
    with folder.reading(HEADER):
        return Sweep(sweeps.findings(folder.header(), points, folder), points)


def _variant(problem: Problem, name: str, values: Data) -> Estimand:
    point = ", ".join(f"{key} = {value:g}" for key, value in values.items())
    return replace(stated(varied(problem, values)), name=f"{name} at {point}")


def _grid(problem: Problem, vary: object) -> dict[str, list[float]]:
    if not (isinstance(vary, Mapping) and vary):
        raise InputError('vary: give each parameter its values, as in {"nu": [0.1, 0.2]}.')
    declared = stated(problem).statement.parameters or {}
    check_declared(vary, declared)
    listed = {name: _listed(values) for name, values in vary.items()}
    sweeps.check_size([len(values) for values in listed.values()])
    parameters = Parameters.read(declared, (), [])
    grid = {name: _values(name, values, parameters) for name, values in listed.items()}
    for name, values in grid.items():  # One that no formula uses is refused now.
        is_fixed = isinstance(declared[name], float)
        varied(problem, {name: declared[name] if is_fixed else values[0]})
    return grid


def _listed(given: Any) -> Collection[Any]:
    """One that has no length may have no end, and is read only past the limit."""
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
