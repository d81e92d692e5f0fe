"""The Milstein terms, without Levy areas. The antithetic path averages away what those would add.

Each has mean zero given the start of its step, so the scheme keeps its limit and its weak order.
"""

from mimc_dist.formula.calculus import slope_in
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.equation import Equation

#: These have slopes without bound, as sqrt(u) has at 0, or are not known to have none.
_STEEP = ("sqrt", "log", "log1p", "asin", "acos", "call")


def has_milstein_terms(equation: Equation) -> bool:
    """Whether its noise depends on the solution, and only in ways that have a slope.

    The square of a rough dW that is not yet damped has no limit as the modes grow.
    """
    if equation.has_rough_noise and any(field.has_late_damping for field in equation.fields):
        return False
    formulas = [term.response for term in equation.noise_terms]
    formulas += [field.g for field in equation.fields if field.g]
    trees = [formula.tree for formula in formulas if formula.tree.fields]
    return bool(trees) and all(map(has_a_slope, trees))


def has_a_slope(whole: Node) -> bool:
    """Whether a tree's slope in each field is known, and bounded where the fields are."""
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
