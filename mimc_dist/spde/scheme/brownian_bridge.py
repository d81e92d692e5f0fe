"""The Brownian bridge construction: a path's noise, built from coarse to fine.

One normal number gives a mode's increment over the whole time, and each further one bisects an
interval, by the rotation of `propagator.py`. A few numbers thus determine most of the path, and
Sobol points replace the numbers that matter most.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.estimator.samples.scrambles import MOST_SCRAMBLED
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.block_matrix import BlockMatrix
from mimc_dist.spde.scheme.block_propagator import BlockNormals, decay_rates, shifted
from mimc_dist.spde.scheme.block_spectrum import mode_rates, observed_fields
from mimc_dist.spde.scheme.matrix_exponential import LinearSystems
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import CoupledSolutions, Step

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
    rotation: Floats | list[list[BlockMatrix]]


class BrownianBridge(NamedTuple):
    """The plan of a Brownian bridge on normals (1 + steps, size); row 0 is the initial value's.

    Sobol's leading dimensions go to the random inputs, and the next to `rows` and `columns`.
    The `splits`, in order, then turn columns into the normals of each time step.
    """

    rows: Integers
    columns: Integers
    splits: list[Bisection]
    #: Whether the Sobol points cover every normal that has any effect on the path.
    is_whole: bool
    #: The leading columns that are turned.
    width: int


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


def _bisections(steps: int) -> Iterator[tuple[Integers, int, int]]:
    """Each stage of the bridge: its intervals' first rows, and the steps in their two parts."""
    stretches = {steps: np.array([1])}
    while (length := max(stretches)) > 1:
        firsts, half = stretches.pop(length), length // 2
        yield firsts, half, length - half
        for part, starts in ((half, firsts), (length - half, firsts + half)):
            stretches[part] = np.append(stretches.get(part, starts[:0]), starts)


def bridge(step: Step, coupled: CoupledSolutions) -> BrownianBridge:
    """The bridge of the `coupled` solutions' finest `step`, with their leader's Sobol points."""
    own = planned_bridge(step, coupled.slope)
    if coupled.leader is None:
        return own
    (leading,) = coupled._replace(equation=coupled.leader, solutions=coupled.solutions[:1]).steps()
    if len(leading.noise_std) != len(step.noise_std):
        return own
    rows, columns, *_ = planned_bridge(leading, coupled.slope)
    return planned_bridge(step, coupled.slope, (rows, columns))._replace(is_whole=False)


def planned_bridge(
    step: Step, slope: float, places: tuple[Integers, Integers] | None = None
) -> BrownianBridge:
    """Plan the Brownian bridge for a linear drift of this `slope`. Any slope gives the exact law.

    Normals are ranked by about what each adds to the variance of that path, summed over time.
    The first get Sobol points, unless their `places` are given.
    """
    equation, tau, time = step.equation, step.tau, step.equation.final_time
    spectrum = step.truncation.spectrum._replace(eigenvalues=mode_rates(equation, step.modes).felt)
    linear, size = Propagator.of(spectrum, slope, -_MOST_GROWTH / time), len(step.noise_std)
    weights, splits = np.zeros((1 + step.count, size)), []
    if spectrum.start_std.any():
        weights[0, : step.size] = spectrum.start_std**2 * linear.unit_variance(time)
    linear = _as_felt(step, linear) if equation.noises else linear
    weights[1] = linear.variances * linear.unit_variance(time) * time
    for firsts, half, rest in _bisections(step.count):
        turn = linear.rotation(half * tau, rest * tau)
        splits.append(Bisection(firsts, firsts + half, turn))
        weights[firsts + half] = linear.variance(half * tau) * turn[0, 1] ** 2 * half * tau
    if isinstance(step.normals, BlockNormals):
        splits = _in_blocks(step, step.normals, weights[:, : step.size])
    # Of equal weights the latest comes first, as the quantity has had least time to forget it.
    order = np.argsort(weights, axis=None, kind="stable")[::-1][: np.count_nonzero(weights)]
    rows, columns = places or np.divmod(order[:LEADING], size)
    if isinstance(step.normals, BlockNormals):
        return BrownianBridge(rows, columns, splits, is_whole=False, width=size)
    width = columns.max(initial=-1) + 1
    splits = [split._replace(rotation=np.array(split.rotation)[..., :width]) for split in splits]
    return BrownianBridge(rows, columns, splits, len(order) <= LEADING, width)


def _in_blocks(step: Step, normals: BlockNormals, weights: Floats) -> list[Bisection]:
    """The bridge of exact normals in blocks, whose `weights` in the ranking are filled in.

    It follows each wave, so that its first normals give the final state however fast that turns.
    A normal's weight is what it does to the observed fields: their observability Gramian gives it.
    """
    time, tau, bounded, adjoints = step.equation.final_time, step.tau, [], []
    observed = np.tile(observed_fields(step.equation), step.modes)
    for places, own in normals.exact.groups:
        excess = (decay_rates(own.generators) + _MOST_GROWTH / time).clip(None, 0)
        bounded.append(
            LinearSystems(generators := shifted(own.generators, excess), own.intensities)
        )
        seen = observed[places][..., None] * np.eye(places.shape[1])
        adjoints.append(LinearSystems(generators.mT, seen))
    normals = normals._replace(exact=normals.exact.with_systems(bounded))

    def weight(effects: Iterator[Floats], length: float) -> Floats:
        pairs = zip(effects, adjoints, strict=True)
        forms = (e.mT @ each.flow(length).covariance @ e * np.eye(e.shape[1]) for e, each in pairs)
        return abs(normals.exact.matrix(forms))

    weights[1], splits = weight((each.factor(time) for each in bounded), time), []
    for firsts, half, rest in _bisections(step.count):
        first, second = half * tau, rest * tau
        splits.append(Bisection(firsts, firsts + half, normals.rotation(first, second)))
        effects = (each.bridge_factors(first, second)[1] for each in bounded)
        weights[firsts + half] = weight(effects, first)
    return splits
