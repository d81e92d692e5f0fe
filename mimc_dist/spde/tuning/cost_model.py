"""The cost model, which chooses the time stepper and the shape of the hierarchy for a tolerance.

A few pilot differences give each direction's means and variances, as geometric sequences. Those
give the indices that the tolerance needs, with variances V and costs C, and so a run's time:

    step cost x ((sum of sqrt(V C))^2 / tol^2  +  fewest samples x sum of C)  +  set-up x indices

Mixed indices win where both directions need many levels, since they never refine both fully. Else
the diagonal wins, with its few indices and two solutions in each. A wrong choice costs only time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, product
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.refinement import Refinement
from mimc_dist.spde.scheme.block_matrix import BlockMatrix
from mimc_dist.spde.scheme.operations import Project, ToValues
from mimc_dist.spde.scheme.step import CoupledSolutions, EquationTerm, Resolution, Step
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.regularity import has_inexact_waves, regularity, weak_rates

#: The time of a step for each mode, as measured: of drawing its normal, of each stage of several,
#: and of each transform along an axis, for each grid point. The paper's nonlinear step takes 1.
_NORMAL, _STAGE, _TRANSFORM = 0.6, 0.3, 0.2
#: The modes on which a step's cost is counted.
_COUNTED_MODES = 64
#: The most samples, and work, of one pilot; and the level of the pilot difference in time.
_SAMPLES, _WORK, _LEVEL = 128, 2**15, 2
#: A pilot's mean is taken to be at least this many of its standard errors.
_UNSEEN = 0.5
#: The decay of a field's own tail is read over this many more doublings of the modes.
_FAR = 4
#: The weak rate of a function with a jump, in the L2 norm, in one dimension.
_JUMP_RATE = 0.5
#: The doublings of the modes that a diagonal may have for each doubling of the steps.
_MODES_RATES = (1.0, 0.5, 2.0)
#: The share of the tolerance that is left to the bias, and the most levels that are looked at.
_BIAS_SHARE, _DEEPEST = 0.4, 24
#: The most doublings of the modes in the pilots of a solution, and of a difference in time.
_MOST_SEEN = 3
#: An index's fewest samples, with its share of the probes; and its set-up, in units of work.
_FEWEST, _SET_UP = 12, 2**21
#: The fewest samples that the coarsest level is taken to need.
_ORIGIN_SAMPLES = 256
#: The cost of a difference over that of its finest solution, for each direction that it is in.
_COUPLED = 2.0
#: Sobol points are taken to cut a difference's variance like a solution's, down to this share.
_LEAST_SHARE = 0.2
#: A misjudged rate costs a diagonal far more than it costs mixed indices, and so does an audit of
#: many modes. So a diagonal is charged for this share of one more level, or of the level that its
#: audit should reach, and must then be this many times as fast.
_ONE_MORE, _RISK = 0.5, 1.3
#: From this contrast in a diffusivity, the errors in time and space no longer separate, so that
#: mixed differences do not decay.
_HIGH_CONTRAST = 2.0
#: The relative tolerance that is assumed of a run that has only a budget.
_TYPICAL_TOL = 1e-3
_TINY = 1e-150


class Design(NamedTuple):
    """A stepper's name, and a diagonal's `Refinement.modes_rate`, or None for mixed indices."""

    stepper: str
    modes_rate: float | None


class _Decay(NamedTuple):
    """One direction's differences: the size of the mean and the variance at `level`, and rates."""

    level: int
    moments: Floats
    rates: Floats
    #: The weak rate at which the estimator extrapolates, which may be slower than the true one.
    trusted_rate: float

    def at(self, level: float) -> Floats:
        """The mean's size and the variance of one doubling, which are 0 at level 0."""
        return (level > 0) * self.moments * np.exp2(-self.rates * max(level - self.level, -1))


#: A difference's doublings in all, its cost over its finest solution's, and its variance.
_Difference = tuple[float, float, float]


def step_cost(equation: Equation) -> float:
    """The time that a unit of work takes, relative to the paper's nonlinear equation."""
    step = Step(equation, Resolution(1, 1, _COUNTED_MODES**equation.basis.has_space), None)

    def transforms(term: EquationTerm | None) -> int:
        return sum(isinstance(each, ToValues | Project) for each in term.operations) if term else 0

    stages = len(equation.stepper.stages)
    normals = 1 + equation.stepper.has_midpoint_noise
    each_step = stages * transforms(step.drift) + normals * transforms(step.noise)
    points = equation.basis.dimensions * math.prod(step.truncation.grid.shape) / step.size
    normals_each = normals * len(step.noise_std) / step.size
    sums = _STAGE * stages * (stages > 1)
    if isinstance(step.phi, BlockMatrix):
        sums = _STAGE * (stages + 1) * step.phi.weights.shape[1]
    return _NORMAL * normals_each + sums + _TRANSFORM * each_step * points


class CostModel:
    """The predicted time of a run of `way`'s only quantity, from the coarsest level `size`.

    The differences are taken to decay beyond the `tuning`'s resolved level.
    """

    def __init__(
        self, way: CoupledSolutions, pilots: Pilots, size: tuple[int, int], tuning: Tuning
    ) -> None:
        self._way, self._pilots, self._size = way, pilots, size
        ratios = tuning.resolved_steps / size[0], tuning.resolved_modes / size[1]
        #: The doublings of the resolved level, and of the modes that the audit should reach.
        self._resolved = resolved = Refinement().index_with(*map(math.log2, ratios))
        self._audited = math.log2((tuning.own_scales or size)[1] / size[1])
        (self._quantity,) = way.equation.quantities.values()
        self._regularity = regularity(way.equation)
        self._seen = min(resolved[1], _MOST_SEEN)
        self._origin = Resolution(1, size[0], size[1] << self._seen)
        plain = pilots.quantities(way.equation, None, self._origin[1:3])
        self._tol = tolerance_for(self._quantity.request, plain)
        self._plain_variance = plain.var(axis=0).sum()
        #: By stepper: N x the variance of a mean of N coarsest solutions, with every reduction.
        self._variances: dict[str, float] = {}

    def times(self, steppers: Sequence[str], least_rate: float) -> dict[Design, float]:
        """The time of mixed indices, and of each diagonal from this `modes_rate` up, by stepper.

        Designs that the pilots cannot judge are left out, but for MIMC with the first stepper.
        """
        # A wave's error in time shows only where a step nearly follows it, so mixed differences
        # lie along a ridge, and decay in neither direction.
        is_ridged = least_rate < math.inf and has_inexact_waves(self._way.equation)
        times, space = {Design(steppers[0], 1.0 if is_ridged else None): math.inf}, self._in_space()
        # A Robin wall allows few modes, which a steep diagonal would use up within a few levels.
        most = 1 if any(each.dense_functions(1) for each in self._way.equation.bases) else math.inf
        for name in steppers:
            equation = replace(self._way.equation, stepper=STEPPERS[name])
            if name != steppers[0] and self._loses_its_order(equation):
                continue
            alone = self._way._replace(equation=equation, solutions=(self._origin,))
            self._variances[name] = variance = self._pilots.means(alone).var(axis=0).sum()
            time, time_of = (
                self._in_time(equation),
                partial(self._time, step_cost(equation), variance),
            )
            if np.isfinite([variance, *time.moments, *space.moments, *space.rates]).all():
                if (equation.contrast < _HIGH_CONTRAST and not is_ridged) or least_rate == math.inf:
                    times[Design(name, None)] = time_of(self._mixed(time, space))
                for rate in (each for each in _MODES_RATES if least_rate <= each <= most):
                    times[Design(name, rate)] = _RISK * time_of(self._diagonal(time, space, rate))
        return times

    def _loses_its_order(self, equation: Equation) -> bool:
        """Whether noise leaves a stepper under half of its order, so that more stages do not pay.

        That shows only on finer levels than the pilots see, so they would flatter it.
        """
        rate = weak_rates(equation, self._regularity, self._quantity)[0]
        return equation.is_random and 2 * rate < equation.stepper.order

    def cheap_start(self, stepper: str) -> tuple[int, int]:
        """The finest level, up to the resolved one, that costs less than an index's set-up."""
        equation = replace(self._way.equation, stepper=STEPPERS[stepper])
        samples = np.maximum(self._variances[stepper] / self._tol**2, _ORIGIN_SAMPLES)
        work = samples * step_cost(equation) * math.prod(self._size) * len(equation.fields)
        # Steps come first, since more modes could make the coarsest ones unstable.
        spare = int(np.nan_to_num(np.log2(_SET_UP / work)).clip(0))
        in_time = min(spare, self._resolved[0])
        return self._size[0] << in_time, self._size[1] << min(spare - in_time, self._resolved[1])

    def _measured(self, equation: Equation, *doublings: Index) -> Floats:
        """The size of the mean, and the variance, of a solution or a difference; NaN if unknown."""
        sizes = ((self._size[0] << a, self._size[1] << b) for a, b in doublings)
        solutions = tuple(Resolution(sign, *at) for sign, at in zip((1, -1), sizes, strict=False))
        coupled = self._way._replace(equation=equation, solutions=solutions, is_quasi_random=False)
        if (values := self._pilots.of(coupled.antithetic(), _SAMPLES, _WORK)) is None:
            return np.full(2, math.nan)
        noise = (variance := values.var(axis=0).sum()) / len(values)
        square = (values.mean(axis=0) ** 2).sum() - noise
        return np.array([np.sqrt(np.maximum(square, _UNSEEN**2 * noise)), variance])

    def _in_time(self, equation: Equation) -> _Decay:
        """The decay in time, with the theory's rates."""
        level = max(_LEVEL, min(self._resolved[0] + 1, 2 * _LEVEL))
        moments = self._measured(equation, (level, self._seen), (level - 1, self._seen))
        rate = weak_rates(equation, self._regularity, self._quantity)[0]
        # The difference of an indicator is 0 or 1, so its variance falls no faster than its mean.
        is_an_indicator = bool(self._quantity.request.levels) and not self._quantity.is_field
        return _Decay(level, moments, np.array([rate, rate + (not is_an_indicator)]), rate)

    def _in_space(self) -> _Decay:
        """The decay in space, with measured rates, but no faster than the noise's own tail."""
        equation, last = self._way.equation, self._resolved[1] + 2
        if not equation.basis.has_space:
            return _Decay(last, np.zeros(2), np.ones(2), 1.0)
        coarse, fine = (self._measured(equation, (0, b), (0, b - 1)) for b in (last - 1, last))
        trusted = weak_rates(equation, self._regularity, self._quantity)[1]
        squares = np.array([[mean**2 + variance, variance] for mean, variance in (coarse, fine)])
        rates = np.log2((squares[0] + _TINY) / (squares[1] + _TINY)) / (2, 1)
        tail = self._regularity.noise_rate
        if self._quantity.is_field and (self._quantity.phi or self._quantity.request.levels):
            # A field that jumps, or is not zero on a Dirichlet wall, has a slow tail of its own.
            far = self._measured(equation, (0, last + _FAR), (0, last + _FAR - 1))
            own = np.log2((fine[0] + _TINY) / (far[0] + _TINY)) / _FAR
            rates[0] = max(own, _JUMP_RATE / equation.basis.dimensions)
            trusted = min(trusted, rates[0])
        most = max(trusted, tail), tail if self._quantity.is_field else 1 + 2 * tail
        return _Decay(last, fine, np.minimum(np.maximum(rates, (trusted, 1)), most), trusted)

    def _time(self, cost: float, variance: float, differences: Iterator[_Difference]) -> float:
        """A run's time, in units of work, at this step `cost` and `variance` of the origin."""
        doublings, factors, variances = np.array([(0, 1, variance), *differences]).T
        origin = math.prod(self._size) * len(self._way.equation.fields)
        costs = cost * origin * factors * 2**doublings
        if self._way.is_quasi_random:
            variances[1:] *= np.clip(variance / (self._plain_variance + _TINY), _LEAST_SHARE, 1)
        sampling = (np.sqrt(variances * costs).sum() / self._tol) ** 2
        return float(sampling + _FEWEST * costs.sum() + _SET_UP * len(costs))

    def _is_enough(self, depth: int, mean: float, rate: float) -> bool:
        """Whether a line of indices may end at this `depth` beyond the resolved one."""
        is_small = mean / (2**rate - 1) < _BIAS_SHARE * self._tol
        return depth >= (HierarchySpec.pilot_levels if is_small else _DEEPEST)

    def _diagonal(self, time: _Decay, space: _Decay, rate: float) -> Iterator[_Difference]:
        path = Refinement.through(self._resolved, rate, self._size[1])
        trusted = min(time.trusted_rate, rate * space.trusted_rate)
        for level in count(1):
            (a, b), (_, coarser) = (path.doublings((each, each)) for each in (level, level - 1))
            mean, variance = time.at(a) + (b - coarser) * space.at(coarser + 1)
            yield a + b, _COUPLED, variance
            if self._is_enough(level - max(self._resolved), mean, trusted):
                beyond = max(level + 1, *path.index_with(0, self._audited))
                yield sum(path.doublings((beyond, beyond))), _ONE_MORE * _COUPLED, 0.0
                return

    def _mixed(self, time: _Decay, space: _Decay) -> Iterator[_Difference]:
        """A triangle of indices, whose two sides share the bias, and carry nearly all variance."""
        last = []
        decays = (time, space)[: 1 + self._way.equation.basis.has_space]
        for decay, resolved in zip(decays, self._resolved, strict=False):
            for level in count(1):
                mean, variance = decay.at(level)
                yield level, _COUPLED, variance
                if self._is_enough(level - resolved, 2 * mean, decay.trusted_rate):
                    last.append(level)
                    break
        for a, b in product(*map(range, last)) if last[1:] else ():
            if a / last[0] + b / last[1] < 1:
                yield a + b + 2, _COUPLED**2, 0.0


def best_design(*times: dict[Design, float]) -> Design:
    """The design whose slowest quantity is the fastest, given each quantity's `CostModel.times`."""
    return min(times[0], key=lambda design: max(each.get(design, math.inf) for each in times))


def tolerance_for(request: QuantityRequest, values: Floats) -> float:
    """The tolerance in the Euclidean norm, given pilot `values`; a typical one if there is none."""
    known = np.linalg.norm(request.whole(np.zeros(1)))
    averaging, slope = request.averaging_of(values.shape[1]), 1.0
    size = math.hypot(np.sqrt((values**2).sum(axis=1).mean()), known) / averaging
    if transform := STATISTICS[request.statistic].transform:
        size, slope = (float(each(np.array(size))) for each in transform)
    return (request.tolerance(size) or _TYPICAL_TOL * size) * averaging / slope + _TINY
