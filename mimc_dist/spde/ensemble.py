"""Several equations that are solved on one noise, and whose quantities are combined.

A derivative is a central difference of the equation at other values of its parameter. A stationary
quantity is read on a longer run, and checked against two more from other starts.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.request import (
    AuxiliaryOutput,
    Drift,
    FromAbove,
    FromBelow,
    Output,
    StepError,
    Undifferentiated,
)
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import CoupledSolutions
from mimc_dist.spde.signed_sums import signed_sums

#: A stationary quantity is read at these shares of the horizon.
STATIONARY_TIMES = np.arange(33, 65) / 64
#: The random part of another start, over its offset, where a statistic is blind to an offset.
_SCATTER = 0.4

#: The equation with some parameters moved by these amounts.
Moved = Callable[[Mapping[str, float]], Equation]


class StencilPoint(NamedTuple):
    """A parameter's `move`, and the weights there of the result, its step error and its value."""

    move: float
    weight: float
    of_error: float
    of_value: float


def stencil(step: float, is_fourth_order: bool) -> list[StencilPoint]:
    """A central difference. One of fourth order has its gap to the second as its step error."""
    near, far = (2 / 3, -1 / 12) if is_fourth_order else (1 / 2, 0.0)
    points = [(1, near, near - 1 / 2, 1 / 2), (2, far, far, 0.0)][: 1 + is_fourth_order]
    return [
        StencilPoint(sign * n * step, sign * weight / step, sign * error / step, value)
        for n, weight, error, value in points
        for sign in (1, -1)
    ]


class Member(NamedTuple):
    """One equation of an ensemble. `other_start` is the output that it serves, if it has one."""

    equation: Equation
    leader: Equation | None
    point: StencilPoint
    other_start: type[AuxiliaryOutput] | None = None

    def terms(self, key: Output) -> dict[Output, float]:
        """The outputs to which the member's output `key` is added, with its weight in each."""
        _, weight, of_error, of_value = self.point
        if self.other_start:
            return {self.other_start(key): weight} if isinstance(key, str) else {}
        if not isinstance(key, str):
            return {key: weight if isinstance(key, Drift) else of_value}
        quantity = self.equation.quantities[key]
        is_transformed = STATISTICS[quantity.request.statistic].transform
        found: dict[Output, float] = {key: weight, StepError(key): of_error}
        found[Undifferentiated(key)] = of_value * bool(is_transformed and self.point.move)
        return found | {kind(key): -weight * quantity.is_stationary for kind in _OTHER_STARTS}


_OTHER_STARTS = (FromAbove, FromBelow)


class Ensemble(NamedTuple):
    """The members that give all quantities, which have these `names`."""

    members: Sequence[Member]
    names: Sequence[str]

    def each(self, coupled: CoupledSolutions) -> Iterator[CoupledSolutions]:
        return (coupled._replace(equation=m.equation, leader=m.leader) for m in self.members)

    def signed_sums(
        self, coupled: CoupledSolutions, samples: range, key: int
    ) -> dict[Output, Floats]:
        found: dict[Output, Floats] = dict.fromkeys(self.names, np.zeros(()))
        for member, own in zip(self.members, self.each(coupled), strict=True):
            with np.errstate(all="ignore"):
                for name, values in signed_sums(own, samples, key).items():
                    for target, weight in member.terms(name).items():
                        found |= {target: found.get(target, 0) + weight * values} if weight else {}
        for name in [name for name in found if isinstance(name, _OTHER_STARTS)]:
            # Another start may lie where the equation has no solution.
            found[name] = np.where(abs(found[name]) < coupled.equation.limit, found[name], 0.0)
        return found


def at_length(equation: Equation, horizon: float) -> Equation:
    """The equation up to a `horizon`, late in which its stationary quantities are read."""

    def late(quantity: Quantity) -> Quantity:
        request = replace(quantity.request, times=tuple((horizon * STATIONARY_TIMES).tolist()))
        return replace(quantity, time="listed", request=request)

    each = {name: late(q) if q.is_stationary else q for name, q in equation.quantities.items()}
    memo = Memo() if equation.depends_on_time else equation.memo
    return replace(equation, final_time=horizon, quantities=each, memo=memo)


def from_elsewhere(equation: Equation, offset: Sequence[float]) -> Equation:
    """The equation from a start with this `offset`; tamed, since the drift may be steep there."""
    is_blind = any(each.request.is_central for each in equation.quantities.values())
    moved = replace(equation, start_offset=tuple(offset), start_scatter=_SCATTER * is_blind)
    return moved.tamed(True) if any(own.remainder for own in moved.normal_form.fields) else moved


def ensemble_of(
    moved: Moved,
    differences: Mapping[str, Sequence[float]],
    horizon: float | None,
    offsets: Sequence[Sequence[float]],
) -> Ensemble:
    """The members for the quantities of `moved`, with the `Tuning`'s steps, horizon and starts."""
    quantities, members = moved({}).quantities, []
    groups = {name: (q.request.derivative, q.is_stationary) for name, q in quantities.items()}
    for group in dict.fromkeys(groups.values()):
        (by, is_stationary), leader = group, None
        points = [StencilPoint(0.0, 1.0, 0.0, 1.0)]
        points = stencil(differences[by][0], bool(differences[by][1])) if by else points
        for point in points:
            whole = moved({by: point.move} if by else {})
            own = {name: q for name, q in whole.quantities.items() if groups[name] == group}
            equation = replace(whole, quantities=own)
            equation = at_length(equation, horizon) if is_stationary and horizon else equation
            members.append(Member(equation, leader, point))
            leader = leader or equation
            for kind, offset in zip(_OTHER_STARTS * is_stationary, offsets, strict=False):
                members.append(Member(from_elsewhere(equation, offset), leader, point, kind))
    return Ensemble(members, list(quantities))
