"""The spectral Galerkin truncation of an equation to its first N modes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import Node, RandomField, U
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.caches import shared
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.multipliers import finite_symbol_values
from mimc_dist.spde.model.normal_form import Field, FieldTerms, WienerIncrement
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.block_propagator import BlockNormals, BlockPropagator
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Clock, on_grid
from mimc_dist.spde.scheme.projection import project
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.spectral_filter import start_filter

#: A series ends with its last term that has this share of the largest one's variance.
_NEGLIGIBLE = 1e-14


class TruncatedSeries(NamedTuple):
    """The leading terms of a noise or a random field: their `variances`, and their `grid`."""

    variances: Floats
    #: None for a scalar noise.
    grid: Grid | None


class Truncation:
    """An equation's Galerkin truncation to N modes. A state interleaves the fields in each mode.

    Everything here depends on N alone. Otherwise the differences would not telescope.
    """

    def __init__(self, equation: Equation, modes: int) -> None:
        self.equation, self.modes = equation, modes
        self._series: dict[WienerIncrement | RandomField, TruncatedSeries] = {}
        self.spectrum, fields = equation.spectrum(modes), equation.fields
        fixed = [None if f.start and f.start.tree.is_random else f.start for f in fields]
        #: The initial mean, less any function with a random parameter, projected for each sample.
        self.start_mean = self.spectrum.start_mean + self._state_of(fixed)
        for j, field in enumerate(fields):
            if field.has_filtered_start:
                self.start_mean[j :: len(fixed)] *= start_filter(field.basis, modes)

    def projected(self, formula: Formula | None, basis: Basis) -> Floats:
        if formula is None:
            return np.zeros(self.modes)
        if formula.tree.op == "lifting" and not any(formula.tree.detail.orders):
            return np.asarray(formula.tree.detail.coefficients(self.modes))
        return project(formula, basis, self.equation).leading(self.modes)

    def _state_of(self, formulas: Iterable[Formula | None]) -> Floats:
        return _state(map(self.projected, formulas, (each.basis for each in self.equation.fields)))

    @cached_property
    def typical_start(self) -> Floats:
        starts = (each.start and self.equation.typical(each.start) for each in self.equation.fields)
        return self.spectrum.start_mean + self._state_of(starts)

    @cached_property
    def propagator(self) -> Propagator | BlockPropagator:
        """The linear flow of a state."""
        if self.equation.has_blocks:
            return BlockPropagator.of(self.equation, self.modes)
        return self.diagonal

    @cached_property
    def diagonal(self) -> Propagator:
        """The flow of each field's own eigenvalues, with its own noise."""
        fields, (rates, variances, *_) = self.equation.fields, self.spectrum
        is_plain = np.tile([each.is_damped_late for each in fields], self.modes)
        is_own = np.tile([not (f.noises or self.equation.has_blocks) for f in fields], self.modes)
        return Propagator(rates, variances * is_own, np.where(is_plain, 0.0, rates))

    @cached_property
    def channels(self) -> dict[WienerIncrement, slice]:
        """Each noise's place among a step's normals: the fields' own, interleaved, then others."""
        count, first = len(self.equation.fields), self._own_normals
        found = {WienerIncrement(j): slice(j, first, count) for j in range(count)}
        for noise in map(WienerIncrement, range(count, count + len(self.equation.noises))):
            found[noise] = slice(first, first := first + len(self.series(noise).variances), 1)
        return found

    @property
    def _own_normals(self) -> int:
        equation = self.equation
        per_mode = (f for field in equation.fields for f in (field.variances, field.start_std))
        is_needed = not equation.noises or any(each.tree != tree.ZERO for each in per_mode)
        return self.modes * len(equation.fields) * (is_needed or bool(equation.additive_noises))

    @cached_property
    def normals(self) -> Propagator | BlockNormals:
        """The linear flow of the `channels`, which couples two steps to a longer one."""
        others = list(self.channels)[len(self.equation.fields) :]
        variances = np.concatenate([[], *(self.series(noise).variances for noise in others)])
        plain = Propagator(0 * variances, variances, 0 * variances)
        if self.equation.additive_noises and isinstance(self.propagator, BlockPropagator):
            return BlockNormals(self.propagator, plain)
        pairs = zip(self.diagonal, plain, strict=True)
        return Propagator(*(np.append(own[: self._own_normals], rest) for own, rest in pairs))

    def place_in(self, finer: "Truncation", noise: WienerIncrement) -> slice:
        """The normals of a `finer` solution's step that are this solution's for one `noise`."""
        own, first = self.channels[noise], finer.channels[noise].start
        return slice(first, first + own.stop - own.start, own.step)

    def columns_in(self, finer: "Truncation") -> Integers | slice:
        """The normals of a `finer` solution's step that are this solution's, in its own order."""
        if not self.equation.noises:
            return slice(self._own_normals)
        every, others = (
            np.arange(len(finer.normals.variances)),
            list(self.channels)[len(self.equation.fields) :],
        )
        places = (every[self.place_in(finer, noise)] for noise in others)
        return np.concatenate([every[: self._own_normals], *places])

    def series(self, name: WienerIncrement | RandomField) -> TruncatedSeries:
        """The terms that a solution keeps of a noise or a random field."""
        if name not in self._series:
            self._series[name] = self._truncated(name)
        return self._series[name]

    def _truncated(self, name: WienerIncrement | RandomField) -> TruncatedSeries:
        fields = self.equation.fields
        if isinstance(name, WienerIncrement) and name.number < len(fields):
            variances = self.diagonal.variances[name.number :: len(fields)]
            return TruncatedSeries(variances, self.grid_of(fields[name.number].basis))
        basis, formula = (series := self.equation.series_of(name)).basis, series.variances
        if basis is None:
            return TruncatedSeries(np.ones(1), None)
        count = self.modes * basis.share
        limits = np.multiply(self.grid.shape, basis.stretch[: basis.dimensions])
        count = int(np.append((basis.modes(count).factors < limits).all(axis=1), False).argmin())
        variances = formula(**basis.variables(count))
        count = 1 + np.flatnonzero(variances >= _NEGLIGIBLE * variances.max())[-1]
        return TruncatedSeries(variances[:count], self.grid.holding(basis, int(count)))

    @cached_property
    def inputs(self) -> int:
        """The number of a sample's random inputs, as `Equation.parameters_at` orders them."""
        names = [RandomField(j) for j in range(len(self.equation.random_fields))]
        longest = max((len(self.series(name).variances) for name in names), default=0)
        return len(self.equation.distributions) + len(names) * longest

    def inputs_of(self, name: RandomField) -> slice:
        """The random inputs that are a random field's normals."""
        count, first = (
            len(self.equation.random_fields),
            len(self.equation.distributions) + name.number,
        )
        return slice(first, first + count * len(self.series(name).variances), count)

    @cached_property
    def grid(self) -> Grid:
        equation, (first, *others) = self.equation, self.equation.bases
        reads_maxima = any(each.form == "max" for each in equation.quantities.values())
        kind = equation.is_dealiased, equation.grid_version, reads_maxima
        return _grid(first, self.modes, *kind, tuple(others))

    @cached_property
    def grids(self) -> list[Grid]:
        """The `grid` in each basis that a field, a quantity, a noise or a random field is in."""
        names = map(RandomField, range(len(self.equation.random_fields)))
        series = (
            each.grid for each in (*map(self.series, self.channels), *map(self.series, names))
        )
        return [*map(self.grid_of, self.equation.bases), *filter(None, series)]

    def grid_of(self, basis: Basis) -> Grid:
        return self.grid.holding(basis, self.modes)

    @cached_property
    def forcing(self) -> Floats:
        """The coefficients of the state-independent forcing, which is added to the drift.

        If part of the drift is evaluated on the grid, this replaces the grid's projection of f(0)
        with the accurate one, so that a fine forcing is not aliased onto coarse modes.
        """
        return _state(map(self._forcing, self.equation.fields, self.equation.normal_form.fields))

    def _forcing(self, field: Field, terms: FieldTerms) -> Floats:
        total = self.projected(terms.forcing, field.basis)
        for amplitude, shape in field.wall_forcing:
            if not amplitude.names:
                total = total + amplitude.value * self.projected(Formula("", shape), field.basis)
        if (drift := terms.steady) is None:
            return total
        grid, clock = self.grid_of(field.basis), Clock(self.equation.final_time, 1)
        at_rest = np.zeros(grid.shape)
        seen = on_grid(drift.tree, grid, self.equation.memo, clock)({U: at_rest}) + at_rest
        if (seen.any() or drift.names != {U}) and np.isfinite(seen).all():
            with suppress(InputError):  # f need not be defined at u = 0
                accurate = self.projected(drift, field.basis)
                return total + accurate - grid.to_coefficients(seen[None]).ravel()
        return total

    def multiplier(self, symbol: Node, basis: Basis) -> Floats:
        return finite_symbol_values(symbol, basis.modes(self.modes).w, max(basis.lengths))


truncate = lru_cache(maxsize=12)(shared(Truncation))
_grid = shared(Grid)


def _state(fields: Iterable[Floats]) -> Floats:
    return np.stack(list(fields), axis=1).ravel()


@lru_cache(maxsize=64)
def constant_part(equation: Equation, quantity: Quantity) -> Floats | float:
    """What is added to each sample: an integrand's constant term, or a lifting's point values."""
    if quantity.lifting and quantity.points is not None:
        return quantity.lifting.at(quantity.points)
    polynomial = quantity.polynomial
    if polynomial is None or polynomial.constant is None:
        return 0.0
    cosines = replace(equation.basis, kind="cosine")
    mean = project(polynomial.constant, cosines, equation).leading(1)[0]
    duration = equation.final_time if quantity.time == "integral" and not quantity.window else 1
    return float(mean * np.sqrt(equation.basis.volume) * duration)
