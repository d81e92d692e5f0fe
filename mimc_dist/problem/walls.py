"""Fields with conditions on their walls: each gets a basis that fits, and a lifting of its data.

The field's state is then u less its lifting L. Every formula gets u back as their sum, and the
drift gains what the linear part makes of L, less the rate at which L changes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import LAPLACIAN, expanded, plus, second_derivatives, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ZERO, FieldSymbol, Node, apply
from mimc_dist.problem.boundary import Condition, basis_with
from mimc_dist.problem.couplings import operator_axes, terms_among
from mimc_dist.problem.survey import Survey
from mimc_dist.problem.wall_data import separated
from mimc_dist.spde.model.basis import AXIS_SQUARES, COORDINATES, Basis, Wall
from mimc_dist.spde.model.normal_form import Field, RandomRate, WallTerm
from mimc_dist.spde.scheme.lifting import ConstantLifting, Lifting

#: A start that is within this share of its lifting is that lifting, but for rounding errors.
_THE_SAME = 1e-7
#: With its shift, a lifting's slowest mode decays at least this many times over the whole run.
_DECAYS = 4.0
#: The shares of each side at which the two are compared.
_COMPARED = (np.arange(61) + 0.5) / 61
_NOT_OF_SECOND_ORDER = (
    "is not of second order in space, so one condition on a wall does not suit it. Remove its "
    "conditions, and choose its walls by space.basis"
)


class _SecondOrder(NamedTuple):
    """An operator -A of second order: a diffusivity along each axis, less a rate of decay."""

    diffusivities: tuple[float, ...]
    decay: float

    @classmethod
    def of(cls, eigenvalues: Node, dimensions: int) -> "_SecondOrder | None":
        """The operator with these `eigenvalues`; None if there is none."""
        corners, rng = np.eye(1 + dimensions)[:, 1:], np.random.default_rng(0)
        squares = np.vstack([corners, np.exp(rng.uniform(-5, 15, (8, dimensions)))])
        given = dict(zip(AXIS_SQUARES, squares.T, strict=False)) | {"w": squares.sum(axis=1) ** 0.5}
        if "k" in eigenvalues.names:
            return None
        values = np.broadcast_to(tree.evaluate(eigenvalues, given), len(squares))
        far = dict.fromkeys(given, np.zeros(dimensions)) | dict(
            zip(AXIS_SQUARES, 2.0**60 * corners[1:].T, strict=False)
        )
        slopes = (
            (tree.evaluate(eigenvalues, far | {"w": 2.0**30}) - values[0])
            / 2.0**60
            * np.ones(dimensions)
        )
        is_affine = np.allclose(values[0] + squares @ slopes, values, rtol=1e-9, atol=0)
        return cls(tuple(slopes.tolist()), float(values[0])) if is_affine else None

    @property
    def eigenvalues(self) -> Node:
        """The eigenvalues by axis, which unlike w^2 can be negative beside a wall that feeds."""
        terms = map(times, map(tree.number, self.diffusivities), map(tree.name, AXIS_SQUARES))
        return reduce(plus, terms, tree.number(self.decay))


def shared_conditions(
    fields: Sequence[Field],
    j: int,
    partners: Sequence[int],
    conditions: Sequence[Mapping[Wall, Condition]],
) -> dict[Wall, Condition]:
    """The conditions of field j's `partners` in a wave, whose kind it must share."""
    found, terms, name = dict[Wall, Condition](), terms_among(fields, partners), fields[j].name
    is_curved = fields[j].eigenvalues.names or any(i == j and term.order for i, term in terms)
    for wall, each in (pair for i in partners for pair in conditions[i].items()):
        other, x = fields[each.field.number].name, COORDINATES[wall.axis]
        if any(term.order > 2 for _, term in terms):
            raise FormulaError(f"{other} {_NOT_OF_SECOND_ORDER}")
        if wall.axis not in operator_axes(fields, j, partners):
            raise FormulaError(f"{other} has no waves along {x}, and so takes no condition there")
        if found.setdefault(wall, each).biot != each.biot:
            raise FormulaError(
                f"{other} and {fields[found[wall].field.number].name} form one wave, but have two "
                "kinds of condition on one wall. Keep one"
            )
        if is_curved and each.data != ZERO and wall not in conditions[j]:
            raise FormulaError(
                f"{other} is not zero on a wall, and the equation takes derivatives of {name}. "
                f"Give {name} its condition on that wall too"
            )
    return found


def with_conditions(
    field: Field, conditions: Mapping[Wall, Condition], survey: Survey, *, is_a_wave: bool
) -> Field:
    """The `field` with the basis and the lifting that its `conditions` give it."""
    basis = basis_with(conditions, field.basis)
    operator = _SecondOrder.of(field.eigenvalues.tree, basis.dimensions)
    parts = [_SecondOrder.of(symbol, basis.dimensions) for _, symbol in field.random_rates]
    if not operator or not all(parts):
        raise FormulaError(f"{field.name} {_NOT_OF_SECOND_ORDER}")
    is_a_wave = is_a_wave and not any(operator.diffusivities)
    for wall in () if is_a_wave else conditions:
        if not operator.diffusivities[wall.axis] > 0:
            raise FormulaError(
                f"{field.name} does not diffuse along {COORDINATES[wall.axis]}, and so takes no "
                "condition there. Remove it"
            )
    pairs = zip(field.random_rates, filter(None, parts), strict=True)
    rates = tuple(RandomRate(rate.excess, part.eigenvalues) for rate, part in pairs)
    eigenvalues = Formula(field.eigenvalues.key, operator.eigenvalues)
    field = replace(field, basis=basis, eigenvalues=eigenvalues, random_rates=rates)
    exact = _exact_diffusivities(field, operator)
    reference = tuple(1.0 if is_a_wave else survey.typical(each) for each in exact)
    shift = _shift(basis, reference, operator.decay, math.inf if is_a_wave else survey.final_time)
    lifting = []
    level = _shared_level(field, conditions, survey)
    for wall, condition in conditions.items():
        data = plus(condition.data, tree.number(-level * _factor_on_u(basis, wall)))
        for amplitude, shape in separated(data, survey):
            survey.check_finite(times(amplitude, shape))
            lifting.append(WallTerm(amplitude, Lifting(basis, wall, shape, reference, shift).node))
    forcing = [each for term in lifting for each in _forcing(term, exact, operator.decay)]
    if level:
        lifting.append(WallTerm(tree.number(level), ConstantLifting(basis).node))
    if level and operator.decay:
        # This joins the drift, where it cancels the constant in a term such as 300 - u.
        key, drift = (field.drift.key, field.drift.tree) if field.drift else ("boundary", ZERO)
        drift = plus(drift, tree.number(-operator.decay * level))
        field = replace(field, drift=Formula(key, drift))
    field = replace(field, lifting=tuple(lifting), wall_forcing=tuple(forcing))
    return replace(field, start=_less_the_lifting(field, survey))


def _factor_on_u(basis: Basis, wall: Wall) -> float:
    """The data that the function 1 has on a `wall`."""
    return 1.0 if basis.is_held(wall) else basis.biot(wall) / basis.lengths[wall.axis]


def _shared_level(field: Field, conditions: Mapping[Wall, Condition], survey: Survey) -> float:
    """The middle of the start's range, if taking that out more than halves the walls' values.

    The errors of a step then scale with the differences between values, and not with their origin.
    """
    if not field.start or field.start.tree.has("at"):
        return 0.0
    basis, values = field.basis, list[float]()
    for wall in (Wall(j, side) for j in range(basis.dimensions) for side in (0, 1)):
        if not basis.periodic[wall.axis] and (factor := _factor_on_u(basis, wall)):
            data = conditions[wall].data if wall in conditions else ZERO
            values += [each / factor for each in survey.typical_range(data)]
    level = float(np.mean(survey.typical_range(field.start.tree)))
    gaps = abs(np.array(values) - level)
    return level if values and 2 * gaps.max() < max(map(abs, values)) else 0.0


def _exact_diffusivities(field: Field, operator: _SecondOrder) -> list[Node]:
    """The part of the diffusivity along each axis that the scheme does not take to the grid."""
    found = list(map(tree.number, operator.diffusivities))
    for excess, symbol in field.random_rates:
        part = _SecondOrder.of(symbol, len(found))
        assert part
        found = [
            plus(a, times(tree.number(d), excess))
            for a, d in zip(found, part.diffusivities, strict=True)
        ]
    for axis in {each.axis for each in field.diffusions}:
        found[axis] = reduce(plus, (each.least for each in field.diffusions if each.axis == axis))
    return found


def _shift(basis: Basis, diffusivities: tuple[float, ...], decay: float, time: float) -> float:
    """The shift of the liftings: the `decay`, which makes them steady states, if that is enough.

    More keeps their problem regular, and keeps them within the reach of diffusion in that `time`.
    """
    lowest = np.array([d * basis.squares(j, 1)[0] for j, d in enumerate(diffusivities)])
    sides = zip(diffusivities, basis.lengths, strict=True)
    slowest = min(d / length**2 for d, length in sides if d > 0)
    return float(
        max(decay, max(slowest, _DECAYS / time) - lowest.sum(), -lowest.clip(None, 0).sum())
    )


def _forcing(term: WallTerm, diffusivities: list[Node], decay: float) -> list[WallTerm]:
    """What one term of the lifting adds to the drift."""
    lifting, amplitude = term.shape.detail, term.amplitude
    found, rate = [], tree.number(-decay)
    if tuple(each.value for each in diffusivities) == lifting.diffusivities:
        rate = tree.number(lifting.shift - decay)
    elif len(set(diffusivities)) == 1:
        rate = plus(
            times(tree.number(lifting.shift / lifting.diffusivities[0]), diffusivities[0]), rate
        )
    else:
        for axis, each in enumerate(diffusivities):
            curvature = lifting.derivative(axis).derivative(axis).node
            found.append(WallTerm(times(each, amplitude), curvature))
    change = apply("neg", apply("rate", term.amplitude)) if "t" in amplitude.names else ZERO
    found.append(WallTerm(plus(times(rate, amplitude), change), term.shape))
    return [each for each in found if each.amplitude != ZERO]


def _less_the_lifting(field: Field, survey: Survey) -> Formula | None:
    terms = (times(tree.substituted(a, {"t": ZERO}), shape) for a, shape in field.lifting)
    if (lifting := reduce(plus, terms, ZERO)) == ZERO:
        return field.start
    start = apply("sub", field.start.tree if field.start else ZERO, lifting)
    if not start.has("at"):
        axes = np.meshgrid(*np.outer(field.basis.lengths, _COMPARED), indexing="ij", sparse=True)
        normals = np.random.default_rng(0).standard_normal(survey.input_count)
        given = dict(zip(COORDINATES, axes, strict=False)) | survey.inputs(normals)
        own, whole = (abs(tree.evaluate(each, given)).mean() for each in (start, lifting))
        if own <= _THE_SAME * whole and not start.has(*tree.STEPS, "table"):
            return None
    return Formula(field.start.key if field.start else "boundary", start)


def with_liftings(
    formula: Formula, fields: Sequence[Field], default: Basis, into: Basis
) -> Formula:
    """A formula in the fields' states, whose coefficients are wanted in the basis `into`.

    A Laplacian acts on the `default` modes, so where those do not apply it becomes derivatives.
    """
    apart = {
        FieldSymbol(j) for j, each in enumerate(fields) if each.lifting or each.basis != default
    }

    def rule(node: Node) -> Node | None:
        if isinstance(u := node.variable, FieldSymbol):
            return fields[u.number].lifted(node)
        if node.op != "multiplier" or (into == default and apart.isdisjoint(node.names)):
            return None
        if node.detail != LAPLACIAN:
            raise FormulaError(
                "a multiplier acts on the modes of space.basis, which a field with a `boundary` "
                "does not have. Choose the walls by space.basis alone"
            )
        return second_derivatives(tree.rewritten(node.arguments[0], rule), default.dimensions)

    node = tree.rewritten(formula.tree, rule)
    expanded(node)  # which refuses what cannot be differentiated
    return Formula(formula.key, node)
