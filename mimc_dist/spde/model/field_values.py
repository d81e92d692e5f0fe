"""A field's values at points and in pictures, from its coefficients."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.spde.model.basis import COORDINATES, Basis

#: A picture's points on a curve and on an image's side; its most times or levels; its most modes.
_CURVE, _SIDE, _MOST_ROWS, _MOST_DRAWN = 257, 65, 65, 4096


def points_in(basis: Basis, given: ArrayLike, key: str) -> Floats:
    """The `given` points as an array (points, dimensions), checked to lie in the domain."""
    dimensions = basis.dimensions
    wrong_shape = InputError(
        f"{key}: the box has {dimensions} dimension(s), so each point needs that many "
        f"coordinates. Write them like {[[length / 2 for length in basis.lengths]]}."
    )
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise wrong_shape from None
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimensions == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] != dimensions:
        raise wrong_shape
    outside = ~((points >= 0) & (points <= np.array(basis.lengths) * (1 + 1e-12))).all(axis=1)
    if outside.any():
        box = " x ".join(f"[0, {length:g}]" for length in basis.lengths)
        raise InputError(
            f"{key}: the point {points[outside][0].tolist()} is outside the box {box}. "
            "Move it inside, or change space.lengths."
        )
    return points


def evaluate(basis: Basis, coefficients: Floats, points: Floats) -> Floats:
    """The values (..., points) of coefficients (..., modes) at points (points, dimensions)."""
    modes = coefficients.shape[-1]
    pieces = np.array_split(points, max(1, math.ceil(len(points) * modes / 2**21)))
    return np.concatenate([coefficients @ basis.values(modes, p).T for p in pieces], axis=-1)


def points_or_grid(basis: Basis, given: ArrayLike | None) -> Floats:
    """The `given` points, or else a uniform grid over the domain, boundary included."""
    if given is not None:
        return points_in(basis, given, "points")
    side = (201, 51, 21)[basis.dimensions - 1]
    axes = np.meshgrid(*(np.linspace(0, length, side) for length in basis.lengths), indexing="ij")
    return np.stack([axis.ravel() for axis in axes], axis=1)


def values_at(basis: Basis, request: QuantityRequest, estimate: Floats, points: Floats) -> Floats:
    """A field's estimate (times, modes, levels) at `points`: (times, points, levels)."""
    axis = int(bool(request.times))
    values = evaluate(basis, np.moveaxis(estimate, axis, -1), points)
    return request.possible(np.moveaxis(values, -1, axis))


def picture(basis: Basis, request: QuantityRequest, estimate: Floats) -> dict[str, Any]:
    """A curve or an image of a field's estimate, as `Snapshot.picture` describes it."""
    axes = {"t": request.times, "level": request.levels}
    shown = next((key for key, at in axes.items() if len(at) > 1 and basis.dimensions == 1), None)
    whole = estimate.reshape(len(request.times) or 1, -1, len(request.levels) or 1)
    last, middle = len(whole) - 1, whole.shape[2] // 2
    chosen = {"t": last, "level": middle}
    held = {key: axes[key][j] for key, j in chosen.items() if axes[key] and key != shown}
    if shown is None:
        drawn = _drawn(basis, whole[last, :, middle])
        drawn["values"] = request.possible(np.array(drawn["values"])[..., None])[..., 0].tolist()
        return drawn | ({"held": held} if held else {})
    kept = np.unique(np.linspace(0, len(axes[shown]) - 1, _MOST_ROWS).round().astype(int))
    curves = whole[kept, :, middle] if shown == "t" else whole[last][:, kept].T
    x = np.linspace(0, basis.lengths[0], _SIDE)
    values = evaluate(basis, curves[:, :_MOST_DRAWN], x[:, None])
    by_level = request.possible(values.T if shown == "level" else values[..., None])
    values = by_level.T if shown == "level" else by_level[..., 0]
    rows = {"y": np.take(axes[shown], kept).tolist(), "y_label": shown}
    return {"x": x.tolist(), "values": values.tolist(), "held": held, **rows}


def _drawn(basis: Basis, coefficients: Floats) -> dict[str, Any]:
    sides = (_CURVE,) if basis.dimensions == 1 else (_SIDE, _SIDE)
    axes = [np.linspace(0, basis.lengths[j], side) for j, side in enumerate(sides)]
    axes += [np.array([length / 2]) for length in basis.lengths[2:]]
    factors = basis.modes(min(len(coefficients), _MOST_DRAWN)).factors
    values = np.zeros(factors.max(axis=0) + 1)
    values[tuple(factors.T)] = coefficients[: len(factors)]
    for j, positions in enumerate(axes):
        matrix = basis.axis_values(j, values.shape[0], positions)
        values = np.tensordot(values, matrix, axes=(0, 1))
    drawn: dict[str, Any] = {"values": values.reshape(sides).T.tolist()}
    for name, positions in zip(COORDINATES, axes, strict=False):
        drawn[name] = float(positions[0]) if name == "z" else positions.tolist()
    return drawn
