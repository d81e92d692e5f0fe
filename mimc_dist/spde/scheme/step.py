"""One time step of one solution, described once for both back ends.

    x <- decay x + phi F(x) + (1 + the sum of the responses) xi,  or + P(g xi);  + Milstein terms
    y <- decay y + phi (F(x) + control (y - x))
    F(x) = slope x + forcing + the drift's parts + on_coefficients(x)

Here xi is the exact noise of the step, and y is x less its control variate, or x itself. A back
end carries out the parts that a step has, and need not know what in the equation they came from.

In P(g xi) each mode of the noise decays at its own rate, although a narrow g passes it on to modes
that are far slower. A field that `is_damped_on_arrival` therefore has instead

    sqrt((1 - exp(-2 lambda tau)) / (2 lambda tau)) P(g dW)

with the plain increment dW. For a g of position alone, that gives each mode its exact variance.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import plus, slope_in, times
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, ZERO, Node
from mimc_dist.spde.model.equation import Equation, Field
from mimc_dist.spde.scheme.gauges import Gauge, gauge
from mimc_dist.spde.scheme.milstein import milstein_weights
from mimc_dist.spde.scheme.sharing import shared
from mimc_dist.spde.scheme.stages import (
    WHOLE,
    Part,
    Stage,
    Stager,
    density_name,
    noise_name,
    variance_name,
)
from mimc_dist.spde.scheme.truncation import decay_integral, truncate


class Solution(NamedTuple):
    """One term of a difference: `sign` times the quantity of X with M `steps` and N `modes`."""

    sign: float
    steps: int
    modes: int
    #: Whether it follows the antithetic path of `bridge.py`, which needs the finest steps.
    is_mirrored: bool = False


#: What a back end reads, by name: each solution's values (samples, times, ...). It may sum those
#: of a quantity that `is_summed` with their signs, and give them as the first's, with the sign 1.
Readings = dict[str, list[tuple[Solution, Floats]]]


class Term(NamedTuple):
    """After the `stages`, each field's coefficients of the term are the sum of its `parts`."""

    stages: list[Stage]
    parts: list[list[Part]]


class Response(NamedTuple):
    """A term of multiplicative noise: for mode k, weights[k] formula(x[k + shift])."""

    shift: int
    formula: Formula
    weights: Floats


class MilsteinTerm(NamedTuple):
    """Of a response. With j = k + shift, and n the noise term without it, mode k gets

    weights[k] slope(x[j]) (xi[k] n[j] - the mean of that product)
    """

    shift: int
    slope: Node
    weights: Floats


class Glimpse(NamedTuple):
    """A listed time, which lies `length` into the finest solution's step number `step`.

    A copy of each solution takes a shorter step to it, on that step's own normals. The copy has
    the scheme's law at that time, as no interpolation between two steps of a rough path would.
    That one step has no Milstein terms, and the antithetic path leaves its pair of steps alone.
    """

    step: int
    length: float


class Step:
    """`control` is the control variate's slope, or None for none.

    The stages of the gauges that are read at every step may rest on one another, in their order.
    The drift's may rest on those, unless there are listed times; and the noise's on the drift's.
    """

    def __init__(
        self, equation: Equation, solution: Solution, control: float | None, milstein: bool = False
    ) -> None:
        self.sign, self.count, self.modes, self.is_mirrored = solution
        self._milstein = milstein
        #: What a copy was made from, which others can share for as long as it is kept.
        self.original: Step | None = None
        self.control, self.tau = control, equation.final_time / solution.steps
        self.equation, self.truncation = equation, truncate(equation, self.modes)
        self.fields, self.size = len(equation.fields), len(equation.fields) * self.modes
        spectrum = self.truncation.spectrum
        rates = spectrum.eigenvalues
        with np.errstate(over="ignore", invalid="ignore"):
            self.decay, self.phi = np.exp(-rates * self.tau), decay_integral(rates, self.tau)
            noise_rates = self.truncation.noise_rates
            #: The standard deviation of xi, and its decay over a step.
            self.spread = np.sqrt(spectrum.variances * decay_integral(2 * noise_rates, self.tau))
            self.noise_decay = np.exp(-noise_rates * self.tau)
            self.arrival = self.truncation.arrival(self.tau)

        #: What the start has beyond the truncation's own.
        self.start = self._term(Stager(self.truncation, self.count), self._start)
        stager, self.gauges = Stager(self.truncation, self.count), dict[str, Gauge]()
        for name, quantity in equation.gauged.items():
            own = stager if quantity.is_read_at_every_step else Stager(self.truncation, self.count)
            self.gauges[name] = gauge(quantity, own, self.truncation)
        stager = Stager(self.truncation, self.count) if equation.times else stager

        self.slope = equation.affine_slope or 0.0
        self.drift = None if equation.is_affine else self._term(stager, self._drift)
        whole, is_tamed = equation.coefficient_drift, equation.fields[0].taming
        self.on_coefficients = partial(_tamed, whole, self.tau) if whole and is_tamed else whole
        #: P(g xi), unless every g is a constant.
        has_g = any(field.pointwise_noise for field in equation.fields)
        self.noise = self._term(stager, self._noise) if has_g else None
        self.responses = [
            Response(min(term.shift, self.modes), term.response, zeta)
            for term, zeta in zip(equation.noise_terms, spectrum.coefficients, strict=True)
        ]
        self.milstein_terms = [
            MilsteinTerm(
                shift,
                slope_in("u", formula.tree),
                zeta[: self.modes - shift] * milstein_weights(rates, shift, self.tau),
            )
            for shift, formula, zeta in self.responses
            if milstein and shift < self.modes
        ]

    def of(self, solution: Solution) -> "Step":
        """The same, with this one's sign and path."""
        twin = copy.copy(self)
        twin.sign, twin.is_mirrored, twin.original = solution.sign, solution.is_mirrored, self
        return twin

    def _term(self, stager: Stager, of: Callable[[Stager, int, Field], list[Part]]) -> Term | None:
        parts = [of(stager, j, field) for j, field in enumerate(self.equation.fields)]
        return Term(stager.take(), parts) if any(parts) else None

    def _start(self, stager: Stager, _: int, field: Field) -> list[Part]:
        is_random = field.start and field.start.tree.is_random
        return stager.coefficients(field.start.tree) if field.start and is_random else []

    def glimpses(self) -> list[Glimpse]:
        """One for each of the equation's times, if this solution is the finest."""
        times = self.equation.times
        steps = (min(max(math.ceil(time / self.tau) - 1, 0), self.count - 1) for time in times)
        pairs = zip(steps, times, strict=True)
        return [Glimpse(step, max(time - step * self.tau, 0.0)) for step, time in pairs]

    def _drift(self, stager: Stager, j: int, field: Field) -> list[Part]:
        """Tamed, each of its parts can at most double 1 + |u| in a step."""
        linear, _, terms = field.split  # Its forcing is the truncation's.
        parts = [Part(name, np.full(self.modes, factor)) for name, factor in linear.items()]
        correction = times(self.equation.corrections[j], tree.name(density_name(j)))
        terms = terms | {ONE: plus(terms.get(ONE, ZERO), correction)}
        for symbol, node in terms.items():
            weights = self.truncation.multiplier(symbol)
            gain = self.tau if symbol == ONE else abs(self.phi[j :: self.fields] * weights).max()
            parts += stager.multiplied(_clipped(node, j, gain) if field.taming else node, weights)
        return parts

    def _noise(self, stager: Stager, j: int, field: Field) -> list[Part]:
        """g xi; and Milstein's term, half of xi times the change in g that the noise makes."""
        total, xi = times(self._g(j), tree.name(noise_name(j))), tree.name(noise_name(j))
        g = field.pointwise_noise.tree if field.pointwise_noise else ONE
        for i in map(tree.field_number, sorted(g.fields) if self._milstein else ()):
            product = times(xi, tree.name(noise_name(i)))
            product = tree.apply("sub", product, tree.name(variance_name(j))) if i == j else product
            factor = times(tree.number(0.5), times(slope_in(tree.field_name(i), g), self._g(i)))
            if field.taming:
                factor = _clipped(factor, j, self._deviation(i) * self._deviation(j))
            factor = times(factor, tree.name(WHOLE)) if self.equation.times else factor
            total = plus(total, times(factor, product) if self._deviation(i) else ZERO)
        return stager.coefficients(total)

    def _g(self, j: int) -> Node:
        """Tamed, one standard deviation of g xi can at most double 1 + |u|."""
        field = self.equation.fields[j]
        g = field.pointwise_noise.tree if field.pointwise_noise else ONE
        return _clipped(g, j, self._deviation(j)) if field.taming and g.fields else g

    def _deviation(self, j: int) -> float:
        """Of one field's xi at a point, as a root mean square over the box."""
        spread = (self.spread * self.arrival)[j :: self.fields]
        return math.sqrt((spread**2).sum() / self.equation.basis.volume)


_step = shared(Step)


def _clipped(node: Node, field: int, gain: float) -> Node:
    if node == ZERO or not gain > 0:
        return node
    return tree.apply("tame", node, tree.name(tree.field_name(field)), tree.number(1 / gain))


def _tamed(function: Callable[[Floats], Floats], tau: float, x: Floats) -> Floats:
    f, most = function(x), (1 + np.linalg.norm(x, axis=1)) / tau
    return np.asarray(f * (most / np.maximum(np.linalg.norm(f, axis=1), most))[:, None])


class Coupled(NamedTuple):
    """Solutions on one noise, which is that of the first and finest. See `Step` for `control`."""

    equation: Equation
    solutions: tuple[Solution, ...]
    control: float | None = None
    milstein: bool = False
    #: Whether the leading normals are Sobol points, as in `bridge.py`.
    is_quasi_random: bool = False
    #: The drift's typical slope, by which those are put in order. No law depends on it.
    slope: float = 0.0

    def steps(self) -> list[Step]:
        steps = []
        for solution in self.solutions:
            bare = Solution(1, solution.steps, solution.modes)
            steps.append(_step(self.equation, bare, self.control, self.milstein).of(solution))
        return steps

    def antithetic(self) -> "Coupled":
        """With each fine solution replaced by the mean of itself and its antithetic twin."""
        finest = self.solutions[0].steps
        fine = [s._replace(sign=s.sign / 2) for s in self.solutions if s.steps == finest]
        twins = [solution._replace(is_mirrored=True) for solution in fine]
        coarse = [solution for solution in self.solutions if solution.steps < finest]
        return self._replace(solutions=(*fine, *twins, *coarse)) if coarse else self
