"""Samples that are drawn before a run, to choose how it will sample.

They use a noise stream of their own, the same for every seed. What they choose is therefore a
constant as far as the estimate is concerned, and cannot bias it.
"""

import math

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.estimator.requests import UNNAMED
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import Coupled, Solution
from mimc_dist.spde.solving import signed_sum

PILOT_KEY = 0x6D696D63


class Pilots:
    """Each draw is of an equation that is `observing` one quantity."""

    def __init__(self, budget: float) -> None:
        self.budget, self.work = budget, 0

    def draw(
        self, equation: Equation, slope: float | None, most: int, *solutions: Solution
    ) -> Floats | None:
        """Samples (count, outputs), or None if they cannot be afforded."""
        cost = solutions[0].steps * solutions[0].modes * len(equation.fields)
        entries = equation.quantities[UNNAMED].entries(solutions[0].modes)
        count = min(max(2**18 // max(cost, entries), 16), most) if equation.is_random else 1
        if self.work + count * cost > self.budget:
            return None
        self.work += count * cost
        values = signed_sum(Coupled(equation, solutions, slope), range(count), PILOT_KEY)
        return values.reshape(count, -1)

    def quantities(
        self, equation: Equation, slope: float | None, *sizes: tuple[int, int]
    ) -> Floats:
        """Samples of one solution's quantity, or of a difference of two; NaN if unaffordable."""
        solutions = (Solution(sign, *size) for sign, size in zip((1, -1), sizes, strict=False))
        values = self.draw(equation, slope, 512, *solutions)
        return np.full((1, 1), math.nan) if values is None else values
