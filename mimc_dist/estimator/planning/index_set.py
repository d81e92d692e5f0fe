"""The index set: where a run starts, and the order in which it would add further indices.

Indices are queued by profit: the bias that each removes for the work that it adds. Every
downward-closed prefix of that queue is a candidate set, with a bias of its own.
"""

import heapq
import math

import numpy as np

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, below, box, moved
from mimc_dist.estimator.schedule import RoundPlan

#: The pilot samples at the origin; at the first differences; and anywhere, on a tight budget.
_ORIGIN_PILOTS, _FIRST_PILOTS, _FEWEST_PILOTS = 64, 32, 8
#: Under a check budget, an index's pilots take at most this share of it. The origin keeps
#: `_FIRST_PILOTS`. Differences keep their usual number divided by `_MOST_SAVED`, and go on for
#: `_FEWEST_LEVELS` at least, to show a rate.
_PILOT_SHARE, _MOST_SAVED, _FEWEST_LEVELS = 1 / 4, 4, 2
#: How many levels beyond the measured indices a prediction is trusted enough to act on.
_REACH = 3
#: The candidates are this many of the smallest sets, and about as many spread over the larger.
_TRIED = 24
#: Profits assume an RMSE at most `_HORIZON` times below the current one, with `_VARIANCE_SHARE`
#: of the MSE left for the variance. At a distant tolerance, pilots would seem to be free.
_HORIZON, _VARIANCE_SHARE = 8, 0.8
#: The queue ends once the bias is `_ENOUGH` x tol, and skips means below `_NEGLIGIBLE` x the bias.
_ENOUGH, _NEGLIGIBLE = 0.1, 1e-7
#: To keep planning quick, the queue's length is at most `_LONGEST` + `_LONGER` x the set's size.
_LONGEST, _LONGER = 400, 3


def starting_set(spec: HierarchySpec) -> list[Index]:
    """The initial index set: all up to `spec.base`, and an arm per direction to fit rates on."""
    resolved = spec.resolved_at or spec.origin
    arms = (moved(resolved, j, spec.pilot_levels) for j in range(spec.directions))
    indices = {i for corner in (spec.base, *arms) for i in box(corner) if spec.allows(i)}

    def is_affordable(index: Index) -> bool:
        work = pilot_samples(index, spec) * spec.cost(index)
        return sum(spec.depth(index)) < _FEWEST_LEVELS or work <= spec.check_budget

    return sorted(i for i in indices if all(map(is_affordable, box(i))))


def pilot_samples(index: Index, spec: HierarchySpec) -> int:
    """The number of pilot samples at `index`: the usual ones, as far as the check budget allows."""
    usual = usual_pilots(index, spec)
    if not spec.has_check_budget:
        return usual
    affordable = _PILOT_SHARE * spec.check_budget / spec.cost(index)
    least = usual / _MOST_SAVED if any(index) else _FIRST_PILOTS
    return int(min(usual, max(affordable, least, 2)))


def usual_pilots(index: Index, spec: HierarchySpec) -> int:
    """The pilot samples at `index` with no check budget: fewer where coarser indices predict it."""
    if spec.deterministic:
        return 2
    return max(_FIRST_PILOTS >> sum(spec.depth(index)), 2) if any(index) else _ORIGIN_PILOTS


def pilot_round(spec: HierarchySpec, limit: float) -> RoundPlan:
    counts = spec.rounded({i: pilot_samples(i, spec) for i in starting_set(spec)})
    if spec.work(counts) > limit:
        counts = spec.rounded({i: min(count, _FEWEST_PILOTS) for i, count in counts.items()})
    return RoundPlan(counts, counts, counts, spec.work(counts))


class CandidateSets:
    """The nested index sets among which the allocation chooses.

    Set j is the first `sizes[j]` of `indices`, with bias `bias[j]`; set 0 has `floor`'s indices. A
    set `is_near` if close enough to measured ones to trust. `exhausted`: no more indices help.
    """

    def __init__(self, model: ErrorModel, floor: Counts, tol: float) -> None:
        self.indices, closed, self.exhausted = _by_profit(model, floor, tol)
        far = closed[_TRIED:][:: -max(len(closed) // _TRIED, 1)][::-1]  # evenly, with the last
        self.sizes = np.array(closed[:_TRIED] + far)
        removed = [0.0 if index in model.measured else model.mean(index) for index in self.indices]
        self.bias = np.maximum(model.bias - np.cumsum(removed)[self.sizes - 1], 0.0)
        distance = dict.fromkeys(model.measured, 0)
        for index in self.indices:
            if index not in distance:
                distance[index] = 1 + max(distance[neighbour] for neighbour in below(index))
        farthest = np.maximum.accumulate([0 if i in floor else distance[i] for i in self.indices])
        # On a single line each level dwarfs the rest, and extrapolation may spare the next.
        reach = 1 if model.spec.extrapolates and model.spec.directions == 1 else _REACH
        self.is_near = (farthest[self.sizes - 1] <= reach) | (self.sizes <= self.sizes[:2].max())


def _by_profit(model: ErrorModel, floor: Counts, tol: float) -> tuple[list[Index], list[int], bool]:
    """The indices by profit; the downward-closed prefixes' lengths; and whether none are left."""
    spec, indices = model.spec, sorted(floor)
    chosen, seen, closed = set(indices), set(indices), [len(indices)]
    aim = max(tol, model.rmse / _HORIZON)
    roots = (math.sqrt(model.sampling(index)[0] * spec.cost(index)) for index in indices)
    lagrange = sum(roots) / (_VARIANCE_SHARE * aim**2)
    heap: list[tuple[float, Index]] = []

    def offer_neighbours(index: Index) -> None:
        for neighbour in (moved(index, j) for j in range(spec.directions)):
            if neighbour not in seen and spec.allows(neighbour):
                seen.add(neighbour)
                variance, cost = model.variance(neighbour), spec.cost(neighbour)
                count = max(pilot_samples(neighbour, spec), lagrange * math.sqrt(variance / cost))
                # Its own work, and the work elsewhere that offsets the variance that it adds.
                work = count * cost + lagrange * (lagrange * variance / count)
                heapq.heappush(heap, (-model.mean(neighbour) / work, neighbour))

    def take(index: Index) -> float:
        if index in chosen:
            return 0.0
        removed = sum(take(neighbour) for neighbour in below(index))
        chosen.add(index)
        indices.append(index)
        offer_neighbours(index)
        return removed + model.mean(index)

    for index in sorted(floor):
        offer_neighbours(index)
    bias = model.tail - sum(model.mean(i) for i in floor if i not in model.measured)
    while heap and bias > _ENOUGH * tol and len(indices) < _LONGEST + _LONGER * len(floor):
        _, index = heapq.heappop(heap)
        if index not in chosen and model.mean(index) > _NEGLIGIBLE * bias:
            bias -= take(index)
            closed.append(len(indices))
    return indices, closed, not heap
