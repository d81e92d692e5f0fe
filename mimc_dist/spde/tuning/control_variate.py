"""The choice of the control variate's slope, by the variance that pilot samples have with each."""

from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.pilots import Pilots, root_work

#: A control variate adds about this much to the cost of a sample.
_CONTROL_COST = 1.15
#: The slopes that are tried, as multiples of the drift's typical one.
_MULTIPLES = (1.0, 1.15, 0.85, 0.5)
#: Each axis's first difference stands for this many, since several follow it.
_WEIGHT = 3


def choose_slope(
    equation: Equation, pilots: Pilots, base: tuple[int, int], typical: float
) -> float | None:
    """The slope that needs the least work from the level `base`; None if none pays."""
    if equation.is_affine:
        return equation.affine_slope  # The control variate then removes all of the noise.
    if not equation.is_random:
        return None

    def work(slope: float | None) -> float:
        total = root_work(pilots.quantities(equation, slope, base), base)
        both = (2 * base[0], base[1]), (base[0], 2 * base[1])
        for finer in (each for each in both if equation.allows(each[1])):
            total += _WEIGHT * root_work(pilots.quantities(equation, slope, finer, base), finer)
        return total**2 * (1.0 if slope is None else _CONTROL_COST)

    best, least = None, work(None)
    for slope in dict.fromkeys(float(f"{typical * f:.3g}") for f in _MULTIPLES):
        if (cost := work(slope)) < least:
            best, least = slope, cost
    return best
