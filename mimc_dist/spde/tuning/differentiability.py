"""How many derivatives each field has, and whether the formulas make sense with so few.

A function has a positive number of derivatives, and a distribution, such as the slope of a rough
function, has none or fewer. A distribution may be multiplied by a function that is at least as
smooth as it is rough. Anything else that is not linear in it has no limit as the modes grow.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Self

from mimc_dist.common.errors import InputError
from mimc_dist.formula.calculus import by_multiplier
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import FieldSymbol, Node
from mimc_dist.spde.model.equation import Equation

#: Orders are estimated at finite mode numbers, so two that differ by less than this are equal.
_NEAR = 0.01
#: A multiplier's order is floored at minus this, so that sums of orders stay finite.
_SMOOTH = 99.0
_BY_KEYS = "Move a linear term into the eigenvalues: c * u_xx there is c * w^2"
_TYPED = (
    "A takes a field's own even derivatives along each axis, with constant coefficients, and "
    "div(D * grad(u)), but no mixed one such as u_xy. Turn the axes to remove that, or add a term "
    "of higher order"
)


class FieldDifferentiability:
    """The order of differentiability of each field. Raises InputError if the formulas need more.

    `damping` is the order of each field's A, `from_noise` the differentiability that its noise
    allows, and `order_of` gives a Fourier multiplier's order.
    """

    def __init__(
        self,
        equation: Equation,
        damping: list[float],
        from_noise: list[float],
        order_of: Callable[[Node], float],
    ) -> None:
        self._equation, self._damping = equation, damping
        self._growth = order_of
        self._check_orders()
        self._fields = list(from_noise)

    def with_roughness(self) -> Self:
        """Pass the noise's roughness through the formulas, and refuse any that needs less."""
        equation, damping = self._equation, self._damping
        drifts = [(j, field) for j, field in enumerate(equation.fields) if field.drift]
        for j, field in drifts * len(equation.fields):  # Roughness passes from field to field.
            assert field.drift
            self._fields[j] = min(self._fields[j], self._of(field.drift) + damping[j])
            if self._fields[j] < _NEAR / 100:
                raise InputError(
                    f"{field.drift.key}: it takes more derivatives than the noise leaves and A "
                    f"restores, so {field.name} is no function. Give variances that decay faster."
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
        self.of_fields = self.roughest = min(self._fields)
        for phi, form in ((each.phi, each.form) for each in equation.quantities.values()):
            if phi and (own := self._of(phi)) > 0:
                self.roughest = min(self.roughest, own)
            elif phi and form not in ("integral", "spectrum"):
                raise InputError(
                    f"{phi.key}: with noise this rough it has no values at points. Give variances "
                    'that decay faster, or integrate it with kind = "integral".'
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
        fields = self._equation.fields
        numbers, gain = range(len(fields)), {}
        for i, j in product(numbers, numbers):
            drift = fields[i].drift
            order = self.order(drift.tree, FieldSymbol(j)) if drift else -math.inf
            gain[i, j] = self._damping[i] - order - _NEAR * (order > 0)
        for via, i, j in product(numbers, numbers, numbers):
            if gain[via, via] < 0 and (drift := fields[via].drift):
                raise InputError(
                    f"{drift.key}: its derivatives are of as high an order as A, which is "
                    f"{self._damping[via]:.3g}, or higher, and explicit steps cannot hold that. "
                    f"{_TYPED if drift.key.startswith('equation') else _BY_KEYS}. Waves, and "
                    "transport with no diffusion, are outside the method."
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
                "that has no values at points, as u_x^2 is under white noise, so the answer grows "
                'without bound with the modes. Give variances that decay faster, such as "1 / (1 + '
                'w^2)^2", or write a flux as dx(u^2 / 2).'
            )

        return of(formula.tree)
