"""The spectral projection of a function of position, by quadrature far finer than a solver's."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.cut_cells import with_cell_means
from mimc_dist.spde.scheme.grid import GridAxis, integrate, mesh

#: The quadrature points on a cube's side, by dimension: for the first grid tried, and the last.
_SIDES = {1: (2**17, 2**21), 2: (512, 2048), 3: (80, 160)}
#: The modes by which a quadrature is judged, and the relative error at which it is accepted.
LEADING, _GOOD_ENOUGH = 16, 1e-7
#: A value of the solution at which to look at how a formula depends on position.
TYPICAL_U = 0.7
#: A cache of the first grids' axes, enough for two bases: an axis is slower to build than to use.
_kept_axis = lru_cache(maxsize=6)(GridAxis)


@dataclass(frozen=True)
class Projection:
    """A function's table of spectral coefficients, shared by every N so that levels agree."""

    basis: Basis
    table: Floats
    #: An estimate of the L2 error in the leading coefficients. It matters where there is a jump.
    error: float = 0.0
    #: The integral of the function's square.
    energy: float = 0.0

    @property
    def size(self) -> float:
        """What errors are relative to. The L2 norm would overstate a small patch's effect."""
        return float(abs(self.table).max()) or 1.0

    def leading(self, count: int) -> Floats:
        factors = self.basis.modes(count).factors
        known = (factors < self.table.shape).all(axis=1)
        coefficients = np.zeros(count)
        coefficients[known] = self.table[tuple(factors[known].T)]
        return coefficients


def project(formula: Formula, basis: Basis, equation: Equation, u: float = 0.0) -> Projection:
    """Project `formula`, with the solution (if it appears) held at `u`."""
    key = basis, u, _SIDES[basis.dimensions][0], equation.grid_version > 1
    return equation.memo.of((formula.tree, *key), lambda: _project(formula, *key))


def finely_projected(formula: Formula, basis: Basis) -> Projection:
    """Project a function of position whose high modes matter, even if its low ones are exact."""
    return _project(formula, basis, 0.0, min(_SIDES[basis.dimensions][1], _SIDES[1][0]), True)


def roughly_projected(formula: Formula, basis: Basis, memo: Memo) -> Projection:
    """Project a function of position on one grid, which is enough to see its scales."""
    side = _SIDES[basis.dimensions][0]
    return memo.of(
        (formula.tree, basis), lambda: Projection(basis, _midpoint(formula, basis, 0, side)[0])
    )


def _project(formula: Formula, basis: Basis, u: float, side: int, cuts: bool) -> Projection:
    last = _SIDES[basis.dimensions][1]
    tables = [_midpoint(formula, basis, u, side // fewer, cuts)[0] for fewer in (4, 2)]
    while True:
        table, energy = _midpoint(formula, basis, u, side, cuts)
        tables.append(table)
        coarse = Projection(basis, _extrapolate(*tables[-3:-1]))
        fine = Projection(basis, _extrapolate(*tables[-2:]))
        error = float(np.linalg.norm(fine.leading(LEADING) - coarse.leading(LEADING)))
        if side >= last or error <= _GOOD_ENOUGH * np.linalg.norm(fine.table):
            return Projection(basis, fine.table, error, energy)
        side *= 2


def _midpoint(
    formula: Formula, basis: Basis, u: float, side: int, cuts: bool = False
) -> tuple[Floats, float]:
    """A formula's coefficients and squared L2 norm, by the midpoint rule on `side` points.

    With `cuts`, the cells that a jump cuts have their means.
    """
    stretch = np.clip(np.array(basis.lengths) / basis.volume ** (1 / basis.dimensions), 1 / 4, 16)
    stretch /= stretch.prod() ** (1 / basis.dimensions)
    counts = side * 2.0 ** np.round(np.log2(stretch))
    make = _kept_axis if side <= _SIDES[1][0] else GridAxis
    axes = [make(basis, j, int(count), max(int(count) // 2, 1)) for j, count in enumerate(counts)]
    positions = mesh(axes)
    values = formula(u=u, **positions)
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        at = [
            basis.origin[axis.direction] + axis.positions[j]
            for axis, j in zip(axes, place, strict=True)
        ]
        where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(positions, at, strict=True))
        raise InputError(f"{formula.key}: it is not finite at {where}. Make it finite on the box.")
    if not values.any():  # as most drifts are at u = 0
        return np.zeros([axis.used for axis in axes]), 0.0
    values = with_cell_means(formula, u, axes, values) if cuts else values
    return integrate(axes, values), float(np.mean(values * values)) * basis.volume


def _extrapolate(coarse: Floats, fine: Floats) -> Floats:
    """Cancel the midpoint rule's h^2 error, for the modes that both grids resolve."""
    table, shared = fine.copy(), tuple(slice(size) for size in coarse.shape)
    table[shared] += (fine[shared] - coarse) / 3
    return table
