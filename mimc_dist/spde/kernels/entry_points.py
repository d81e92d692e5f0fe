"""The Python wrappers of the compiled kernels."""

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.kernels.layout import PARAMETERS_AT, WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.sobol import sobol_numbers
from mimc_dist.spde.scheme.brownian_bridge import leading_inputs
from mimc_dist.spde.scheme.galerkin import Truncation


def differences(
    address: int, outputs: int, finest: Truncation, samples: range, key: int, is_quasi_random: bool
) -> Floats:
    """Sample the difference whose DIFFERENCE record is at `address`: (samples, outputs)."""
    groups = -(-len(samples) // WIDTH)
    out = drawn = aligned_rows(outputs * groups, np.empty)
    if finest.inputs:
        whole = range(samples.start, samples.start + groups * WIDTH)
        values = parameters(finest, whole, key, is_quasi_random)
        drawn = aligned_rows(groups * finest.inputs, np.empty)
        drawn[:] = values.reshape(groups, WIDTH, -1).transpose(0, 2, 1).reshape(-1, WIDTH)
    source, target = drawn.ctypes.data, out.ctypes.data
    routine("sample_differences").call(address, samples.start, groups, key, source, target)
    return out.reshape(outputs, -1)[:, : len(samples)].T


def parameters(finest: Truncation, samples: range, key: int, is_quasi_random: bool) -> Floats:
    """Each sample's random inputs, which are parameters and fields' normals: (samples, inputs)."""
    equation = finest.equation
    leading = min(finest.inputs, leading_inputs(equation)) * is_quasi_random
    z = parameter_normals(finest.inputs * (finest.inputs > leading), samples, key)
    if leading:
        z = np.hstack([sobol_numbers(samples, key, range(leading)).T, z[:, leading:]])
    return equation.parameters_at(z)


def parameter_normals(count: int, samples: range, key: int) -> Floats:
    """The pseudo-random normals that give each sample's random inputs: (samples, count)."""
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
