"""What is to be computed: E Psi(X), where each field of X has du = (-A u + f) dt + g dW."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import UNNAMED, CdfVariable, Output, ThresholdGap
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded, localised
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import NONLOCAL, Node, RandomField, RandomParameter, U
from mimc_dist.spde.model.basis import COORDINATES, MOST_ROBIN_FUNCTIONS, Basis
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.model.distributions import Distribution
from mimc_dist.spde.model.normal_form import Field, NormalForm, WienerIncrement, normal_form
from mimc_dist.spde.model.quantity import QuadraticIntegrand, Quantity
from mimc_dist.spde.steppers import EULER, STEPPERS, Stepper

MAX_MODES = 2**20
MAX_STEPS = 2**32
#: The most modes of a cached spectrum. A larger one costs less to remake than to use.
_MOST_KEPT = 2**12
#: The modes searched for features of a problem's data; more are searched only if some remain.
SEARCHED_MODES = 2**14
#: Beyond `SEARCHED_MODES`, spectra are sampled at about this many k, and at none above the second.
_FAR_RANKS, _FURTHEST = 2**11, 2**40
#: Noise is rough if its last searched octave has over this fraction of the previous one's variance.
_ROUGH = 0.9
#: Representative values of t / T, and of the standard normal behind a random parameter. They are
#: not round, so that no formula is likely to vanish there.
_TYPICAL_TIME, _TYPICAL_NORMAL = 0.381966, 0.618034


class ModalNoiseTerm(NamedTuple):
    """A term `coefficient * response(<X, e_{k+shift}>)` in the factor on mode k's noise."""

    shift: int
    coefficient: Formula
    response: Formula


@dataclass(frozen=True, eq=False)
class GaussianSeries:
    """A noise or a random field: independent normal coefficients on the modes of a `basis`."""

    #: None for a scalar noise, which is one number for the whole box.
    basis: Basis | None
    variances: Formula
    #: About what variance it gives each mode of a field, for estimates of scales and rates.
    felt: Formula
    #: Independent copies of an additive noise that several fields share. With them, the fields'
    #: stochastic convolutions get their exact covariance, although they decay at different rates.
    companions: tuple[WienerIncrement, ...] = ()


class AdditiveNoise(NamedTuple):
    """A noise in the modes of the fields that it drives, and its constant factor in each."""

    variances: Formula
    factors: dict[int, float]


class ModeParameters(NamedTuple):
    """Each mode's eigenvalue lambda, noise variance mu, noise coefficients zeta and initial law.

    As in a state, the fields are interleaved in each mode, so that fewer modes are a prefix. A
    field with no noise of its own has the variances that it feels from the equation's others.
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
class Equation:
    """An SPDE and its quantities. `noise_terms` and `coefficient_drift` need a single field."""

    final_time: float
    #: The box, with the basis of the multipliers, and of any field that has no other.
    basis: Basis
    fields: tuple[Field, ...]
    #: The quantities of interest, by name.
    quantities: Mapping[str, Quantity]
    noise_terms: tuple[ModalNoiseTerm, ...] = ()
    coefficient_drift: Callable[[Floats], Any] | None = None
    is_stratonovich: bool = False
    #: The distributions of the random parameters, in the order of their `RandomParameter` numbers.
    distributions: tuple[Distribution, ...] = ()
    #: The noises that are no field's own, numbered on from the fields; and the random fields.
    noises: tuple[GaussianSeries, ...] = ()
    random_fields: tuple[GaussianSeries, ...] = ()
    #: Whether the linear part has a block for each wave vector, as `blocks.with_blocks` makes it.
    #: No noise is then a field's own, and the blocks solve the `additive_noises` exactly.
    has_blocks: bool = False
    additive_noises: tuple[AdditiveNoise, ...] = ()
    #: A solution counts as blown up if any of its final coefficients exceeds this in size.
    limit: float = np.inf
    #: What is added to the leading entries of the initial state; and a random part, in multiples.
    start_offset: tuple[float, ...] = ()
    start_scatter: float = 0.0
    stepper: Stepper = STEPPERS[EULER]
    #: Runs that were stored with version 1 keep it. Version 2 has grids of 3 x 2^k points, the
    #: fewest that dealias, cell centres for maxima, and adaptive averages over cells and steps.
    grid_version: int = 2
    #: A cache of the formulas' integrals, shared by all copies of the equation.
    memo: Memo = dataclasses.field(default_factory=Memo)

    def tamed(self, taming: bool) -> Equation:
        return replace(self, fields=tuple(replace(field, taming=taming) for field in self.fields))

    def without_variable_diffusion(self) -> Equation:
        """A copy with only what steps must be short enough for: A is that of a typical sample."""
        fields = (replace(field, diffusions=(), random_rates=()) for field in self.fields)
        return replace(self, fields=tuple(fields))

    def observing(self, quantity: Quantity) -> Equation:
        return replace(self, quantities={UNNAMED: quantity})

    @cached_property
    def outputs(self) -> dict[Output, Quantity]:
        """Every output of a solution: the quantities, and the values they test on thresholds."""
        found: dict[Output, Quantity] = {**self.quantities}  # type: ignore[dict-item]
        for name, quantity in self.quantities.items():
            compared, tested = quantity.compared(self.basis), quantity.tested(self.basis)
            watched = {CdfVariable: compared, ThresholdGap: tested}
            found |= {kind(name): each for kind, each in watched.items() if each}
        return found

    @cached_property
    def times(self) -> list[float]:
        """The output times of all the quantities, sorted and without repeats."""
        return sorted({time for each in self.quantities.values() for time in each.request.times})

    @cached_property
    def closest_times(self) -> float:
        """The least gap between two output times whose joint law a quantity needs; or infinity."""
        own = (q.request for q in self.quantities.values() if not q.is_stationary)
        gaps = (np.diff(each.times) for each in own if each.is_matrix)
        return float(min((each.min(initial=np.inf) for each in gaps), default=np.inf))

    @property
    def phis(self) -> list[Formula]:
        return [each.phi for each in self.quantities.values() if each.phi]

    def of_the_solution(self) -> Iterator[Formula]:
        """The formulas evaluated on the grid per sample: f, g, random initial data and phi."""
        for field in self.fields:
            yield from filter(None, (field.drift, *field.gs, *field.other_data))
            if field.start and field.start.tree.is_random:
                yield field.start
        yield from self.phis

    @cached_property
    def normal_form(self) -> NormalForm:
        key = NormalForm, *((each.drift, each.g, each.noises, each.taming) for each in self.fields)
        make = partial(normal_form, self.fields, is_stratonovich=self.is_stratonovich)
        return self.memo.of(key, make)

    @cached_property
    def affine_slope(self) -> float | None:
        """The slope c, if there is one field and its whole drift is c u + forcing(x)."""
        terms, *others = self.normal_form.fields
        field = self.fields[0]
        is_varying = field.diffusions or any(each.amplitude.names for each in field.wall_forcing)
        is_coupled = others or self.has_blocks
        is_affine = not (self.coefficient_drift or is_coupled or terms.remainder or is_varying)
        return terms.linear.get(U, 0.0) if is_affine else None

    @property
    def is_affine(self) -> bool:
        return self.affine_slope is not None

    @cached_property
    def is_exact_in_blocks(self) -> bool:
        """Whether blocks hold the whole drift, but for a steady forcing."""
        pairs = zip(self.fields, self.normal_form.fields, strict=True)
        is_left = (terms.linear or terms.remainder or f.diffusions for f, terms in pairs)
        amplitudes = (each.amplitude for field in self.fields for each in field.wall_forcing)
        return self.has_blocks and not (any(is_left) or any(each.names for each in amplitudes))

    @cached_property
    def has_multiplicative_g(self) -> bool:
        return any(g.tree.fields for field in self.fields for g in field.gs)

    @property
    def has_random_rates(self) -> bool:
        return any(field.random_rates for field in self.fields)

    @property
    def allows_blocks(self) -> bool:
        """Whether A is the same in every sample, and nothing acts on the modes by their ranks."""
        return not (self.has_random_rates or self.noise_terms or self.coefficient_drift)

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        """The bases that a solution's grid must hold: the fields', and the quantities'."""
        own = (each.basis for each in self.quantities.values() if each.basis)
        return tuple(dict.fromkeys([*(field.basis for field in self.fields), *own]))

    def basis_of(self, quantity: Quantity) -> Basis:
        """The basis of a quantity's coefficients, which is by default its first field's."""
        return quantity.basis or self.fields[quantity.observed(len(self.fields)).start].basis

    @property
    def share(self) -> int:
        """The most terms that a noise or a random field has for each of a solution's modes."""
        series = (*self.noises, *self.random_fields)
        return max((each.basis.share for each in series if each.basis), default=1)

    @property
    def contrast(self) -> float:
        """The largest ratio of a diffusivity's greatest value to its least; 1 if none varies."""
        return max((each.contrast for field in self.fields for each in field.diffusions), default=1)

    def driven_by(self, noise: WienerIncrement) -> list[int]:
        """The numbers of the fields that one of the equation's `noises` drives."""
        return [j for j, field in enumerate(self.fields) if noise in dict(field.noises)]

    @cached_property
    def stiff_error(self) -> float:
        """The most by which a mode that decays within a step has a wrong covariance, as a share.

        That is so under variable diffusion, and where one plain increment drives two operators A.
        """
        shares = [(1 - 1 / self.contrast) / 2]
        for j, series in enumerate(self.noises if self.basis.has_space else (), len(self.fields)):
            driven = self.driven_by(WienerIncrement(j))
            if driven[1:] and (self.times or not series.companions):
                rates = abs(self.spectrum(_MOST_KEPT).eigenvalues[-len(self.fields) :][driven])
                low, high = rates.min() + 1e-300, rates.max() + 1e-300
                is_random = any(self.fields[j].random_rates for j in driven)
                shares.append(max(1 - 2 * np.sqrt(low / high) / (1 + low / high), is_random / 2))
        return round(float(max(shares)), 3)

    def allows(self, modes: int) -> bool:
        """Whether a solution may have so many modes: an SDE has one, and a Robin wall limits it."""
        is_dense = any(each.dense_functions(modes) > MOST_ROBIN_FUNCTIONS for each in self.bases)
        return not is_dense and (self.basis.has_space or modes == 1)

    def varies(self, modes: int) -> NDArray[np.bool_]:
        """The mask of a state's entries that belong to non-constant modes: (modes x fields,)."""
        return np.stack([field.basis.modes(modes).w > 0 for field in self.fields], axis=1).ravel()

    @cached_property
    def has_nonlocal_drift(self) -> bool:
        return any(field.drift and field.drift.tree.has(*NONLOCAL) for field in self.fields)

    @cached_property
    def depends_on_time(self) -> bool:
        return any("t" in formula.names for formula in self.of_the_solution())

    @cached_property
    def is_dealiased(self) -> bool:
        """Whether the grid is dealiased by the 3/2 rule, which makes quadratic terms exact.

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
        """Whether the equation has the form that the source paper's theorems cover."""
        field, *others = self.fields
        trees = [formula.tree for formula in self.of_the_solution()]
        is_wider = others or field.gs or field.noises or field.other_data or self.depends_on_time
        is_wider = is_wider or self.has_blocks
        is_wider = is_wider or any(each.is_random or each.has(*NONLOCAL) for each in trees)
        return not is_wider and not (self.spectrum(SEARCHED_MODES).eigenvalues < 0).any()

    @cached_property
    def is_random(self) -> bool:
        has_parameters = any(formula.tree.is_random for formula in self.of_the_solution())
        is_noisy = self.spectrum(SEARCHED_MODES).is_noisy
        return has_parameters or is_noisy or self.far_modes[1].is_noisy

    @cached_property
    def far_modes(self) -> tuple[Floats, ModeParameters]:
        """A sample of mode numbers k beyond `SEARCHED_MODES`, sorted, and their parameters.

        The k are spaced geometrically, plus every one that a formula compares k or w with.
        """
        per_mode = [(field.variances, field.start_mean, field.start_std) for field in self.fields]
        per_mode += [(each.felt,) * 3 for each in self.noises]
        per_mode += [(each.variances,) * 3 for each in self.additive_noises]
        nodes = (node for each in per_mode for formula in each for node in formula.tree.walk())
        numbers = np.array([abs(node.value) for node in nodes if node.op == "number"])
        with np.errstate(over="ignore"):
            from_w = (numbers / self.basis.weyl(np.ones(1))) ** self.basis.dimensions
        k = np.concatenate([np.geomspace(SEARCHED_MODES, MAX_MODES, _FAR_RANKS), numbers, from_w])
        k = np.unique(np.add.outer(k[k <= _FURTHEST].round(), [-1, 0, 1]))
        k = k[k > SEARCHED_MODES]
        try:
            return k, self.spectrum_at(k)
        except InputError:  # A formula may overflow out there and still serve every real run.
            return k[:0], self.spectrum_at(k[:0])

    def is_smooth(self, quantity: Quantity) -> bool:
        """Whether the equation is linear, and the quantity a polynomial of degree 2 or less."""
        is_linear = self.is_affine and self.is_the_papers and quantity.is_quadratic
        return is_linear and all(QuadraticIntegrand.of(term.response) for term in self.noise_terms)

    @cached_property
    def is_traced(self) -> bool:
        """Whether every function of the solution is a formula, or a callable that became one."""
        formulas = [*self.of_the_solution(), *(term.response for term in self.noise_terms)]
        on_coefficients = self.coefficient_drift or any(q.psi for q in self.quantities.values())
        return not on_coefficients and all(formula.is_traced for formula in formulas)

    def typical(self, formula: Formula) -> Formula:
        """A formula in u and position alone: time and random parameters get fixed values."""

        def make() -> Formula:
            node = self.at_a_typical_time(self.at_a_point(expanded(formula.tree)))
            return formula if node == formula.tree else Formula(formula.key, node)

        return self.memo.of(formula, make)

    def shape(self, formula: Formula) -> Formula:
        """A `typical` formula with a number for each lifting, whose modes are known already."""
        lifting = tree.number(_TYPICAL_NORMAL)

        def make() -> Formula:
            node = self.typical(formula).tree
            node = tree.rewritten(node, lambda part: lifting if part.op == "lifting" else None)
            return Formula(formula.key, node)

        return self.memo.of((Formula, formula), make)

    def at_a_typical_time(self, whole: Node) -> Node:
        return tree.substituted(whole, {"t": tree.number(_TYPICAL_TIME * self.final_time)})

    def most_inputs(self, modes: int) -> int:
        """A bound on the random inputs of a solution with so many `modes`."""
        return len(self.distributions) + len(self.random_fields) * self.share * modes

    def parameters_at(self, normals: Floats) -> Floats:
        """The random inputs for these normal numbers, both (samples, inputs).

        The parameters come first. The random fields' normals follow, interleaved, and stay so.
        """
        values = np.array(normals)
        for j, each in enumerate(self.distributions):
            values[:, j] = each.at(normals[:, j])
        return values

    def at_a_point(self, whole: Node) -> Node:
        """A formula with u for each field or derivative, no multiplier, typical parameters."""
        z = np.array(_TYPICAL_NORMAL)
        values = map(tree.number, (d.at(z).item() for d in self.distributions))
        typical: dict[Any, Node] = {RandomParameter(j): value for j, value in enumerate(values)}
        typical |= {RandomField(j): tree.number(z.item()) for j in range(len(self.random_fields))}
        return tree.substituted(localised(whole), typical)

    @property
    def projected_formulas(self) -> list[Formula]:
        """The functions of position, whose coefficients or cell averages come from quadrature."""
        formulas = [*(field.start for field in self.fields), *self.of_the_solution()]
        shapes = [self.shape(formula) for formula in dict.fromkeys(formulas) if formula]
        return [shape for shape in shapes if not shape.names.isdisjoint(COORDINATES)]

    def spectrum(self, modes: int) -> ModeParameters:
        """The eigenvalues, noise variances and initial law of the first `modes` modes."""

        def make() -> ModeParameters:
            return self._spectrum([field.basis.variables(modes) for field in self.fields])

        own = (
            (f.eigenvalues, f.variances, f.noises, f.start_mean, f.start_std) for f in self.fields
        )
        key = modes, self.noise_terms, *own, *self.normal_form.strengths
        found = self.memo.of(key, make) if modes <= _MOST_KEPT else make()
        if not self.start_offset:
            return found
        size = len(found.start_mean)
        offset = np.pad(self.start_offset, (0, size))[:size]
        scatter = np.hypot(found.start_std, self.start_scatter * offset)
        return found._replace(start_mean=found.start_mean + offset, start_std=scatter)

    def spectrum_at(self, k: Floats) -> ModeParameters:
        """The same for the modes of these large ranks, by Weyl's law."""
        return self._spectrum([self.basis.far_variables(k) for _ in self.fields])

    def _spectrum(self, variables: list[dict[str, Floats]]) -> ModeParameters:
        columns, zetas, strengths = [], [], self.normal_form.strengths
        for j, (field, given) in enumerate(zip(self.fields, variables, strict=True)):
            given["lambda"] = _checked(field.eigenvalues, given)
            mean = _checked(field.start_mean, given)
            std = _checked(field.start_std, given, "a standard deviation")
            given["mu"] = _checked(field.variances, given, "a variance")
            zetas += [_checked(term.coefficient, given) for term in self.noise_terms]
            variances = strengths[j] * given["mu"]
            for formula, factors in (each for each in self.additive_noises if j in each.factors):
                variances = variances + factors[j] ** 2 * _checked(formula, given, "a variance")
            for noise, g in field.noises:
                felt = _checked(self.series_of(noise).felt, given, "a variance")
                variances = variances + (1.0 if g.names else g.tree.value**2) * felt
            columns.append((given["lambda"], variances, mean, std))
        rates, variances, mean, std = np.stack(columns, axis=-1).reshape(4, -1)
        return ModeParameters(rates, variances, zetas, mean, std)

    def series_of(self, name: WienerIncrement | RandomField) -> GaussianSeries:
        """The series of a random field, or of a noise that is no field's own."""
        is_field = isinstance(name, RandomField)
        return (
            self.random_fields[name.number]
            if is_field
            else self.noises[name.number - len(self.fields)]
        )


def _checked(formula: Formula, given: dict[str, Floats], never_negative: str = "") -> Floats:
    values = formula(**given)
    wrong = ~np.isfinite(values) | ((values < 0) & bool(never_negative))
    if wrong.any():
        j = int(np.argmax(wrong))
        mode = ", ".join(f"{name} = {given[name][j]:.7g}" for name in given if "^" not in name)
        if np.isfinite(values[j]):
            reason = f"{never_negative} cannot be negative. Make it 0 or more for every mode"
        else:
            reason = "it must be finite for every mode. Avoid overflow and division by zero, "
            reason += "for example with (1 + w^2) in place of w^2"
        raise InputError(f"{formula.key}: it is {values[j]:.4g} at {mode}, but {reason}.")
    return values
