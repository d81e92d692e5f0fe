"""One time step of one solution, described once for both back ends.

    x <- decay x + phi F(x) + (1 + the sum of the responses) xi,  or + P(g xi)
    y <- decay y + phi (F(x) + control (y - x))
    F(x) = slope x + forcing + the drift's parts + on_coefficients(x)

Here xi is the exact noise of the step, and y is x less its control variate, or x itself. A back
end carries out the parts that a step has, and need not know what in the equation they came from.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, expanded, linear_parts, plus, times
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, ZERO, Node
from mimc_dist.spde.model.equation import Equation, Field
from mimc_dist.spde.scheme.gauges import Gauge, gauge
from mimc_dist.spde.scheme.stages import Part, Stage, Stager, density_name, noise_name
from mimc_dist.spde.scheme.truncation import decay_integral, truncate


class Solution(NamedTuple):
    """One term of a difference: `sign` times the quantity of X with M `steps` and N `modes`."""

    sign: int
    steps: int
    modes: int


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


class Glimpse(NamedTuple):
    """A listed time, which lies `length` into the finest solution's step number `step`.

    A copy of each solution takes a shorter step to it, on that step's own normals. The copy has
    the scheme's law at that time, as no interpolation between two steps of a rough path would.
    """

    step: int
    length: float


class Step:
    """`control` is the control variate's slope, or None for none.

    The stages of the gauges that are read at every step may rest on one another, in their order.
    The drift's may rest on those, unless there are listed times; and the noise's on the drift's.
    """

    def __init__(self, equation: Equation, solution: Solution, control: float | None) -> None:
        self.sign, self.count, self.modes = solution
        self.control, self.tau = control, equation.final_time / solution.steps
        self.equation, self.truncation = equation, truncate(equation, self.modes)
        self.fields, self.size = len(equation.fields), len(equation.fields) * self.modes
        spectrum = self.truncation.spectrum
        rates = spectrum.eigenvalues
        with np.errstate(over="ignore", invalid="ignore"):
            self.decay, self.phi = np.exp(-rates * self.tau), decay_integral(rates, self.tau)
            #: The standard deviation of xi.
            self.spread = np.sqrt(spectrum.variances * decay_integral(2 * rates, self.tau))

        #: What the start has beyond the truncation's own.
        self.start = self._term(Stager(self.truncation, self.count), self._start)
        stager, self.gauges = Stager(self.truncation, self.count), dict[str, Gauge]()
        for name, quantity in equation.gauged.items():
            own = stager if quantity.is_read_at_every_step else Stager(self.truncation, self.count)
            self.gauges[name] = gauge(quantity, own, self.truncation)
        stager = Stager(self.truncation, self.count) if equation.times else stager

        self.slope = equation.affine_drift[0] if equation.affine_drift else 0.0
        self.drift = None if equation.affine_drift else self._term(stager, self._drift)
        whole, is_tamed = equation.coefficient_drift, equation.fields[0].taming
        self.on_coefficients = partial(_tamed, whole, self.tau) if whole and is_tamed else whole
        #: P(g xi), unless every g is a constant.
        has_g = any(field.pointwise_noise for field in equation.fields)
        self.noise = self._term(stager, self._noise) if has_g else None
        self.responses = [
            Response(min(term.shift, self.modes), term.response, zeta)
            for term, zeta in zip(equation.noise_terms, spectrum.coefficients, strict=True)
        ]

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
        parts, terms = [], by_multiplier(expanded(field.drift.tree)) if field.drift else {}
        if not field.taming and (linear := linear_parts(terms.get(ONE, ZERO))):
            ones = np.ones(self.modes)  # Its constant part is in the forcing.
            parts, terms[ONE] = [Part(name, c * ones) for name, c in linear[0].items()], ZERO
        correction = times(self.equation.corrections[j], tree.name(density_name(j)))
        terms[ONE] = plus(terms.get(ONE, ZERO), correction)
        for symbol, node in terms.items():
            weights = self.truncation.multiplier(symbol)
            gain = self.tau if symbol == ONE else abs(self.phi[j :: self.fields] * weights).max()
            parts += stager.multiplied(_clipped(node, j, gain) if field.taming else node, weights)
        return parts

    def _noise(self, stager: Stager, j: int, field: Field) -> list[Part]:
        """Tamed, one standard deviation of it can likewise."""
        g = field.pointwise_noise.tree if field.pointwise_noise else ONE
        if field.taming and g.fields:
            variance = (self.spread[j :: self.fields] ** 2).sum() / self.equation.basis.volume
            g = _clipped(g, j, math.sqrt(variance))
        return stager.coefficients(times(g, tree.name(noise_name(j))))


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

    def steps(self) -> list[Step]:
        return [Step(self.equation, solution, self.control) for solution in self.solutions]
