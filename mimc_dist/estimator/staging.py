"""How far one round goes toward the goal.

Work cannot be taken back, and an early goal rests on few samples. So it is worked out again at a
quarter of the way, and at three quarters, unless so little is at stake that a round costs more.
"""

from dataclasses import replace

import numpy as np

from mimc_dist.estimator.allocation import Allocation, Choice, Goal
from mimc_dist.estimator.lattice import Counts, at_least
from mimc_dist.estimator.schedule import Plan

#: The shares of the goal's work at which it is checked, and those that are near enough to them.
_EARLY, _LATE, _NEARLY_EARLY, _NEARLY_LATE = 0.25, 0.75, 0.15, 0.55
#: An early round may multiply the work done by this much, and must by this much.
_GROWTH, _LEAST_GROWTH = 6.0, 1.1
#: A round costs about as much as this many blocks at the origin. The late check needs so many.
_ROUND_BLOCKS, _ROUNDS_AT_STAKE = 8, 4
#: Early on, new indices must leave this share of the effort that the old could have had, and the
#: bias counts for this share of its estimate.
_KEPT, _TRUST = 0.5, 0.2
#: A goal on far indices is a guess. Sample only to see the bias to one part in so many, and with
#: at most this share of the goal's effort.
_TO_SEE_BIAS, _MOST_ON_A_GUESS = 8, 0.4
#: What is left of a budget is not worth a round unless it multiplies the work by this much.
_WORTH_SPENDING = 1.02
#: The next round is sure to need this multiple of this one's effort, up to a share of the goal's:
#: the first if this round has the goal's index set, and else the second.
_AHEAD, _AHEAD_IF_SETTLED, _AHEAD_IF_GROWING = 1.6, 0.85, 0.6
#: A round that brings the work to this share of the goal's is taken to be the last.
NEARLY_ALL = 0.9


def next_round(
    allocation: Allocation, goal: Goal, drawn: Counts, tol: float, limit: float
) -> Plan | None:
    """None if no more samples are both useful and within `limit` work."""
    work, final = allocation.lattice.work, goal.choice
    choice = _stage(allocation, final, work(drawn))
    needed = allocation.trimmed(choice, goal.aim, limit)
    if needed == drawn:  # too small a step to fill a block
        choice, needed = final, allocation.trimmed(final, goal.aim, limit)
    is_futile = not goal.is_affordable and final.work < _WORTH_SPENDING * work(drawn)
    if is_futile or needed == drawn or work(needed) > limit:
        needed = allocation.floor
    if needed == drawn:
        return None

    most = (_AHEAD_IF_SETTLED if choice.size == final.size else _AHEAD_IF_GROWING) * final.effort
    ahead = allocation.samples(choice.size, min(_AHEAD * choice.effort, most))
    ahead = at_least(needed, {index: ahead[index] for index in needed})
    if work(ahead) > min(limit, NEARLY_ALL * final.work):
        ahead = needed
    forecast = at_least(ahead, allocation.samples(final.size, final.effort))
    projected, certain = max(final.work, work(ahead)), allocation.certain_work(tol)
    plan = Plan(needed, ahead, forecast, projected, certain, goal.is_reachable)
    return replace(plan, affordable=goal.is_affordable)


def _stage(allocation: Allocation, final: Choice, spent: float) -> Choice:
    lattice, sets = allocation.lattice, allocation.sets
    a_round = _ROUND_BLOCKS * lattice.blocks(lattice.origin).efficient
    a_round_work = a_round * lattice.cost(lattice.origin)
    if spent < _NEARLY_EARLY * final.work:
        share = min(max(_GROWTH * spent, a_round_work) / final.work, _EARLY)
    elif spent < _NEARLY_LATE * final.work and final.work > _ROUNDS_AT_STAKE * a_round_work:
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


def _toward(allocation: Allocation, final: Choice, share: float, is_guess: bool) -> Choice:
    """The least error for a `share` of the work of `final`, on a near set within it."""
    sets, allowance = allocation.sets, share * final.work
    most = np.full(len(sets.sizes), max(share, _EARLY) * final.effort)
    if is_guess:
        noise = sets.bias[sets.is_near].min() / _TO_SEE_BIAS + 1e-150
        enough = np.minimum(allocation.total_root / noise**2, _MOST_ON_A_GUESS * final.effort)
        most = np.minimum(most, enough)
    is_open = sets.is_near & (sets.sizes <= final.size)
    if share > _EARLY:  # By now the goal is good, and every further round idles workers.
        return allocation.best(most, np.where(is_open, -sets.sizes, np.inf))
    effort = allocation.affordable(allowance, most)
    # An index added too soon is paid for to the end, and one added late costs nothing. So
    # samples, which would dispel a bias that is only noise, come before new indices.
    is_open &= (effort >= _KEPT * effort[0]) & (allocation.work(effort) <= allowance)
    return allocation.best(effort, np.where(is_open, allocation.mse(effort, _TRUST), np.inf))
