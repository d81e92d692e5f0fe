"""The quantity of interest, its kinds, and the statistics that can be taken of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import NONLOCAL, ZERO, field_number, quadratic_in
from mimc_dist.spde.model.basis import COORDINATES, Basis

#: The most values at which a `phi` that jumps is read in one cell.
_MOST_PARTS = 64


class Polynomial(NamedTuple):
    """`constant(x) + linear(x) u + square u^2`, where None is zero."""

    constant: Formula | None
    linear: Formula | None
    square: float

    @classmethod
    def of(cls, formula: Formula) -> Polynomial | None:
        """In its one field, if it has nothing else but position."""
        node, field = formula.tree, min(formula.tree.fields, default="u")
        is_plain = node.names <= {field, *COORDINATES} and not node.has("call", *NONLOCAL)
        terms = quadratic_in(field, node) if is_plain else None
        if terms is None:
            return None
        constant, linear, square = [*terms, ZERO, ZERO][:3]
        if square.names:
            return None
        parts = (None if n == ZERO else Formula(formula.key, n) for n in (constant, linear))
        return cls(next(parts), next(parts), square.value)


@dataclass(frozen=True, eq=False)
class Quantity:
    """Psi: the integral of `phi`, X at `points`, `psi` of the coefficients, or else X itself."""

    phi: Formula | None = None
    points: Floats | None = None
    psi: Callable[[Floats], Any] | None = None
    #: The field that X stands for. None is all of them, with each mode's fields side by side.
    field: int | None = 0
    over_time: bool = False
    #: See `STATISTICS`.
    statistic: Callable[[Floats], Floats] | None = None
    #: Whether a jump in `phi` is placed within a cell. Only runs that began without it go without.
    sub_cells: bool = True

    @property
    def is_field(self) -> bool:
        return not (self.phi or self.psi) and self.points is None

    def observed(self, fields: int) -> slice:
        """Where in a state the coefficients are that it is read from, if it needs no grid."""
        field = field_number(min(self.phi.tree.fields, default="u")) if self.phi else self.field
        return slice(0, None, 1) if field is None else slice(field, None, fields)

    @property
    def outputs(self) -> int | None:
        """The numbers in its value, if they are known in advance."""
        return 1 if self.phi else None if self.points is None else len(self.points)

    @cached_property
    def polynomial(self) -> Polynomial | None:
        """`phi`, if its integral follows exactly from the coefficients."""
        return Polynomial.of(self.phi) if self.phi else None

    @property
    def jumps(self) -> bool:
        """Whether `phi` is known to be discontinuous in the solution."""
        return bool(self.phi and self.phi.tree.jumps_in(self.phi.tree.fields))

    def offsets(self, modes: int) -> Floats:
        """Where `phi` is read in each cell of the grid for so many modes, in cells from its middle.

        Read once, a jump would move in whole cells, and several grids would count the same ones.
        """
        parts = min(modes, _MOST_PARTS) if self.jumps and self.sub_cells else 1
        return (np.arange(parts) + 0.5) / parts - 0.5

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a polynomial in X, of degree 2 or less."""
        return not (self.psi or self.statistic or (self.phi and not self.polynomial))

    @property
    def is_linear(self) -> bool:
        return self.is_quadratic and not (self.polynomial and self.polynomial.square)


class Kind(NamedTuple):
    """The key of [quantity] that it `needs`, if any; and from it the `phi`, `points` or `psi`."""

    needs: str | None
    parts: Callable[[Any, Basis], dict[str, Any]]


KINDS = {
    "field": Kind(None, lambda *_: {}),
    "integral": Kind("phi", lambda phi, _: {"phi": phi}),
    "points": Kind("at", lambda at, _: {"points": at}),
    "coefficients": Kind("psi", lambda psi, _: {"psi": psi}),
}

#: A run estimates the mean of this elementwise function of Psi, where None leaves Psi as it is.
STATISTICS: dict[str, Callable[[Floats], Floats] | None] = {"mean": None}
