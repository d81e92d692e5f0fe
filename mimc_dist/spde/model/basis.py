"""Orthonormal eigenfunctions of the Laplacian on a box: products of one function for each axis."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.common.bases import BASES, BasisFamily
from mimc_dist.spde.model.robin import RobinWalls

COORDINATES = ("x", "y", "z")
#: The variables for a mode's eigenvalue of -d^2/dx^2 along each axis. They sum to w^2.
AXIS_SQUARES = ("w_x^2", "w_y^2", "w_z^2")
#: The most functions along an axis with a Robin wall, whose transforms are dense matrices.
MOST_ROBIN_FUNCTIONS = 2**11

#: The most modes of a series on a longer box, for each mode of a solution.
_MOST_SHARE = 16

#: An axis's boundary conditions: a name in `BASES`, or walls that have none.
AxisKind = str | RobinWalls
#: A Dirichlet wall beside a Neumann one has quarter waves: the odd modes of twice the length.
_QUARTER_WAVES = {
    RobinWalls(math.inf, 0): BasisFamily(lambda j: (j + 0.5, j >= 0), ""),
    RobinWalls(0, math.inf): BasisFamily(lambda j: (j + 0.5, j < 0), ""),
}


def axes_of(symbol_names: Collection[object]) -> list[int]:
    """The axes along which a formula of the modes, with these variables, takes derivatives."""
    own = ({"k", "w", square} for square in AXIS_SQUARES)
    return [axis for axis, names in enumerate(own) if not names.isdisjoint(symbol_names)]


class Wall(NamedTuple):
    """One wall of the box: its axis, and its side: 0 for the low end, and 1 for the high."""

    axis: int
    side: int


class AxisFunctions(NamedTuple):
    """The basis functions of one axis: `height * (sin or cos)(pi * halves * x / length)`."""

    halves: NDArray[Any]
    is_sine: NDArray[np.bool_]
    height: Floats


class RankedModes(NamedTuple):
    """Modes in order: their function index per axis (modes, dimensions), and wavenumbers w."""

    factors: Integers
    w: Floats


@dataclass(frozen=True)
class Basis:
    """An orthonormal basis on a box: the boundary conditions, for all axes or each, and the sides.

    Positions run from 0 to `lengths`. The user's coordinates are those plus the `origin`.
    """

    kind: AxisKind | tuple[AxisKind, ...]
    lengths: tuple[float, ...]
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: For a Fourier basis on a longer box than the problem's: how many times longer each side is.
    stretch: tuple[int, ...] = (1, 1, 1)
    #: False for an SDE, whose state is the constant mode of a unit interval.
    has_space: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.kind, tuple) and len(set(self.kind)) == 1:
            object.__setattr__(self, "kind", self.kind[0])

    @property
    def dimensions(self) -> int:
        return len(self.lengths)

    @property
    def corner(self) -> Floats:
        """The `origin` as a point of the box."""
        return np.array(self.origin[: self.dimensions])

    @property
    def kinds(self) -> tuple[AxisKind, ...]:
        return self.kind if isinstance(self.kind, tuple) else (self.kind,) * self.dimensions

    def family(self, axis: int) -> BasisFamily | None:
        """The sines and cosines of an axis; None if it has a Robin wall."""
        kind = self.kinds[axis]
        return BASES[kind] if isinstance(kind, str) else _QUARTER_WAVES.get(kind)

    def robin(self, axis: int) -> RobinWalls | None:
        """An axis's walls, if its functions are no family of sines and cosines."""
        kind = self.kinds[axis]
        return kind if isinstance(kind, RobinWalls) and not self.family(axis) else None

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis of the problem's box is periodic."""
        pairs = zip(self.kinds, self.stretch, strict=False)
        return tuple(isinstance(k, str) and BASES[k].is_periodic and n == 1 for k, n in pairs)

    def with_free_walls(self, but_along: Collection[int] = ()) -> "Basis":
        """The basis with cosines between walls, for functions that meet no boundary condition."""
        kept = (is_own or axis in but_along for axis, is_own in enumerate(self.periodic))
        pairs = zip(self.kinds, kept, strict=True)
        return replace(self, kind=tuple(kind if is_kept else "cosine" for kind, is_kept in pairs))

    def biot(self, wall: Wall) -> float:
        """A wall's Biot number, as in `RobinWalls`. Along a periodic axis it is 0."""
        if isinstance(kind := self.kinds[wall.axis], RobinWalls):
            return (kind.low, kind.high)[wall.side]
        halves, is_sine, _ = self.waves(wall.axis, 1)
        return math.inf if is_sine[0] != bool(wall.side * halves[0] % 1) else 0.0

    def is_held(self, wall: Wall) -> bool:
        """Whether the wall has a Dirichlet condition."""
        return math.isinf(self.biot(wall))

    def open_walls(self, axis: int) -> list[Wall]:
        """The walls of an axis at which integration by parts leaves a boundary term."""
        walls = [] if self.periodic[axis] else [Wall(axis, 0), Wall(axis, 1)]
        return [wall for wall in walls if not self.is_held(wall)]

    @property
    def share(self) -> int:
        """The modes of this basis for each of a solution's: a longer box needs more of them."""
        return min(math.prod(self.stretch), _MOST_SHARE)

    @property
    def volume(self) -> float:
        return math.prod(self.lengths)

    def waves(self, axis: int, count: int) -> AxisFunctions:
        """The first `count` functions along an axis that has a `family`."""
        family = self.family(axis)
        assert family
        halves, is_sine = family.waves(np.arange(count))
        assert halves[-1] <= count, "a grid of as many points as functions could not hold these"
        return AxisFunctions(halves, is_sine, np.sqrt(np.where(halves, 2, 1) / self.lengths[axis]))

    def halves(self, axis: int, count: int) -> NDArray[Any]:
        """The half waves in each function along an axis; negative for a negative eigenvalue."""
        walls = self.robin(axis)
        return walls.frequencies(count) / np.pi if walls else self.waves(axis, count).halves

    def squares(self, axis: int, count: int) -> Floats:
        """The eigenvalues of -d^2/dx^2 for the first `count` functions along an axis."""
        along = np.pi / self.lengths[axis] * self.halves(axis, count)
        return np.asarray(along * abs(along))

    def axis_values(self, axis: int, count: int, x: Floats, order: int = 0) -> Floats:
        """One axis's functions at `x`, or their derivatives of that `order`: (points, count)."""
        length = self.lengths[axis]
        if walls := self.robin(axis):
            return np.asarray(walls.values(count, x / length, order) / length ** (order + 0.5))
        halves, is_sine, height = self.waves(axis, count)
        angle = np.pi / length * np.outer(x, halves) + order * np.pi / 2
        height = height * (np.pi / length * halves) ** order
        return np.asarray(height * np.where(is_sine, np.sin(angle), np.cos(angle)))

    def modes(self, count: int) -> RankedModes:
        """The first `count` modes, sorted by wavenumber, wave vector, and cosine before sine."""
        ranked = _rank(self, max(16, 1 << (count - 1).bit_length()))
        return RankedModes(ranked.factors[:count], ranked.w[:count])

    def box(self, count: int) -> tuple[int, ...]:
        """The number of each axis's functions that the first `count` modes are made of."""
        return tuple(int(top) + 1 for top in self.modes(count).factors.max(axis=0))

    def dense_functions(self, count: int) -> int:
        """The most functions that the first `count` modes have along an axis with a Robin wall."""
        axes = [axis for axis in range(self.dimensions) if self.robin(axis)]
        return max((self.box(count)[axis] for axis in axes), default=0)

    def variables(self, count: int) -> dict[str, Floats]:
        """The first `count` modes' k, w and `AXIS_SQUARES`, which formulas of the modes are in."""
        factors, w = self.modes(count)
        found = {"k": np.arange(1.0, count + 1), "w": w}
        for axis, own in enumerate(factors.T):
            found[AXIS_SQUARES[axis]] = self.squares(axis, int(own.max()) + 1)[own]
        return found

    def far_variables(self, k: Floats) -> dict[str, Floats]:
        """The `variables` at large ranks k, by Weyl's law, for waves along the box's diagonal."""
        w = self.weyl(k)
        return {"k": k, "w": w} | dict.fromkeys(AXIS_SQUARES, w**2 / self.dimensions)

    def values(self, count: int, points: Floats, orders: tuple[int, ...] = (0, 0, 0)) -> Floats:
        """The first `count` modes at `points` (points, dimensions): (points, count)."""
        columns = []
        for axis, factors in enumerate(self.modes(count).factors.T):
            each = self.axis_values(axis, int(factors.max()) + 1, points[:, axis], orders[axis])
            columns.append(each[:, factors])
        return reduce(np.multiply, columns)

    def weyl(self, k: Floats) -> Floats:
        """The wavenumber w at a large rank k, by Weyl's law."""
        ball = (2, math.pi, 4 * math.pi / 3)[self.dimensions - 1]
        return 2 * math.pi * (k / (ball * self.volume)) ** (1 / self.dimensions)


@lru_cache(maxsize=32)
def _rank(basis: Basis, count: int) -> RankedModes:
    # Ranked by w^2 less its smallest value, which keeps its digits even in a very thin box.
    waves = [basis.halves(axis, count) for axis in range(basis.dimensions)]
    sides = zip((each * abs(each) for each in waves), basis.lengths, strict=True)
    excess = [(squares - squares[0]) / length**2 for squares, length in sides]
    radius = min(along[max(int(count ** (1 / basis.dimensions)) // 2, 1)] for along in excess)
    while True:
        totals = reduce(np.add.outer, [along[along <= 1.001 * radius] for along in excess])
        if np.count_nonzero(totals <= radius) >= count:
            break
        radius *= 1.5
    factors = np.argwhere(totals <= 1.001 * radius)
    factors = factors[np.argsort(totals[tuple(factors.T)], kind="stable")]
    ordered = totals[tuple(factors.T)]
    tie = np.cumsum(np.diff(ordered, prepend=0) > 1e-13 * ordered)
    halves = np.array([wave[j] for wave, j in zip(waves, factors.T, strict=True)])
    order = np.lexsort((*factors.T[::-1], *halves[::-1], tie))[:count]
    w = np.pi * np.linalg.norm(halves.T[order].clip(0) / np.array(basis.lengths), axis=1)
    return RankedModes(factors[order], w)
