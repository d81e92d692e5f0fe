"""What a worker does: draw some blocks of one index, check them, and reduce them to moments."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.errors import SampleFailure, SamplingError, describe
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.merge_tree import MergeTree, Span
from mimc_dist.estimator.moments import Moments
from mimc_dist.hierarchies import Hierarchy

#: Beyond this the fourth moment overflows, and nothing but a blow-up gets there.
_LARGEST = 1e60


@dataclass(frozen=True)
class Task:
    """Blocks `first` to `stop` of one index, which are cut as `blocks` says."""

    seed: int
    index: Index
    blocks: Blocks
    first: int
    stop: int

    @property
    def samples(self) -> range:
        return range(self.blocks.start(self.first), self.blocks.start(self.stop))


class Drawn(NamedTuple):
    """`signature` is the first block's summed mean and variance, by which a sampler is known."""

    nodes: dict[Span, Moments]
    seconds: float
    signature: tuple[float, float]


def locate(hierarchy: Hierarchy, index: Index, samples: range) -> str:
    """Names an index and some of its samples, for a message."""
    index = index[: hierarchy.lattice.directions]
    resolution = ", ".join(f"{size} {name}" for name, size in hierarchy.resolution(index).items())
    which = f"samples {samples[0]} to {samples[-1]}" if len(samples) > 1 else f"sample {samples[0]}"
    return f"index {index}{f' ({resolution})' if resolution else ''}, {which}"


def draw(hierarchy: Hierarchy, task: Task) -> Drawn:
    if hierarchy.prepare:
        hierarchy.prepare()
    started, tree = time.perf_counter(), MergeTree()
    shape, signature = None, (0.0, 0.0)
    index = task.index[: hierarchy.lattice.directions]  # A probe's last entry picks its randomness.
    for block in range(task.first, task.stop):
        stream = np.random.SeedSequence(task.seed, spawn_key=(*task.index, block))
        samples = task.blocks.samples(block)
        try:
            values = hierarchy.sample(index, samples, np.random.Generator(np.random.PCG64(stream)))
            values = _checked(hierarchy, values, len(samples), shape)
            moments = hierarchy.moments(values)
        except SampleFailure as failure:
            culprits = samples if failure.row is None else samples[failure.row : failure.row + 1]
            where = locate(hierarchy, task.index, culprits)
            raise SamplingError(f"At {where}: {failure}") from failure.__cause__
        except (Exception, SystemExit) as error:
            where = locate(hierarchy, task.index, samples)
            raise SamplingError(f"At {where}: {describe(error)}") from error
        tree.add((block, 1), moments)
        if shape is None:
            shape, signature = values.shape[1:], (float(moments.mean.sum()), moments.variance)
    return Drawn(tree.nodes, time.perf_counter() - started, signature)


def _checked(
    hierarchy: Hierarchy, returned: object, count: int, shape: tuple[int, ...] | None
) -> Floats:
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf":
        kind = "None" if returned is None else f"values of type {values.dtype}"
        raise SampleFailure(f"the sampler returned {kind}. It must return real numbers.")
    if values.shape[:1] != (count,) or not values.size or shape not in (None, values.shape[1:]):
        expected = f"({count},) or ({count}, ...)" if shape is None else str((count, *shape))
        raise SampleFailure(
            f"the sampler returned shape {values.shape}. It must return shape {expected}: "
            "one result for each sample, always of the same shape."
        )
    values = values.astype(float, copy=False)
    if not -_LARGEST < values.min() <= values.max() < _LARGEST:
        row, *rest = np.argwhere(~(np.abs(values) < _LARGEST))[0]
        value = str(values[row, *rest]).replace("nan", "NaN")
        raise SampleFailure(f"the result is {value}. {hierarchy.advice}", int(row))
    return values
