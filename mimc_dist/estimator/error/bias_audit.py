"""The bias audit: a few plain solutions far beyond the index set, compared with the estimate.

Probes look a few levels ahead, one difference at a time. A solution at index a sums every
difference up to a, so one number checks them all:

    E solution(a) = the measured and extrapolated means at indices <= a  +  a part of the bias

One audit lies far along each direction, and one far in all at once. They go as far as the problem's
own scales, or a fixed number of levels past the set if that is further, and within a share of the
run's work. Where one contradicts the estimate, the set takes in every index up to it.
"""

import math
from collections.abc import Iterator

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.bias_probes import excess
from mimc_dist.estimator.error.tails import event_size
from mimc_dist.estimator.hierarchy_spec import AuditKey, Counts, is_within, moved
from mimc_dist.estimator.samples.moments import padded_sum
from mimc_dist.estimator.schedule import Measured

#: The samples at each audited index, and the fewest levels beyond the set that an audit aims for.
_SAMPLES, _REACH = 8, 4
#: The reach if `ErrorModel.is_flat`. The audit may then take all of `spare_work`.
_REACH_IF_FLAT = 10
#: The audit's budget is the larger of these fractions of the run's work and of `spare_work`. Along
#: a direction in which `audit_index` lies beyond the set, the second fraction is 1.
_SHARE_OF_RUN, _SHARE_OF_SPARE = 0.05, 1 / 16


def audits_for(counts: Counts, begun: Counts, model: ErrorModel) -> Counts:
    """The audit samples, beyond those `begun`, that a run needs before it ends with `counts`."""
    spec = model.spec
    if spec.audit_index is None:
        return {}
    reach = _REACH_IF_FLAT if model.is_flat else _REACH
    start, top = spec.resolved_at or spec.origin, tuple(map(max, zip(*counts, strict=True)))
    far = tuple(max(level + reach, own) for level, own in zip(top, spec.audit_index, strict=True))
    # Far along one direction, and then as far along the others as the set goes.
    arms = [[moved(at, j, far[j] - at[j]) for at in (start, top)] for j in range(len(top))]
    routes = [(arm, spec.audit_index[j] > top[j]) for j, arm in enumerate(arms)]
    routes += [([far], False)] * (len(top) > 1)
    found, work = Counts(), spec.work(counts)
    near = [key.at for key in begun if isinstance(key, AuditKey) and key.at not in counts]
    for route, is_called_for in routes:
        spare = spec.for_a_check(1.0 if is_called_for or model.is_flat else _SHARE_OF_SPARE)
        budget = max(_SHARE_OF_RUN * work, spare) / len(routes)
        index = start
        for onward in _walk(start, route):
            if not spec.allows(onward) or _SAMPLES * spec.cost(onward) > budget:
                break
            index = onward
        # One that is nearly as far will do, unless the set has caught up with it.
        if index not in counts and not any(is_within(index, each, 1) for each in near):
            found[AuditKey.of(index)] = spec.blocks(index).round_up(_SAMPLES)
    return found


def _walk(index: Index, stops: list[Index]) -> Iterator[Index]:
    """Yield a path from `index` through `stops`, stepping in the direction with most to go."""
    for stop in stops:
        while (left := [end - level for level, end in zip(index, stop, strict=True)]) and any(left):
            yield (index := moved(index, left.index(max(left))))


def contradictions(checks: Measured, model: ErrorModel, tol: float) -> dict[Index, float]:
    """The amount by which each audit outside the set differs from the estimate, beyond the bias."""
    found = {}
    for key, moments in checks.items():
        if not isinstance(key, AuditKey) or (index := key.at) in model.measured:
            continue
        within = {i: m for i, m in model.measured.items() if is_within(i, index)}
        gap = padded_sum(
            [-moments.mean, *(m.mean for m in within.values()), *model.extrapolated(index)]
        )
        variances = model.variances
        error = math.sqrt(sum(variances.effective[i] / m.count for i, m in within.items()))
        variance = sum(variances.values[i] for i in within)
        familiar = max(map(event_size, within.values()))
        expected = model.bias + error, variance
        found[index] = excess(moments, model.spec.size(gap), expected, familiar, tol)
    return found
