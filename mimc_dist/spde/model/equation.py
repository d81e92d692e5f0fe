"""What is to be computed: E Psi(X), where each field of X has du = (-A u + f) dt + g dW."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.estimator.requests import COMPARED, TESTED, UNNAMED
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded, slope_in, times
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import NONLOCAL, ZERO, Node
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.laws import Law
from mimc_dist.spde.model.quantity import Polynomial, Quantity

MAX_MODES = 2**20
MAX_STEPS = 2**32
#: A problem's data are looked at in this many modes, and further only if more is seen to be left.
SEARCHED_MODES = 2**14
#: Noise is rough if each octave of modes has this share of the variance of the one before.
_ROUGH = 0.9
#: Where one value must stand for all: a share of the time, and a parameter's normal number. They
#: are not round, so that no formula is likely to vanish there.
_TYPICAL_TIME, _TYPICAL_NORMAL = 0.381966, 0.618034


class NoiseTerm(NamedTuple):
    """Adds `coefficient * response(<X, e_{k+shift}>)` to the factor on mode k's noise."""

    shift: int
    coefficient: Formula
    response: Formula


class Spectrum(NamedTuple):
    """The numbers that each mode carries: lambda, mu, each term's zeta, and the random start.

    As in a state, each mode's fields stand side by side, so that fewer modes are a prefix.
    """

    eigenvalues: Floats
    variances: Floats
    coefficients: list[Floats]
    start_mean: Floats
    start_std: Floats


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    eigenvalues: Formula
    variances: Formula
    drift: Formula | None
    taming: bool
    g: Formula | None
    start: Formula | None
    start_mean: Formula
    start_std: Formula

    @property
    def pointwise_noise(self) -> Formula | None:
        """`g`, unless it is a constant, which the spectrum takes into the variances."""
        return self.g if self.g and self.g.names else None


@dataclass(frozen=True, eq=False)
class Equation:
    """`noise_terms` and `coefficient_drift` are only for an equation of one field."""

    final_time: float
    basis: Basis
    fields: tuple[Field, ...]
    #: By name.
    quantities: Mapping[str, Quantity]
    noise_terms: tuple[NoiseTerm, ...] = ()
    coefficient_drift: Callable[[Floats], Any] | None = None
    is_stratonovich: bool = False
    #: Those of the random parameters p0, p1, ...
    laws: tuple[Law, ...] = ()

    def tamed(self, taming: bool) -> Equation:
        return replace(self, fields=tuple(replace(field, taming=taming) for field in self.fields))

    def observing(self, quantity: Quantity) -> Equation:
        return replace(self, quantities={UNNAMED: quantity})

    @cached_property
    def gauged(self) -> dict[str, Quantity]:
        """All that is read from a solution: the quantities, and what they compare."""
        found = dict(self.quantities)
        for name, quantity in self.quantities.items():
            watched = {COMPARED: quantity.compared(self.basis), TESTED: quantity.tested(self.basis)}
            found |= {mark + name: each for mark, each in watched.items() if each}
        return found

    @cached_property
    def times(self) -> list[float]:
        """Every time that a quantity lists, in order."""
        return sorted({time for each in self.quantities.values() for time in each.request.times})

    @property
    def phis(self) -> list[Formula]:
        return [each.phi for each in self.quantities.values() if each.phi]

    def of_the_solution(self) -> Iterator[Formula]:
        """The formulas that a grid evaluates for each sample."""
        for field in self.fields:
            yield from filter(None, (field.drift, field.pointwise_noise))
            if field.start and field.start.tree.is_random:
                yield field.start
        yield from self.phis

    @cached_property
    def corrections(self) -> list[Node]:
        """For each field, g g' / 2 if the noise is Stratonovich's, which q(x) makes a drift."""
        found = [ZERO] * len(self.fields)
        for j, field in enumerate(self.fields):
            if self.is_stratonovich and field.g and tree.field_name(j) in field.g.names:
                slope = slope_in(tree.field_name(j), field.g.tree)
                found[j] = times(tree.number(0.5), times(field.g.tree, slope))
        return found

    @cached_property
    def affine_drift(self) -> tuple[float, Formula | None] | None:
        """(slope, forcing) if the whole drift is `slope u + forcing(x)`: it then needs no grid."""
        field, *others = self.fields
        if self.coefficient_drift or others or self.corrections != [ZERO]:
            return None
        if field.drift is None:
            return 0.0, None
        polynomial = Polynomial.of(field.drift)
        if field.taming or polynomial is None or polynomial.square:
            return None
        constant, linear, _ = polynomial
        return None if linear and linear.names else (float(linear()) if linear else 0.0, constant)

    @cached_property
    def has_multiplicative_g(self) -> bool:
        return any(field.g and field.g.tree.fields for field in self.fields)

    @cached_property
    def has_nonlocal_drift(self) -> bool:
        return any(field.drift and field.drift.tree.has(*NONLOCAL) for field in self.fields)

    @cached_property
    def depends_on_time(self) -> bool:
        return any("t" in formula.names for formula in self.of_the_solution())

    @cached_property
    def is_dealiased(self) -> bool:
        """Whether its grid has half as many points again, which makes a product of two exact.

        For g dW that pays only if the noise is rough, and so has much to alias.
        """
        if any(formula.tree.has("derivative") for formula in self.of_the_solution()):
            return True
        if not self.has_multiplicative_g:
            return False
        _, earlier, *last = np.split(self.spectrum(SEARCHED_MODES).variances, 4)
        return bool(np.sum(last) > _ROUGH * earlier.sum())

    @cached_property
    def is_the_papers(self) -> bool:
        """Whether it has the form that the paper's theorems are about."""
        field, *others = self.fields
        trees = [formula.tree for formula in self.of_the_solution()]
        is_wider = others or field.pointwise_noise or self.depends_on_time
        is_wider = is_wider or any(each.is_random or each.has(*NONLOCAL) for each in trees)
        return not is_wider and not (self.spectrum(SEARCHED_MODES).eigenvalues < 0).any()

    @cached_property
    def is_random(self) -> bool:
        spectrum, formulas = self.spectrum(SEARCHED_MODES), self.of_the_solution()
        is_noisy = spectrum.variances.any() or spectrum.start_std.any()
        return bool(is_noisy or any(formula.tree.is_random for formula in formulas))

    def is_smooth(self, quantity: Quantity) -> bool:
        """Whether the equation is linear, and the quantity a polynomial of degree 2 or less."""
        return bool(
            self.affine_drift
            and self.is_the_papers
            and all(Polynomial.of(term.response) for term in self.noise_terms)
            and quantity.is_quadratic
        )

    @cached_property
    def is_traced(self) -> bool:
        """Whether every function of the solution is a formula, or a callable that became one."""
        formulas = [*self.of_the_solution(), *(term.response for term in self.noise_terms)]
        on_coefficients = self.coefficient_drift or any(q.psi for q in self.quantities.values())
        return not on_coefficients and all(formula.is_traced for formula in formulas)

    @cached_property
    def _shapes(self) -> dict[Formula, Formula]:
        return {}

    def shape(self, formula: Formula) -> Formula:
        """`formula` in u and position alone, to see how it varies over the box."""
        if formula not in self._shapes:
            time = {"t": tree.number(_TYPICAL_TIME * self.final_time)}
            node = tree.substituted(self.at_a_point(expanded(formula.tree)), time)
            self._shapes[formula] = formula if node == formula.tree else Formula(formula.key, node)
        return self._shapes[formula]

    def at_a_point(self, whole: Node) -> Node:
        """With u for each field and derivative, no multipliers, and typical parameters."""
        z = np.array(_TYPICAL_NORMAL)
        typical = {tree.random_name(j): float(law.at(z)) for j, law in enumerate(self.laws)}

        def rule(node: Node) -> Node | None:
            if node.op in NONLOCAL:
                return tree.rewritten(node.arguments[0], rule)
            if node.op == "name" and node.is_random:
                return tree.number(typical[min(node.names)])
            return tree.name("u") if node.op == "name" and node.fields else None

        return tree.rewritten(whole, rule)

    @property
    def projected_formulas(self) -> list[Formula]:
        """The functions of position, whose coefficients or cell averages come from quadrature."""
        formulas = [*(field.start for field in self.fields), *self.of_the_solution()]
        shapes = [self.shape(formula) for formula in dict.fromkeys(formulas) if formula]
        return [shape for shape in shapes if not shape.names.isdisjoint(COORDINATES)]

    def spectrum(self, modes: int) -> Spectrum:
        """Of the first `modes` modes."""
        return self.spectrum_at(np.arange(1.0, modes + 1), self.basis.modes(modes).w)

    def spectrum_at(self, k: Floats, w: Floats) -> Spectrum:
        columns, zetas = [], []
        for field in self.fields:
            given = {"k": k, "w": w}
            given["lambda"] = _checked(field.eigenvalues, given)
            mean = _checked(field.start_mean, given)
            std = _checked(field.start_std, given, "a standard deviation")
            given["mu"] = _checked(field.variances, given, "a variance")
            zetas += [_checked(term.coefficient, given) for term in self.noise_terms]
            strength = field.g.tree.value**2 if field.g and not field.g.names else 1.0
            columns.append((given["lambda"], strength * given["mu"], mean, std))
        rates, variances, mean, std = np.stack(columns, axis=-1).reshape(4, -1)
        return Spectrum(rates, variances, zetas, mean, std)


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
