"""An equation cut to its first N modes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Pointwise, on_grid
from mimc_dist.spde.scheme.projection import project


def decay_integral(rate: Floats, time: float) -> Floats:
    """(1 - exp(-rate time)) / rate, which tends to `time` as the rate tends to 0."""
    exponent = np.maximum(rate * time, 1e-300)
    return -time * np.expm1(-exponent) / exponent


class Truncation:
    """Everything here depends on N alone. Otherwise the differences would not telescope."""

    def __init__(self, equation: Equation, modes: int) -> None:
        self.equation, self.modes = equation, modes
        self.spectrum = equation.spectrum(modes)
        self.start_mean = self.spectrum.start_mean + self._projected(equation.start)

    def _projected(self, formula: Formula | None) -> Floats:
        if formula is None:
            return np.zeros(self.modes)
        return project(formula, self.equation.basis).leading(self.modes)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.equation.basis, self.modes)

    @cached_property
    def drift(self) -> Pointwise | None:
        return on_grid(self.equation.drift, self.grid) if self.equation.drift else None

    @cached_property
    def phi(self) -> Pointwise | None:
        phi = self.equation.quantity.phi
        return on_grid(phi, self.grid) if phi else None

    @cached_property
    def forcing(self) -> Floats:
        """What is added to the drift's coefficients.

        For an affine drift, that is its constant part. For any other it swaps the grid's view of
        f(0, x) for the true one, so that a fine forcing is not aliased onto coarse modes.
        """
        affine, drift = self.equation.affine_drift, self.equation.drift
        if affine or drift is None or self.drift is None:
            return self._projected(affine[1] if affine else None)
        seen = self.drift(np.zeros(self.grid.shape))
        if (seen.any() or drift.names != {"u"}) and np.isfinite(seen).all():
            with suppress(InputError):  # f need not be defined at u = 0
                return self._projected(drift) - self.grid.to_coefficients(seen[None]).ravel()
        return np.zeros(self.modes)

    @cached_property
    def readout(self) -> Floats | None:
        """The quantity's linear part as a matrix (outputs, modes), unless it is the field."""
        quantity = self.equation.quantity
        if quantity.points is not None:
            return self.equation.basis.values(self.modes, quantity.points)
        if quantity.polynomial and quantity.polynomial.linear:
            return self._projected(quantity.polynomial.linear)[None]
        return None


truncate = lru_cache(maxsize=12)(Truncation)


@lru_cache(maxsize=4)
def constant_part(equation: Equation) -> float:
    """The part of a polynomial `phi`'s quantity that does not depend on X."""
    polynomial = equation.quantity.polynomial
    if polynomial is None or polynomial.constant is None:
        return 0.0
    mean = project(polynomial.constant, replace(equation.basis, kind="cosine")).leading(1)[0]
    duration = equation.final_time if equation.quantity.over_time else 1.0
    return float(mean * np.sqrt(equation.basis.volume) * duration)
