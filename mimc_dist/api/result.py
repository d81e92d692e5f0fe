"""The public `Result`: a run's estimate and its error, with exports and plots."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api import csv_files, xarray_export
from mimc_dist.api.labelled import estimate_in, in_the_box
from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError, Interrupted
from mimc_dist.estimator.samples.statistics import quantiles
from mimc_dist.monitor.summary import heading, summary
from mimc_dist.runs.engine import RunInterrupted
from mimc_dist.store.files import PathLike
from mimc_dist.store.snapshot import Snapshot

if TYPE_CHECKING:
    import xarray

    from mimc_dist.monitor.plot import Plot


class Result:
    """An estimate and its error. The attributes mean what the keys of `mimc run --json` do.

    `estimate` is a float or an array; for a field, the coefficients in rank order. It and the
    errors are None only if the run was stopped before its pilot samples were in.

    Where quantities have names, `result[name]` is the result for one, `quantities` has them all,
    and `estimate` is None.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.estimate: Any = _as_array(snapshot.estimate)
        self.interval: Any = snapshot.interval and tuple(map(_as_array, snapshot.interval))
        self.status, self.converged = snapshot.status, snapshot.status == "converged"
        self.rmse, self.bias, self.std_error = snapshot.rmse, snapshot.bias, snapshot.std_error
        self.tol, self.seed, self.confidence = snapshot.tol, snapshot.seed, snapshot.confidence
        self.times, self.levels = np.array(snapshot.times), np.array(snapshot.levels)
        self.never_passed: Any = _as_array(snapshot.never_passed)
        self.work, self.seconds = snapshot.work, snapshot.seconds
        self.indices, self.warnings = snapshot.indices, snapshot.warnings
        self.skipped_checks = snapshot.skipped_checks
        self.folder = Path(snapshot.folder) if snapshot.folder else None
        named = snapshot.each() if snapshot.quantities else {}
        self.quantities = {name: Result(each) for name, each in named.items()}

    def __getitem__(self, name: str) -> Result:
        if name not in self.quantities:
            raise KeyError(f"{name!r} is not among the named quantities, {list(self.quantities)}")
        return self.quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain data, as `--json` prints it."""
        return copy.deepcopy(self._snapshot.to_dict())

    def evaluate(self, points: ArrayLike) -> Floats:
        """A field's values at `points`: (count, dimensions), or in 1D a flat list.

        The result is (times, points, levels), without the axes that the quantity lacks. The run's
        error is in L2 over the domain, and does not bound the error at one point.
        """
        return in_the_box(self._snapshot, points).arrays["estimate"]

    def quantile(self, probability: ArrayLike, points: ArrayLike | None = None) -> Any:
        """Quantiles of an estimated CDF: interpolated between its levels, and NaN beyond them.

        The probabilities take the place of the levels' axis. A field needs `points`.
        """
        run, wanted = self._snapshot, np.asarray(probability, float)
        chances = estimate_in(run)
        is_a_cdf = run.statistic == "cdf" and not run.derivative
        if not is_a_cdf or (run.quantity == "field") != (points is not None):
            raise InputError(
                'Quantiles need statistic = "cdf", and points if and only if it is a field.'
            )
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError(f"probability: {probability!r:.60} is not between 0 and 1.")
        chances = chances if points is None else self.evaluate(points)
        found = quantiles(chances, run.levels, wanted.ravel().tolist())
        return found.reshape(found.shape[:-1] + wanted.shape)[()]

    def to_csv(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write the estimate as CSV. A field is evaluated at `points`, or on a uniform grid."""
        run = self._snapshot
        is_plain = (
            run.statistic == "mean" and run.quantity != "spectrum" and run.never_passed is None
        )
        if run.rmse is None or (is_plain and not (run.times or run.leading)):
            csv_files.write_plainly(path, run, points)
        else:
            csv_files.write_estimates(path, [], [([], run)], points)

    def to_xarray(self, points: ArrayLike | None = None) -> xarray.Dataset:
        """A dataset of every quantity and its errors. A field also has its coefficients."""
        return xarray_export.of_a_run(self._snapshot, points)

    def to_netcdf(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write the dataset of `to_xarray` as a NetCDF file."""
        xarray_export.write(self.to_xarray(points), path)

    def plot(self) -> Plot:
        """The report's figures. They show in a notebook, offline; or `.save("answer.png")`."""
        from mimc_dist.monitor.figures.run import run_figures  # Bokeh is slow to import
        from mimc_dist.monitor.plot import Plot

        if self.rmse is None:
            estimate_in(self._snapshot)
        figures = run_figures(self._snapshot)
        answers = [name for name in figures if name.startswith("estimate")] or ["error"]
        return Plot(self._snapshot.name, figures, heading(self._snapshot), answers)

    def __repr__(self) -> str:
        return summary(self._snapshot)

    def _repr_html_(self) -> str:
        from mimc_dist.monitor.html_rendering import result_html

        return result_html(self._snapshot)


@contextmanager
def interruptions_with_results() -> Iterator[None]:
    try:
        yield
    except RunInterrupted as stop:
        raise Interrupted(Result(stop.snapshot)) from None


def _as_array(value: Any) -> Any:
    return np.array(value) if isinstance(value, list) else value
