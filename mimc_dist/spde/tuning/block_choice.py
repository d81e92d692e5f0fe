"""The choice of blocks for an equation that a diagonal linear part could solve too.

Blocks make advection, exchange between fields and Turing's coupling exact. A step then costs more,
so they pay where those terms are the whole drift, or are what makes the steps short.
"""

from collections.abc import Callable

import numpy as np

from mimc_dist.spde.model.blocks import field_groups, with_blocks
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.stable_resolution import StableResolution

#: Blocks are tried from this many stable steps on, and must need this many times fewer.
_MANY_STEPS, _FEWER = 32, 4


def may_take_blocks(equation: Equation) -> bool:
    """Whether blocks would take more than a diagonal does, and solve no noise less exactly."""
    couplings = [(j, each) for j, field in enumerate(equation.fields) for each in field.couplings]
    is_wider = any(each.source != j or any(n % 2 for n in each.orders) for j, each in couplings)
    has_own_g = any(field.pointwise_noise for field in equation.fields)
    is_free = equation.allows_blocks and not equation.has_blocks
    return is_wider and is_free and not (has_own_g and equation.basis.has_space)


def do_blocks_pay(equation: Equation, stable: Callable[[bool], StableResolution]) -> bool:
    """Whether to use blocks, given the `stable` resolution with them and without."""
    if not may_take_blocks(equation):
        return False
    if (in_blocks := with_blocks(equation)).is_exact_in_blocks:
        return True
    without = stable(False)
    if (
        _steps(without) < _MANY_STEPS
        or _FEWER * _rate(in_blocks, without) < without.slopes.steepest
    ):
        return False
    return _FEWER * _steps(stable(True)) <= _steps(without)


def _rate(equation: Equation, stable: StableResolution) -> float:
    """The couplings' spectral radius, on twice the modes that resolve the solution."""
    modes = 2 * max(stable.modes, stable.resolved_modes)
    matrices = (each.couplings(each.basis.variables(modes)) for each in field_groups(equation))
    return max(float(abs(np.linalg.eigvals(each[[0, -1]])).max()) for each in matrices)


def _steps(stable: StableResolution) -> float:
    """The steps that are stable on the modes that resolve the solution."""
    return stable.steps * max(stable.resolved_modes / stable.modes, 1) ** stable.is_cfl_limited
