"""The key `time` of a quantity: listed times, a window, a first passage or the stationary law."""

from dataclasses import replace

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.ranges import is_indicator
from mimc_dist.formula.tree import Node, apply
from mimc_dist.problem.reader import Reader
from mimc_dist.problem.schema import QuantityTable
from mimc_dist.spde.model.quantity import Quantity

#: What is added to a gap where equality counts as passing.
_JUST = tree.number(1e-300)
#: The shortest window, as a share of the final time.
_SHORTEST = 1e-6


def listed_times(reader: Reader, key: str, given: QuantityTable) -> list[float]:
    """A quantity's times, or the ends of its window, checked against the final time."""
    end, time = reader.statement.end, given.time
    times = [] if isinstance(time, str) else time["average"] if isinstance(time, dict) else time
    for each in times:
        if not 0 <= each <= end * (1 + 1e-12):
            raise InputError(
                f"{key}.time: {each:g} is not between 0 and final_time, which is {end:g}. "
                "Remove it, or change final_time."
            )
    return times


def in_time(reader: Reader, key: str, given: QuantityTable, quantity: Quantity) -> Quantity:
    """The `quantity`, reduced over time as its table says."""
    if isinstance(given.time, list):
        return replace(quantity, time="listed")
    if isinstance(given.time, dict):
        low, high = listed_times(reader, key, given)
        if not high - low > _SHORTEST * reader.statement.end:
            raise InputError(
                f"{key}.time: the window from {low:g} to {high:g} is empty, or nearly. Give its "
                f"earlier end first, or for one moment write time = [{low:g}]."
            )
        return replace(quantity, time="integral", window=(low, high))
    if given.time == "stationary":
        return replace(quantity, is_stationary=True)
    if given.time != "first":
        return replace(quantity, time=given.time)
    if not (quantity.phi and is_indicator(quantity.phi.tree)):
        raise InputError(
            f'{key}.phi: time = "first" is the first time at which it holds, so it must be a '
            'condition, such as "u > 1".'
        )
    parts = quantity.phi.tree.walk()
    if any(n.op == "equal" and not any(a.has(*tree.STEPS) for a in n.arguments) for n in parts):
        raise InputError(
            f"{key}.phi: a path steps over an equality, and never meets it. Write >= or <=, for "
            "the side that it is to reach."
        )
    if quantity.form not in ("points", "max", "field"):
        raise InputError(
            f'{key}.kind: time = "first" needs a condition at a place. Use kind = "max" for '
            'anywhere in the box, or kind = "value" with a phi such as "integral(u) > 1".'
        )
    basis = reader.basis.with_free_walls() if quantity.is_field else None
    gap = Formula(quantity.phi.key, level_set(quantity.phi.tree))
    return replace(quantity, time="first", phi=gap, basis=basis)


def level_set(condition: Node) -> Node:
    """A formula that is positive just where a `condition` holds; continuous, if it can be.

    The time of a passage between two steps is interpolated on it.
    """
    match condition.op, condition.arguments:
        case "less", (a, b):
            return apply("sub", b, a)
        case "less_equal", (a, b):
            return apply("add", apply("sub", b, a), _JUST)
        case ("min" | "mul" | "max") as op, (a, b) if is_indicator(a) and is_indicator(b):
            return apply("max" if op == "max" else "min", level_set(a), level_set(b))
        case "sub", (tree.ONE, a) if is_indicator(a):
            return apply("sub", apply("mul", tree.number(0.5), _JUST), level_set(a))
    return apply("sub", apply("not_equal", condition, tree.ZERO), tree.number(0.5))
