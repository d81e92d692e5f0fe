"""Samples that are drawn before a run, to choose how it will sample.

They use a noise stream of their own, the same for every seed. What they choose is therefore a
constant as far as the estimate is concerned, and cannot bias it.
"""

import math

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.estimator.requests import UNNAMED
from mimc_dist.estimator.scrambles import SCRAMBLES
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.bridge import suits_sobol
from mimc_dist.spde.scheme.step import Coupled, Solution
from mimc_dist.spde.solving import signed_sum

PILOT_KEY = 0x6D696D63
#: The most samples that a variance is read from: independent ones, and quasi-random ones.
_SAMPLES, _QUASI_SAMPLES = 512, 4096


class Pilots:
    """Each draw is of an equation that is `observing` one quantity."""

    def __init__(self, budget: float) -> None:
        self.budget, self.work = budget, 0

    def draw(
        self, equation: Equation, slope: float | None, most: int, *solutions: Solution
    ) -> Floats | None:
        """Samples (count, outputs), or None if they cannot be afforded."""
        return self.of(Coupled(equation, solutions, slope), most)

    def of(self, coupled: Coupled, most: int, work: int = 2**18) -> Floats | None:
        equation, finest = coupled.equation, coupled.solutions[0]
        cost = finest.steps * finest.modes * len(equation.fields)
        entries = equation.quantities[UNNAMED].entries(finest.modes)
        count = min(max(work // max(cost, entries), 16), most) if equation.is_random else 1
        if self.work + count * cost > self.budget:
            return None
        self.work += count * cost
        values = signed_sum(coupled, range(count), PILOT_KEY)
        return values.reshape(count, -1)

    def means(self, coupled: Coupled) -> Floats:
        """Independent samples, or else each scramble's mean, scaled to the same effect."""
        finest = coupled.solutions[0]
        if not (coupled.is_quasi_random and suits_sobol(coupled.equation, *finest[1:3])):
            values = self.of(coupled._replace(is_quasi_random=False), _SAMPLES)
        elif (values := self.of(coupled, _QUASI_SAMPLES)) is not None and len(values) > SCRAMBLES:
            points = 1 << (len(values) // SCRAMBLES).bit_length() - 1
            by_scramble = values[: points * SCRAMBLES].reshape(points, SCRAMBLES, -1)
            with np.errstate(all="ignore"):
                values = by_scramble.sum(axis=0) / math.sqrt(points)
        return np.full((1, 1), math.nan) if values is None else values

    def quantities(
        self, equation: Equation, slope: float | None, *sizes: tuple[int, int]
    ) -> Floats:
        """Samples of one solution's quantity, or of a difference of two; NaN if unaffordable."""
        solutions = (Solution(sign, *size) for sign, size in zip((1, -1), sizes, strict=False))
        values = self.draw(equation, slope, _SAMPLES, *solutions)
        return np.full((1, 1), math.nan) if values is None else values
