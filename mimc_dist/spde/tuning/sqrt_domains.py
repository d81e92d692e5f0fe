"""The check that the solution keeps the arguments of square roots in its formulas non-negative.

The scheme reads the root of a negative number as 0. That is harmless if only the discretisation
goes below 0, by less on each finer level. If the solution itself does, the answer is that of
another equation than the one that was typed.

Under rough noise with a root in g, the true solution is exactly 0 over much of the domain. Its
discretisations are negative there, by an amount that falls too slowly to be extrapolated.
"""

import math
from typing import NamedTuple

from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.ranges import radicands
from mimc_dist.formula.tree import ZERO, Node, apply
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import Resolution
from mimc_dist.spde.tuning.pilots import Pilots

#: The coarser pilot's least steps and modes, and the factors on each for the finer pilot.
_STEPS, _MODES, _MORE_STEPS, _MORE_MODES = 32, 16, 16, 4
_SAMPLES = 64
#: A radicand's negative share is harmless below the first, or if refining scales it by the second.
_HARMLESS, _SHRINKING = 1e-3, 0.6
#: A negative share above this is large: it signals slow convergence, or warns with no finer pilot.
_LARGE = 0.03


class SqrtDomainCheck(NamedTuple):
    """The warnings about negative arguments of roots, and whether they slow convergence."""

    warnings: list[str]
    converges_slowly: bool


def check_domain(equation: Equation, pilots: Pilots, steps: int, modes: int) -> SqrtDomainCheck:
    """Check by pilots, from `steps` and `modes` up, whether roots get negative arguments."""
    has_space = equation.basis.has_space
    steps, modes = max(steps, _STEPS), max(modes, _MODES * has_space)
    is_final = all(each.time == "final" for each in equation.quantities.values())

    def negative_share(node: Node, time: str, level: Resolution) -> float:
        means = []
        for part in (apply("max", apply("neg", node), ZERO), apply("abs", node)):
            total = Quantity("integral", Formula("", equation.at_a_typical_time(part)), time=time)
            values = pilots.draw(equation.observing(total), None, _SAMPLES, level)
            means.append(math.nan if values is None else float(values.mean()))
        return means[0] / means[1] if means[1] else 0.0

    warnings, is_slow = [], False
    for formula in equation.of_the_solution():
        time = "final" if is_final and formula in equation.phis else "integral"
        is_rough = equation.has_rough_noise and any(formula in each.gs for each in equation.fields)
        for base, is_wrapped in dict.fromkeys(radicands(expanded(formula.tree))):
            if is_wrapped and not is_rough:
                continue
            if not (coarse := negative_share(base, time, Resolution(1, steps, modes))) > _HARMLESS:
                continue
            finer = Resolution(1, _MORE_STEPS * steps, _MORE_MODES**has_space * modes)
            fine = negative_share(base, time, finer)
            if math.isnan(fine):  # It could not be afforded.
                fine = coarse * (coarse > _LARGE)
            if is_rough and _LARGE < fine < 1 - _LARGE:
                is_slow = True
                warnings.append(
                    f"{formula.key}: under noise this rough, solutions cross the zero of its root "
                    "even on fine levels. They converge too slowly for the bias to be trusted. "
                    "Colour the noise, or give a budget for the best answer within it."
                )
            elif fine > _SHRINKING * coarse and not is_wrapped:
                warnings.append(
                    f"{formula.key}: the solution leaves the range where its root is defined, and "
                    "finer levels do not mend that. The root is read as 0 there. If that is "
                    "meant, write max(..., 0) inside it."
                )
    return SqrtDomainCheck(warnings, is_slow)
