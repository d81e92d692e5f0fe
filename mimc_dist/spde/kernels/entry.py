"""The kernels as Python calls them."""

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine


def differences(address: int, outputs: int, samples: range, key: int) -> Floats:
    """Draw the DIFFERENCE at `address`. The result has shape (samples, outputs)."""
    groups = -(-len(samples) // WIDTH)
    out = aligned_rows(outputs * groups, np.empty)
    routine("sample_differences").call(address, samples.start, groups, key, out.ctypes.data)
    return out.reshape(outputs, -1)[:, : len(samples)].T


def central_sums(values: Floats) -> Floats:
    """`Moments.sums` of samples (count,) or (count, outputs), whose count WIDTH must divide."""
    rows = values.T
    if not rows.flags.c_contiguous or rows.ctypes.data % (8 * WIDTH):
        rows = aligned_rows(values.size // WIDTH, np.empty).reshape(rows.shape)
        rows[:] = values.T
    sums = np.empty((4, *values.shape[1:]))
    outputs, groups = sums.size // 4, len(values) // WIDTH
    routine("central_sums").call(rows.ctypes.data, outputs, groups, sums.ctypes.data)
    return sums


def normals(samples: range, key: int, position: int, count: int) -> Floats:
    """Numbers `position` (even) to `position + count` of each sample's stream: (samples, count)."""
    groups, padded = -(-len(samples) // WIDTH), count + count % 2
    out = aligned_rows(groups * padded, np.empty)
    routine("draw_normals").call(out.ctypes.data, padded, position, samples.start, groups, key)
    by_sample = out.reshape(groups, padded, WIDTH).transpose(0, 2, 1).reshape(-1, padded)
    return by_sample[: len(samples), :count]
