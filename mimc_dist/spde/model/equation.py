"""What is to be computed: E Psi(X), where dX + AX dt = F(X) dt + (I + GX) dW."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.quantity import Polynomial, Quantity

MAX_MODES = 2**20
MAX_STEPS = 2**32
#: A problem's data are looked at in this many modes, and further only if more is seen to be left.
SEARCHED_MODES = 2**14


class NoiseTerm(NamedTuple):
    """Adds `coefficient * response(<X, e_{k+shift}>)` to the factor on mode k's noise."""

    shift: int
    coefficient: Formula
    response: Formula


class Spectrum(NamedTuple):
    """The numbers that each mode carries: lambda, mu, each term's zeta, and the random start."""

    eigenvalues: Floats
    variances: Floats
    coefficients: list[Floats]
    start_mean: Floats
    start_std: Floats


@dataclass(frozen=True, eq=False)
class Equation:
    final_time: float
    basis: Basis
    eigenvalues: Formula
    variances: Formula
    noise_terms: tuple[NoiseTerm, ...]
    drift: Formula | None
    coefficient_drift: Callable[[Floats], Any] | None
    taming: bool
    start: Formula | None
    start_mean: Formula
    start_std: Formula
    quantity: Quantity

    @cached_property
    def affine_drift(self) -> tuple[float, Formula | None] | None:
        """(slope, forcing) if the whole drift is `slope u + forcing(x)`: it then needs no grid."""
        if self.coefficient_drift:
            return None
        if self.drift is None:
            return 0.0, None
        polynomial = Polynomial.of(self.drift)
        if self.taming or polynomial is None or polynomial.square:
            return None
        constant, linear, _ = polynomial
        return None if linear and linear.names else (float(linear()) if linear else 0.0, constant)

    @cached_property
    def is_random(self) -> bool:
        spectrum = self.spectrum(SEARCHED_MODES)
        return bool(spectrum.variances.any() or spectrum.start_std.any())

    @property
    def is_smooth(self) -> bool:
        """Whether the equation is linear, and the quantity a polynomial of degree 2 or less."""
        return bool(
            self.affine_drift
            and all(Polynomial.of(term.response) for term in self.noise_terms)
            and self.quantity.is_quadratic
        )

    @property
    def is_traced(self) -> bool:
        """Whether every function of the solution is a formula, or a callable that became one."""
        formulas = [self.drift, self.quantity.phi, *(term.response for term in self.noise_terms)]
        on_coefficients = self.coefficient_drift or self.quantity.psi
        return not on_coefficients and all(formula.tree for formula in formulas if formula)

    @property
    def projected_formulas(self) -> list[Formula]:
        """The functions of position, whose coefficients or cell averages come from quadrature."""
        formulas = [self.start, self.drift, self.quantity.phi]
        return [formula for formula in formulas if formula and formula.names - {"u"}]

    def spectrum(self, modes: int) -> Spectrum:
        """Of the first `modes` modes."""
        return self.spectrum_at(np.arange(1.0, modes + 1), self.basis.modes(modes).w)

    def spectrum_at(self, k: Floats, w: Floats) -> Spectrum:
        given = {"k": k, "w": w}
        given["lambda"] = _checked(self.eigenvalues, given, "an eigenvalue")
        mean = _checked(self.start_mean, given)
        std = _checked(self.start_std, given, "a standard deviation")
        given["mu"] = _checked(self.variances, given, "a variance")
        coefficients = [_checked(term.coefficient, given) for term in self.noise_terms]
        return Spectrum(given["lambda"], given["mu"], coefficients, mean, std)


def _checked(formula: Formula, given: dict[str, Floats], never_negative: str = "") -> Floats:
    values = formula(**given)
    wrong = ~np.isfinite(values) | ((values < 0) & bool(never_negative))
    if wrong.any():
        j = int(np.argmax(wrong))
        mode = ", ".join(f"{name} = {given[name][j]:.7g}" for name in given)
        if np.isfinite(values[j]):
            reason = f"{never_negative} cannot be negative. Make it 0 or more for every mode"
        else:
            reason = (
                "it must be finite for every mode. Avoid overflow and division by zero, "
                "for example with (1 + w^2) in place of w^2"
            )
        raise InputError(f"{formula.key}: it is {values[j]:.4g} at {mode}, but {reason}.")
    return values
