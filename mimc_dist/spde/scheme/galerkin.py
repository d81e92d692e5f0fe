"""The spectral Galerkin truncation of an equation to its first N modes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import Node, U
from mimc_dist.spde.model.caches import shared
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.normal_form import FieldTerms
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import on_grid
from mimc_dist.spde.scheme.projection import project
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.spectral_filter import start_filter

#: A multiplier's limit at w = 0 is estimated at w = this / the box's length, and at twice that.
_NEAR_ZERO = 1e-5


class Truncation:
    """An equation's Galerkin truncation to N modes. A state interleaves the fields in each mode.

    Everything here depends on N alone. Otherwise the differences would not telescope.
    """

    def __init__(self, equation: Equation, modes: int) -> None:
        self.equation, self.modes = equation, modes
        self.spectrum = equation.spectrum(modes)
        starts = (field.start for field in equation.fields)
        fixed = [None if start and start.tree.is_random else start for start in starts]
        #: The initial mean, less any function with a random parameter, projected for each sample.
        self.start_mean = self.spectrum.start_mean + _state(map(self.projected, fixed))
        for j, field in enumerate(equation.fields):
            if field.has_filtered_start:
                self.start_mean[j :: len(fixed)] *= start_filter(equation.basis, modes)

    def projected(self, formula: Formula | None) -> Floats:
        if formula is None:
            return np.zeros(self.modes)
        return project(formula, self.equation.basis, self.equation.memo).leading(self.modes)

    @cached_property
    def typical_start(self) -> Floats:
        starts = (each.start and self.equation.typical(each.start) for each in self.equation.fields)
        return self.spectrum.start_mean + _state(map(self.projected, starts))

    @cached_property
    def propagator(self) -> Propagator:
        is_plain = np.tile([each.has_late_damping for each in self.equation.fields], self.modes)
        rates, variances, *_ = self.spectrum
        return Propagator(rates, variances, np.where(is_plain, 0.0, rates))

    @cached_property
    def grid(self) -> Grid:
        equation = self.equation
        reads_maxima = any(each.form == "max" for each in equation.quantities.values())
        kind = equation.is_dealiased, equation.grid_version, reads_maxima
        return _grid(equation.basis, self.modes, *kind)

    @cached_property
    def forcing(self) -> Floats:
        """The coefficients of the state-independent forcing, which is added to the drift.

        If part of the drift is evaluated on the grid, this replaces the grid's projection of f(0)
        with the accurate one, so that a fine forcing is not aliased onto coarse modes.
        """
        return _state(map(self._forcing, self.equation.normal_form.fields))

    def _forcing(self, terms: FieldTerms) -> Floats:
        if (drift := terms.steady) is None:
            return self.projected(terms.forcing)
        at_rest = np.zeros(self.grid.shape)
        seen = on_grid(drift.tree, self.grid, self.equation.memo)({U: at_rest}) + at_rest
        if (seen.any() or drift.names != {U}) and np.isfinite(seen).all():
            with suppress(InputError):  # f need not be defined at u = 0
                return self.projected(drift) - self.grid.to_coefficients(seen[None]).ravel()
        return np.zeros(self.modes)

    def multiplier(self, symbol: Node) -> Floats:
        basis = self.equation.basis
        w = basis.modes(self.modes).w
        values = symbol_values(symbol, w, max(basis.lengths))
        if not np.isfinite(values).all():
            where = w[np.argmin(np.isfinite(values))]
            raise InputError(f"multiplier: it is not finite at w = {where:.7g}. Make it finite.")
        return values


def symbol_values(symbol: Node, w: Floats, length: float) -> Floats:
    """A Fourier multiplier at sorted wavenumbers `w`. At 0: its limit, or 0 if it has none."""
    values = np.array(np.broadcast_to(tree.evaluate(symbol, {"w": w}), w.shape))
    if w[0] == 0 and not np.isfinite(values[0]):
        nearest, next_ = tree.evaluate(symbol, {"w": _NEAR_ZERO / length * np.array([1, 2])})
        values[0] = nearest if np.isclose(nearest, next_, rtol=1e-3, atol=0) else 0.0
    return values


truncate = lru_cache(maxsize=12)(shared(Truncation))
_grid = shared(Grid)


def _state(fields: Iterable[Floats]) -> Floats:
    return np.stack(list(fields), axis=1).ravel()


@lru_cache(maxsize=64)
def constant_part(equation: Equation, quantity: Quantity) -> float:
    """The constant term of a quantity with a polynomial integrand; 0 for other quantities."""
    polynomial = quantity.polynomial
    if polynomial is None or polynomial.constant is None:
        return 0.0
    cosines = replace(equation.basis, kind="cosine")
    mean = project(polynomial.constant, cosines, equation.memo).leading(1)[0]
    duration = equation.final_time if quantity.time == "integral" else 1.0
    return float(mean * np.sqrt(equation.basis.volume) * duration)
