"""The Brownian bridge construction: a path's noise, built from coarse to fine.

One normal number gives a mode's increment over the whole time, and each further one bisects a
stretch, by the rotation of `propagator.py`. A few numbers thus settle most of the path, and Sobol
points take the places of those that matter most.
"""

from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.estimator.samples.scrambles import MOST_SCRAMBLED
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import Step

#: The normal numbers of a path that come from Sobol points.
LEADING = 256
#: The most steps x modes of a path that is built whole.
_LONGEST_PATH = 2**13
#: A path is taken to grow by no more than the exponential of this.
_MOST_GROWTH = 1.0


def suits_sobol(equation: Equation, steps: int, modes: int) -> bool:
    """Whether Sobol points pay: they must reach every mode, and the path must fit the cache."""
    size = modes * len(equation.fields)
    entries = sum(each.entries(modes) for each in equation.outputs.values())
    return size <= LEADING and steps * size <= _LONGEST_PATH and entries <= MOST_SCRAMBLED


class Bisection(NamedTuple):
    """The bisection of stretches of one length, with c in the first row and b in the middle."""

    firsts: Integers
    middles: Integers
    rotation: Floats


class BrownianBridge(NamedTuple):
    """The plan of a Brownian bridge, for normals (1 + steps, size) whose first row is the start's.

    Sobol's leading dimensions are the random parameters', and those after them go to `rows` and
    `columns`. Then the `splits`, in order, turn the first columns into those of the steps.
    """

    rows: Integers
    columns: Integers
    splits: list[Bisection]
    #: Whether every other number is multiplied by zero.
    is_whole: bool


def bridge(step: Step, slope: float) -> BrownianBridge:
    """The bridge of a linear drift with that `slope`. Any other rotations would be exact too.

    A number matters by about what it adds to the variance of that path, summed over time.
    """
    spectrum, tau, time = step.truncation.spectrum, step.tau, step.equation.final_time
    linear = Propagator.of(spectrum, slope, -_MOST_GROWTH / time)
    whole = linear.unit_variance(time)
    weights, splits = np.zeros((1 + step.count, step.size)), []
    weights[0], weights[1] = spectrum.start_std**2 * whole, spectrum.variances * whole * time
    stretches = {step.count: np.array([1])}
    while (length := max(stretches)) > 1:
        firsts, half = stretches.pop(length), length // 2
        turn = linear.rotation(half * tau, (length - half) * tau)
        splits.append(Bisection(firsts, firsts + half, turn))
        variance = linear.variance(half * tau) * turn[:, 1] ** 2
        weights[firsts + half] = variance * half * tau
        for part, starts in ((half, firsts), (length - half, firsts + half)):
            stretches[part] = np.append(stretches.get(part, starts[:0]), starts)
    # Of equal weights the latest comes first, as the quantity has had least time to forget it.
    order = np.argsort(weights, axis=None, kind="stable")[::-1][: np.count_nonzero(weights)]
    rows, columns = np.divmod(order[:LEADING], step.size)
    width = columns.max(initial=-1) + 1
    splits = [split._replace(rotation=split.rotation[:width]) for split in splits]
    return BrownianBridge(rows, columns, splits, len(order) <= LEADING)
