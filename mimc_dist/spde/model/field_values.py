"""A field's values at points and in pictures, from its coefficients."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.formula import tree
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.basis import COORDINATES, Basis

#: A picture's points on a curve and on an image's side; its most times or levels; its most modes.
_CURVE, _SIDE, _MOST_ROWS, _MOST_DRAWN = 257, 65, 65, 4096


@dataclass(frozen=True, eq=False)
class KnownLifting:
    """A lifting of wall data with known `amplitudes` (..., shapes), as for some times or paths."""

    shapes: tuple[Node, ...]
    amplitudes: Floats

    def __getitem__(self, where: Any) -> "KnownLifting":
        return KnownLifting(self.shapes, self.amplitudes[where])

    def at(self, points: Floats) -> Floats:
        """The values (..., points) at points (points, dimensions)."""
        places = dict(zip(COORDINATES, points.T, strict=False))
        return np.asarray(self.amplitudes @ [tree.evaluate(each, places) for each in self.shapes])

    def coefficients(self, modes: int) -> Floats:
        return np.asarray(self.amplitudes @ [s.detail.coefficients(modes) for s in self.shapes])


@dataclass(frozen=True)
class SpectralField:
    """A field's leading `coefficients` (..., modes), and a lifting that gives further ones."""

    basis: Basis
    coefficients: Floats
    lifting: KnownLifting | None = None

    def __getitem__(self, where: Any) -> "SpectralField":
        return SpectralField(
            self.basis, self.coefficients[where], self.lifting and self.lifting[where]
        )

    def at(self, points: Floats) -> Floats:
        """The values (..., points) at points (points, dimensions), counted from the corner."""
        own, modes = self._unlifted(), self.coefficients.shape[-1]
        pieces = np.array_split(points, max(1, math.ceil(len(points) * modes / 2**21)))
        values = np.concatenate([own @ self.basis.values(modes, p).T for p in pieces], axis=-1)
        return values + self.lifting.at(points) if self.lifting else values

    def with_imaginary_part(self, other: "SpectralField") -> "SpectralField":
        """The complex field that has this real part. Both must be in one basis."""
        parts = [(each.lifting, unit) for each, unit in ((self, 1), (other, 1j)) if each.lifting]
        shapes = tuple(shape for each, _ in parts for shape in each.shapes)
        amplitudes = [unit * each.amplitudes for each, unit in parts]
        lifting = KnownLifting(shapes, np.concatenate(amplitudes, axis=-1)) if parts else None
        return SpectralField(self.basis, self.coefficients + 1j * other.coefficients, lifting)

    def on_a_mesh(self, axes: list[Floats]) -> Floats:
        """The values of one field's longer waves on the product of these `axes`."""
        own = self._unlifted()[:_MOST_DRAWN]
        values = np.zeros(self.basis.box(len(own)))
        values[tuple(self.basis.modes(len(own)).factors.T)] = own
        for j, positions in enumerate(axes):
            matrix = self.basis.axis_values(j, values.shape[0], positions)
            values = np.tensordot(values, matrix, axes=(0, 1))
        return (
            values + self.lifting.at(_product(axes)).reshape(values.shape)
            if self.lifting
            else values
        )

    def _unlifted(self) -> Floats:
        known = self.lifting.coefficients(self.coefficients.shape[-1]) if self.lifting else 0
        return self.coefficients - known


def _product(axes: list[Floats]) -> Floats:
    return np.stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")], axis=1)


def points_in(basis: Basis, given: ArrayLike, key: str) -> Floats:
    """The user's points, checked and counted from the box's corner: (points, dimensions)."""
    dimensions, low, lengths = basis.dimensions, basis.corner, np.array(basis.lengths)
    wrong_shape = InputError(
        f"{key}: the box has {dimensions} dimension(s), so each point needs that many "
        f"coordinates. Write them like {[(low + lengths / 2).tolist()]}."
    )
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise wrong_shape from None
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimensions == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] != dimensions:
        raise wrong_shape
    outside = ~(abs((points - low) / lengths - 0.5) <= 0.5 + 1e-12).all(axis=1)
    if outside.any():
        box = " x ".join(f"[{a:g}, {b:g}]" for a, b in zip(low, low + lengths, strict=True))
        raise InputError(
            f"{key}: the point {points[outside][0].tolist()} is outside the box {box}. "
            "Move it inside, or change the box."
        )
    return np.asarray(points - low)


def points_or_grid(basis: Basis, given: ArrayLike | None) -> Floats:
    """The `given` points, or else a uniform grid with the walls, both in the user's coordinates."""
    if given is not None:
        return np.array(given, float).reshape(points_in(basis, given, "points").shape)
    side = (201, 51, 21)[basis.dimensions - 1]
    return _product([np.linspace(0, length, side) for length in basis.lengths]) + basis.corner


def values_at(field: SpectralField, request: QuantityRequest, points: Floats) -> Floats:
    """An `estimated` field at the user's `points`: (times, points, levels)."""
    values = field.at(points - field.basis.corner)
    return request.possible(np.moveaxis(values, -1, int(bool(request.times))))


def estimated(
    basis: Basis, lifting: KnownLifting | None, request: QuantityRequest, estimate: Floats
) -> SpectralField:
    """An estimate (times, modes, levels) as a field, whose coefficients come last."""
    return SpectralField(basis, np.moveaxis(estimate, int(bool(request.times)), -1), lifting)


def picture(
    basis: Basis, lifting: KnownLifting | None, request: QuantityRequest, estimate: Floats
) -> dict[str, Any]:
    """A curve or an image of a field's estimate, as `Snapshot.picture` describes it."""
    axes = {"t": request.times, "level": request.levels}
    shown = next((key for key, at in axes.items() if len(at) > 1 and basis.dimensions == 1), None)
    field, middle = estimated(basis, lifting, request, estimate), len(request.levels) // 2
    chosen = {key: j for key, j in {"t": -1, "level": middle}.items() if axes[key]}
    held = {key: axes[key][j] for key, j in chosen.items() if key != shown}
    if shown is None:
        drawn = _drawn(field[tuple(chosen.values())])
        drawn["values"] = request.possible(np.array(drawn["values"])[..., None])[..., 0].tolist()
        return drawn | ({"held": held} if held else {})
    kept = np.unique(np.linspace(0, len(axes[shown]) - 1, _MOST_ROWS).round().astype(int))
    x = np.linspace(0, basis.lengths[0], _SIDE)
    curves = field[tuple(kept if key == shown else j for key, j in chosen.items())]
    values = replace(curves, coefficients=curves.coefficients[:, :_MOST_DRAWN]).at(x[:, None])
    by_level = request.possible(values.T if shown == "level" else values[..., None])
    values = by_level.T if shown == "level" else by_level[..., 0]
    rows = {"y": np.take(axes[shown], kept).tolist(), "y_label": shown}
    return {"x": (x + basis.origin[0]).tolist(), "values": values.tolist(), "held": held, **rows}


def _drawn(field: SpectralField) -> dict[str, Any]:
    basis = field.basis
    sides = (_CURVE,) if basis.dimensions == 1 else (_SIDE, _SIDE)
    axes = [np.linspace(0, basis.lengths[j], side) for j, side in enumerate(sides)]
    axes += [np.array([length / 2]) for length in basis.lengths[2:]]
    drawn: dict[str, Any] = {"values": field.on_a_mesh(axes).reshape(sides).T.tolist()}
    for name, positions, low in zip(COORDINATES, axes, basis.origin, strict=False):
        drawn[name] = float(positions[0] + low) if name == "z" else (positions + low).tolist()
    return drawn
