"""A grid as the kernels' transforms need it: matrices, or FFT weights and twiddles."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.common.bases import BASES
from mimc_dist.spde.kernels.layout import AXIS
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.scheme.grid import Grid, GridAxis


class GridRecord(NamedTuple):
    """A GRID record's fields except its buffers, and each kernel row's flat index in the grid."""

    fields: dict[str, float]
    order: Integers
    #: The tables, which are only read, so that threads can share them.
    arena: Arena


def lay_out_grid(grid: Grid) -> GridRecord:
    arena, records, orders = Arena(), [], []
    for j, axis in enumerate(grid.axes):
        fields, order = _fast(arena, axis) if _is_fast(axis) else _dense(arena, axis)
        lines = math.prod(grid.shape[:j]) * math.prod(grid.box[j + 1 :])
        records.append({"points": axis.points, "used": axis.used, "lines": lines, **fields})
        orders.append(order)
    record: dict[str, float] = {"dimensions": len(grid.axes), "axes": arena.records(AXIS, records)}
    record |= {"modes": len(grid.places), "places": arena.keep(grid.places, np.int64)}
    record |= {"points": math.prod(grid.shape), "box": math.prod(grid.box)}
    return GridRecord(record, np.ravel_multi_index(np.ix_(*orders), grid.shape).ravel(), arena)


def _is_fast(axis: GridAxis) -> bool:
    power = axis.points & -axis.points
    return bool(BASES[axis.basis.kind].mirror) and power >= 8 and axis.points // power in (1, 3)


def _dense(arena: Arena, axis: GridAxis) -> tuple[dict[str, float], Integers]:
    there, back = arena.matrix(axis.matrix), arena.matrix(axis.matrix.T)
    return {"dense": 1, "to_values": there, "to_coefficients": back}, np.arange(axis.points)


def _fast(arena: Arena, axis: GridAxis) -> tuple[dict[str, float], Integers]:
    """The FFT tables of an axis: u[m] = sum_j c[j] Re(g[j] exp(2 pi i f[j] m / n)).

    For sines and cosines, m steps over every other point and comes back along the mirror image
    of the domain. Packing u[2p] + i u[2p + 1] then gives a complex transform of length n / 2, in
    which coefficient j feeds the inputs f[j] and -f[j] alone.
    """
    n, half = axis.points, axis.points // 2
    halves, phasors = replace(axis, used=n).phasors
    periodic = axis.basis.is_periodic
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
    fields = {
        "sources": arena.keep(sources, np.int64),
        "weights": arena.keep(np.stack([low.real, low.imag, high.real, high.imag], axis=1)),
        "twiddles": arena.keep(_twiddles(half)),
        "mirror": (BASES[axis.basis.kind].mirror or 0.0) * (1 if periodic else (-1) ** axis.order),
    }
    m = np.add.outer(2 * _digit_reversal(half), np.arange(2)).ravel()
    return fields, m if periodic else np.where(m < half, 2 * m, 2 * (n - m) - 1)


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
