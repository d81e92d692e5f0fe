"""What is to be computed: E Psi(X), where dX + AX dt = F(X) dt + (I + GX) dW."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ZERO, quadratic_in
from mimc_dist.spde.basis import Basis

MAX_MODES = 2**20
MAX_STEPS = 2**32
#: A problem's data are looked at in this many modes, and further only if more is seen to be left.
SEARCHED_MODES = 2**14
#: The most values at which a `phi` that jumps is read in one cell.
_MOST_PARTS = 64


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


class Polynomial(NamedTuple):
    """`constant(x) + linear(x) u + square u^2`, where None is zero."""

    constant: Formula | None
    linear: Formula | None
    square: float

    @classmethod
    def of(cls, formula: Formula) -> Polynomial | None:
        terms = quadratic_in("u", formula.tree) if formula.tree else None
        if terms is None:
            return None
        constant, linear, square = [*terms, ZERO, ZERO][:3]
        if square.names:
            return None
        parts = (
            None if node == ZERO else Formula(formula.key, node) for node in (constant, linear)
        )
        return cls(next(parts), next(parts), square.value)


@dataclass(frozen=True, eq=False)
class Quantity:
    """Psi: X itself, the integral of `phi`, X at `points`, or `psi` of the coefficients."""

    kind: Literal["field", "integral", "points", "coefficients"] = "field"
    over_time: bool = False
    phi: Formula | None = None
    points: Floats | None = None
    psi: Callable[[Floats], Any] | None = None
    #: Whether a jump in `phi` is placed within a cell. Only runs that began without it go without.
    sub_cells: bool = True

    @cached_property
    def polynomial(self) -> Polynomial | None:
        """`phi`, if its integral follows exactly from the coefficients."""
        return Polynomial.of(self.phi) if self.phi else None

    @property
    def jumps(self) -> bool:
        """Whether `phi` is known to be discontinuous in u."""
        return bool(self.phi and self.phi.tree and self.phi.tree.jumps)

    def offsets(self, modes: int) -> Floats:
        """Where `phi` is read in each cell of the grid for so many modes, in cells from its middle.

        Read once, a jump would move in whole cells, and several grids would count the same ones.
        """
        parts = min(modes, _MOST_PARTS) if self.jumps and self.sub_cells else 1
        return (np.arange(parts) + 0.5) / parts - 0.5

    @property
    def is_linear(self) -> bool:
        return self.kind in ("field", "points") or bool(
            self.polynomial and not self.polynomial.square
        )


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
        if polynomial.linear is None:
            return 0.0, polynomial.constant
        return (
            None if polynomial.linear.names else (float(polynomial.linear()), polynomial.constant)
        )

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
            and (self.quantity.is_linear or self.quantity.polynomial)
        )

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
