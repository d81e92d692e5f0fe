"""Continuation: how far one round goes toward the final allocation.

Work cannot be taken back, and an early allocation rests on few samples. So it is recomputed at a
quarter of the way, and at three quarters, unless so little work is left that a round costs more.
"""

from dataclasses import replace

import numpy as np

from mimc_dist.estimator.hierarchy_spec import Counts, at_least
from mimc_dist.estimator.planning.allocation import Allocator, FinalAllocation, SetAllocation
from mimc_dist.estimator.planning.index_set import pilot_samples, usual_pilots
from mimc_dist.estimator.schedule import RoundPlan

#: The fractions of the final work at which to replan, and those at which each counts as reached.
_EARLY, _LATE, _NEARLY_EARLY, _NEARLY_LATE = 0.25, 0.75, 0.15, 0.55
#: The most and the least by which an early round multiplies the work done so far.
_GROWTH, _LEAST_GROWTH = 6.0, 1.1
#: A round's overhead in blocks at the origin; the final work, in overheads, that `_LATE` needs.
_ROUND_BLOCKS, _ROUNDS_LEFT = 8, 4
#: In early rounds, a larger index set must afford `_KEPT` times the current set's Lagrange
#: multiplier, and the estimated bias is discounted by the factor `_TRUST`.
_KEPT, _TRUST = 0.5, 0.2
#: While the final set rests on far extrapolation, a round aims only at a standard error of
#: bias / `_TO_SEE_BIAS`, with at most `_MOST_ON_A_GUESS` times the final Lagrange multiplier.
_TO_SEE_BIAS, _MOST_ON_A_GUESS = 8, 0.4
#: What is left of a budget is not worth a round unless it multiplies the work by this much.
_WORTH_SPENDING = 1.02
#: `RoundPlan.ahead` uses `_AHEAD` times this round's Lagrange multiplier, capped at a fraction of
#: the final one: `_AHEAD_IF_SETTLED` if the index set is final, and else `_AHEAD_IF_GROWING`.
_AHEAD, _AHEAD_IF_SETTLED, _AHEAD_IF_GROWING = 1.6, 0.85, 0.6
#: A round that brings the work to this fraction of the final work is taken to be the last.
NEARLY_ALL = 0.9


def next_round(
    allocation: Allocator, goal: FinalAllocation, drawn: Counts, tol: float, limit: float
) -> RoundPlan | None:
    """The next round, or None if no more samples are both useful and within `limit` work."""
    work, final = allocation.spec.work, goal.choice
    choice = _next_allocation(allocation, final, work(drawn))
    needed = allocation.trimmed(choice, goal.aim, limit)
    if needed == drawn:  # too small a step to fill a block
        choice, needed = final, allocation.trimmed(final, goal.aim, limit)
    is_futile = not goal.is_affordable and final.work < _WORTH_SPENDING * work(drawn)
    if is_futile or needed == drawn or work(needed) > limit:
        needed = allocation.floor
    if needed == drawn:
        return None

    most = (_AHEAD_IF_SETTLED if choice.size == final.size else _AHEAD_IF_GROWING) * final.lagrange
    ahead = allocation.samples(choice.size, min(_AHEAD * choice.lagrange, most))
    ahead = at_least(needed, {index: ahead[index] for index in needed})
    if work(ahead) > min(limit, NEARLY_ALL * final.work):
        ahead = needed
    if choice == final and (doubled := _at_most_doubled(needed, drawn, allocation)) != needed:
        needed = ahead = doubled
    forecast = at_least(ahead, allocation.samples(final.size, final.lagrange))
    projected, certain = max(final.work, work(ahead)), allocation.certain_work(tol)
    plan = RoundPlan(needed, ahead, forecast, projected, certain, goal.is_reachable)
    return replace(plan, affordable=goal.is_affordable)


def _at_most_doubled(counts: Counts, drawn: Counts, allocation: Allocator) -> Counts:
    """The `counts`, at most doubled where a check budget has left too few to plan the end from."""
    spec = allocation.spec
    short = (i for i, n in drawn.items() if pilot_samples(i, spec) <= n < usual_pilots(i, spec))
    most = spec.rounded({i: max(2 * drawn[i], allocation.floor.get(i, 0)) for i in short})
    return {index: min(count, most.get(index, count)) for index, count in counts.items()}


def _next_allocation(allocation: Allocator, final: SetAllocation, spent: float) -> SetAllocation:
    spec, sets = allocation.spec, allocation.sets
    a_round = _ROUND_BLOCKS * spec.blocks(spec.origin).efficient
    a_round_work = a_round * spec.cost(spec.origin)
    if spent < _NEARLY_EARLY * final.work:
        share = min(max(_GROWTH * spent, a_round_work) / final.work, _EARLY)
    elif spent < _NEARLY_LATE * final.work and final.work > _ROUNDS_LEFT * a_round_work:
        share = _LATE
    else:
        share = 1.0
    is_guess = not sets.is_near[sets.sizes == final.size].all()
    while share < 1 or is_guess:
        choice = _toward(allocation, final, min(share, 1.0), is_guess)
        if choice.size > sets.sizes[0] or choice.work > _LEAST_GROWTH * spent or share >= 1:
            return choice
        share *= 2  # the next index costs more than this round was to spend
    return final


def _toward(
    allocation: Allocator, final: SetAllocation, share: float, is_guess: bool
) -> SetAllocation:
    """The best interim allocation for a `share` of `final`'s work, on a subset of its indices."""
    sets, allowance = allocation.sets, share * final.work
    most = np.full(len(sets.sizes), max(share, _EARLY) * final.lagrange)
    if is_guess:
        noise = sets.bias[sets.is_near].min() / _TO_SEE_BIAS + 1e-150
        enough = np.minimum(allocation.total_root / noise**2, _MOST_ON_A_GUESS * final.lagrange)
        most = np.minimum(most, enough)
    is_open = sets.is_near & (sets.sizes <= final.size)
    if share > _EARLY:  # By now the goal is good, and every further round idles workers.
        return allocation.best(most, np.where(is_open, -sets.sizes, np.inf))
    lagrange = allocation.affordable(allowance, most)
    # An index added too soon is paid for to the end, and one added late costs nothing. So
    # samples, which would dispel a bias that is only noise, come before new indices.
    is_open &= (lagrange >= _KEPT * lagrange[0]) & (allocation.work(lagrange) <= allowance)
    return allocation.best(lagrange, np.where(is_open, allocation.mse(lagrange, _TRUST), np.inf))
