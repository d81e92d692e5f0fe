"""The answer of a run."""

from __future__ import annotations

import copy
import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError, Interrupted
from mimc_dist.monitor.summary import summary
from mimc_dist.runs.engine import RunInterrupted
from mimc_dist.spde.model import field
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.store.folder import PathLike, write_atomically
from mimc_dist.store.snapshot import Snapshot

if TYPE_CHECKING:
    from mimc_dist.monitor.plot import Plot


class Result:
    """An estimate and its error. The attributes mean what the keys of `mimc run --json` do.

    `estimate` is a float or an array; for a field, the coefficients in rank order. It and the
    errors are None only if the run was stopped before its pilot samples were in.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        value = snapshot.estimate
        self.estimate: Any = np.array(value) if isinstance(value, list) else value
        self.status, self.converged = snapshot.status, snapshot.status == "converged"
        self.rmse, self.bias, self.std_error = snapshot.rmse, snapshot.bias, snapshot.std_error
        self.tol, self.seed = snapshot.tol, snapshot.seed
        self.work, self.seconds = snapshot.work, snapshot.seconds
        self.indices, self.warnings = snapshot.indices, snapshot.warnings
        self.folder = Path(snapshot.folder) if snapshot.folder else None

    def to_dict(self) -> dict[str, Any]:
        """Everything that is known of the run, as `--json` prints it."""
        return copy.deepcopy(self._snapshot.to_dict())

    def _basis(self) -> Basis:
        if self._snapshot.quantity != "field" or not self._snapshot.problem:
            raise InputError('Only a field has values at points. Run with quantity.kind = "field".')
        space = self._snapshot.problem["space"]
        return Basis(space["basis"], tuple(space["lengths"]))

    def _values(self) -> Floats:
        if self.estimate is None:
            raise InputError("The run has no estimate yet. Resume it.")
        return np.ravel(self.estimate)

    def evaluate(self, points: ArrayLike) -> Floats:
        """A field's values at `points`: (count, dimensions), or in 1D a flat list.

        The run's error is in L2 over the box, and does not bound the error at one point.
        """
        basis = self._basis()
        return field.evaluate(basis, self._values(), field.points_in(basis, points, "points"))

    def to_csv(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write the estimate. A field is written at `points`, by default evenly over the box."""
        problem, values = self._snapshot.problem, self._values()
        places = np.zeros((len(values), 0))
        if self._snapshot.quantity == "field" or points is not None:
            places = field.points_or_lattice(self._basis(), points)
            values = self.evaluate(places)
        elif problem and self._snapshot.quantity == "points":
            places = np.reshape(problem["quantity"]["at"], (len(values), -1))
        write_csv(path, [*COORDINATES[: places.shape[1]], "estimate"], [places, values])

    def plot(self) -> Plot:
        """The report's figures. They show in a notebook, offline; or `.save("figures.html")`."""
        from mimc_dist.monitor.figures.run import run_figures  # Bokeh is slow to import
        from mimc_dist.monitor.plot import Plot

        self._values()
        return Plot(self._snapshot.name, run_figures(self._snapshot))

    def __repr__(self) -> str:
        return summary(self._snapshot)

    def _repr_html_(self) -> str:
        from mimc_dist.monitor.markup import result_html

        return result_html(self._snapshot)


@contextmanager
def interruptions_with_results() -> Iterator[None]:
    try:
        yield
    except RunInterrupted as stop:
        raise Interrupted(Result(stop.snapshot)) from None


def write_csv(path: PathLike, header: Sequence[str], columns: Sequence[Floats]) -> None:
    """`columns` are vectors or matrices of equal length. Only our own words become headers."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(header)
    writer.writerows(np.column_stack(columns).tolist())
    write_atomically(Path(path), text.getvalue().encode())
