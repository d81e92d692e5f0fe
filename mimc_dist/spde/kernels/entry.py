"""The kernels as Python calls them."""

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine


def differences(job: int, outputs: int, samples: range, key: int) -> Floats:
    """Run the job at address `job`. The result has shape (samples, outputs)."""
    # The longer axis is the contiguous one, as NumPy's reductions prefer.
    out = np.empty((len(samples), outputs), order="F" if len(samples) > outputs else "C")
    strides = (stride // out.itemsize for stride in out.strides)
    run = routine("sample_differences").call
    run(job, samples.start, len(samples), key, out.ctypes.data, *strides)
    return out


def normals(samples: range, key: int, position: int, count: int) -> Floats:
    """Numbers `position` (even) to `position + count` of each sample's stream: (samples, count)."""
    groups, padded = -(-len(samples) // WIDTH), count + count % 2
    out = aligned_rows(groups * padded)
    routine("draw_normals").call(out.ctypes.data, padded, position, samples.start, groups, key)
    by_sample = out.reshape(groups, padded, WIDTH).transpose(0, 2, 1).reshape(-1, padded)
    return by_sample[: len(samples), :count]
