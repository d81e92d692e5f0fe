"""The spectral transforms: coefficients to values on a grid and back, in any basis and dimension.

Each pass transforms the first axis of the array and moves it last, so that it reads with a
stride and works on contiguous rows. After one pass for each axis they are in order again.
"""

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.fft import forward_fft, inverse_fft
from mimc_dist.spde.kernels.layout import AXIS, GRID, SCALING
from mimc_dist.spde.kernels.simd import Lanes, Numbers, Record, Rows, broadcast, numbers, rows

_grid, _axis, _scaling = map(simd.record_at, (GRID, AXIS, SCALING))


@inlined
def multiply(
    matrix: Numbers, x: Rows, x_stride: int, inputs: int, y: Rows, y_stride: int, outputs: int
) -> None:
    """Set y = matrix x, for a matrix stored four rows at a time: (outputs / 4, inputs, 4)."""
    for first in range(0, outputs, 4):
        a = b = c = d = broadcast(0.0)
        for k in range(inputs):
            value = x[k * x_stride]
            a, b = a + matrix[0] * value, b + matrix[1] * value
            c, d = c + matrix[2] * value, d + matrix[3] * value
            matrix = matrix + 4
        y[first * y_stride] = a
        if first + 1 < outputs:
            y[(first + 1) * y_stride] = b
        if first + 2 < outputs:
            y[(first + 2) * y_stride] = c
        if first + 3 < outputs:
            y[(first + 3) * y_stride] = d


@inlined
def _mix(w: Numbers, stride: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    return w[0] * a + w[stride] * b + w[2 * stride] * c + w[3 * stride] * d


@inlined
def _partner(group: int, half: int) -> int:
    return half - group if group else half >> 1


@merged
def _line_to_values(axis: Record, x: Rows, out: Rows, scratch: Rows) -> None:
    """Transform one grid line to values, by a matrix or by a complex FFT of half the length."""
    stride, used, half = axis.lines, axis.used, axis.length >> 1
    if axis.dense:
        multiply(numbers(axis.to_values), x, stride, used, out, 1, axis.points)
        return
    z = scratch if axis.picks else out
    source, w, zero = simd.integers(axis.sources), numbers(axis.weights), broadcast(0.0)
    for group in range(half >> 1):
        a = x[source[0] * stride] if source[0] < used else zero
        b = x[source[1] * stride] if source[1] < used else zero
        c = x[source[2] * stride] if source[2] < used else zero
        d = x[source[3] * stride] if source[3] < used else zero
        low, high = z + 2 * group, z + 2 * _partner(group, half)
        low[0], low[1] = _mix(w, 1, a, b, c, d), _mix(w + 4, 1, a, b, c, d)
        high[0], high[1] = _mix(w + 8, 1, a, b, c, d), _mix(w + 12, 1, a, b, c, d)
        source, w = source + 4, w + 16
    inverse_fft(z, half, numbers(axis.twiddles), axis.mirror)
    for i in range(axis.points if axis.picks else 0):
        out[i] = z[simd.integers(axis.picks)[i]]


@merged
def _line_to_coefficients(axis: Record, z: Rows, x: Rows, scratch: Rows) -> None:
    stride, used, half = axis.lines, axis.used, axis.length >> 1
    if axis.dense:
        multiply(numbers(axis.to_coefficients), z, 1, axis.points, x, stride, used)
        return
    if axis.picks:
        for i in range(axis.length):
            scratch[i] = 0.0
        for i in range(axis.points):
            scratch[simd.integers(axis.picks)[i]] = z[i]
        z = scratch
    forward_fft(z, half, numbers(axis.twiddles), axis.mirror)
    source, w = simd.integers(axis.sources), numbers(axis.weights)
    for group in range(half >> 1):
        low, high = z + 2 * group, z + 2 * _partner(group, half)
        a, b, c, d = low[0], low[1], high[0], high[1]
        for j in range(4):
            if source[j] < used:
                x[source[j] * stride] = _mix(w + j, 4, a, b, c, d)
        source, w = source + 4, w + 16


def scale(address: int, noise: int, _: int) -> None:
    """Write, or add, per-mode weights times source rows to a target, as a SCALING record says."""
    record = _scaling(address, 0)
    source, target = rows(record.source + record.is_noise * noise), rows(record.target)
    weights, gap, stride = numbers(record.weights), record.source_stride, record.target_stride
    if record.factor:
        factor = rows(record.factor)[0]
        for k in range(record.count):
            term = weights[k] * source[k * gap] * factor
            target[k * stride] = target[k * stride] + term if record.adds else term
    elif record.adds:
        for k in range(record.count):
            target[k * stride] += weights[k] * source[k * gap]
    else:
        for k in range(record.count):
            target[k * stride] = weights[k] * source[k * gap]


def to_values(address: int, _: int, __: int) -> None:
    """Take the grid's `coefficients` to values in its `front` rows."""
    grid = _grid(address, 0)
    x, target, spare = rows(grid.coefficients), rows(grid.front), rows(grid.back)
    if grid.dimensions == 2:
        target, spare = spare, target
    if grid.dimensions > 1:
        places = simd.integers(grid.places)
        for i in range(grid.box):
            spare[i] = 0.0
        for k in range(grid.modes):
            spare[places[k]] = x[k]
        x = spare
    for direction in range(grid.dimensions):
        axis = _axis(grid.axes, direction)
        for line in range(axis.lines):
            _line_to_values(axis, x + line, target + line * axis.points, rows(grid.line))
        x, target, spare = target, spare, target


def to_coefficients(address: int, _: int, __: int) -> None:
    """The transpose of `to_values`: sums over the grid, unscaled. It overwrites `front`."""
    grid = _grid(address, 0)
    x = rows(grid.coefficients)
    source, target = rows(grid.front), x if grid.dimensions == 1 else rows(grid.back)
    for direction in range(grid.dimensions - 1, -1, -1):
        axis = _axis(grid.axes, direction)
        for line in range(axis.lines):
            _line_to_coefficients(axis, source + line * axis.points, target + line, rows(grid.line))
        source, target = target, source
    if grid.dimensions > 1:
        places = simd.integers(grid.places)
        for k in range(grid.modes):
            x[k] = source[places[k]]
