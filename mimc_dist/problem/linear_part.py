"""The linear part of a field's drift: the terms that its propagator solves exactly, as -A u.

Those are the terms in the field itself that are diagonal in its modes: even derivatives and
multipliers with constant coefficients, and a constant decay. A diffusion that varies gives A its
largest value, and a random coefficient gives each sample an A of its own.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import LAPLACIAN, multiplier, plus, second_derivatives, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import ONE, ZERO, FieldSymbol, Node, apply
from mimc_dist.problem.survey import Survey
from mimc_dist.spde.model.basis import AXIS_SQUARES, COORDINATES, Basis
from mimc_dist.spde.model.normal_form import RandomRate, VariableDiffusion

#: The wavenumber at which a multiplier's order is measured.
_FAR = 1e18
_W_SQUARED = apply("pow", tree.name("w"), tree.number(2))


class LinearPart(NamedTuple):
    """A drift's split into A, its variable diffusion, and the `rest`."""

    eigenvalues: Node
    random_rates: tuple[RandomRate, ...]
    diffusions: tuple[VariableDiffusion, ...]
    rest: Node
    #: The linear part in symbols, for a summary.
    text: str


class LinearTerm(NamedTuple):
    """A term that is linear in the field: outer x multipliers x derivatives, and its own tree.

    With an `inner` factor, it is outer (inner u_a)_a.
    """

    node: Node
    outer: Node = ONE
    orders: tuple[int, ...] = (0, 0, 0)
    symbols: tuple[Node, ...] = ()
    inner: Node = ONE

    @property
    def order(self) -> float:
        return sum(self.orders) + sum(map(_order_of, self.symbols))

    @property
    def is_even(self) -> bool:
        return not any(order % 2 for order in self.orders)

    @property
    def is_constant(self) -> bool:
        return not self.outer.names and self.inner == ONE

    @property
    def is_a_diffusion(self) -> bool:
        return self.order == 2 and self.is_even and self.symbols in ((), (LAPLACIAN,))

    @property
    def symbol(self) -> Node:
        """The eigenvalues of minus the term, but for its `outer` factor."""
        squares = [apply("neg", tree.name(x)) for x in AXIS_SQUARES]
        along = [
            each
            for each, order in zip(squares, self.orders, strict=True)
            for _ in range(order // 2)
        ]
        return apply("neg", reduce(times, [*self.symbols, *along], ONE))

    def label(self, name: str) -> str:
        name += "_" * any(self.orders) + "".join(map(str.__mul__, COORDINATES, self.orders))
        count = self.symbols.count(LAPLACIAN)
        text = ("", "Δ", "Δ²", "Δ³", "Δ⁴")[count] + name
        return text if count == len(self.symbols) else f"multiplier(…, {text})"


def linear_part(
    drift: Node, u: FieldSymbol, name: str, survey: Survey, *, takes_decay: bool
) -> LinearPart:
    """Split the `drift` of the field `u`. A plain term c u may go to A if it `takes_decay`."""
    terms, rest = linear_terms(drift, u)
    terms = [term for term in terms if term.outer != ZERO]
    highest = max((term.order for term in terms if term.is_even), default=0)
    if highest <= 2 and _order(rest, u) >= 2:
        raise FormulaError(
            f"its diffusivity depends on the solution, which is outside the method. Let it vary "
            f"with position, time and parameters alone, as in div(D * grad({name}))"
        )
    found, plain = _Collector(name, survey), list(filter(_is_plain, terms))
    diffusive = [term for term in terms if term.is_a_diffusion and highest == 2]
    found.add_diffusion(diffusive)
    for term in (term for term in terms if term not in diffusive and term not in plain):
        is_fixed_in_time = term.outer.is_uniform and "t" not in term.outer.names
        is_leading = term.order == highest
        is_taken = not term.outer.names or (
            is_fixed_in_time and is_leading and term.outer.is_random
        )
        if is_taken and term.is_even and term.inner == ONE and (term.order or term.symbols):
            found.add(term.outer, term.symbol, term.label(name))
        else:
            rest = plus(rest, term.node)
    rate = sum(term.outer.value for term in plain)
    # Growth is left beside whatever checks it, and in a field whose finest modes nothing damps.
    is_unchecked = u not in rest.names and (found.labels or not survey.basis.has_space)
    if takes_decay and (rate < 0 or is_unchecked):
        found.add(tree.number(rate), tree.number(-1), name)
    else:
        rest = plus(times(tree.number(rate), tree.name(u)), rest)
    text = summed(found.labels)
    return LinearPart(found.eigenvalues, (*found.random_rates,), (*found.diffusions,), rest, text)


def with_literal_laplacians(whole: Node, basis: Basis) -> Node:
    """A formula with derivatives for each Laplacian whose operand may not meet the walls' terms.

    As a multiplier, a Laplacian imposes the basis's condition on its operand. Only a formula of
    higher order than two means that, as its second condition on a wall.
    """
    is_of_higher_order = any(_order(whole, u) > 2 for u in whole.fields)
    keeps_any_function = basis == basis.with_free_walls()

    def rule(node: Node) -> Node | None:
        if node.op != "multiplier" or node.detail != LAPLACIAN:
            return None
        (operand,) = node.arguments
        known = tree.substituted(operand, dict.fromkeys(operand.fields, tree.name("t")))
        meets_them = operand.op == "name" or (keeps_any_function and known.is_uniform)
        if operand.fields and (meets_them or is_of_higher_order):
            level = 0.0 if keeps_any_function else _where_fields_vanish(operand)
            return multiplier(LAPLACIAN, plus(operand, tree.number(-level))) if level else None
        return second_derivatives(tree.rewritten(operand, rule), basis.dimensions)

    return tree.rewritten(whole, rule)


def _where_fields_vanish(node: Node) -> float:
    """A formula's value on a held wall, as exp(u) has 1; or 0, if that is no one finite number."""

    def rule(part: Node) -> Node | None:
        return ZERO if part.fields and part.op in ("name", *tree.NONLOCAL) else None

    known = tree.rewritten(node, rule)
    value = math.nan if known.names else float(tree.evaluate(known, {}))
    return value if math.isfinite(value) else 0.0


def labelled(factor: Node, label: str) -> str:
    """A term in symbols: its `label`, after a fixed `factor`."""
    return {1.0: "", -1.0: "-"}.get(factor.value, f"{factor.value:.6g} ") + label


def summed(labels: Iterable[str]) -> str:
    return " + ".join(filter(None, labels)).replace("+ -", "- ")


def _is_plain(term: LinearTerm) -> bool:
    return not (term.order or term.symbols or term.outer.names)


class _Collector:
    """The parts of one field's A, as its terms are added."""

    def __init__(self, name: str, survey: Survey) -> None:
        self._name, self._survey, self.eigenvalues = name, survey, ZERO
        self.random_rates: list[RandomRate] = []
        self.diffusions: list[VariableDiffusion] = []
        self.labels: list[str] = []

    def add(self, factor: Node, symbol: Node, label: str) -> None:
        """Add a uniform `factor`, fixed or random, times a `symbol` to the eigenvalues."""
        typical = tree.number(self._survey.typical(factor))
        self.eigenvalues = plus(self.eigenvalues, times(typical, symbol))
        if factor.names:
            self.random_rates.append(RandomRate(apply("sub", factor, typical), symbol))
            self.labels.append(f"(each sample's own) {label}")
        elif factor != ZERO:
            self.labels.append(labelled(factor, label))

    def add_diffusion(self, terms: list[LinearTerm]) -> None:
        dimensions, largest = self._survey.basis.dimensions, []
        for axis in range(dimensions):
            own = _merged([term for term in terms if term.symbols or term.orders[axis]])
            bounded = [self._survey.diffusion(axis, *factors) for factors in own]
            self.diffusions += [each for each in bounded if each.most != each.least]
            largest.append(reduce(plus, (each.most for each in bounded), ZERO))
        remark = " at its largest" * bool(self.diffusions)
        if len(set(largest)) == 1:
            self.add(largest[0], _W_SQUARED, f"Δ{self._name}{remark}")
            return
        for x, square, factor in zip(COORDINATES, AXIS_SQUARES, largest, strict=False):
            self.add(factor, tree.name(square), f"{self._name}_{x}{x}{remark}")


def _merged(terms: list[LinearTerm]) -> list[tuple[Node, Node]]:
    """The outer and inner factors of one axis's diffusion, with like terms summed."""
    inner = [times(t.outer, t.inner) for t in terms if t.outer.is_uniform and t.inner != ONE]
    outer = [t.outer for t in terms if not t.outer.is_uniform and t.inner == ONE]
    uniform = [t.outer for t in terms if t.outer.is_uniform and t.inner == ONE]
    (outer if outer and not inner else inner).extend(uniform)
    found = [(t.outer, t.inner) for t in terms if not t.outer.is_uniform and t.inner != ONE]
    found += [(ONE, reduce(plus, inner, ZERO)), (reduce(plus, outer, ZERO), ONE)]
    return [pair for pair in found if ZERO not in pair]


def linear_terms(node: Node, u: FieldSymbol) -> tuple[list[LinearTerm], Node]:
    """The terms of a sum that are linear in `u` with no other field in them, and the rest of it."""
    if node.variable == u:
        return [LinearTerm(node)], ZERO
    match node.op if u in node.names else "", node.arguments:
        case "neg", (inner,):
            return _scaled(linear_terms(inner, u), lambda each: apply("neg", each))
        case ("add" | "sub") as op, (a, b):
            left, right = linear_terms(a, u), linear_terms(b if op == "add" else apply("neg", b), u)
            found = left[0] + right[0], plus(left[1], right[1])
        case "mul", (a, b) if not (a.fields and b.fields):
            factor, inner = (b, a) if a.fields else (a, b)
            found = _scaled(linear_terms(inner, u), lambda each: times(factor, each))
        case "div", (a, b) if not b.fields:
            found = _scaled(linear_terms(a, u), lambda each: apply("div", each, b))
        case (("derivative" | "multiplier"), (inner,)):
            found = _acted_on(node, *linear_terms(inner, u))
        case _:
            return [], node
    return found if found[0] else ([], node)


def _scaled(
    found: tuple[list[LinearTerm], Node], by: Callable[[Node], Node]
) -> tuple[list[LinearTerm], Node]:
    terms = [term._replace(node=by(term.node), outer=by(term.outer)) for term in found[0]]
    return terms, ZERO if found[1] == ZERO else by(found[1])


def _acted_on(operator: Node, terms: list[LinearTerm], rest: Node) -> tuple[list[LinearTerm], Node]:
    """Apply a derivative or a multiplier to the `terms` and the `rest` of its operand."""

    def acted(node: Node) -> Node:
        return apply(operator.op, node, detail=operator.detail)

    kept, is_derivative = [], operator.op == "derivative"
    for term in terms:
        orders = tuple(
            map(sum, zip(term.orders, operator.detail if is_derivative else (0, 0, 0), strict=True))
        )
        symbols = term.symbols if is_derivative else (*term.symbols, operator.detail)
        if term.outer.is_uniform and term.inner == ONE:
            kept.append(LinearTerm(acted(term.node), term.outer, orders, symbols))
        elif is_derivative and not term.symbols and term.orders == operator.detail:
            kept.append(LinearTerm(acted(term.node), ONE, orders, (), term.outer))
        elif is_derivative and not term.order and not term.symbols:
            kept += _product_rule(term, operator)
        else:
            rest = plus(rest, term.node)
    return kept, ZERO if rest == ZERO else acted(rest)


def _product_rule(term: LinearTerm, derivative: Node) -> list[LinearTerm]:
    """The derivative of c u, as c u_a + c_a u, so that (c u)_aa is seen to be a diffusion."""
    (u,) = map(tree.name, term.node.fields)
    slope, of_u = (apply("derivative", each, detail=derivative.detail) for each in (term.outer, u))
    return [
        LinearTerm(times(term.outer, of_u), term.outer, derivative.detail),
        LinearTerm(times(slope, u), slope),
    ]


def _order_of(symbol: Node) -> float:
    """A multiplier's order: the power of w by which it grows, or 0 if it does not."""
    low, high = abs(tree.evaluate(symbol, {"w": _FAR * np.array([1, 2])})) * np.ones(2)
    return round(max(math.log2(high / low), 0), 2) if 0 < min(low, high) < math.inf else 0


def _order(node: Node, u: FieldSymbol) -> float:
    """A formula's differential order in `u`; minus infinity if it has none."""
    if u not in node.names or node.op == "integral":
        return -math.inf
    if node.op == "multiplier" and node.detail != LAPLACIAN:
        return 0  # It may smooth what it acts on. The check of regularity judges it.
    own = {"derivative": 1, "multiplier": 2}.get(node.op, 0)
    return own + max((_order(argument, u) for argument in node.arguments), default=0)
