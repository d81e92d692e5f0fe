"""Pilots: the samples that are drawn before a run, to choose how it will sample.

They use a noise stream of their own, the same for every seed. What they choose is therefore a
constant as far as the estimate is concerned, and cannot bias it.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.moments import ROUNDING
from mimc_dist.estimator.samples.request import UNNAMED, QuantityRequest
from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.spde.kernels.entry_points import parameter_normals
from mimc_dist.spde.kernels.layout import WIDTH
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.brownian_bridge import suits_sobol
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum

PILOT_KEY = 0x6D696D63
#: The most samples that a variance is read from: independent ones, and quasi-random ones.
_SAMPLES, _QUASI_SAMPLES = 512, 4096
#: The number of pilot paths whose whole states are kept, and the number of times on each.
_PATHS, _TIMES = 64, 8
#: States are taken to vary by at least this share of their energy.
_LEAST_VARIATION = 1e-6


def root_work(values: Floats, size: tuple[int, int]) -> float:
    """The sqrt(variance x cost) of samples at resolution `size`; 0 if they vary by rounding."""
    with np.errstate(all="ignore"):
        variance = (values - values[0]).var(axis=0).sum()
        is_rounding = variance < ROUNDING**2 * (values[0] ** 2).sum()
        return 0.0 if is_rounding else math.sqrt(variance * math.prod(size))


class Trajectories(NamedTuple):
    """States along some pilot paths, a row each, with the latest first."""

    states: Floats
    times: Floats
    #: For each state: the normals behind its random inputs, and the mean state at its time.
    normals: Floats
    means: Floats

    @classmethod
    def at_the_start(cls, equation: Equation, modes: int, count: int = 1) -> "Trajectories":
        states = np.tile(truncate(equation, modes).typical_start, (count, 1))
        normals = parameter_normals(equation.most_inputs(modes), range(count), PILOT_KEY)
        return cls(states, np.zeros(count), normals, states)

    def variation(self, equation: Equation) -> float:
        """The states' mean squared L2 norm, without the spatial constant that they share."""
        fields = len(equation.fields)
        is_constant = ~equation.varies(self.states.shape[1] // fields)
        varying = self.states - is_constant * self.states.mean(axis=0)
        own, whole = (float((each**2).sum(axis=1).mean()) for each in (varying, self.states))
        return max(own, _LEAST_VARIATION * whole)

    def thinned(self, most: int) -> "Trajectories":
        """At most `most` of the states, evenly spaced, including the first and the last."""
        kept = np.unique(np.linspace(0, len(self.states) - 1, most).round().astype(int))
        return Trajectories(*(each[kept] for each in self))


class Pilots:
    """A source of pilot samples, for equations that are `observing` one quantity.

    No sample is drawn beyond the `budget` of work, or later than `seconds` after the first draw,
    which may have had to wait for the compiler.
    """

    def __init__(self, budget: float, seconds: float = math.inf) -> None:
        self.budget, self.work, self._seconds, self._deadline = budget, 0, seconds, math.inf

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def trajectories(self, equation: Equation, steps: int, modes: int) -> Trajectories | None:
        """One state per pilot path (half at the final time), plus the initial state; or None."""
        times = equation.final_time * np.arange(1, _TIMES + 1) / _TIMES
        request = QuantityRequest(times=tuple(times.tolist()))
        listed = Quantity(field=None, time="listed", request=request)
        values = self.draw(equation.observing(listed), None, _PATHS, Resolution(1, steps, modes))
        if values is None:
            return None
        values, rows = values.reshape(len(values), _TIMES, -1), np.arange(max(len(values), _TIMES))
        earlier = max(len(rows) // 2, _TIMES - 1)
        when = np.minimum(rows[::-1] * (_TIMES - 1) // earlier, _TIMES - 1)
        paths = rows % len(values)
        normals = parameter_normals(equation.most_inputs(modes), range(len(values)), PILOT_KEY)
        with np.errstate(all="ignore"):
            along = values[paths, when], times[when], normals[paths], values.mean(axis=0)[when]
        start = Trajectories.at_the_start(equation, modes)
        return Trajectories(*map(np.concatenate, zip(along, start, strict=True)))

    def draw(
        self, equation: Equation, slope: float | None, most: int, *solutions: Resolution
    ) -> Floats | None:
        """Pilot samples (count, outputs) of the `solutions`' signed sum; None if over budget."""
        return self.of(CoupledSolutions(equation, solutions, slope), most)

    def of(self, coupled: CoupledSolutions, most: int, work: int = 2**18) -> Floats | None:
        equation, finest = coupled.equation, coupled.solutions[0]
        cost = finest.steps * finest.modes * len(equation.fields)
        entries = equation.quantities[UNNAMED].entries(finest.modes)
        count = min(max(work // max(cost, entries), WIDTH), most) if equation.is_random else 1
        count -= count % SCRAMBLES if coupled.is_quasi_random and count > SCRAMBLES else 0
        is_too_much = self.work + count * cost > self.budget or self.is_out_of_time
        if is_too_much or not equation.allows(finest.modes):
            return None
        self.work += count * cost
        values = signed_sum(coupled, range(count), PILOT_KEY)
        self._deadline = min(self._deadline, time.monotonic() + self._seconds)
        return values.reshape(count, -1)

    def means(self, coupled: CoupledSolutions) -> Floats:
        """Independent pilot samples or, for QMC, each scramble's mean times sqrt(its points)."""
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
        solutions = (Resolution(sign, *size) for sign, size in zip((1, -1), sizes, strict=False))
        values = self.draw(equation, slope, _SAMPLES, *solutions)
        return np.full((1, 1), math.nan) if values is None else values
