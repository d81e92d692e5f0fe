"""One quantity's estimate with its axes named, for a table or a dataset."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.problem.stored_fields import field_space
from mimc_dist.spde.model import field_values
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.store.snapshot import Snapshot


class NamedAxis(NamedTuple):
    """A named axis of a result. `labels` are its xarray coordinates, each as long as the axis."""

    name: str
    labels: dict[str, Any]


class LabelledEstimate(NamedTuple):
    """An `estimate` on named axes, with `low` and `high` where there is an interval."""

    axes: list[NamedAxis]
    arrays: dict[str, Floats]


def request_in(run: Snapshot) -> QuantityRequest:
    request = QuantityRequest(run.quantity, run.statistic, tuple(run.times), tuple(run.levels))
    request = replace(request, derivative=run.derivative)
    return replace(request, values_in=run.value_range) if run.statistic == "mean" else request


def estimate_in(run: Snapshot) -> Floats:
    if run.quantities:
        raise InputError(f"There are several quantities. Pick one, as in result[{run.leading!r}].")
    if run.estimate is None:
        raise InputError("The run has no estimate yet. Resume it.")
    return np.array(run.estimate)


def numbered(name: str, count: int, first: int = 1) -> NamedAxis:
    return NamedAxis(name, {name: np.arange(first, first + count)})


def places(points: Floats) -> NamedAxis:
    labels = dict(zip(COORDINATES, points.T, strict=False))
    return NamedAxis("x" if points.shape[1] == 1 else "point", labels)


def box_axes(basis: Basis, given: ArrayLike | None) -> tuple[list[NamedAxis], Floats]:
    """The labelled axes and coordinates of points in the domain: `given`, or a uniform grid."""
    points = field_values.points_or_grid(basis, given)
    even = [NamedAxis(x, {x: np.unique(at)}) for x, at in places(points).labels.items()]
    return even if given is None else [places(points)], points


def _around(run: Snapshot, middle: list[NamedAxis]) -> list[NamedAxis]:
    times = [NamedAxis("t", {"t": np.array(run.times)})] * bool(run.times)
    levels = [NamedAxis("level", {"level": np.array(run.levels)})] * bool(run.levels)
    return [*times, *middle, *levels]


def as_estimated(run: Snapshot) -> LabelledEstimate:
    """A quantity's estimate on labelled axes. A field is given by its spectral coefficients."""
    estimate = estimate_in(run)
    ends = dict(zip(("low", "high"), map(np.array, run.interval or ()), strict=False))
    arrays = {"estimate": estimate, **ends, **_never_passed(run, estimate.shape)}
    if run.is_matrix:
        return LabelledEstimate([_matrix_axis(run, side) for side in ("row", "column")], arrays)
    shape = estimate.shape[bool(run.times) : estimate.ndim - bool(run.levels)]
    if run.points:
        middle = [places(np.array(run.points))]
    elif run.quantity in ("field", "spectrum"):
        middle = [numbered("mode", shape[0])]
    else:
        middle = [numbered(f"entry_{j + 1}" if j else "entry", n, 0) for j, n in enumerate(shape)]
    return LabelledEstimate(_around(run, middle), arrays)


def _never_passed(run: Snapshot, shape: tuple[int, ...]) -> dict[str, Floats]:
    """The share of paths that never passed: at each entry, or for a matrix as their mean."""
    if run.never_passed is None:
        return {}
    share = np.mean(run.never_passed) if run.is_matrix else np.array(run.never_passed)
    return {"never_passed": np.broadcast_to(share[..., None] if run.levels else share, shape)}


def _matrix_axis(run: Snapshot, name: str) -> NamedAxis:
    """The rows or the columns of a matrix, with the time and the point of each."""
    count = len(run.estimate)
    times, own = np.divmod(np.arange(count), count // (len(run.times) or 1))
    labels = {"t": np.array(run.times)[times]} if run.times else {}
    labels |= places(np.array(run.points)[own]).labels if run.points else {}
    return NamedAxis(name, {name: np.arange(count)} | {f"{name}_{k}": v for k, v in labels.items()})


def in_the_box(
    run: Snapshot, given: ArrayLike | None, times: slice = slice(None)
) -> LabelledEstimate:
    """A field estimate's values at points, at some `times`. An L2 error gives no interval."""
    estimate = estimate_in(run)
    if run.quantity != "field" or not run.problem:
        raise InputError('Only a field has values at points. Run with quantity.kind = "field".')
    (basis, lifting), request = field_space(run.problem, run.folder), request_in(run)
    middle, points = box_axes(basis, given)
    field = field_values.estimated(basis, lifting, request, estimate)
    values = field_values.values_at(field[times] if run.times else field, request, points)
    axes = _around(replace(run, times=run.times[times]), middle)
    values = values.reshape([size_of(axis) for axis in axes])
    return LabelledEstimate(axes, {"estimate": values, **_never_passed(run, values.shape)})


def size_of(axis: NamedAxis) -> int:
    return len(next(iter(axis.labels.values())))
