"""Bias probes: samples outside the index set that check the extrapolated bias.

The bias is an extrapolation. Before it is believed, a few differences are drawn at indices
outside the set: in the hollow between its arms, and beyond their tips. These probes are never
part of the estimate. Where one contradicts the extrapolation, the set grows to take it in.
"""

import heapq
import math
from collections.abc import Iterator, Mapping
from typing import TypeVar

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.tails import event_size
from mimc_dist.estimator.error.variance_model import last_on_line
from mimc_dist.estimator.hierarchy_spec import (
    CheckKey,
    Counts,
    HierarchySpec,
    ProbeKey,
    below,
    is_within,
    moved,
)
from mimc_dist.estimator.samples.moments import Moments, padded_sum
from mimc_dist.estimator.schedule import Measured

T = TypeVar("T")

#: The samples of a probe; only 2 if their predicted standard deviation is below `_QUIET` x tol.
_SAMPLES, _QUIET = 8, 0.01
#: Probes go this many levels beyond the set's finest in each direction.
_REACH = 3
#: The probes' budget is at least these fractions of the run's work and of `spare_work`.
_SHARE_OF_RUN, _SHARE_OF_SPARE = 0.04, 1 / 32
#: Probes may also match the pilots' work, up to max(this x `spare_work`, this x the pilots' work).
_MOST_SPARES, _SHARE_OF_PILOTS = 16, 1 / 8
#: Probes along an axis whose last difference is zero may take this fraction of `spare_work`.
_SHARE_PAST_A_ZERO = 1 / 4
#: No probes are drawn beyond an index whose RMS difference is below this fraction of tol.
_CONVERGED = 1e-4
#: A probe's mean is significantly above its prediction beyond this many standard errors.
_CLEAR = 3.5
#: A probe whose samples are this many times as large as predicted contradicts the prediction.
_SURPRISE = 6.0
#: `_SURPRISE` excuses a lone outlier within this many times the largest samples at the edge of
#: the set, since a path that crosses a threshold gives as large a difference on any level.
_FAMILIAR = 1.5


def split_off_checks(given: Mapping[Index, T]) -> tuple[dict[Index, T], dict[Index, T]]:
    """Split a mapping by key into the index set's entries, and the bias probes' and audits'."""
    inside = {index: each for index, each in given.items() if not isinstance(index, CheckKey)}
    return inside, {index: each for index, each in given.items() if index not in inside}


def probes_for(counts: Counts, model: ErrorModel, tol: float) -> Counts:
    """The sample counts of the bias probes that a run needs before it ends with `counts`."""
    spec = model.spec

    def samples(index: Index) -> int:
        is_noisy = model.variance(index) > (_QUIET * tol) ** 2
        return spec.blocks(index).round_up(_SAMPLES if is_noisy else 2)

    def within(budget: float, indices: Iterator[Index]) -> Iterator[Index]:
        for index in indices:
            budget -= samples(index) * spec.cost(index)
            if budget < 0:
                return
            yield index

    # With weak noise a run costs little more than its pilots, and probes are at their sharpest.
    budget = _SHARE_OF_RUN * spec.work(counts)
    if not spec.smooth:
        pilots = spec.work({index: samples(index) for index in counts})
        pilots = min(pilots, max(_MOST_SPARES * spec.spare_work, _SHARE_OF_PILOTS * pilots))
        budget = max(budget, min(pilots, spec.check_budget), spec.for_a_check(_SHARE_OF_SPARE))
    outside = _cheapest_outside(counts, spec)
    chosen = list(
        within(budget, (index for index in outside if not _has_converged(index, model, tol)))
    )
    budget = max(budget, spec.for_a_check(_SHARE_PAST_A_ZERO))
    for j in range(spec.directions if spec.is_black_box else 0):
        chosen += within(budget, _past_a_zero(model, j, tol))
    return {ProbeKey.of(index): samples(index) for index in chosen if index not in counts}


def _has_converged(index: Index, model: ErrorModel, tol: float) -> bool:
    """Whether random paths already agree, far within `tol`, at a coarser index on the same face.

    Noise stirs every mode that the drift can, so nothing is then left for a probe to find.
    """
    spec = model.spec
    if not (spec.shows_paths and model.measured[spec.origin].variance):
        return False
    coarser = (
        i for i in model.measured if spec.face(i) == spec.face(index) and is_within(i, index)
    )
    moments = (model.measured[i] for i in coarser)
    return any(math.hypot(spec.size(m.mean), m.variance**0.5) < _CONVERGED * tol for m in moments)


def _cheapest_outside(inside: Counts, spec: HierarchySpec) -> Iterator[Index]:
    """Yield the indices outside the set, up to `_REACH` levels beyond it, cheapest first."""
    farthest = [max(levels) + _REACH for levels in zip(*inside, strict=True)]
    heap, seen = [(0.0, spec.origin)], set()
    while heap:
        _, index = heapq.heappop(heap)
        seen.add(index)
        if index not in inside:
            yield index
        for j in range(spec.directions):
            onward = moved(index, j)
            is_next = onward[j] <= farthest[j] and seen.issuperset(below(onward))
            if is_next and spec.allows(onward):
                heapq.heappush(heap, (spec.cost(onward), onward))


def _past_a_zero(model: ErrorModel, j: int, tol: float) -> Iterator[Index]:
    """The indices to probe along direction j, if its last difference is zero, perhaps by chance.

    A black-box sampler has no known scales for the audit to aim at. So such an axis is followed
    until the mean at the origin, decaying at the weak rate, would be below the tolerance.
    """
    spec, measured = model.spec, model.measured
    line = last_on_line(measured, spec, j, len(measured))
    if not line or not model.is_zero(line[-1]):
        return
    index, rate = line[-1], spec.weak_rates[j] if spec.weak_rates else 1.0
    size = spec.size(measured[spec.origin].mean) or math.inf
    size *= 2 ** -(rate * index[j])
    while size > tol and spec.allows(index := moved(index, j)):
        size *= 2**-rate
        yield index


def excesses(checks: Measured, model: ErrorModel, tol: float) -> dict[Index, float]:
    """The amount by which each probe's mean exceeds the error model's prediction, by index."""
    found, familiar = {}, max(map(event_size, model.edge), default=0.0)
    for key, moments in checks.items():
        if isinstance(key, ProbeKey) and (index := key.at) not in model.measured:
            parts = (-line.at(index) for line in model.extrapolations.values())
            size = model.spec.size(padded_sum([moments.mean, *parts]))
            expected = (model.mean(index), model.variance(index))
            found[index] = excess(moments, size, expected, familiar, tol)
    return found


def late_onsets(checks: Measured, model: ErrorModel, tol: float) -> dict[Index, float]:
    """A bias of `tol` at each check whose samples dwarf all that the index set has shown.

    The quantity then begins only on finer levels, as a payoff does whose threshold no coarse
    solution reaches. However small the check's own samples are, they do not bound what follows.
    """
    least = max(_SURPRISE * sum(model.rms.values()), _CONVERGED * tol)
    sizes = {key: math.hypot(model.spec.size(m.mean), m.variance**0.5) for key, m in checks.items()}
    onsets = (key.at for key, size in sizes.items() if isinstance(key, CheckKey) and size > least)
    return {index: tol for index in onsets if index not in model.measured}


def excess(
    moments: Moments, size: float, expected: tuple[float, float], familiar: float, tol: float
) -> float:
    """The amount by which a check's mean, of norm `size`, exceeds the `expected` (mean, variance).

    The result is 0 if they agree. A lone outlier of about the `familiar` size is taken for chance.
    """
    mean, variance = expected
    noise = math.sqrt(max(moments.variance, variance) / moments.count)
    # Noise can hide a mean, but not the fact that the samples are far too large.
    rms = math.sqrt(size**2 + moments.variance)
    is_lone = moments.kurtosis > moments.count / 2
    is_by_chance = is_lone and event_size(moments) < _FAMILIAR * familiar
    if rms > max(_SURPRISE * math.sqrt(mean**2 + variance), tol) and not is_by_chance:
        return max(size, noise)
    return max(size - _CLEAR * noise - mean, 0.0)
