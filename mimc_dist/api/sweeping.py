"""`sweep`, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api import csv_files, datasets
from mimc_dist.api.result import Result
from mimc_dist.api.studies import Study
from mimc_dist.errors import InputError
from mimc_dist.estimand import Data, Estimand, as_sampled, lacks_code
from mimc_dist.execution.placement import Placement
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.problem import Problem, as_given, check_declared, load, stated, varied
from mimc_dist.runs.run import check_run
from mimc_dist.runs.session import open_session
from mimc_dist.runs.single import changed
from mimc_dist.runs.sweep import Sweeper
from mimc_dist.settings import CONFIDENCE, Settings, chosen_seed
from mimc_dist.store import header
from mimc_dist.store.folder import HEADER, PROBLEM, RESULT, RUNS, Folder, PathLike
from mimc_dist.store.results import latest_snapshot
from mimc_dist.store.snapshot import Snapshot

if TYPE_CHECKING:
    import xarray
    from distributed import Client

MAX_POINTS = 1024


class Sweep(Study):
    """`runs` is as in `mimc sweep --json`, with the last parameter changing fastest.

    `results` has a `Result` for each, or None where it failed. Iterating gives pairs of
    parameters and results.
    """

    def __init__(self, findings: Data, snapshots: list[Snapshot | None]) -> None:
        super().__init__(findings)
        self.vary, self.runs = self._data["vary"], self._data["runs"]
        self._snapshots = snapshots
        self.results = [Result(snapshot) if snapshot else None for snapshot in self._snapshots]
        self.converged = all(result and result.converged for result in self.results)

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
    study = {"vary": grid, "keys": as_given(problem)}
    with header.new_folder(
        out, "sweep", estimand, study=study, settings=asdict(settings)
    ) as folder:
        return _carry_out(problem, grid, settings, folder, placement)


def resume_sweep(folder: Folder, given: object, placement: Placement, changes: Data) -> Sweep:
    with folder.locked():
        with folder.reading(HEADER):
            stored = folder.header()
            vary, keys = stored["study"]["vary"], stored["study"]["keys"]
        if given is None and lacks_code(keys):
            raise InputError(
                f"{folder.path} was run on Python code, which a run folder never stores. Resume it "
                "from Python and give that again: mimc_dist.resume(folder, problem)."
            )
        if given is None:
            given = (
                load(folder.path / PROBLEM, header.set_in(stored))
                if folder.has(PROBLEM)
                else Problem(**keys)
            )
        if not (
            isinstance(given, Problem)
            and as_sampled(stated(given).label()["problem"]) == as_sampled(stored["problem"])
        ):
            raise InputError(
                f"This is not the problem that {folder.path} was started with, or its files have "
                "been edited. Give the same one, or start a new sweep."
            )
        settings, statuses = header.stored_settings(folder), _statuses(folder)
        is_cut_short = not changes and not statuses.isdisjoint(
            ("waiting", "running", "interrupted")
        )
        if not is_cut_short:
            settings = changed(settings, stated(given), changes, is_spent="max_work" in statuses)
        header.amend_header(folder, settings, stated(given).label()["problem"])
        return _carry_out(
            given,
            vary,
            settings,
            folder,
            placement,
            stored["name"],
            None if is_cut_short else changes,
        )


def _statuses(folder: Folder) -> set[str]:
    with folder.reading(RESULT):
        runs = folder.read_json(RESULT)["runs"] if folder.has(RESULT) else [{"status": "waiting"}]
        return {run["status"] for run in runs}


def open_sweep(folder: Folder) -> Sweep:
    """As it was last saved."""
    if not folder.has(RESULT):
        raise InputError(f"{folder.path} has no result yet: no run has ended. Resume the sweep.")
    with folder.reading(RESULT):
        findings: Data = folder.read_json(RESULT) | {"folder": str(folder.path)}
        snapshots = [
            None
            if run.get("rmse") is None
            else latest_snapshot(Folder(folder.path / RUNS / str(j)))
            for j, run in enumerate(findings["runs"])
        ]
        return Sweep(findings, snapshots)


def _carry_out(
    problem: Problem,
    vary: dict[str, list[float]],
    settings: Settings,
    folder: Folder | None,
    placement: Placement,
    name: str | None = None,
    changes: Data | None = None,
) -> Sweep:
    estimand = replace(stated(problem), name=name or stated(problem).name)
    sweeper = Sweeper(
        estimand, partial(_variant, problem, estimand.name), vary, settings, folder, changes
    )
    with open_session(placement) as session:
        sweeper.carry_out(session)
    return Sweep(sweeper.findings(), [point.snapshot for point in sweeper.points])


def _variant(problem: Problem, name: str, values: Data) -> Estimand:
    point = ", ".join(f"{key} = {value:g}" for key, value in values.items())
    return replace(stated(varied(problem, values)), name=f"{name} at {point}")


def _grid(problem: Problem, vary: object) -> dict[str, list[float]]:
    if not (isinstance(vary, Mapping) and vary):
        raise InputError('vary: give each parameter its values, as in {"nu": [0.1, 0.2]}.')
    declared = stated(problem).statement.parameters or {}
    check_declared(vary, declared)
    grid = {
        name: _values(name, values, Parameters.read(declared, (), []))
        for name, values in vary.items()
    }
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise InputError(
            f"vary: that is {count:,} runs, and the limit is {MAX_POINTS:,}. Give fewer."
        )
    for name, values in grid.items():  # One that no formula uses is refused now.
        is_fixed = isinstance(declared[name], float)
        varied(problem, {name: declared[name] if is_fixed else values[0]})
    return grid


def _values(name: str, given: Any, parameters: Parameters) -> list[float]:
    listed = (
        list(islice(given, MAX_POINTS + 1))
        if np.iterable(given) and not isinstance(given, str)
        else [given]
    )
    try:
        values = [parameters.number(each) for each in listed]
    except FormulaError as error:
        raise InputError(f"vary: a value of {name} cannot be used: {error}.") from None
    if not values or len({*values}) < len(values):
        raise InputError(f"vary: {name} has no values, or the same one twice. List each once.")
    return values
