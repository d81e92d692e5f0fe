"""Derived quantities: formulas in the names of other quantities."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.quantity_options import check_names, tolerances_of
from mimc_dist.estimator.samples.request import DerivedFormula, QuantityRequest
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.parse import parse
from mimc_dist.formula.ranges import guarded
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import FieldSymbol, Node


def derived_requests(
    tables: Mapping[str, Any], sampled: Mapping[str, QuantityRequest], numbers: Scope
) -> dict[str, QuantityRequest]:
    """The request of each table's `formula`, `tol` and `rel_tol`, after those that it uses.

    A formula may also name the fixed parameters of the scope `numbers`.
    """
    if not tables:
        return {}
    check_names(tables, "derived")
    if not any(sampled):
        raise InputError(
            "derived: a formula is in the names of quantities, and there are none. Give each as "
            "[quantities.NAME]."
        )
    for name in tables.keys() & sampled.keys():
        raise InputError(f"derived.{name}: a quantity has that name too. Rename one of them.")
    names = [*sampled, *tables]
    symbols = {name: tree.name(FieldSymbol(j)) for j, name in enumerate(names)}
    scope = Scope(symbols, numbers.parameters, numbers.used)
    nodes = {name: _read(name, table.formula, scope) for name, table in tables.items()}
    inputs = {key: [names[each.number] for each in sorted(n.fields)] for key, n in nodes.items()}
    try:
        order = list(TopologicalSorter(inputs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"derived.{cycle[0]}: {' -> '.join(cycle)} define each other in a cycle. Write one out."
        ) from None
    found = dict(sampled)
    for name in (name for name in order if name in tables):
        key, node = f"derived.{name}", nodes[name]
        of = [partial(_value, each, sorted(node.fields)) for each in (guarded(node), node)]
        poles = tuple(partial(_value, each, sorted(node.fields)) for each in _poles(node))
        formula = DerivedFormula(tuple(inputs[name]), of[0], of[1], poles, tables[name].formula)
        request = _with_the_axes_of(key, {each: found[each] for each in inputs[name]})
        found[name] = replace(request, formula=formula, **tolerances_of(key, tables[name]))
    return {name: each for name, each in found.items() if name in tables}


def _read(name: str, text: object, scope: Scope) -> Node:
    key = f"derived.{name}.formula"
    if not isinstance(text, str):
        raise InputError(f'{key}: give it as text in the names of quantities, such as "a / b".')
    try:
        node = parse(text, scope)
        if not node.fields:
            raise FormulaError(f"it names no quantity. Use some of: {', '.join(scope.variables)}")
        if node.has(*tree.STEPS, "where"):
            raise FormulaError(
                "it jumps, so its error cannot be stated. Put the comparison in a quantity's phi"
            )
    except FormulaError as error:
        raise InputError(f"{key} = {text[:80]!r}: {str(error).rstrip('.')}.") from None
    return node


def _value(node: Node, symbols: Sequence[FieldSymbol], values: Sequence[Floats]) -> Floats:
    shape = np.broadcast_shapes(*map(np.shape, values))
    return np.broadcast_to(tree.evaluate(node, dict(zip(symbols, values, strict=True))), shape)


def _poles(whole: Node) -> list[Node]:
    """The parts of a formula that must not be zero, the innermost first."""
    found = []
    for node in whole.walk():
        match node.op, node.arguments:
            case ("div", (_, part)) | ("log", (part,)):
                found.append(part)
            case "pow", (part, power) if power.value < 0:
                found.append(part)
            case "log1p", (part,):
                found.append(tree.apply("add", tree.ONE, part))
            case "tan", (part,):
                found.append(tree.apply("cos", part))
    return [guarded(part) for part in dict.fromkeys(found[::-1]) if part.fields]


def _with_the_axes_of(key: str, inputs: Mapping[str, QuantityRequest]) -> QuantityRequest:
    """A request with the times and levels of the `inputs`. A single one serves any others."""
    axes = {}
    matrices = [each for each in inputs.values() if each.is_matrix]
    for word in ("times", "levels"):
        own = {name: getattr(each, word) for name, each in inputs.items() if not each.is_matrix}
        long = {name: at for name, at in own.items() if len(at) > 1}
        if len({*long.values()}) > (not matrices):
            other = f"those of {list(long)[-1]}" if not matrices else "a matrix"
            raise InputError(
                f"{key}: the {word} of {next(iter(long))} do not match {other}. Give them the same "
                f"{word}, or one of them a single one."
            )
        given = {*long.values()} or {*filter(None, own.values())}
        axes[word] = given.pop() if len(given) == 1 and not matrices else ()
    if matrices:
        return QuantityRequest(statistic=matrices[0].statistic, times=matrices[0].times)
    return QuantityRequest(times=axes["times"], levels=axes["levels"])
