"""How many derivatives each field has, and whether the formulas make sense with so few.

A function has a positive number of derivatives, and a distribution, such as the slope of a rough
function, has none or fewer. A distribution may be multiplied by a function that is at least as
smooth as it is rough. Anything else that is not linear in it has no limit as the modes grow.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import FieldSymbol, Node
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.block_spectrum import observed_fields

#: Orders are estimated at finite mode numbers, so two that differ by less than this are equal.
_NEAR = 0.01
#: A multiplier's order is floored at minus this, so that sums of orders stay finite.
_SMOOTH = 99.0
_BY_KEYS = "Move a linear term into the eigenvalues: c * u_xx there is c * w^2"
_TYPED = (
    "A takes linear terms with constant coefficients, and div(D * grad(u)); between walls, no odd "
    "or mixed derivative such as u_xy. Add a term of higher order, such as a viscosity"
)


class LinearOrders(NamedTuple):
    """The orders of an equation's linear part, in derivatives."""

    #: For each field, the order of its damping.
    damping: list[float]
    #: By how much field i is smoother than a term in the drift of field j: (i, j).
    smoothing: Floats


class FieldDifferentiability:
    """The order of differentiability of each field. Raises InputError if the formulas need more.

    `from_noise` is the differentiability that each field's noise allows, and `order_of` gives a
    Fourier multiplier's order.
    """

    def __init__(
        self,
        equation: Equation,
        orders: LinearOrders,
        from_noise: list[float],
        order_of: Callable[[Node], float],
    ) -> None:
        self._equation, (self._damping, self._smoothing) = equation, orders
        self._growth = order_of
        self._check_orders()
        self._fields = list(from_noise)

    def with_roughness(self) -> Self:
        """Pass the noise's roughness through the formulas, and refuse any that needs less."""
        equation, observed = self._equation, observed_fields(self._equation)
        drifts = [(j, field) for j, field in enumerate(equation.fields) if field.drift]
        for j, field in drifts * len(equation.fields):  # Roughness passes from field to field.
            assert field.drift
            passed = self._of(field.drift) + self._smoothing[:, j]
            self._fields = np.minimum(self._fields, passed).tolist()
            for i in np.flatnonzero(observed & (passed < _NEAR / 100)):
                raise InputError(
                    f"{field.drift.key}: it takes more derivatives than the noise leaves and A "
                    f"restores, so {equation.fields[i].name} is no function. Give variances that "
                    "decay faster."
                )
        for _, field in drifts:
            assert field.drift
            parts = by_multiplier(field.drift.tree).values()
            key = field.drift.key
            if min(self._of(Formula(key, part)) for part in parts) <= 0 and field.taming:
                raise InputError(
                    f"{key}: with noise this rough it has no values at points, so taming, which "
                    "clips them, would change the answer. Turn taming off."
                )
        #: The least order of differentiability: of the fields, and of fields and quantities both.
        self.of_fields = self.roughest = float(np.array(self._fields)[observed].min())
        read = [(g, "field") for field in equation.fields for g in field.gs if not observed.all()]
        for each in equation.quantities.values():
            alone = FieldSymbol(each.field or 0)
            key = f"quantity.phi = {equation.fields[alone.number].name!r}"
            read.append((each.phi or Formula(key, tree.name(alone)), each.form))
        for formula, form in read:
            if (own := self._of(formula)) > 0:
                self.roughest = min(self.roughest, own)
            elif form not in ("integral", "spectrum", "coefficients"):
                raise InputError(
                    f"{formula.key}: with noise this rough it has no values at points. Give "
                    'variances that decay faster, or integrate it with kind = "integral".'
                )
        return self

    def _order_of(self, symbol: Node) -> float:
        return round(max(self._growth(symbol), -_SMOOTH), 2)

    def is_smoothed(self, node: Node, field: FieldSymbol) -> bool:
        """Whether the field's operator A is of higher order than `node` is in that field."""
        return self.order(node, field) < self._damping[field.number] - _NEAR

    def order(self, node: Node, field: FieldSymbol) -> float:
        """The differential order of the formula `node` in `field`; -inf if the field is absent."""
        if field not in node.names:
            return -math.inf
        if node.op == "integral":
            return -math.inf
        inner = max((self.order(argument, field) for argument in node.arguments), default=0.0)
        if node.op == "multiplier":
            return inner + self._order_of(node.detail)
        return inner + (node.op == "derivative")

    def _check_orders(self) -> None:
        """Refuse a cycle of coupled fields in which f takes more derivatives than A restores."""
        fields, smoothing = self._equation.fields, self._smoothing
        numbers = range(len(fields))
        gain = dict.fromkeys(product(numbers, numbers), math.inf)
        keys = dict[int, str]()
        for i, m, j in product(numbers, numbers, numbers):
            if drift := fields[m].drift:
                order = self.order(drift.tree, FieldSymbol(j))
                is_strict = order > 0 or smoothing[i, m] < smoothing[m, m] - _NEAR
                gain[i, j] = min(gain[i, j], smoothing[i, m] - order - _NEAR * is_strict)
                keys |= {i: drift.key} if i == m or (i not in keys and is_strict) else {}
        for via, i, j in product(numbers, numbers, numbers):
            if gain[via, via] < 0:
                key = keys.get(via) or next(iter(keys.values()))
                raise InputError(
                    f"{key}: its derivatives are of as high an order as the linear part's, or "
                    "higher, and explicit steps cannot hold that. "
                    f"{_TYPED if key.startswith('equation') else _BY_KEYS}. Waves and "
                    "transport are outside the method if their speed varies or is random, as in a "
                    "shock with no viscosity."
                )
            gain[i, j] = min(gain[i, j], gain[i, via] + gain[via, j])

    def _of(self, formula: Formula) -> float:
        def of(node: Node) -> float:
            if not node.fields:
                return math.inf
            if isinstance(node.variable, FieldSymbol):
                return self._fields[node.variable.number]
            each = [of(argument) for argument in node.arguments]
            if node.op == "derivative":
                return each[0] - 1
            if node.op == "multiplier":
                return each[0] - self._order_of(node.detail)
            if node.op == "integral" or (node.op == "at" and each[0] > _NEAR / 100):
                return math.inf
            is_product = node.op == "mul" or (node.op == "div" and each[1] > 0)
            if is_product and max(each) > _NEAR and sum(each) > -_NEAR:
                return min(each)
            if node.op in ("add", "sub", "neg") or min(each) > _NEAR / 100:
                return min(each)
            raise InputError(
                f"{formula.key}: the noise is too rough for it. It is not linear in a derivative "
                "or a velocity that has no values at points, as u_x^2 is under white noise, so the "
                "answer grows "
                'without bound with the modes. Give variances that decay faster, such as "1 / (1 + '
                'w^2)^2", or write a flux as dx(u^2 / 2).'
            )

        return of(formula.tree)
