"""The Python wrappers of the compiled kernels."""

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.kernels.layout import PARAMETERS_AT, WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.sobol import sobol_numbers
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import CoupledSolutions


def differences(
    address: int, outputs: int, coupled: CoupledSolutions, samples: range, key: int
) -> Floats:
    """Sample the difference whose DIFFERENCE record is at `address`: (samples, outputs)."""
    groups, distributions = -(-len(samples) // WIDTH), coupled.equation.distributions
    out = drawn = aligned_rows(outputs * groups, np.empty)
    if distributions:
        whole = range(samples.start, samples.start + groups * WIDTH)
        values = parameters(coupled.equation, whole, key, coupled.is_quasi_random)
        drawn = aligned_rows(groups * len(distributions), np.empty)
        drawn[:] = values.reshape(groups, WIDTH, -1).transpose(0, 2, 1).reshape(-1, WIDTH)
    target = out.ctypes.data
    source = drawn.ctypes.data if distributions else target
    routine("sample_differences").call(address, samples.start, groups, key, source, target)
    return out.reshape(outputs, -1)[:, : len(samples)].T


def parameters(equation: Equation, samples: range, key: int, is_quasi_random: bool) -> Floats:
    """Each sample's random parameters: (samples, parameters)."""
    count = len(equation.distributions)
    if is_quasi_random and count:
        return equation.parameters_at(sobol_numbers(samples, key, range(count)).T)
    return equation.parameters_at(parameter_normals(count, samples, key))


def parameter_normals(count: int, samples: range, key: int) -> Floats:
    """The pseudo-random normals that give each sample's random parameters: (samples, count)."""
    return normals(samples, key, PARAMETERS_AT, count) if count else np.zeros((len(samples), 0))


def central_sums(values: Floats) -> Floats:
    """The `Moments.sums` of samples (count,) or (count, outputs). WIDTH must divide count."""
    rows = values.T
    if not rows.flags.c_contiguous or rows.ctypes.data % (8 * WIDTH):
        rows = aligned_rows(values.size // WIDTH, np.empty).reshape(rows.shape)
        rows[:] = values.T
    sums = np.empty((4, *values.shape[1:]))
    outputs, groups = sums.size // 4, len(values) // WIDTH
    routine("central_sums").call(rows.ctypes.data, outputs, groups, sums.ctypes.data)
    return sums


def normals(samples: range, key: int, position: int, count: int) -> Floats:
    """The `count` normals from an even `position` of each sample's stream: (samples, count)."""
    groups, padded = -(-len(samples) // WIDTH), count + count % 2
    out = aligned_rows(groups * padded, np.empty)
    routine("draw_normals").call(out.ctypes.data, padded, position, samples.start, groups, key)
    by_sample = out.reshape(groups, padded, WIDTH).transpose(0, 2, 1).reshape(-1, padded)
    return by_sample[: len(samples), :count]
