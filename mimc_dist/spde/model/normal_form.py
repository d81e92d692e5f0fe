"""The normal form of an equation: its split into linear part, forcing, remainder and noise.

Field j of the solution obeys the Ito equation

    du_j = (-A_j u_j + sum_i linear[i] u_i + forcing(x) + sum_s s(w) remainder[s]) dt
           + sum_n noises[n] dW_n

Here u_j is the field less any lifting of its wall data, which the formulas add back. Its `Field`
holds the two terms that need a scheme of their own: variable diffusion, and the lifting's forcing.

If the equation `has_blocks`, its fields' couplings are in A too, and no longer in their drifts.
The linear part and the forcing act on coefficients, exactly. The remainder is evaluated on a grid,
under Fourier multipliers s(w). Stratonovich noise adds this Ito correction to the remainder:

    1/2 sum_n q_n(x) sum_i g_in d(g_jn)/du_i,    q_n(x) = sum_k mu_nk e_k(x)^2
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mimc_dist.common.errors import InputError
from mimc_dist.formula import calculus, tree
from mimc_dist.formula.calculus import by_multiplier, expanded, plus, slope_in, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.tree import ONE, ZERO, FieldSymbol, Node, Symbol
from mimc_dist.spde.model.basis import Basis

#: The floor on radicands in the Ito correction, so that g g' takes its limit where a root is 0.
_NEARLY_ZERO = 1e-200


class WienerIncrement(Symbol):
    """The symbol for dW_n, a Wiener increment: field n's own, or else one of `Equation.noises`."""


class NoiseVarianceRate(Symbol):
    """The rate q_n(x) at which the variance of a Wiener process grows at each point."""


class VariableDiffusion(NamedTuple):
    """The term outer (inner u_a)_a along one axis a. Both factors are positive, and may vary.

    A holds `most` u_aa, and the drift gets the rest, which is negative and so stable at any step.
    """

    axis: int
    outer: Node
    inner: Node
    #: Bounds over the box and the time, for one sample: below each factor, and above the product.
    least_outer: Node
    least_inner: Node
    most: Node
    #: The ratio of its largest value to its least, in a typical sample.
    contrast: float

    @property
    def least(self) -> Node:
        return times(self.least_outer, self.least_inner)


class RandomRate(NamedTuple):
    """A sample's own part of A's eigenvalues: its `excess` times a `symbol` in the modes."""

    excess: Node
    symbol: Node


class Coupling(NamedTuple):
    """A linear term of a drift: a `symbol` in w, times a derivative of field number `source`."""

    source: int
    orders: tuple[int, ...]
    symbol: Node


class WallTerm(NamedTuple):
    """A product of an `amplitude` in time and the parameters, and a `shape` in position."""

    amplitude: Node
    shape: Node


@dataclass(frozen=True, eq=False)
class Field:
    """One field's equation as the user states it: du = (-A u + drift) dt + g dW."""

    name: str
    basis: Basis
    eigenvalues: Formula
    variances: Formula
    drift: Formula | None
    taming: bool
    g: Formula | None
    start: Formula | None
    start_mean: Formula
    start_std: Formula
    #: Whether the noise term is projected first, and damped afterwards. See `scheme/step.py`.
    has_late_damping: bool = False
    #: Whether the initial condition is filtered, by `spectral_filter.start_filter`.
    has_filtered_start: bool = False
    #: The factors g on the equation's other noises. A field that has any has no noise of its own.
    noises: tuple[tuple[WienerIncrement, Formula], ...] = ()
    diffusions: tuple[VariableDiffusion, ...] = ()
    #: What each sample adds to the `eigenvalues`, which are those of a typical one.
    random_rates: tuple[RandomRate, ...] = ()
    #: The lifting of the wall data, and the forcing that it adds to the drift, which is not tamed.
    lifting: tuple[WallTerm, ...] = ()
    wall_forcing: tuple[WallTerm, ...] = ()
    #: The term -A u in symbols, where it was found in a typed equation.
    linear_text: str = ""
    #: The drift's terms that a block could hold, the drift without them, and them in symbols.
    couplings: tuple[Coupling, ...] = ()
    uncoupled_drift: Formula | None = None
    couplings_text: str = ""

    @property
    def is_damped_late(self) -> bool:
        """Whether the noise is drawn as a plain dW: it must be, unless A is fixed and its own."""
        return self.has_late_damping or bool(self.noises or self.random_rates)

    @property
    def gs(self) -> list[Formula]:
        """The factors on all of the field's noises, but for constant ones."""
        return [g for g in (self.g, *dict(self.noises).values()) if g and g.names]

    @property
    def diffusivities(self) -> list[Formula]:
        parts = dict.fromkeys(part for each in self.diffusions for part in (each.outer, each.inner))
        return [Formula(self.eigenvalues.key, part) for part in parts if part.names]

    @property
    def other_data(self) -> list[Formula]:
        """The formulas in the field's A, its variable diffusion and its wall data."""
        rates = [Formula(self.eigenvalues.key, each.excess) for each in self.random_rates]
        walls = [Formula("boundary", each.amplitude) for each in self.lifting]
        return [*self.diffusivities, *rates, *walls]

    def lifted(self, node: Node) -> Node:
        """The `node` plus the field's lifting, with its amplitudes linear over each time step."""
        for amplitude, shape in self.lifting:
            linear = tree.apply("interpolated", amplitude) if "t" in amplitude.names else amplitude
            node = plus(node, times(linear, shape))
        return node

    @property
    def pointwise_noise(self) -> Formula | None:
        """The factor g on the noise, unless it is a constant."""
        return self.g if self.g and self.g.names else None


class FieldTerms(NamedTuple):
    """The right-hand side of one field's equation, apart from -A u."""

    linear: dict[FieldSymbol, float]
    forcing: Formula | None
    #: The drift's terms on the grid, keyed by their Fourier multiplier, which is ONE for none.
    remainder: dict[Node, Node]
    #: The multiplier-free remainder if `is_steady`, so its value at u = 0 can be projected once.
    steady: Formula | None
    noises: dict[WienerIncrement, Node]


class NormalForm(NamedTuple):
    """Each field's terms, and its noise variance factor: g^2 for a constant g, else 1."""

    fields: list[FieldTerms]
    strengths: list[float]


def normal_form(fields: Sequence[Field], *, is_stratonovich: bool) -> NormalForm:
    factors = [field.pointwise_noise for field in fields]
    noises = [{WienerIncrement(j): g.tree if g else ONE} for j, g in enumerate(factors)]
    if any(field.noises for field in fields):
        for j, field in enumerate(fields):
            if field.variances.tree == ZERO:
                noises[j] = {noise: g.tree for noise, g in field.noises}
    terms = [_terms(field, own) for field, own in zip(fields, noises, strict=True)]
    for own in terms if is_stratonovich else ():
        if (correction := _ito_correction(own.noises, noises)) != ZERO:
            own.remainder[ONE] = plus(own.remainder.get(ONE, ZERO), correction)
    strengths = [each.g.tree.value**2 if each.g and not each.g.names else 1.0 for each in fields]
    return NormalForm(terms, strengths)


def _terms(field: Field, noises: dict[WienerIncrement, Node]) -> FieldTerms:
    """Split a field's drift into linear part, forcing and remainder; if tamed, all remainder."""
    if field.drift is None:
        return FieldTerms({}, None, {}, None, noises)
    key, remainder = field.drift.key, by_multiplier(expanded(field.drift.tree))
    local = remainder.get(ONE, ZERO)
    if not field.taming and (affine := calculus.linear_parts(local)):
        remainder.pop(ONE, None)
        forcing = None if affine[1] == ZERO else Formula(key, affine[1])
        return FieldTerms(affine[0], forcing, remainder, None, noises)
    steady = Formula(key, calculus.localised(local)) if local != ZERO and is_steady(local) else None
    return FieldTerms({}, None, remainder, steady, noises)


def is_steady(node: Node) -> bool:
    """Whether a formula is free of time, randomness, liftings, and nonlocal integrals."""
    is_nonlocal = node.has("multiplier", "lifting", *tree.REDUCTIONS)
    return not ("t" in node.names or node.is_random or is_nonlocal)


def _ito_correction(
    own: dict[WienerIncrement, Node], every: list[dict[WienerIncrement, Node]]
) -> Node:
    total = ZERO
    for noise, g in own.items():
        for field in (each for each in sorted(g.fields) if noise in every[each.number]):
            try:
                product = times(every[field.number][noise], slope_in(field, g))
            except FormulaError as error:
                raise InputError(f"noise.calculus: for the correction g g' / 2, {error}.") from None
            half = guarded(times(tree.number(0.5), product), _NEARLY_ZERO)
            total = plus(total, times(half, tree.name(NoiseVarianceRate(noise.number))))
    return total
