"""The moments of a block of samples. With few steps, NumPy would take longer than the solver."""

from mimc_dist.spde.kernels.layout import WIDTH
from mimc_dist.spde.kernels.simd import broadcast, each_lane, numbers, rows, sum_of_lanes


def central_sums(address: int, outputs: int, groups: int, out: int) -> None:
    """Reduce rows (outputs, groups) to numbers (4, outputs): means, then sums of powers 2 to 4."""
    sums = numbers(out)
    for i in range(outputs):
        values = rows(address) + i * groups
        # Measured from the first sample, equal samples have a variance of exactly zero.
        first, total = each_lane(values)[0], broadcast(0.0)
        for group in range(groups):
            total += values[group] - first
        mean = first + sum_of_lanes(total) / (groups * WIDTH)
        second = third = fourth = broadcast(0.0)
        for group in range(groups):
            gap = values[group] - mean
            square = gap * gap
            second, third, fourth = second + square, third + square * gap, fourth + square * square
        sums[i], sums[outputs + i] = mean, sum_of_lanes(second)
        sums[2 * outputs + i], sums[3 * outputs + i] = sum_of_lanes(third), sum_of_lanes(fourth)
