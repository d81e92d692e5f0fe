"""The lifting of one wall's data: a function that has that data there, and none on other walls.

A field with data on its walls is u = v + the sum of a_i(t) L_i(x). Then v meets the homogeneous
conditions of its basis, and its modes converge as fast as with no data. Each L solves

    the sum over the axes of d L'' = shift x L

With the data b expanded in the modes e_m along the wall, L is the sum of b_m e_m p_m, where each
profile p_m is a sum of two exponentials across the box. Unlike a polynomial, it needs no agreement
between two walls at their corner.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.basis import AXIS_SQUARES, COORDINATES, Basis, Wall
from mimc_dist.spde.scheme.blas_threads import on_one_thread
from mimc_dist.spde.scheme.projection import Projection, finely_projected
from mimc_dist.spde.scheme.spectral_filter import exponential_filter

#: The modes that are kept along each axis of a wall, by the wall's dimensions.
_MODES = {1: 4096, 2: 512}
#: A profile is left out where it has decayed by exp(-this), and a coefficient below this share.
_DECAYED, _NEGLIGIBLE = 30.0, 1e-13
#: The floor on a profile's rate of decay times the side, below which it is a straight line.
_LEAST_RATE = 1e-9
#: The most numbers in a block of profiles, and the scattered points that are taken at once.
_MOST_NUMBERS, _AT_ONCE = 2**21, 32
#: A point is on a wall if it is within this share of the side from it.
_ON_A_WALL = 1e-12


@dataclass(frozen=True)
class Lifting:
    """The lifting of `data`, a formula in the coordinates along the `wall`; or a derivative of it.

    The data are the value on a Dirichlet wall, and otherwise du/dn + h u.
    """

    basis: Basis
    wall: Wall
    data: Node
    diffusivities: tuple[float, ...]
    shift: float
    orders: tuple[int, ...] = (0, 0, 0)
    #: The factor by which the series is shorter than usual, to measure its error.
    coarsening: int = 1

    @property
    def node(self) -> Node:
        return tree.apply("lifting", *map(tree.name, COORDINATES[: self._dimensions]), detail=self)

    def derivative(self, axis: int) -> "Lifting":
        return replace(self, orders=tuple(n + (j == axis) for j, n in enumerate(self.orders)))

    @property
    def _dimensions(self) -> int:
        return self.basis.dimensions

    @property
    def _along(self) -> list[int]:
        return [axis for axis in range(self._dimensions) if axis != self.wall.axis]

    @property
    def projection(self) -> Projection:
        """The coefficients of the data in the modes along the wall."""
        kinds = tuple(self.basis.kinds[j] for j in self._along)
        lengths = tuple(self.basis.lengths[j] for j in self._along)
        renamed = {COORDINATES[j]: tree.name(x) for j, x in zip(self._along, "xy", strict=False)}
        data = tree.substituted(self.data, renamed)
        return _filtered(data, Basis(kinds, lengths), self.coarsening)

    def truncation_error(self, points: Floats) -> float:
        """The relative error that the series leaves at `points`, by one of half its length."""
        full, half = (each(*points.T) for each in (self, replace(self, coarsening=2)))
        return float(np.linalg.norm(full - half) / (np.linalg.norm(full) or 1.0))

    def peak(self) -> Floats:
        """The point of the wall where the function is largest in size: (1, dimensions)."""
        count, (axis, side) = _MODES.get(len(self._along), 1), self.wall
        axes = [length * np.linspace(0, 1, count // 2 + 1) for length in self.basis.lengths]
        axes[axis] = np.array([side * self.basis.lengths[axis]])
        sizes = abs(self._on_a_mesh(tuple(axes)))
        places = np.unravel_index(sizes.argmax(), sizes.shape)
        return np.array([[x[j] for x, j in zip(axes, places, strict=True)]])

    def coefficients(self, modes: int) -> Floats:
        """The function's leading coefficients in its basis, exactly, by Green's identity."""
        (axis, side), basis, table = self.wall, self.basis, self.projection.table
        factors, variables = basis.modes(modes).factors, basis.variables(modes)
        rates = sum(
            d * variables[x] for d, x in zip(self.diffusivities, AXIS_SQUARES, strict=False)
        )
        known = (factors[:, self._along] < table.shape).all(axis=1)
        data = np.zeros(modes)
        data[known] = table[tuple(factors[known][:, self._along].T)]
        at, is_held = np.array([side * basis.lengths[axis]]), basis.is_held(self.wall)
        traces = basis.axis_values(axis, basis.box(modes)[axis], at, int(is_held))[0]
        traces *= self.diffusivities[axis] * (-1) ** (side * is_held)
        return np.asarray(data * traces[factors[:, axis]] / (rates + self.shift))

    @on_one_thread()
    def __call__(self, *positions: Floats) -> Floats:
        axes, places = zip(*(np.unique(x, return_inverse=True) for x in positions), strict=True)
        shape = np.broadcast_shapes(*(x.shape for x in positions))
        if math.prod(map(len, axes)) <= max(math.prod(shape), _AT_ONCE**self._dimensions):
            return np.asarray(self._on_a_mesh(axes)[places])
        flat = np.stack([np.broadcast_to(x, shape).ravel() for x in positions])
        pieces = np.array_split(flat, math.ceil(flat.shape[1] / _AT_ONCE), axis=1)
        return np.concatenate([self(*piece) for piece in pieces]).reshape(shape)

    def _on_a_mesh(self, axes: tuple[Floats, ...]) -> Floats:
        (axis, side), basis, table = self.wall, self.basis, self.projection.table
        depths = abs(axes[axis] - side * basis.lengths[axis])
        squares = [
            self.diffusivities[j] / self.diffusivities[axis] * basis.squares(j, count)
            for j, count in zip(self._along, table.shape, strict=True)
        ]
        # Deep inside the box only the longest waves along the wall are left.
        with np.errstate(divide="ignore"):
            counts = [np.searchsorted(each - each[0], (_DECAYED / depths) ** 2) for each in squares]
        counts = 2 ** np.ceil(np.log2(np.max([np.ones_like(depths), *counts], axis=0))).astype(int)
        waves = [
            _waves(basis, j, min(size, int(counts.max())), axes[j].tobytes(), self.orders[j])
            for j, size in zip(self._along, table.shape, strict=True)
        ]
        found = np.empty((len(depths), *map(len, waves)))
        for count in np.unique(counts).tolist():
            kept, rows = table[(slice(count),) * table.ndim], np.flatnonzero(counts == count)
            shift = np.array(self.shift / self.diffusivities[axis])
            rates = reduce(np.add.outer, [each[:count] for each in squares], shift).clip(0) ** 0.5
            for block in np.array_split(rows, math.ceil(len(rows) * kept.size / _MOST_NUMBERS)):
                values = kept * self._profiles(rates, depths[block].reshape(-1, *[1] * kept.ndim))
                for matrix in waves:
                    values = np.moveaxis(values, 1, -1) @ matrix[:, :count].T
                found[block] = values
        if basis.is_held(self.wall) and not any(self.orders):
            found[depths <= _ON_A_WALL * basis.lengths[axis]] = self._on_the_wall(axes)
        return np.moveaxis(found, 0, axis)

    def _profiles(self, rates: Floats, depths: Floats) -> Floats:
        """The profiles that decay at these `rates`, at `depths` from the wall."""
        (axis, side), length = self.wall, self.basis.lengths[self.wall.axis]
        own, far = (self.basis.biot(Wall(axis, each)) / length for each in (side, 1 - side))
        value, slope = (0.0, 1.0) if math.isinf(far) else (1.0, far)
        rates = np.maximum(rates, _LEAST_RATE / length)

        def at(depths: Floats | float, order: int) -> Floats:
            loss = -np.expm1(-2 * rates * (length - depths))
            even, odd = (loss, 2 - loss) if order % 2 else (2 - loss, loss)
            shape = np.exp(-rates * depths) * (value * even + slope * odd / rates)
            return np.asarray((-rates) ** order * shape)

        condition = at(0.0, 0) if math.isinf(own) else own * at(0.0, 0) - at(0.0, 1)
        return np.asarray(
            (-1) ** (side * self.orders[axis]) * at(depths, self.orders[axis]) / condition
        )

    def _on_the_wall(self, axes: tuple[Floats, ...]) -> Floats:
        """The data themselves. Dirichlet walls that meet share their corner equally."""
        mesh = np.meshgrid(*(axes[j] for j in self._along), indexing="ij", sparse=True)
        walls = np.ones([len(axes[j]) for j in self._along])
        for j, x in zip(self._along, mesh, strict=True):
            for side in (0, 1):
                is_on_it = abs(x / self.basis.lengths[j] - side) <= _ON_A_WALL
                walls += is_on_it * self.basis.is_held(Wall(j, side))
        given = {COORDINATES[j]: x for j, x in zip(self._along, mesh, strict=True)}
        return np.asarray(tree.evaluate(self.data, given) / walls)


@dataclass(frozen=True)
class ConstantLifting:
    """The function 1, which lifts a level that all walls share, as 300 does in kelvin."""

    basis: Basis
    orders: tuple[int, ...] = (0, 0, 0)
    wall = None

    @property
    def node(self) -> Node:
        coordinates = map(tree.name, COORDINATES[: self.basis.dimensions])
        return tree.apply("lifting", *coordinates, detail=self)

    def derivative(self, axis: int) -> "ConstantLifting":
        return replace(self, orders=tuple(n + (j == axis) for j, n in enumerate(self.orders)))

    def coefficients(self, modes: int) -> Floats:
        return _projected(tree.ONE, self.basis).leading(modes)

    def __call__(self, *positions: Floats) -> Floats:
        shape = np.broadcast_shapes(*(x.shape for x in positions))
        return np.zeros(shape) if any(self.orders) else np.ones(shape)


@lru_cache(maxsize=8)
def _projected(data: Node, basis: Basis) -> Projection:
    return finely_projected(Formula("boundary", data), basis)


@lru_cache(maxsize=3)
def _waves(basis: Basis, axis: int, count: int, positions: bytes, order: int) -> Floats:
    """The functions along a wall, which are kept because all of its liftings have the same."""
    return basis.axis_values(axis, count, np.frombuffer(positions), order)


@lru_cache(maxsize=256)
def _filtered(data: Node, basis: Basis, coarsening: int) -> Projection:
    """The data's coefficients, filtered so that every derivative converges on the wall itself."""
    if not basis.dimensions:
        return Projection(basis, np.array(data.value))
    found, most = _projected(data, basis), _MODES[basis.dimensions] // coarsening
    table = found.table[(slice(most),) * basis.dimensions]
    table = table * reduce(
        np.multiply.outer, [exponential_filter(np.arange(n) / n) for n in table.shape]
    )
    last = np.argwhere(abs(table) >= _NEGLIGIBLE * abs(table).max()).max(axis=0)
    return replace(found, table=table[tuple(slice(n + 1) for n in last)].copy())
