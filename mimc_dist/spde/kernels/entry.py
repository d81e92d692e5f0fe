"""The kernels as Python calls them. Importing this module imports Numba."""

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde.kernels.compiling import entry_point
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.normals import fill_normals
from mimc_dist.spde.kernels.stepping import sample_differences


def _signature(arguments: int) -> str:
    return f"void({', '.join(['int64'] * arguments)})"


def load() -> None:
    """Load or compile the main kernel now, so that the first sample is not timed with it."""
    entry_point(sample_differences, _signature(7))


def differences(job: int, outputs: int, samples: range, key: int) -> Floats:
    """Run the job at address `job`. The result has shape (samples, outputs)."""
    # The longer axis is the contiguous one, as NumPy's reductions prefer.
    out = np.empty((len(samples), outputs), order="F" if len(samples) > outputs else "C")
    strides = (stride // out.itemsize for stride in out.strides)
    run = entry_point(sample_differences, _signature(7))
    run(job, samples.start, len(samples), key, out.ctypes.data, *strides)
    return out


def normals(samples: range, key: int, position: int, count: int) -> Floats:
    """Numbers `position` (even) to `position + count` of each sample's stream: (samples, count)."""
    groups, padded = -(-len(samples) // WIDTH), count + count % 2
    out = aligned_rows(groups * padded)
    entry_point(fill_normals, _signature(6))(
        out.ctypes.data, padded, position, samples.start, groups, key
    )
    by_sample = out.reshape(groups, padded, WIDTH).transpose(0, 2, 1).reshape(-1, padded)
    return by_sample[: len(samples), :count]
