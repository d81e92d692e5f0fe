"""A path's noise built from coarse to fine, so that a few of its normal numbers settle most of it.

The increment of a mode over a stretch of time is d xi_1 + xi_2, where d is the decay over the
second part. So its normal number c, and an independent one b, give the parts' by a rotation:

    z_1 = earlier c + later b,    z_2 = later c - earlier b

Sobol points take the places of the numbers that matter most. The antithetic path is that of -b in
each pair of steps, which keeps the coarse increment exactly, in stiff modes too.
"""

from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats, Integers
from mimc_dist.estimator.scrambles import MOST_SCRAMBLED
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import Step
from mimc_dist.spde.scheme.truncation import decay_integral

#: The normal numbers of a path that come from Sobol points.
LEADING = 256
#: The most steps x modes of a path that is built whole.
_LONGEST_PATH = 2**13
#: A path is taken to grow by no more than the exponential of this.
_MOST_GROWTH = 1.0


def suits_sobol(equation: Equation, steps: int, modes: int) -> bool:
    """Sobol points pay where they can reach every mode, and the whole path stays in the cache."""
    size = modes * len(equation.fields)
    entries = sum(each.entries(modes) for each in equation.gauged.values())
    return size <= LEADING and steps * size <= _LONGEST_PATH and entries <= MOST_SCRAMBLED


def rotation(rates: Floats, first: float, second: float) -> Floats:
    """(modes, 2): `earlier` and `later`, for parts of these lengths."""
    earlier = np.exp(-rates * second) * np.sqrt(decay_integral(2 * rates, first))
    later = np.sqrt(decay_integral(2 * rates, second))
    return np.asarray(np.stack([earlier, later], axis=1) / np.hypot(earlier, later)[:, None])


def reflection(step: Step) -> Floats:
    """(modes, 2): p and q, such that the antithetic pair is (p z_1 + q z_2, q z_1 - p z_2)."""
    earlier, later = rotation(step.truncation.noise_rates, step.tau, step.tau).T
    return np.stack([earlier**2 - later**2, 2 * earlier * later], axis=1)


class Split(NamedTuple):
    """Stretches of one length. Each has c in the row of its first step, and b in its middle's."""

    firsts: Integers
    middles: Integers
    rotation: Floats


class Bridge(NamedTuple):
    """For normals (1 + steps, size), whose first row is the start's and the rest the steps'.

    Sobol's leading dimensions are the random parameters', and those after them go to `rows` and
    `columns`. Then the `splits`, in order, turn the first columns into those of the steps.
    """

    rows: Integers
    columns: Integers
    splits: list[Split]
    #: Whether every other number is multiplied by zero.
    is_whole: bool


def bridge(step: Step, slope: float) -> Bridge:
    """Any rotations would be exact. These are the bridge of a linear drift with that `slope`.

    A number matters by about what it adds to the variance of that path, summed over time.
    """
    spectrum, tau, time = step.truncation.spectrum, step.tau, step.equation.final_time
    rates = np.maximum(spectrum.eigenvalues - slope, -_MOST_GROWTH / time)
    whole = decay_integral(2 * rates, time)
    weights, splits = np.zeros((1 + step.count, step.size)), []
    weights[0], weights[1] = spectrum.start_std**2 * whole, spectrum.variances * whole * time
    stretches = {step.count: np.array([1])}
    while (length := max(stretches)) > 1:
        firsts, half = stretches.pop(length), length // 2
        turn = rotation(rates, half * tau, (length - half) * tau)
        splits.append(Split(firsts, firsts + half, turn))
        variance = spectrum.variances * decay_integral(2 * rates, half * tau) * turn[:, 1] ** 2
        weights[firsts + half] = variance * half * tau
        for part, starts in ((half, firsts), (length - half, firsts + half)):
            stretches[part] = np.append(stretches.get(part, starts[:0]), starts)
    # Of equal weights the latest comes first, as the quantity has had least time to forget it.
    order = np.argsort(weights, axis=None, kind="stable")[::-1][: np.count_nonzero(weights)]
    rows, columns = np.divmod(order[:LEADING], step.size)
    width = columns.max(initial=-1) + 1
    splits = [split._replace(rotation=split.rotation[:width]) for split in splits]
    return Bridge(rows, columns, splits, len(order) <= LEADING)
