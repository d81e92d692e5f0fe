"""A grid as the kernels' transforms need it: matrices, or FFT weights and twiddles."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.spde.kernels.layout import AXIS
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.scheme.grid import Grid, GridAxis, fft_pays


class GridRecord(NamedTuple):
    """A GRID record's fields except its buffers, and each kernel row's flat index in the grid."""

    fields: dict[str, float]
    order: Integers
    #: The tables, which are only read, so that threads can share them.
    arena: Arena
    #: The scratch rows that an extended axis needs for one line; 0 if there is none.
    line: int


def lay_out_grid(grid: Grid) -> GridRecord:
    arena, records = Arena(), list[dict[str, float]]()
    for j, axis in enumerate(grid.axes):
        lines = math.prod(grid.shape[:j]) * math.prod(grid.box[j + 1 :])
        records.append({"points": axis.points, "used": axis.used, "lines": lines})
        records[-1] |= _tables(arena, axis)
    record: dict[str, float] = {"dimensions": len(grid.axes), "axes": arena.records(AXIS, records)}
    record |= {"modes": len(grid.places), "places": arena.keep(grid.places, np.int64)}
    record |= {"points": math.prod(grid.shape), "box": math.prod(grid.box)}
    order = np.ravel_multi_index(np.ix_(*map(_order, grid.axes)), grid.shape).ravel()
    line = max((each["length"] for each in records if "picks" in each), default=0)
    return GridRecord(record, order, arena, int(line))


def _has_an_fft(points: int) -> bool:
    power = points & -points
    return power >= 8 and points // power in (1, 3)


def _order(axis: GridAxis) -> Integers:
    """The point in each of the kernels' rows. It is the FFT's order, in any basis on the axis."""
    if not _has_an_fft(n := axis.points):
        return np.arange(n)
    m = np.add.outer(2 * _digit_reversal(n // 2), np.arange(2)).ravel()
    is_periodic = axis.basis.periodic[axis.direction]
    return m if is_periodic else np.where(m < n // 2, 2 * m, 2 * (n - m) - 1)


def _tables(arena: Arena, axis: GridAxis) -> dict[str, float]:
    family = axis.basis.family(axis.direction)
    if family and family.mirror and axis.stretch == 1 and _has_an_fft(axis.points):
        return _fast(arena, axis, np.arange(axis.points), 1.0)
    if _has_an_fft(axis.points) and (extended := _extended(axis)):
        longer, functions, height = extended
        if fft_pays(longer.points, axis.used, longer.points / axis.points):
            picks = arena.keep(np.argsort(_order(longer))[_order(axis)], np.int64)
            return _fast(arena, longer, functions, height) | {"picks": picks}
    matrix = axis.matrix[_order(axis)]
    there, back = arena.matrix(matrix), arena.matrix(matrix.T)
    return {"dense": 1, "to_values": there, "to_coefficients": back}


def _extended(axis: GridAxis) -> tuple[GridAxis, Integers, float] | None:
    """A longer axis that has an FFT, and whose first points are those of `axis`; or None.

    With it come the number in `axis` of each of its functions, and the ratio of their heights.
    """
    kind, length = axis.basis.kinds[axis.direction], axis.basis.lengths[axis.direction]
    if axis.stretch > 1:
        basis, points = Basis(kind, (length,)), axis.stretch * axis.points
        return replace(axis, basis=basis, direction=0, points=points), np.arange(points), 1.0
    if isinstance(kind, str) or axis.basis.robin(axis.direction):
        return None
    basis, points = Basis("sine" if kind.low else "cosine", (2 * length,)), 2 * axis.points
    halves = basis.halves(0, points)
    functions = np.where(halves % 2, halves // 2, points)
    return replace(axis, basis=basis, direction=0, points=points), functions, math.sqrt(2)


def _fast(arena: Arena, axis: GridAxis, functions: Integers, height: float) -> dict[str, float]:
    """The FFT tables of an axis: u[m] = sum_j c[j] Re(g[j] exp(2 pi i f[j] m / n)).

    For sines and cosines, m steps over every other point and comes back along the mirror image
    of the domain. Packing u[2p] + i u[2p + 1] then gives a complex transform of length n / 2, in
    which coefficient j feeds the inputs f[j] and -f[j] alone.
    """
    n, half = axis.points, axis.points // 2
    halves, phasors = replace(axis, used=n).phasors
    periodic, family = axis.basis.periodic[axis.direction], axis.basis.family(axis.direction)
    assert family
    assert family.mirror
    frequency = halves // 2 if periodic else halves
    turn = np.exp(2j * np.pi * frequency / n)
    feeds = (
        (frequency % half, phasors * (1 + 1j * turn) / 2),
        (-frequency % half, phasors.conj() * (1 + 1j * turn.conj()) / 2),
    )
    group = np.minimum(feeds[0][0], feeds[1][0]) % (half // 2)
    sources = np.argsort(group, kind="stable").reshape(-1, 4)
    low, high = (
        np.sum([weight * ((inputs == group) == is_low) for inputs, weight in feeds], 0)[sources]
        for is_low in (True, False)
    )
    return {
        "length": n,
        "sources": arena.keep(functions[sources], np.int64),
        "weights": arena.keep(height * np.stack([low.real, low.imag, high.real, high.imag], 1)),
        "twiddles": arena.keep(_twiddles(half)),
        "mirror": family.mirror * (1 if periodic else (-1) ** axis.order),
    }


def _twiddles(length: int) -> Floats:
    """The twiddles (w, w^2, w^3) of each butterfly. The pass of `size` starts at size / 4.

    Those of a radix-3 pass, (w, w^2), come last.
    """
    size = length & -length
    table = np.zeros((size // 2, 3), complex)
    thirds = np.exp(2j * np.pi / length * np.outer(np.arange(size), [1, 2]))
    while size > 4:
        powers = np.outer(np.arange(size // 4), [1, 2, 3])
        table[size // 4 : size // 2] = np.exp(2j * np.pi / size * powers)
        size //= 4
    return np.append(table, thirds).view(np.float64)


def _digit_reversal(length: int) -> Integers:
    order = np.zeros(1, np.int64)
    while len(order) < length:
        radix = 3 if 3 * len(order) == length else 2
        order = np.concatenate([radix * order + digit for digit in range(radix)])
    return order
