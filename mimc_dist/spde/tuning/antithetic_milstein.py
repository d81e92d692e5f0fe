"""Whether the antithetic path and the Milstein terms pay, by pilots on the same noise."""

import math

import numpy as np

from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.milstein import has_milstein_terms
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.tuning.pilots import Pilots

#: One level in time stands for all: the first from this on that has so many steps, where the rates
#: have set in. It counts for so many levels.
_LEVEL, _STEPS, _WEIGHT = 2, 64, 8
#: The most samples, and work, of one pilot.
_SAMPLES, _WORK = 256, 2**16
#: What each multiplies the cost of a sample by. The antithetic path's is nearer 1.5 on a grid, but
#: it also leaves a smoother difference, on which Sobol points then gain more.
_ANTITHETIC_COST, _MILSTEIN_COST = 1.3, 1.25


def choose_coupling(
    equation: Equation,
    pilots: Pilots,
    slope: float | None,
    size: tuple[int, int],
    may_pair: bool,
    may_add_terms: bool,
) -> tuple[tuple[bool, bool], bool]:
    """Choose the antithetic path and the Milstein terms. Those change means, so are all or none."""
    may_add_terms &= has_milstein_terms(equation)
    if not (equation.is_random and (may_pair or may_add_terms)):
        return (False, False), False

    def root_work(index: tuple[int, int], milstein: bool, *, is_antithetic: bool = False) -> float:
        """The root of variance x cost; infinite if a sample is not finite, or not affordable."""
        corners = mixed_difference(index)
        solutions = tuple(Resolution(s, size[0] << a, size[1] << b) for s, (a, b) in corners)
        coupled = CoupledSolutions(equation, solutions, slope, milstein)
        values = pilots.of(coupled.antithetic() if is_antithetic else coupled, _SAMPLES, _WORK)
        cost = 2 ** sum(index) * _ANTITHETIC_COST**is_antithetic * _MILSTEIN_COST**milstein
        with np.errstate(all="ignore"):
            variance = math.nan if values is None else (values - values[0]).var(axis=0).sum()
        return math.sqrt(variance * cost) if math.isfinite(variance) else math.inf

    found, level = [], max(_LEVEL, math.ceil(math.log2(_STEPS / size[0])))
    for milstein in (False, True)[: 1 + may_add_terms]:
        total, paired_levels = 0.0, []
        for row in (0, 1):
            plain = root_work((level, row), milstein)
            paired = root_work((level, row), milstein, is_antithetic=True) if may_pair else math.inf
            total += _WEIGHT * min(plain, paired)
            total += root_work((0, row), milstein) if may_add_terms else 0.0
            paired_levels.append(
                paired <= plain < math.inf
            )  # If neither varies, it is the better bet.
        found.append((total, milstein, (paired_levels[0], paired_levels[1])))
    _, milstein, antithetic = min(found)
    return antithetic, milstein
