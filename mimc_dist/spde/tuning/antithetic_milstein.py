"""The choice of antithetic coupling and Milstein terms, by pilot samples on the same noise.

The Milstein terms have mean zero, so keep the scheme's limit and its weak order. They have no Levy
areas, since the antithetic path averages away what those would add.
"""

import math

import numpy as np

from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.formula.calculus import slope_in
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.tuning.pilots import Pilots

#: Pilots use one time level: the first from `_LEVEL` on with `_STEPS` steps, where the asymptotic
#: rates have set in. That level is weighted as `_WEIGHT` levels.
_LEVEL, _STEPS, _WEIGHT = 2, 64, 8
#: The most samples, and work, of one pilot.
_SAMPLES, _WORK = 256, 2**16
#: The factors on a sample's cost. The antithetic one is nearer 1.5 on a grid, but is set lower
#: because antithetic coupling leaves a smoother difference, on which Sobol points gain more.
_ANTITHETIC_COST, _MILSTEIN_COST = 1.3, 1.25
#: The antithetic factor where the coarse solutions cost little, or need partners too.
_ALL_PAIRED_COST = 2.0
#: The operations whose derivative is unbounded, as sqrt's is at 0, or is not known to be bounded.
_STEEP = ("sqrt", "log", "log1p", "asin", "acos", "call")


def choose_coupling(
    equation: Equation,
    pilots: Pilots,
    slope: float | None,
    size: tuple[int, int],
    may_pair: bool,
    may_add_terms: bool,
    modes_rate: float | None = None,
) -> tuple[tuple[bool, bool], bool]:
    """Choose antithetic coupling, and Milstein terms (all levels or none: they change means).

    With a `modes_rate` they are chosen for the diagonal, on which that many doublings of the modes
    go with each of the steps.
    """
    may_add_terms &= has_milstein_terms(equation)
    if not (equation.is_random and (may_pair or may_add_terms)):
        return (False, False), False

    is_all_paired = modes_rate or equation.stepper.has_midpoint_noise
    pairing_cost = _ALL_PAIRED_COST if is_all_paired else _ANTITHETIC_COST

    def resolution(sign: int, in_time: int, in_space: float) -> Resolution:
        in_space = modes_rate * in_time if modes_rate else in_space
        return Resolution(sign, size[0] << in_time, round(size[1] * 2**in_space))

    def root_work(index: tuple[int, int], milstein: bool, *, is_antithetic: bool = False) -> float:
        """A pilot's sqrt(variance x cost) at `index`; infinite if not finite or too costly."""
        solutions = tuple(resolution(sign, *at) for sign, at in mixed_difference(index))
        coupled = CoupledSolutions(equation, solutions, slope, milstein)
        values = pilots.of(coupled.antithetic() if is_antithetic else coupled, _SAMPLES, _WORK)
        cost = 2 ** sum(index) * pairing_cost**is_antithetic * _MILSTEIN_COST**milstein
        with np.errstate(all="ignore"):
            variance = math.nan if values is None else (values - values[0]).var(axis=0).sum()
        return math.sqrt(variance * cost) if math.isfinite(variance) else math.inf

    found, level = [], max(_LEVEL, math.ceil(math.log2(_STEPS / size[0])))
    level, rows = (1, [0]) if modes_rate else (level, [0, 1][: 1 + equation.basis.has_space])
    for milstein in (False, True)[: 1 + may_add_terms]:
        total, pairs = 0.0, []
        for row in rows:
            plain = root_work((level, row), milstein)
            paired = root_work((level, row), milstein, is_antithetic=True) if may_pair else math.inf
            total += _WEIGHT * min(plain, paired)
            total += root_work((0, row), milstein) if may_add_terms else 0.0
            pairs.append(paired <= plain < math.inf)  # If neither varies, it is the better bet.
        found.append((total, milstein, (pairs[0], pairs[-1])))
    _, milstein, antithetic = min(found)
    return antithetic, milstein


def has_milstein_terms(equation: Equation) -> bool:
    """Whether Milstein terms apply: the noise is multiplicative, and differentiable in u.

    The square of a rough dW that is not yet damped has no limit as the modes grow.
    """
    if equation.has_rough_noise and any(field.is_damped_late for field in equation.fields):
        return False
    formulas = [term.response for term in equation.noise_terms]
    formulas += [g for field in equation.fields for g in field.gs]
    trees = [formula.tree for formula in formulas if formula.tree.fields]
    return bool(trees) and all(map(has_a_slope, trees))


def has_a_slope(whole: Node) -> bool:
    """Whether a formula's derivative in each field is known, and bounded for bounded fields."""
    for node in (node for node in whole.walk() if node.fields):
        if node.op in _STEEP:
            return False
        base, power = node.arguments if node.op == "pow" else (node, None)
        if power and base.fields and (power.names or not power.value.is_integer()):
            return False
    try:
        for field in whole.fields:
            slope_in(field, whole)
    except (FormulaError, ValueError):
        return False
    return True
