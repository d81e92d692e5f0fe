"""The kernels that read observables from a solution, and reduce blocks of samples to moments."""

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.layout import CELLS, PRODUCT, REDUCTION, WIDTH, Reduction
from mimc_dist.spde.kernels.simd import Lanes, Record, broadcast, call, numbers, rows, where
from mimc_dist.spde.kernels.transforms import multiply

_cells, _product, _reduction = map(simd.record_at, (CELLS, PRODUCT, REDUCTION))
_ENTRIES, _SQUARES, _SUM, _SUM_OF_SQUARES, _LARGEST, _, _PEAK, _PASSAGE = map(int, Reduction)


@inlined
def _larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger of two values, or NaN if either is."""
    return where(a < b, b, a) + 0.0 * b


@inlined
def _peak(before: Lanes, middle: Lanes, after: Lanes) -> Lanes:
    """The peak of the parabola through three values, if it lies among them; else the middle one."""
    slope, bend = 0.5 * (after - before), 2.0 * middle - before - after
    return where(simd.absolute(slope) < bend, middle + 0.5 * slope * slope / bend, middle)


@inlined
def _hat_up_to(distance: float) -> float:
    """The integral of a step's hat function, up to this `distance` beyond its middle."""
    left = max(1.0 - abs(distance), 0.0)
    return 0.5 * left * left if distance < 0.0 else 1.0 - 0.5 * left * left


def reduce_rows(address: int, _: int, step: int) -> None:
    record = _reduction(address, 0)
    source, target = rows(record.source), rows(record.target) + step * record.stride
    kind, count, spacing = record.kind, record.count, record.spacing
    share = _hat_up_to(record.high - step) - _hat_up_to(record.low - step) if record.high else 1.0
    weight, total, zero = record.weight * share, broadcast(0.0), broadcast(0.0)
    if kind == _ENTRIES:
        for k in range(count):
            target[k] += weight * source[k * spacing]
    elif kind == _SQUARES:
        for k in range(count):
            target[k] += weight * source[k * spacing] * source[k * spacing]
    elif kind == _SUM:
        for k in range(count):
            total += source[k * spacing]
    elif kind == _SUM_OF_SQUARES:
        for k in range(count):
            total += source[k * spacing] * source[k * spacing]
    elif kind == _LARGEST:
        total = source[0]
        for k in range(count):
            total = _larger(total, source[k * spacing])
    elif kind == _PASSAGE:
        for k in range(count):
            now, before, passed = source[k], source[count + k], source[3 * count + k]
            bend, rough = now - 2.0 * before + source[2 * count + k], source[4 * count + k]
            over, rise = now + record.shift * simd.sqrt(rough), now - before
            left = where(zero < over, over / _larger(over, rise), zero) if step else zero
            target[k] = where(zero < passed, target[k], weight * (float(step) - left)) + 0.0 * now
            source[3 * count + k] = where(zero < over, broadcast(1.0), passed)
            if step > 1 and record.shift:
                share = 1.0 / min(step - 1, record.memory)
                source[4 * count + k] = rough + share * (0.5 * bend * bend - rough)
            source[2 * count + k], source[count + k], source[k] = before, now, zero
    else:
        for k in range(count):
            target[k] = _larger(target[k], source[k]) if step else source[k]
            if kind == _PEAK:
                before, middle = source[2 * count + k], source[count + k]
                if step > 1:
                    target[k] = _larger(target[k], _peak(before, middle, source[k]))
                source[2 * count + k], source[count + k] = middle, source[k]
            source[k] = 0.0
    target[0] += weight * total


def to_points(address: int, _: int, __: int) -> None:
    record = _product(address, 0)
    source, target = rows(record.source), rows(record.target)
    matrix = numbers(record.matrix)
    multiply(matrix, source, record.spacing, record.inputs, target, 1, record.outputs)


@merged
def _minmod_slopes(cells: Record) -> None:
    """Work out the minmod slopes, as `Grid.minmod_slopes` does."""
    u, minmod_slopes = rows(cells.u), rows(cells.slopes)
    neighbours = simd.integers(cells.neighbours)
    for i in range(cells.points):
        square = broadcast(0.0)
        for pair in range(i * cells.dimensions, (i + 1) * cells.dimensions):
            before, after = u[neighbours[2 * pair]] - u[i], u[neighbours[2 * pair + 1]] - u[i]
            smaller = where(before * before < after * after, before, after)
            square += where(before * after < 0.0, smaller * smaller, broadcast(0.0))
        minmod_slopes[i] = simd.sqrt(square)


def average_in_cells(address: int, _: int, __: int) -> None:
    cells = _cells(address, 0)
    u, minmod_slopes, values = rows(cells.u), rows(cells.slopes), rows(cells.values)
    target, share = rows(cells.target), 1.0 / cells.parts
    _minmod_slopes(cells)
    for part in range(cells.parts):
        offset = numbers(cells.offsets)[part]
        for i in range(cells.points):
            values[i] = u[i] + offset * minmod_slopes[i]
        call(cells.run_program, (cells.program, values, 0))
        for i in range(cells.points):
            target[i] = target[i] + share * values[i] if part else share * values[i]


def central_sums(address: int, outputs: int, groups: int, out: int) -> None:
    """Reduce rows (outputs, groups) to numbers (4, outputs): means, then sums of powers 2 to 4."""
    sums = numbers(out)
    for i in range(outputs):
        values = rows(address) + i * groups
        # Measured from the first sample, equal samples have a variance of exactly zero.
        first, total = simd.each_lane(values)[0], broadcast(0.0)
        for group in range(groups):
            total += values[group] - first
        mean = first + simd.sum_of_lanes(total) / (groups * WIDTH)
        second = third = fourth = broadcast(0.0)
        for group in range(groups):
            gap = values[group] - mean
            square = gap * gap
            second, third, fourth = second + square, third + square * gap, fourth + square * square
        sums[i], sums[outputs + i] = mean, simd.sum_of_lanes(second)
        sums[2 * outputs + i] = simd.sum_of_lanes(third)
        sums[3 * outputs + i] = simd.sum_of_lanes(fourth)
