"""Drives a schedule on normal differences whose means and variances are known exactly.

Sample moments are drawn from their own law, so a run of any size takes a moment.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mimc_dist.estimator.hierarchy_spec import HierarchySpec, below, moved
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedule import RoundPlan

BLOCKS = BlockSizes(2, 64, 2**14)


@dataclass
class Model:
    directions: int
    mean: Callable
    variance: Callable
    truth: float
    cost: Callable = lambda index: 2.0 ** sum(index)
    hints: dict = field(default_factory=dict)

    @property
    def spec(self):
        options = {"allows": lambda index: max(index) <= 40} | self.hints
        options["cost"] = lambda index: self.cost(index[: self.directions])
        return HierarchySpec(self.directions, blocks=lambda _: BLOCKS, **options)

    def optimum(self, tol):
        """The least (sum sqrt(V C))^2 / (tol^2 - bias^2), over index sets grown by exact profit."""
        origin, allows = (0,) * self.directions, self.spec.allows
        chosen, margin, root, bias, best = set(), {origin}, 0.0, self.truth, math.inf

        def lagrange(index):
            return math.sqrt(self.variance(index) * self.cost(index))

        while margin and root**2 / tol**2 < best and len(chosen) < 3000:
            index = max(sorted(margin), key=lambda i: abs(self.mean(i)) / lagrange(i))
            chosen.add(index)
            margin.remove(index)
            root, bias = root + lagrange(index), bias - self.mean(index)
            onward = (moved(index, j) for j in range(self.directions))
            margin |= {i for i in onward if allows(i) and chosen.issuperset(below(i))}
            if abs(bias) < tol:
                best = min(best, root**2 / (tol**2 - bias**2))
            if abs(bias) < 0.01 * tol:
                break
        return best


def geometric(alphas, betas, size=1.0, spread=1.0):
    """Means fall as 2^(-alpha . l) from `size`, and variances as 2^(-beta . l) from `spread`."""
    return Model(
        len(alphas),
        lambda index: size * 2.0 ** -np.dot(alphas, index),
        lambda index: spread * 2.0 ** -np.dot(betas, index),
        size / math.prod(1 - 2**-alpha for alpha in alphas),
    )


def simulate(model, schedule, seed, limit=math.inf):
    """(why it stopped, the assessment, the work, the rounds)."""
    rng, measured = np.random.default_rng(seed), {}
    decision, rounds = schedule.first(limit), 0
    while isinstance(decision, RoundPlan):
        for index, count in decision.needed.items():
            if more := count - (measured[index].count if index in measured else 0):
                levels = index[: model.directions]  # A probe has a further entry.
                variance = model.variance(levels)
                mean = rng.normal(model.mean(levels), math.sqrt(variance / more))
                second = variance * rng.chisquare(more - 1)
                new = Moments(more, np.array([mean, second, 0, 3 * second**2 / more]))
                measured[index] = measured[index].merge(new) if index in measured else new
        decision, rounds = schedule.next(measured, decision.ahead, limit), rounds + 1
        assert rounds < 200
    work = sum(moments.count * model.spec.cost(index) for index, moments in measured.items())
    return decision, schedule.assess(measured), work, rounds
