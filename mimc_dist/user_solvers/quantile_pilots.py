"""The knots of a user's quantiles: their first guess, from pilot samples, and their revision."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import BadSampleError, InputError, SamplingError
from mimc_dist.estimand.hierarchy import Hierarchy, SignedIndex
from mimc_dist.estimand.protocol import Data
from mimc_dist.estimator.functions.sampled import Residual
from mimc_dist.estimator.samples.knots import MOST_RETUNINGS, Knots

#: The pilots' samples on the first resolved index, and on one so many levels finer.
_SAMPLES, _FINE_SAMPLES, _FINER = 256, 16, 2


def pilot_knots(hierarchy: Hierarchy, levels: Mapping[str, Sequence[float]]) -> dict[str, Knots]:
    """The knots of each quantity with these `levels`. The pilots are the same for every seed."""
    spec, rng = hierarchy.spec, np.random.default_rng(0)
    coarse = spec.resolved_at or spec.origin
    finer = (tuple(level + more for level in coarse) for more in range(_FINER, 0, -1))
    fine = next(filter(spec.allows, finer), coarse)
    work = (_SAMPLES + _FINE_SAMPLES) * spec.cost(coarse) + _FINE_SAMPLES * spec.cost(fine)
    if hierarchy.unit_seconds and work > spec.check_budget:
        raise InputError(
            f"quantities.{next(iter(levels))}: a quantile needs pilot samples, drawn one by one in "
            f"this process, which would take {math.ceil(work * hierarchy.unit_seconds)} s. Ask for "
            'statistic = "cdf", whose result gives quantiles too, or allow that in check_seconds.'
        )

    def drawn(count: int, *indices: Index) -> dict[str, Floats]:
        assert hierarchy.signed_sum
        terms = [SignedIndex(sign, index) for sign, index in zip((1, -1), indices, strict=False)]
        size, blocks = spec.blocks(indices[0]).largest, list[Any]()
        try:
            for first in range(0, count, size):
                samples = range(first, min(first + size, count))
                blocks.append(hierarchy.signed_sum(terms, samples, rng, None))
        except BadSampleError as failure:
            raise SamplingError(f"In a pilot sample: {failure}") from failure.__cause__
        joined = {name: np.concatenate([block[name] for block in blocks]) for name in levels}
        return {name: np.nan_to_num(each, posinf=0, neginf=0) for name, each in joined.items()}

    values, gaps = drawn(_SAMPLES, coarse), drawn(_FINE_SAMPLES, fine, coarse)
    return {name: Knots.guessed(values[name], gaps[name], own) for name, own in levels.items()}


def retuned(tuning: Data, residual: Residual) -> Data | None:
    """The `tuning` with knots about the quantiles that were found; None if that will not help."""
    if residual.estimate is None:
        return None
    *statistic, knots, count = tuning[residual.name]
    again = [*statistic, Knots.restore(knots).around(residual.estimate).stored(), count + 1]
    return tuning | {residual.name: again} if count < MOST_RETUNINGS else None
