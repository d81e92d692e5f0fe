"""One time step of one solution, described once for both back ends.

    x <- decay x + phi F(x) + (1 + the sum of the responses) xi
    y <- decay y + phi (F(x) + control (y - x))

Here xi is the exact noise of the step, and y is x less its control variate, or x itself. A back
end carries out the parts that a step has, and need not know what in the equation they came from.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.pointwise import Pointwise
from mimc_dist.spde.scheme.truncation import Truncation, decay_integral, truncate


class Solution(NamedTuple):
    """One term of a difference: `sign` times the quantity of X with M `steps` and N `modes`."""

    sign: int
    steps: int
    modes: int


class Drift(NamedTuple):
    """F(x) = slope x + forcing + the coefficients of pointwise(u) + on_coefficients(x)."""

    slope: float
    forcing: Floats
    pointwise: Pointwise | None = None
    on_coefficients: Callable[[Floats], Floats] | None = None


class Response(NamedTuple):
    """A term of multiplicative noise: for mode k, weights[k] formula(x[k + shift])."""

    shift: int
    formula: Formula
    weights: Floats


def drift_of(truncation: Truncation, tau: float | None = None) -> Drift:
    """With `tau` it is tamed, so that a step of that length at most doubles 1 + |u|."""
    equation, pointwise = truncation.equation, None
    if equation.affine_drift:
        return Drift(equation.affine_drift[0], truncation.forcing)
    if truncation.drift:
        pointwise = truncation.drift._replace(bound=tau and 1 / tau)
    whole = equation.coefficient_drift
    tamed = partial(_tamed, whole, tau) if whole and tau else whole
    return Drift(0.0, truncation.forcing, pointwise, tamed)


def _tamed(function: Callable[[Floats], Floats], tau: float, x: Floats) -> Floats:
    f, most = function(x), (1 + np.linalg.norm(x, axis=1)) / tau
    return np.asarray(f * (most / np.maximum(np.linalg.norm(f, axis=1), most))[:, None])


class Step:
    """`control` is the control variate's slope, or None for none."""

    def __init__(self, equation: Equation, solution: Solution, control: float | None) -> None:
        self.sign, self.count, self.modes = solution
        self.control, self.tau = control, equation.final_time / solution.steps
        self.truncation = truncation = truncate(equation, self.modes)
        spectrum, quantity = truncation.spectrum, equation.quantity
        rates = spectrum.eigenvalues
        self.decay, self.phi = np.exp(-rates * self.tau), decay_integral(rates, self.tau)
        #: The standard deviation of xi.
        self.spread = np.sqrt(spectrum.variances * decay_integral(2 * rates, self.tau))
        self.drift = drift_of(truncation, self.tau if equation.taming else None)
        self.responses = [
            Response(min(term.shift, self.modes), term.response, zeta)
            for term, zeta in zip(equation.noise_terms, spectrum.coefficients, strict=True)
        ]
        #: Unless it is a function of the coefficients, the quantity is y, or the truncation's
        #: readout of y, plus square |x|^2, plus the integrand, read at `offsets` in each cell.
        self.square = quantity.polynomial.square if quantity.polynomial else 0.0
        self.integrand = None if quantity.polynomial else truncation.phi
        self.offsets = quantity.offsets(self.modes)

    @property
    def needs_grid(self) -> bool:
        return bool(self.drift.pointwise or self.integrand)


class Coupled(NamedTuple):
    """Solutions on one noise, which is that of the first and finest. See `Step` for `control`."""

    equation: Equation
    solutions: tuple[Solution, ...]
    control: float | None = None

    def steps(self) -> list[Step]:
        return [Step(self.equation, solution, self.control) for solution in self.solutions]
