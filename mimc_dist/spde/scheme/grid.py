"""The collocation grid for pointwise formulas of an N-mode solution, with NumPy transforms.

The grid depends on N alone. Each axis has as many points as functions, or the next length
that has an FFT where that is cheaper, so a field goes to the grid and back unchanged. A dealiased
grid has 3/2 as many points.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.spde.model.basis import COORDINATES, Basis, Wall
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.scheme.blas_threads import on_one_thread

#: Up to this many points, NumPy's matrix product is faster than its FFT; and than a Robin axis's.
_DENSE_POINTS, _DENSE_ROBIN_POINTS = 128, 2**12
#: The shortest transform of 3 x 2^k points.
_FEWEST_FOR_RADIX_3 = 24


@dataclass(frozen=True)
class GridAxis:
    """One grid axis: `points` uniform points, shifted by `offset` cells, and `used` functions.

    With a nonzero `order`, the functions are the basis functions' derivatives of that order.
    """

    basis: Basis
    direction: int
    points: int
    used: int
    offset: float = 0.5
    order: int = 0

    @property
    def cell(self) -> float:
        return self.basis.lengths[self.direction] / (self.points * self.stretch)

    @property
    def stretch(self) -> int:
        """The basis's length over the length that the points cover."""
        return self.basis.stretch[self.direction]

    @property
    def _is_dense(self) -> bool:
        return self.points <= _DENSE_POINTS or not self.basis.family(self.direction)

    @property
    def positions(self) -> Floats:
        return (np.arange(self.points) + self.offset) * self.cell

    @cached_property
    def matrix(self) -> Floats:
        """The basis functions evaluated at the axis's points: (points, used)."""
        if not self.order or not self.basis.family(self.direction):
            return self.basis.axis_values(self.direction, self.used, self.positions, self.order)
        halves, phasors = self.phasors
        turns = np.outer(np.arange(self.points), halves) / self.points
        return np.asarray((phasors * np.exp(1j * np.pi * turns)).real)

    @cached_property
    def phasors(self) -> tuple[Integers, np.ndarray]:
        """The pair (h, g): function j at point m is Re(g[j] exp(i pi h[j] m / points))."""
        halves, is_sine, height = self.basis.waves(self.direction, self.used)
        slope = (1j * np.pi * halves / self.basis.lengths[self.direction]) ** self.order
        halves = halves / self.stretch if self.stretch > 1 else halves
        shift = np.exp(1j * np.pi * halves * self.offset / self.points)
        return halves, height * np.where(is_sine, -1j, 1) * shift * slope

    @cached_property
    def bins(self) -> tuple[Integers, int]:
        """Each basis function's real-FFT bin, and the FFT length, a common period of them all."""
        halves = self.phasors[0]
        stretch = max(self.stretch // 2, 2) if (halves % 1).any() else 1
        return (stretch * halves).astype(int), 2 * stretch * self.points

    @on_one_thread()
    def to_values(self, coefficients: Floats) -> Floats:
        """Transform coefficients to grid values, along the last axis of the array."""
        if self._is_dense:
            return coefficients @ self.matrix.T
        (halves, phasors), (bins, length) = self.phasors, self.bins
        terms = coefficients * (phasors * np.where(halves % self.points, 0.5, 1.0))
        spectrum = np.zeros((*coefficients.shape[:-1], length // 2 + 1), complex)
        spectrum[..., bins[0::2]] = terms[..., 0::2]  # a cosine and a sine may share a bin
        spectrum[..., bins[1::2]] += terms[..., 1::2]
        return np.fft.irfft(spectrum, norm="forward")[..., : self.points]

    @on_one_thread()
    def sum_squares(self, weights: Floats) -> Floats:
        """The functions' squares at the points, summed with `weights` along the last axis."""
        if not self.basis.family(self.direction):
            return weights @ self.matrix.T**2
        (_, phasors), (bins, length) = self.phasors, self.bins
        spectrum = np.zeros((length, *weights.shape[:-1]), complex)
        np.add.at(spectrum, 2 * bins % length, np.moveaxis(weights * phasors**2, -1, 0))
        waves = np.moveaxis(np.fft.ifft(spectrum, axis=0, norm="forward").real, 0, -1)
        means = (weights @ abs(phasors) ** 2)[..., None]
        return np.asarray((waves[..., : self.points] + means) / 2)

    @on_one_thread()
    def integrate(self, values: Floats) -> Floats:
        """The rectangle rule for the integral of `values` against each function."""
        if (walls := self.basis.robin(self.direction)) and self.points > _DENSE_ROBIN_POINTS:
            length = self.basis.lengths[self.direction]
            return self.cell / math.sqrt(length) * walls.sums(self.used, values)
        if self._is_dense:
            return self.cell * values @ self.matrix
        (_, phasors), (bins, length) = self.phasors, self.bins
        sums = np.fft.rfft(values, length)[..., bins]
        return np.asarray(self.cell * (sums.real * phasors.real + sums.imag * phasors.imag))


def mesh(axes: list[GridAxis]) -> dict[str, Floats]:
    """The coordinates by name, as arrays that broadcast to the grid's shape."""
    arrays = np.meshgrid(*(axis.positions for axis in axes), indexing="ij", sparse=True)
    return dict(zip(COORDINATES, arrays, strict=False))


def integrate(axes: list[GridAxis], values: Floats) -> Floats:
    """Integrals against every product of the axes' functions: (..., *points) to (..., *used)."""
    for axis in axes:
        values = axis.integrate(np.moveaxis(values, -len(axes), -1))
    return values


def fft_pays(points: int, used: int, waste: float) -> bool:
    """Whether an FFT of `points`, with `waste` times the values needed, beats a dense product."""
    return waste * (16 + 1.2 * math.log2(points)) < 10 + 1.4 * used


def _points_for(used: int, dimensions: int, version: int) -> int:
    """The cheaper grid size for `used` functions: dense product or padded FFT, as measured."""
    padded = 1 << (used - 1).bit_length()
    if version > 1 and used <= 3 * padded // 4 >= _FEWEST_FOR_RADIX_3:
        padded = 3 * padded // 4
    return padded if fft_pays(padded, used, (padded / used) ** dimensions) else used


class Grid:
    """The collocation grid of the first `modes` modes, and the transforms to it and back.

    Its points are the cells' centres. A periodic grid's are their edges, unless it `reads_maxima`:
    edges recur on every finer grid, so a maximum near one would seem to have converged. The grid
    is fine enough for as many modes of the `others`, which are bases, too.
    """

    def __init__(
        self,
        basis: Basis,
        modes: int,
        is_dealiased: bool = False,
        version: int = 1,
        reads_maxima: bool = False,
        others: tuple[Basis, ...] = (),
    ) -> None:
        axes, boxes = [], [each.box(modes) for each in (basis, *others)]
        for j, (is_periodic, *counts) in enumerate(zip(basis.periodic, *boxes, strict=True)):
            used, is_shifted = max(counts), is_periodic and reads_maxima and version > 1
            # With no margin, only a periodic axis's last cosine, which lacks its sine, can alias.
            margin = 0 if version > 1 and is_periodic else 2
            fewest = 3 * used // 2 + margin if is_dealiased else used
            # A wave of two points a period vanishes at the centres.
            points = _points_for(max(fewest, used | is_shifted), basis.dimensions, version)
            axes.append(GridAxis(basis, j, points, used, 0.5 * (is_shifted or not is_periodic)))
        #: The `Equation.grid_version`; and all that sets the grid's cells, beside its shape.
        self.version, self.kind = version, (version, *(axis.offset for axis in axes))
        self._hold(basis, modes, axes)

    def _hold(self, basis: Basis, modes: int, axes: list[GridAxis]) -> None:
        self.basis, self.box = basis, basis.box(modes)
        self.axes = [replace(axis, basis=basis, used=self.box[axis.direction]) for axis in axes]
        self.shape = tuple(axis.points for axis in self.axes)
        self.cell = math.prod(axis.cell for axis in self.axes)
        self.positions = mesh(self.axes)
        #: Each mode's position in the flattened tensor of coefficients, of shape `box`.
        self.places = np.ravel_multi_index(tuple(basis.modes(modes).factors.T), self.box)
        # A wave of two points a period is all crests on the grid, and so counts double.
        halves = (basis.halves(j, used) for j, used in enumerate(self.box))
        halved = [np.where(h == n, 0.5, 1.0) for h, n in zip(halves, self.shape, strict=True)]
        self.weights: Floats = reduce(np.multiply.outer, halved).ravel()[self.places]
        #: What is made from the grid and lives as long: its derivatives, and the kernels' tables.
        self.memo = Memo()

    @property
    def capacity(self) -> int:
        """The most numbers that a transform holds for a sample, at any of its passes."""
        return math.prod(map(max, self.box, self.shape))

    def holding(self, basis: Basis, modes: int) -> Grid:
        """The same points, with the transforms of the first `modes` modes of another `basis`."""

        def make() -> Grid:
            grid = copy.copy(self)
            Grid._hold(grid, basis, modes, self.axes)
            return grid

        is_own = (basis, modes) == (self.basis, len(self.places))
        return self if is_own else self.memo.of((basis, modes), make)

    def differentiated(self, orders: tuple[int, ...]) -> Grid:
        """A copy of the grid whose `to_values` gives the derivative of these `orders` by axis."""

        def make() -> Grid:
            return self._with([replace(axis, order=orders[axis.direction]) for axis in self.axes])

        return self.memo.of(orders, make) if any(orders) else self

    def on_the_wall(self, wall: Wall | None) -> Grid:
        """The grid of one `wall`. Its `cell` and integrals are too large by the box's side."""
        if wall is None:
            return self
        axes = list(self.axes)
        axes[wall.axis] = replace(axes[wall.axis], points=1, offset=wall.side)
        return self.memo.of((Wall, wall), lambda: self._with(axes))

    def _with(self, axes: list[GridAxis]) -> Grid:
        grid = copy.copy(self)
        grid.axes, grid.shape, grid.memo = axes, tuple(axis.points for axis in axes), Memo()
        grid.cell, grid.positions = math.prod(axis.cell for axis in axes), mesh(axes)
        return grid

    @cached_property
    def neighbours(self) -> Integers:
        """Each point's neighbours' flat indices (its own at a boundary): (points, axes, 2)."""
        at = np.indices(self.shape).reshape(len(self.shape), -1, 1, 1)
        moves = np.eye(len(self.shape), dtype=int)[:, None, :, None] * [-1, 1]
        edge: Any = ["wrap" if each else "clip" for each in self.basis.periodic]
        return np.asarray(np.ravel_multi_index(tuple(at + moves), self.shape, edge))

    def minmod_slopes(self, values: Floats) -> Floats:
        """The minmod slopes: how much `values` (samples, *shape) change across each cell.

        Each axis gives the smaller of its two slopes, and none at an extremum, so that the values
        within a cell stay between those of its neighbours.
        """
        flat = values.reshape(len(values), -1)
        before, after = (flat[:, self.neighbours[..., j]] - flat[..., None] for j in (0, 1))
        squares = np.where(before * after < 0, np.minimum(before**2, after**2), 0.0)
        return np.asarray(np.sqrt(squares.sum(axis=-1)).reshape(values.shape))

    def to_values(self, coefficients: Floats) -> Floats:
        """The values (samples, *shape) of coefficients (samples, modes)."""
        return self._along_each_axis(GridAxis.to_values, coefficients)

    def sum_squares(self, weights: Floats) -> Floats:
        """The sum over the modes of weights[k] e_k(x)^2."""
        return np.asarray(self._along_each_axis(GridAxis.sum_squares, weights[None])[0])

    def _along_each_axis(self, each: Callable[[GridAxis, Floats], Floats], modes: Floats) -> Floats:
        box = np.zeros((len(modes), math.prod(self.box)))
        box[:, self.places] = modes
        values: Floats = box.reshape(-1, *self.box)
        for axis in self.axes:
            values = each(axis, np.moveaxis(values, 1, -1))
        return values

    def to_coefficients(self, values: Floats) -> Floats:
        """The coefficients (samples, modes) of values (samples, *shape)."""
        integrals = integrate(self.axes, values).reshape(len(values), -1)
        return self.weights * integrals[:, self.places]
