"""The Brownian bridge construction: a path's noise, built from coarse to fine.

One normal number gives a mode's increment over the whole time, and each further one bisects an
interval, by the rotation of `propagator.py`. A few numbers thus determine most of the path, and
Sobol points replace the numbers that matter most.
"""

from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.estimator.samples.scrambles import MOST_SCRAMBLED
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import Step

#: How many of a path's normals come from Sobol points.
LEADING = 256
#: The most steps x modes x fields of a QMC path, which is held in memory whole.
_LONGEST_PATH = 2**13
#: The cap on a mode's growth rate x final time, when ranking the normals by importance.
_MOST_GROWTH = 1.0


def suits_sobol(equation: Equation, steps: int, modes: int) -> bool:
    """Whether Sobol points pay: they must cover every mode, and the path must fit the CPU cache.

    A step of several stages costs more beside its normals, so then they pay on larger paths too.
    """
    size = modes * len(equation.fields) * (equation.share if equation.noises else 1)
    stages = len(equation.stepper.stages)
    entries = sum(each.entries(modes) for each in equation.outputs.values())
    fits = size <= LEADING * stages and steps * size <= _LONGEST_PATH * stages**2
    return fits and entries <= MOST_SCRAMBLED


class Bisection(NamedTuple):
    """One bridge stage: the first and middle rows of equal intervals, and their rotation."""

    firsts: Integers
    middles: Integers
    rotation: Floats


class BrownianBridge(NamedTuple):
    """The plan of a Brownian bridge on normals (1 + steps, size); row 0 is the initial value's.

    Sobol's leading dimensions go to the random inputs, and the next to `rows` and `columns`.
    The `splits`, in order, then turn the leading columns into the normals of each time step.
    """

    rows: Integers
    columns: Integers
    splits: list[Bisection]
    #: Whether the Sobol points cover every normal that has any effect on the path.
    is_whole: bool


def leading_inputs(equation: Equation) -> int:
    """The Sobol dimensions that are kept for the random parameters and fields."""
    return len(equation.distributions) + LEADING * bool(equation.random_fields)


def _as_felt(step: Step, linear: Propagator) -> Propagator:
    """The flow of a step's normals, each with the decay rate of the modes that it mostly drives."""
    # What is left are companions, which add little.
    truncation, rates = step.truncation, np.full(len(step.noise_std), abs(linear.rates).max())
    for j, terms in enumerate(step.equation.normal_form.fields):
        for noise in terms.noises:
            own, (variances, grid) = linear.rates[j :: step.fields], truncation.series(noise)
            ranks = np.arange(len(variances)) // (grid.basis.share if grid else 1)
            rates[truncation.channels[noise]] = own[ranks]
    return Propagator(rates, step.normals.variances, rates)


def bridge(step: Step, slope: float) -> BrownianBridge:
    """Plan the Brownian bridge for a linear drift of this `slope`. Any slope gives the exact law.

    Normals are ranked by about what each adds to the variance of that path, summed over time.
    """
    spectrum, tau, time = step.truncation.spectrum, step.tau, step.equation.final_time
    linear, size = Propagator.of(spectrum, slope, -_MOST_GROWTH / time), len(step.noise_std)
    weights, splits = np.zeros((1 + step.count, size)), []
    if spectrum.start_std.any():
        weights[0, : step.size] = spectrum.start_std**2 * linear.unit_variance(time)
    linear = _as_felt(step, linear) if step.equation.noises else linear
    weights[1] = linear.variances * linear.unit_variance(time) * time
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
    rows, columns = np.divmod(order[:LEADING], size)
    width = columns.max(initial=-1) + 1
    splits = [split._replace(rotation=split.rotation[:width]) for split in splits]
    return BrownianBridge(rows, columns, splits, len(order) <= LEADING)
