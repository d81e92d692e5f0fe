"""A task, and what a worker does with it: draw some blocks, check them and take their moments."""

import os
import socket
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import BadSampleError, CallFailed, FailedBlock, NotFinite, describe
from mimc_dist.estimand.hierarchy import Hierarchy, SignedIndex
from mimc_dist.estimator.hierarchy_spec import AuditKey
from mimc_dist.estimator.sample_store import Signature
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.merge_tree import MergeTree, Span
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.estimator.samples.scrambles import MOST_SCRAMBLED, ScrambleSums
from mimc_dist.estimator.samples.sketch import sketch_of

#: The largest sample allowed. Much beyond it the fourth moment overflows; only a blow-up gets here.
_LARGEST = 1e60
#: The most entries in a sample. A run keeps four sums of each, several times over, at every index.
MAX_RESULT = 2**22


@dataclass(frozen=True)
class Task:
    """A worker's unit of work: blocks `first` to `stop` of one index."""

    seed: int
    index: Index
    blocks: BlockSizes
    first: int
    stop: int

    @property
    def samples(self) -> range:
        return range(self.blocks.start(self.first), self.blocks.start(self.stop))


class TaskResult(NamedTuple):
    """A task's moments and duration, and the signature of its first block."""

    nodes: dict[Span, Moments]
    seconds: float
    signature: Signature


def locate(hierarchy: Hierarchy, index: Index, samples: range) -> str:
    """The text that names an index, its resolution and a range of samples in an error message."""
    index = index[: hierarchy.spec.directions]
    resolution = ", ".join(f"{size} {name}" for name, size in hierarchy.resolution(index).items())
    which = f"samples {samples[0]} to {samples[-1]}" if len(samples) > 1 else f"sample {samples[0]}"
    where = f"index {index}{f' ({resolution})' if resolution else ''}, "
    return where * bool(index) + which


def draw(hierarchy: Hierarchy, task: Task) -> TaskResult:
    if hierarchy.prepare:
        hierarchy.prepare()
    started, tree = time.perf_counter(), MergeTree()
    first: Moments | None = None
    for block in range(task.first, task.stop):
        samples = task.blocks.samples(block)
        try:
            moments = _drawn(hierarchy, task, block)
            if first and (change := changed_shape(first, moments)):
                raise BadSampleError(change)
        except BadSampleError as failure:
            culprits = samples if failure.row is None else samples[failure.row : failure.row + 1]
            message = f"At {locate(hierarchy, task.index, culprits)}: {failure}"
            if failure.kind is FailedBlock and failure.__cause__:
                raise failed_block(message, block, failure.__cause__) from failure.__cause__
            raise failure.kind(message) from failure.__cause__
        except (Exception, SystemExit) as error:
            message = f"At {locate(hierarchy, task.index, samples)}: {describe(error)}"
            raise failed_block(message, block, error) from error
        tree.add((block, 1), moments)
        first = first or moments
    assert first
    signature = Signature(float(first.mean.sum()), first.variance, task.first)
    return TaskResult(tree.nodes, time.perf_counter() - started, signature)


def failed_block(message: str, block: int, cause: BaseException) -> FailedBlock:
    """The error for a block that `cause` ended, with what it takes to look into that."""
    failure = FailedBlock(message)
    failure.block, failure.log = block, "".join(traceback.format_exception(cause))
    failure.worker = f"process {os.getpid()} on {socket.gethostname()}"
    if isinstance(cause, CallFailed):
        failure.command, failure.log = cause.command, cause.log
    return failure


def changed_shape(before: Moments, now: Moments) -> str:
    """A message that a sample's shape has changed; empty if it has not."""
    old, new = (dict(each.parts) or each.mean.shape for each in (before, now))
    if (before.parts, old) == (now.parts, new):
        return ""
    fault = f"the sampler returned shape {new} for a sample, but {old} before"
    return f"{fault}. The shape must never change."


def _drawn(hierarchy: Hierarchy, task: Task, block: int) -> Moments:
    index = task.index[: hierarchy.spec.directions]
    stream = np.random.SeedSequence(task.seed, spawn_key=(*task.index, block))
    samples, scramble = task.blocks.samples(block), None
    if task.blocks.is_scrambled and index not in hierarchy.too_large:
        scramble = _scramble_key(task.seed, task.index)
    rng, count = np.random.Generator(np.random.PCG64(stream)), len(samples)
    if hierarchy.signed_sum and isinstance(task.index, AuditKey):
        returned = hierarchy.signed_sum([SignedIndex(1, index)], samples, rng, scramble)
    else:
        returned = hierarchy.sample(index, samples, rng, scramble)
    parts: Any = dict(returned) if isinstance(returned, Mapping) else {UNNAMED: returned}
    if (size := sum(map(np.size, parts.values())) // count) > MAX_RESULT:
        raise BadSampleError(
            f"a result has {size:,} numbers, and the limit is {MAX_RESULT:,}. Return fewer."
        )
    if scramble is not None and size > MOST_SCRAMBLED:
        hierarchy.too_large.add(index)
        return _drawn(hierarchy, task, block)
    each = {}
    for name, part in parts.items():
        values = _checked(hierarchy, part, count)
        each[name] = hierarchy.moments(values)
        if scramble is not None:
            scrambles = ScrambleSums.of(values, each[name].mean, samples.start)
            each[name] = replace(each[name], scrambles=scrambles)
        if hierarchy.spec.is_sketched:
            sketch = sketch_of(values, each[name].mean, samples, size)
            each[name] = replace(each[name], sketch=sketch)
    return Moments.joined(each) if isinstance(returned, Mapping) else each[UNNAMED]


@lru_cache(maxsize=256)
def _scramble_key(seed: int, index: Index) -> int:
    """The seed of the Sobol scrambles that an index's blocks share, from a stream of its own."""
    stream = np.random.SeedSequence(seed, spawn_key=(*index, 2**128))
    return int(stream.generate_state(1, np.uint64).view(np.int64)[0])


def _checked(hierarchy: Hierarchy, returned: object, count: int) -> Floats:
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf":
        kind = "None" if returned is None else f"values of type {values.dtype}"
        raise BadSampleError(f"the sampler returned {kind}. It must return real numbers.")
    if values.shape[:1] != (count,) or not values.size:
        raise BadSampleError(
            f"the sampler returned shape {values.shape}. It must return shape ({count},) or "
            f"({count}, ...): one result for each sample, always of the same shape."
        )
    values = values.astype(float, copy=False)
    if not -_LARGEST < values.min() <= values.max() < _LARGEST:
        row, *rest = np.argwhere(~(np.abs(values) < _LARGEST))[0]
        value = str(values[row, *rest]).replace("nan", "NaN")
        raise BadSampleError(f"the result is {value}. {hierarchy.advice}", int(row), NotFinite)
    return values
