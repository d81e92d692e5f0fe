"""A quantity of interest, and its kinds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.knots import KNOTS
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.formula.calculus import is_polynomial
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.ranges import UNBOUNDED, is_indicator, value_range
from mimc_dist.formula.tree import NONLOCAL, ZERO, U, apply, quadratic_in
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.field_values import KnownLifting

#: The most entries in the results of all quantities together.
MAX_ENTRIES = 2**21
#: The points at which a field is compared with a threshold, and their Kronecker sequence's steps.
WATCHED_POINTS, _IRRATIONAL = 16, (0.618034, 0.414214, 0.732051)
_TESTS = ("less", "less_equal", "sign")
#: The most quadrature points in one grid cell for a discontinuous `phi`.
_MOST_PARTS = 64


class QuadraticIntegrand(NamedTuple):
    """A formula constant(x) + linear(x) u + square u^2, where None is zero."""

    constant: Formula | None
    linear: Formula | None
    square: float

    @classmethod
    def of(cls, formula: Formula) -> QuadraticIntegrand | None:
        """The formula as constant(x) + linear(x) u + square u^2; None if not of that form."""
        node, field = formula.tree, min(formula.tree.fields, default=U)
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
    """A quantity of interest, the paper's Psi. At each time it is, by its `form`:

    field         the coefficients of `phi`
    integral      the integral of `phi` over the domain
    points        `phi` at the `points`; a "value" has one point, and no axis for it
    max           the largest value of `phi` in the domain
    spectrum      the squares of the first `modes` coefficients of `phi`
    coefficients  `psi` of the solution's coefficients
    """

    form: str = "field"
    #: The formula to observe. None means the field number `field`, or all fields if that is None.
    phi: Formula | None = None
    field: int | None = 0
    points: Floats | None = None
    modes: int = 0
    psi: Callable[[Floats], Any] | None = None
    #: "final", "integral", "max", "listed" for the times of the `request`, or "first" for the time
    #: at which the value first exceeds 0.
    time: str = "final"
    #: The times between which an integral is taken as an average, if not over the whole run.
    window: tuple[float, float] | None = None
    #: Whether the statistic is averaged over its listed times, which lie beyond a burn-in.
    is_stationary: bool = False
    request: QuantityRequest = QuantityRequest()  # noqa: RUF009
    #: Whether a discontinuous `phi` gets sub-cell quadrature. False only for older stored runs.
    sub_cells: bool = True
    #: Whether the quantity is read through the Gaussian filter of `spectral_filter.py`.
    is_filtered: bool = False
    #: Whether a maximum over time may lie between steps. False only for older stored runs.
    sub_steps: bool = True
    #: The basis of a field's or a spectrum's coefficients; None for that of the field observed.
    basis: Basis | None = None
    #: The lifting of a field's wall data, which the result includes although it is not sampled.
    lifting: KnownLifting | None = None

    @property
    def is_field(self) -> bool:
        return self.form == "field"

    @property
    def is_read_at_every_step(self) -> bool:
        return self.time in ("integral", "max", "first")

    @property
    def follows_the_path(self) -> bool:
        """Whether the quantity is a maximum over time, or a first passage."""
        return self.time in ("max", "first")

    def steps_of(self, final_time: float, steps: int) -> tuple[float, float, float]:
        """The ends of an integral over time, counted in steps, and the weight of a whole step."""
        if self.window is None:
            return 0, steps, final_time / steps
        low, high = (steps * each / final_time for each in self.window)
        return low, high, 1 / (high - low)

    @property
    def interpolates_peaks(self) -> bool:
        """Whether a maximum over time includes the peak of the parabola through each three steps.

        Steps recur on every finer level, so the highest would seem to have converged. A value that
        jumps, or is compared with levels, must not overshoot.
        """
        return self.time == "max" and self.sub_steps and not (self.jumps or self.request.levels)

    @property
    def is_in_cells(self) -> bool:
        """Whether the quantity has a jump or a maximum, whose place is known only to a cell."""
        return self.form == "max" or (self.form == "integral" and self.jumps)

    @property
    def is_summed(self) -> bool:
        """Whether the quantity is a mean that can be summed over coupled solutions as read."""
        return self.request.statistic == "mean" and not self.follows_the_path

    @property
    def is_on_grid(self) -> bool:
        """Whether the quantity is a field whose statistic or time maximum is taken pointwise."""
        return self.is_field and not self.is_summed

    def with_its_range(self, volume: float, final_time: float) -> Quantity:
        """A copy whose request records the range of possible values, to clip estimates to."""
        low, high = value_range(self.phi.tree) if self.phi else UNBOUNDED
        low, high = (0.0, np.inf) if self.form == "spectrum" else (low, high)
        measure = volume if self.form == "integral" else 1.0
        measure *= final_time if self.time == "integral" and not self.window else 1.0
        is_whole = self.form in ("field", "points", "max") and self.time != "integral"
        holds = bool(is_whole and self.phi and is_indicator(self.phi.tree))
        values_in = measure * low, measure * high
        if self.time == "first":
            values_in, holds = (0.0, final_time), False
        request = replace(self.request, values_in=values_in, is_indicator=holds)
        return replace(self, request=request)

    def observed(self, fields: int) -> slice:
        """The slice of a state with the coefficients that the quantity reads without a grid."""
        field = min(self.phi.tree.fields, default=U).number if self.phi else self.field
        return slice(0, None, 1) if field is None else slice(field, None, fields)

    def entries(self, modes: int) -> int:
        """The number of entries in a result on `modes` modes. `psi` counts as one entry."""
        points = 0 if self.points is None else len(self.points)
        own = modes if self.is_field else self.modes or points
        count = max(own, 1) * round(self.request.averaging**2)
        count *= count // self.pooled if self.request.is_matrix else 1
        return count * (KNOTS if self.request.is_quantile else 1)

    @property
    def pooled(self) -> int:
        """The number of listed times that are averaged."""
        return max(len(self.request.times), 1) if self.is_stationary else 1

    @cached_property
    def polynomial(self) -> QuadraticIntegrand | None:
        """The integrand as a polynomial, if its integral follows exactly from the coefficients."""
        return QuadraticIntegrand.of(self.phi) if self.phi and self.form == "integral" else None

    @property
    def jumps(self) -> bool:
        """Whether `phi` is known to be discontinuous in the solution."""
        return bool(self.phi and self.phi.tree.jumps_in(self.phi.tree.fields))

    def offsets(self, modes: int) -> Floats:
        """The sub-cell quadrature points for `phi`, in cell widths from the cell's centre.

        With one point, a jump would move in whole cells, and several grids would agree falsely.
        """
        parts = min(modes, _MOST_PARTS) if self.jumps and self.sub_cells else 1
        return (np.arange(parts) + 0.5) / parts - 0.5

    def compared(self, basis: Basis) -> Quantity | None:
        """For a field's CDF, an auxiliary quantity of its values at a few points; else None."""
        return self._watched(self.phi, basis) if self.is_field and self.request.levels else None

    def tested(self, basis: Basis) -> Quantity | None:
        """The level-set function of `phi`'s jumps; None if it has none, or they average out."""
        if self.time == "first":
            return replace(self._watched(self.phi, basis), time="max")
        is_smoothed = "integral" in (self.form, self.time) and self.request.statistic == "mean"
        if not self.phi or is_smoothed:
            return None
        tests = [n for n in self.phi.tree.walk() if n.op in _TESTS and n.fields]
        gaps = dict.fromkeys(reduce(partial(apply, "sub"), test.arguments[::-1]) for test in tests)
        if not gaps:
            return None
        product = Formula(self.phi.key, reduce(partial(apply, "mul"), gaps))
        watched = self._watched(product, basis)
        return replace(watched, time="max", window=None) if self.time == "integral" else watched

    def _watched(self, phi: Formula | None, basis: Basis) -> Quantity:
        mean = replace(self, phi=phi, request=QuantityRequest(times=self.request.times))
        mean = replace(mean, lifting=None, sub_steps=False)
        if self.form in ("points", "max"):
            return mean
        spread = np.outer(np.arange(1, WATCHED_POINTS + 1), _IRRATIONAL[: basis.dimensions]) % 1
        return replace(mean, form="points", points=spread * basis.lengths, modes=0)

    @property
    def is_quadratic(self) -> bool:
        """Whether the quantity is a polynomial of degree 2 or less in the solution."""
        is_plain = not (self.psi or self.request.levels or self.follows_the_path)
        return is_plain and self.form != "max" and bool(self.polynomial or not self.phi)

    @property
    def is_polynomial(self) -> bool:
        """Whether the quantity is read from a polynomial in the solution and its derivatives."""
        is_plain = not (self.psi or self.request.levels or self.time == "first")
        return is_plain and (not self.phi or is_polynomial(self.phi.tree))

    @property
    def is_linear(self) -> bool:
        is_squared = self.form == "spectrum" or (self.polynomial and self.polynomial.square)
        return self.is_quadratic and self.is_summed and not (is_squared or self.is_filtered)

    @property
    def is_the_papers(self) -> bool:
        """Whether the quantity is a mean of the kind that the source paper's theorems cover."""
        is_wider = self.window or self.is_stationary or self.request.derivative
        return self.is_summed and self.form != "max" and self.time != "listed" and not is_wider


#: The quantity that is the whole state at the final time: every field's coefficients.
STATE = Quantity(field=None)


class QuantityKind(NamedTuple):
    """A kind of quantity: its required keys, and the map from them to `Quantity` arguments."""

    needs: tuple[str, ...]
    parts: Callable[..., dict[str, Any]]
    takes_phi: bool = True


KINDS = {
    "field": QuantityKind((), lambda: {"form": "field"}),
    "integral": QuantityKind(("phi",), lambda _: {"form": "integral"}),
    "points": QuantityKind(("at",), lambda at: {"form": "points", "points": at}),
    "max": QuantityKind((), lambda: {"form": "max"}),
    "value": QuantityKind((), lambda: {"form": "points", "points": np.zeros((1, 1))}),
    "spectrum": QuantityKind(("modes",), lambda modes: {"form": "spectrum", "modes": modes}),
    "coefficients": QuantityKind(("psi",), lambda psi: {"form": "coefficients", "psi": psi}, False),
}
