"""One time step of the exponential integrator, described once for both back ends.

With exponential Euler, as in the paper, and with the propagator's decay and phi, the step is

    x <- decay x + phi F(x) + (1 + the sum of the responses) xi,  or + P(g xi);  + Milstein terms
    y <- decay y + phi (F(x) + control (y - x))
    F(x) = slope x + forcing + the drift's parts + on_coefficients(x)

Here xi is the exact noise of the step, and y is x less its control variate, or x itself. Another
stepper takes F at each of its stages. A back end need not know where a part came from.

In P(g xi) each mode of the noise decays at its own rate, although a narrow g passes it on to modes
that are far slower. A field that `is_damped_late` therefore has instead

    sqrt((1 - exp(-2 lambda tau)) / (2 lambda tau)) P(g dW)

with the plain increment dW. For a g of position alone, that gives each mode its exact variance.
So has a field whose noise is not its own, and one whose lambda differs from sample to sample.
With blocks every weight is a matrix, as in `block_propagator.py`.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.request import Output
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import plus, slope_in, times
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, ZERO, FieldSymbol, Node, U
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.caches import shared
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.normal_form import Field, WienerIncrement
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme import operations
from mimc_dist.spde.scheme.builder import OperationBuilder
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.observables import Observable, observable
from mimc_dist.spde.scheme.operations import WHOLE, Operation, Summand
from mimc_dist.spde.scheme.pointwise import Clock
from mimc_dist.spde.scheme.propagator import correlating
from mimc_dist.spde.scheme.variable_diffusion import explicit_diffusion

#: An output time within this share of a step of its end needs no bridge.
_AT_A_STEP = 1e-9


class Resolution(NamedTuple):
    """The M `steps` and N `modes` of one solution, and its `sign` in a difference."""

    sign: float
    steps: int
    modes: int
    #: Whether the noise is antithetic: every Brownian bridge within a coarse step is negated.
    is_antithetic: bool = False


#: A back end's result: by output, each solution's values (samples, times, ...). If a quantity
#: `is_summed`, the back end may instead give their signed sum as the first solution's, with sign 1.
Readings = dict[Output, list[tuple[Resolution, Floats]]]


class EquationTerm(NamedTuple):
    """A term of the equation: run the `operations`, then sum `parts[j]` for each field j."""

    operations: list[Operation]
    parts: list[list[Summand]]


class ModalNoiseFactor(NamedTuple):
    """A term of multiplicative noise: for mode k, weights[k] formula(x[k + shift])."""

    shift: int
    formula: Formula
    weights: Floats


class MilsteinTerm(NamedTuple):
    """A modal noise term's Milstein correction. With j = k + shift and n the noise, mode k gets

    weights[k] slope(x[j]) (xi[k] n[j] - the mean of that product)
    """

    shift: int
    slope: Node
    weights: Floats


class DenseOutput(NamedTuple):
    """An output time, which lies `length` into time step number `step` of the finest solution.

    A copy of each solution takes a shorter step to that time, on the same normals. The copy has
    the scheme's law at that time, as no interpolation between two steps of a rough path would.
    That one step has no Milstein terms, and the antithetic path leaves its pair of steps alone.

    The law at two times together needs more. The shorter step's normals then come from a Brownian
    bridge, which is exact as long as no step holds two of those times.
    """

    step: int
    length: float
    is_bridged: bool = False


class Step:
    """One solution's time step. `control` is the control variate's slope, or None for none.

    The operations of observables read at every step may reuse earlier ones' results, as may the
    drift's (with one stage and no output times). The noise's operations may reuse the drift's.
    """

    def __init__(
        self,
        equation: Equation,
        solution: Resolution,
        control: float | None,
        milstein: bool = False,
    ) -> None:
        self.sign, self.count, self.modes, self.is_antithetic = solution
        self._milstein = milstein
        #: Whether the noise term is also needed with no Milstein terms, for a part of a step.
        self._has_part_steps = bool(equation.times) or equation.stepper.has_midpoint_noise
        #: The step that this one was copied from, kept alive so that others can share it.
        self.original: Step | None = None
        self.control, self.tau = control, equation.final_time / solution.steps
        self.equation, self.truncation = equation, truncate(equation, self.modes)
        self.fields, self.size = len(equation.fields), len(equation.fields) * self.modes
        self.propagator = linear = self.truncation.propagator
        self.normals = self.truncation.normals
        with np.errstate(over="ignore", invalid="ignore"):
            self.weights = linear.stage_weights(equation.stepper, self.tau)
            self.phi = linear.phi(self.tau)
            #: Each normal's standard deviation in xi, and the late damping of the noise term.
            self.noise_std = np.sqrt(self.normals.variance(self.tau))
            self.late_damping = linear.late_damping(self.tau)
        clock = Clock(equation.final_time, self.count)
        once = OperationBuilder(self.truncation, clock, None)

        def fresh(quantity: Quantity | None = None) -> OperationBuilder:
            instants = self._instants(quantity) if quantity else None
            return OperationBuilder(self.truncation, clock._replace(instants=instants), once)

        #: The initial functions with random parameters, which `Truncation.start_mean` omits.
        self.start = self._term(fresh(), self._start)
        #: The eigenvalues of A, if each sample has its own.
        self.rates = self._term(fresh(), self._rates) if equation.has_random_rates else None
        builder, is_timed = fresh(), any("t" in phi.names for phi in equation.phis)
        self.observables = dict[Output, Observable]()
        for name, quantity in equation.outputs.items():
            own = builder if quantity.is_read_at_every_step and not is_timed else fresh(quantity)
            self.observables[name] = observable(quantity, own, self.truncation)
        builder = fresh() if equation.times or self.weights[1:] else builder

        self.slope = equation.affine_slope or 0.0
        self.drift = None if equation.is_affine else self._term(builder, self._drift)
        whole, is_tamed = equation.coefficient_drift, equation.fields[0].taming
        self.on_coefficients = partial(_tamed, whole, self.tau) if whole and is_tamed else whole
        #: The noise term P(g xi), which is None if every noise is a field's own, with constant g.
        has_g = any(g != ONE for each in equation.normal_form.fields for g in each.noises.values())
        self.noise = None
        if has_g or equation.noises:
            silent = [[Summand(FieldSymbol(j), np.zeros(self.modes))] for j in range(self.fields)]
            self.noise = self._term(builder, self._noise) or EquationTerm([], silent)
        #: The operations that are run once for each sample, before all others.
        self.preparation = once.take()
        self.responses: list[ModalNoiseFactor] = []
        self.milstein_terms: list[MilsteinTerm] = []
        zetas = self.truncation.spectrum.coefficients
        for term, zeta in zip(equation.noise_terms, zetas, strict=True):
            shift = min(term.shift, self.modes)
            self.responses.append(ModalNoiseFactor(shift, term.response, zeta))
            if milstein and shift < self.modes:
                weights = self.truncation.diagonal.milstein_weights(shift, self.tau)
                weights *= zeta[: self.modes - shift]
                slope = slope_in(U, term.response.tree)
                self.milstein_terms.append(MilsteinTerm(shift, slope, weights))

    @property
    def padded(self) -> int:
        """The normals that are drawn for a step: an even number, since they come in pairs."""
        return len(self.noise_std) + len(self.noise_std) % 2

    def of(self, solution: Resolution) -> "Step":
        """A copy of the step with the `solution`'s sign and antithetic flag."""
        copied = copy.copy(self)
        copied.sign, copied.is_antithetic = solution.sign, solution.is_antithetic
        copied.original = self
        return copied

    def _term(
        self, builder: OperationBuilder, of: Callable[..., list[Summand]]
    ) -> EquationTerm | None:
        parts = [of(builder, j, field) for j, field in enumerate(self.equation.fields)]
        return EquationTerm(builder.take(), parts) if any(parts) else None

    def _instants(self, quantity: Quantity) -> Floats | None:
        """The times at which a quantity is read, if its formula has t."""
        if not (quantity.phi and "t" in quantity.phi.names):
            return None
        if quantity.is_read_at_every_step:
            return self.equation.final_time * (np.arange(self.count + 1) / self.count)
        return np.array(quantity.request.times or [self.equation.final_time])

    def _start(self, builder: OperationBuilder, _: int, field: Field) -> list[Summand]:
        if not (field.start and field.start.tree.is_random):
            return []
        return builder.coefficients(field.start.tree, field.basis)

    def _rates(self, builder: OperationBuilder, j: int, field: Field) -> list[Summand]:
        parts = [Summand(builder.uniform(ONE), self.truncation.diagonal.rates[j :: self.fields])]
        for excess, symbol in field.random_rates:
            weights = Formula("", symbol)(**field.basis.variables(self.modes))
            parts.append(Summand(builder.uniform(excess), weights))
        return parts

    def dense_outputs(self) -> list[DenseOutput]:
        """The step number and offset of each output time, taking this solution as the finest."""
        times = self.equation.times
        steps = (min(max(math.ceil(time / self.tau) - 1, 0), self.count - 1) for time in times)
        pairs = zip(steps, times, strict=True)
        lengths = ((step, max(time - step * self.tau, 0.0)) for step, time in pairs)
        is_joint, end = self.equation.closest_times < math.inf, self.tau * (1 - _AT_A_STEP)
        return [DenseOutput(step, own, is_joint and 0 < own < end) for step, own in lengths]

    def _drift(self, builder: OperationBuilder, j: int, field: Field) -> list[Summand]:
        """Field j's drift without forcing. A tamed part can at most double 1 + |u| in a step."""
        terms, basis, parts = self.equation.normal_form.fields[j], field.basis, list[Summand]()
        for u, c in terms.linear.items():
            parts += builder.multiplied(tree.name(u), np.full(self.modes, c), basis)
        for symbol, node in terms.remainder.items():
            weights = self.truncation.multiplier(symbol, basis)
            gain = (
                self.tau
                if symbol == ONE
                else (abs(self.phi)[j :: self.fields] * abs(weights)).max()
            )
            tamed = self._clipped(node, j, gain) if field.taming else node
            parts += builder.multiplied(tamed, weights, basis)
        for amplitude, shape in (each for each in field.wall_forcing if each.amplitude.names):
            weights = self.truncation.projected(Formula("boundary", shape), basis)
            parts.append(Summand(builder.uniform(amplitude), weights))
        return parts + explicit_diffusion(builder, self.truncation, j)

    def _noise(self, builder: OperationBuilder, j: int, field: Field) -> list[Summand]:
        """Field j's noise term g xi, with the Milstein correction g g' (xi^2 - E xi^2) / 2."""
        form, total, parts = self.equation.normal_form.fields, ZERO, list[Summand]()
        for noise, g in form[j].noises.items():
            if field.noises and (direct := self._without_the_grid(noise, g, j)):
                parts += direct
                continue
            xi, fields = tree.name(noise), sorted(g.fields) if self._milstein else []
            total = plus(total, times(self._g(j, noise), xi))
            for u, other in ((v, n) for v in fields for n in form[v.number].noises):
                product = times(xi, tree.name(other))
                if other == noise:
                    mean = tree.name(operations.IncrementVariance(noise.number))
                    product = tree.apply("sub", product, mean)
                factor = times(tree.number(0.5), times(slope_in(u, g), self._g(u.number, other)))
                if field.taming:
                    gain = self._deviation(other) * self._deviation(noise)
                    factor = self._clipped(factor, j, gain)
                factor = times(factor, tree.name(WHOLE)) if self._has_part_steps else factor
                total = plus(total, times(factor, product) if self._deviation(other) else ZERO)
        return parts + builder.coefficients(total, field.basis)

    def _without_the_grid(self, noise: WienerIncrement, g: Node, j: int) -> list[Summand]:
        """The summands of g xi for a scalar noise with a fixed g, or a constant g in the basis."""
        series, basis = self.equation.series_of(noise), self.equation.fields[j].basis
        if series.basis is None and g.names <= set(COORDINATES):
            return [Summand(noise, self.truncation.projected(Formula("noise", g), basis))]
        if series.basis != basis or g.names:
            return []
        count = len(self.truncation.series(noise).variances)
        if not series.companions:
            return [Summand(noise, np.full(count, g.value))]
        driven = self.equation.driven_by(noise)
        rates = self.truncation.diagonal.rates.reshape(self.modes, -1)[:count, driven]
        row = correlating(rates, self.tau)[:, driven.index(j), : driven.index(j) + 1]
        return list(map(Summand, (noise, *series.companions), g.value * row.T))

    def _g(self, j: int, noise: WienerIncrement) -> Node:
        """Field j's diffusion coefficient g; if tamed, clipped so |g| std(xi) <= 1 + |u|."""
        g = self.equation.normal_form.fields[j].noises[noise]
        is_tamed = self.equation.fields[j].taming and g.fields
        return self._clipped(g, j, self._deviation(noise)) if is_tamed else g

    def _deviation(self, noise: WienerIncrement) -> float:
        """The pointwise standard deviation of a noise increment, as an RMS over the domain."""
        noise_std, volume = self.noise_std[self.truncation.channels[noise]], 1.0
        if noise.number < self.fields:
            noise_std = noise_std * self.late_damping[noise.number :: self.fields][: len(noise_std)]
        if grid := self.truncation.series(noise).grid:
            volume = grid.basis.volume
        return math.sqrt((noise_std**2).sum() / volume)

    def _clipped(self, node: Node, j: int, gain: float) -> Node:
        if node == ZERO or not gain > 0:
            return node
        u = self.equation.fields[j].lifted(tree.name(FieldSymbol(j)))
        return tree.apply("tame", node, u, tree.number(1 / gain))


_step = shared(Step)


def _tamed(function: Callable[[Floats], Floats], tau: float, x: Floats) -> Floats:
    f, most = function(x), (1 + np.linalg.norm(x, axis=1)) / tau
    return np.asarray(f * (most / np.maximum(np.linalg.norm(f, axis=1), most))[:, None])


class CoupledSolutions(NamedTuple):
    """The solutions of one difference, driven by the noise of the first, which is the finest."""

    equation: Equation
    solutions: tuple[Resolution, ...]
    control: float | None = None
    milstein: bool = False
    #: Whether the leading normals are Sobol points, as in `brownian_bridge.py`.
    is_quasi_random: bool = False
    #: The drift's typical slope, which ranks the normals for Sobol. It changes no distribution.
    slope: float = 0.0
    #: An equation whose ranking of the normals is used, so that the two get the same noise.
    leader: Equation | None = None

    def steps(self) -> list[Step]:
        steps = []
        for solution in self.solutions:
            bare = Resolution(1, solution.steps, solution.modes)
            steps.append(_step(self.equation, bare, self.control, self.milstein).of(solution))
        return steps

    def antithetic(self) -> "CoupledSolutions":
        """The solutions, each averaged with its antithetic partner if that has another path."""
        finest, reads_midpoints = self.solutions[0].steps, self.equation.stepper.has_midpoint_noise
        if all(each.steps == finest for each in self.solutions):
            return self
        paired = [each for each in self.solutions if each.steps == finest or reads_midpoints]
        halves = [each._replace(sign=each.sign / 2) for each in paired]
        partners = [each._replace(is_antithetic=True) for each in halves]
        alone = [each for each in self.solutions if each not in paired]
        return self._replace(solutions=(*halves, *partners, *alone))
