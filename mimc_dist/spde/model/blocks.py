"""The linear part of an equation as a small real matrix, or block, for each wave vector.

Fields that linear terms or an additive noise join form a group. An odd derivative along a periodic
axis also joins each cosine to its sine, since

    d/dx (a cos wx + b sin wx) = w b cos wx - w a sin wx

So a group of f fields, with odd derivatives along p axes, has blocks of f 2^p coefficients.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, ZERO
from mimc_dist.spde.model.basis import AXIS_SQUARES, Basis
from mimc_dist.spde.model.equation import AdditiveNoise, Equation, GaussianSeries
from mimc_dist.spde.model.multipliers import finite_symbol_values
from mimc_dist.spde.model.normal_form import Field, WienerIncrement

#: The derivative of a cosine and a sine of wavenumber 1, as a matrix on their coefficients.
_QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


class FieldGroup(NamedTuple):
    """The fields that share blocks, by number, and the axes along which they have odd derivatives.

    A block's entries are ordered by mode, with a cosine before its sine, and then by field.
    """

    fields: dict[int, Field]
    odd_axes: list[int]

    @property
    def basis(self) -> Basis:
        return next(iter(self.fields.values())).basis

    @property
    def modes(self) -> int:
        """The modes in a block."""
        return 1 << len(self.odd_axes)

    def couplings(self, variables: Mapping[str, Floats]) -> Floats:
        """The couplings' matrices (blocks, entries, entries), from each block's `variables`."""
        numbers, w = list(self.fields), variables["w"]
        found = np.zeros((len(w), self.modes, len(numbers), self.modes, len(numbers)))
        for i, field in enumerate(self.fields.values()):
            for source, orders, symbol in field.couplings:
                values = finite_symbol_values(symbol, w, max(self.basis.lengths))
                for square, order in zip(AXIS_SQUARES, orders, strict=True):
                    if order:
                        values *= (-1) ** (order // 2) * variables[square] ** (order / 2)
                pattern: Floats = np.eye(1)
                for axis in self.odd_axes:
                    pattern = np.kron(pattern, _QUARTER_TURN if orders[axis] % 2 else np.eye(2))
                found[:, :, i, :, numbers.index(source)] += np.multiply.outer(values, pattern)
        return found.reshape(len(w), self.modes * len(numbers), -1)

    def generators(self, variables: Mapping[str, Floats]) -> Floats:
        """The whole linear part's matrices, where all of a block's modes have its `variables`."""
        own = np.stack([field.eigenvalues(**variables) for field in self.fields.values()], axis=1)
        found = self.couplings(variables)
        return found - np.tile(own, self.modes)[..., None] * np.eye(found.shape[-1])


def reaches(links: Sequence[tuple[int, int]], count: int) -> np.ndarray:
    """Whether field i is field j, or has a chain of directed `links` to it: (count, count)."""
    found = np.eye(count, dtype=bool)
    for link in links:
        found[link] = True
    return np.linalg.matrix_power(found, count)


def field_groups(equation: Equation) -> list[FieldGroup]:
    fields = equation.fields
    links = [(j, each.source) for j, field in enumerate(fields) for each in field.couplings]
    links += [(min(noise.factors), j) for noise in equation.additive_noises for j in noise.factors]
    rows = reaches(links + [(j, i) for i, j in links], len(fields))
    found = []
    for numbers in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in rows):
        orders = [each.orders for j in numbers for each in fields[j].couplings]
        odd = [axis for axis in range(3) if any(each[axis] % 2 for each in orders)]
        found.append(FieldGroup({j: fields[j] for j in numbers}, odd))
    return found


def with_blocks(equation: Equation) -> Equation:
    """The same equation, with its fields' couplings moved from the drift to the linear part."""
    if equation.has_blocks:
        return equation
    fields, additive, others = equation.fields, list[AdditiveNoise](), list[GaussianSeries]()
    gs = [list[tuple[WienerIncrement, Formula]]() for _ in fields]
    for series, factors in _noises(equation):
        is_in_the_modes = all(fields[j].basis == series.basis for j in factors)
        is_constant = not any(g.names for g in factors.values())
        if is_constant and (is_in_the_modes or not equation.basis.has_space):
            values = {j: g.tree.value for j, g in factors.items()}
            additive.append(
                AdditiveNoise(series.variances if series.basis else series.felt, values)
            )
            continue
        for j, g in factors.items():
            gs[j].append((WienerIncrement(len(fields) + len(others)), g))
        others.append(series)
    changed = []
    for field, own in zip(fields, gs, strict=True):
        silent = replace(field, variances=Formula(field.variances.key, ZERO), g=None)
        drift = field.uncoupled_drift if field.couplings else field.drift
        changed.append(replace(silent, drift=drift, noises=tuple(own)))
    equation = replace(equation, fields=tuple(changed), noises=tuple(others))
    return replace(equation, additive_noises=tuple(additive), has_blocks=True)


def _noises(equation: Equation) -> Iterator[tuple[GaussianSeries, dict[int, Formula]]]:
    """Every noise, with its factor in each field that it drives."""
    for j, field in enumerate(equation.fields):
        if field.variances.tree != ZERO:
            in_w = tree.substituted(field.variances.tree, {"lambda": field.eigenvalues.tree})
            variances = Formula(field.variances.key, in_w)
            g = field.g or Formula(variances.key, ONE)
            yield GaussianSeries(field.basis, variances, variances), {j: g}
    for number, series in enumerate(equation.noises, len(equation.fields)):
        if driven := equation.driven_by(noise := WienerIncrement(number)):
            yield series, {j: dict(equation.fields[j].noises)[noise] for j in driven}
