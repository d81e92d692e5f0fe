"""What is to be computed: E Psi(X), where each field of X has du = (-A u + f) dt + g dW."""

from __future__ import annotations

import dataclasses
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
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.tree import NONLOCAL, ZERO, Node
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.drift import Split, split
from mimc_dist.spde.model.laws import Law
from mimc_dist.spde.model.memo import Memo
from mimc_dist.spde.model.quantity import Polynomial, Quantity

MAX_MODES = 2**20
MAX_STEPS = 2**32
#: A problem's data are looked at in this many modes, and further only if more is seen to be left.
SEARCHED_MODES = 2**14
#: Beyond those, formulas in k and w are read at about so many ranks, up to this one.
_FAR_RANKS, _FURTHEST = 2**11, 2**40
#: Noise is rough if each octave of modes has this share of the variance of the one before.
_ROUGH = 0.9
#: Where one value must stand for all: a share of the time, and a parameter's normal number. They
#: are not round, so that no formula is likely to vanish there.
_TYPICAL_TIME, _TYPICAL_NORMAL = 0.381966, 0.618034
#: Where a root is 0, g g' is taken at a root of this, which gives its limit.
_NEARLY_ZERO = 1e-200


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

    @property
    def is_noisy(self) -> bool:
        return bool(self.variances.any() or self.start_std.any())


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
    #: Whether its noise is damped by the mode that receives it. See `scheme/step.py`.
    is_damped_on_arrival: bool = False
    #: Whether its start goes through `start_filter`, of `scheme/filtering.py`.
    has_filtered_start: bool = False

    @cached_property
    def split(self) -> Split:
        return split(self.drift, is_tamed=self.taming)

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
    #: A solution counts as blown up if it ends with a larger coefficient.
    limit: float = np.inf
    #: Integrals of its formulas, which all of its copies share.
    memo: Memo = dataclasses.field(default_factory=Memo)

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
                found[j] = guarded(
                    times(tree.number(0.5), times(field.g.tree, slope)), _NEARLY_ZERO
                )
        return found

    @cached_property
    def affine_slope(self) -> float | None:
        """c, if there is one field and its whole drift is c u + forcing(x)."""
        field, *others = self.fields
        if self.coefficient_drift or others or self.corrections != [ZERO] or field.split.remainder:
            return None
        return field.split.linear.get("u", 0.0)

    @property
    def is_affine(self) -> bool:
        return self.affine_slope is not None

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
        return self.has_multiplicative_g and self.has_rough_noise

    @cached_property
    def has_rough_noise(self) -> bool:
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
        has_parameters = any(formula.tree.is_random for formula in self.of_the_solution())
        return (
            has_parameters or self.spectrum(SEARCHED_MODES).is_noisy or self.far_modes[1].is_noisy
        )

    @cached_property
    def far_modes(self) -> tuple[Floats, Spectrum]:
        """Ranks beyond `SEARCHED_MODES`, in rising order, and their spectrum.

        They are evenly spread in ratio, with every rank that a formula compares k or w with.
        """
        per_mode = [(field.variances, field.start_mean, field.start_std) for field in self.fields]
        nodes = (node for each in per_mode for formula in each for node in formula.tree.walk())
        numbers = np.array([abs(node.value) for node in nodes if node.op == "number"])
        with np.errstate(over="ignore"):
            from_w = (numbers / self.basis.weyl(np.ones(1))) ** self.basis.dimensions
        k = np.concatenate([np.geomspace(SEARCHED_MODES, MAX_MODES, _FAR_RANKS), numbers, from_w])
        k = np.unique(np.add.outer(k[k <= _FURTHEST].round(), [-1, 0, 1]))
        k = k[k > SEARCHED_MODES]
        try:
            return k, self.spectrum_at(k, self.basis.weyl(k))
        except InputError:  # A formula may overflow out there and still serve every real run.
            return k[:0], self.spectrum_at(k[:0], k[:0])

    def is_smooth(self, quantity: Quantity) -> bool:
        """Whether the equation is linear, and the quantity a polynomial of degree 2 or less."""
        return bool(
            self.is_affine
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
            node = self.at_a_typical_time(self.at_a_point(expanded(formula.tree)))
            self._shapes[formula] = formula if node == formula.tree else Formula(formula.key, node)
        return self._shapes[formula]

    def at_a_typical_time(self, whole: Node) -> Node:
        return tree.substituted(whole, {"t": tree.number(_TYPICAL_TIME * self.final_time)})

    def parameters_at(self, normals: Floats) -> Floats:
        """The random parameters for these normal numbers, both (samples, parameters)."""
        values = [law.at(z) for law, z in zip(self.laws, normals.T, strict=True)]
        return np.reshape(values, normals.shape[::-1]).T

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
