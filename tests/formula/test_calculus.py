"""Derivatives of any formula against differences, and any text with the wider names in it."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, expanded, slope_in
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.parse import OPERATORS, parse
from mimc_dist.formula.scope import Scope, named
from mimc_dist.formula.tree import FieldSymbol, U

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
VARIABLES = named("uxyt") | {"v": tree.name(V := FieldSymbol(1))}
SCOPE = Scope(VARIABLES, {"nu": 0.3}, dimensions=2)
#: Each field is a plane wave, whose derivatives and multipliers are known.
WAVES = {U: (1.3, -0.4), V: (0.5, 0.9)}


def value(node, x, y):
    def waves(part):
        orders, factor = (0, 0, 0), 1.0
        while part.op in tree.NONLOCAL:
            if part.op == "derivative":
                orders = np.add(orders, part.detail)
            else:
                w = np.hypot(*WAVES[min(part.fields)])
                factor *= tree.evaluate(part.detail, {"w": w})
            part = part.arguments[0]
        if part.op != "name" or not part.fields:
            return None
        a, b = WAVES[min(part.names)]
        phase = a * x + b * y + np.pi / 2 * sum(orders)
        return tree.number(factor * a ** orders[0] * b ** orders[1] * np.sin(phase) / 2)

    return float(tree.evaluate(tree.rewritten(expanded(node), waves), {"x": x, "y": y, "t": 0.2}))


SMOOTH = ["sin", "cos", "atan", "tanh", "asinh", "erf", "expm1", "sinh", "cosh", "sech"]
FORMS = [f"{name}({{}})" for name in SMOOTH] + [
    *("-({})", "({})^2", "({})^3", "2^({})", "sqrt(1 + ({})^2)", "log(2 + sin({}))"),
    *(
        "tan(sin({}))",
        "asin(sin({}) / 2)",
        "acos(cos({}) / 2)",
        "log1p(exp({}))",
        "abs(3 + sin({}))",
    ),
]
PAIRS = ["({}) + ({})", "({}) - ({})", "({}) * ({})", "({}) / (2 + cos({}))", "(2 + sin({}))^({})"]
PAIRS += ["min(sin({}), 2 + cos({})^2)", "max(sin({}), 2 + cos({})^2)"]
ATOMS = ["u", "v", "x", "y", "t", "nu", "u_x", "v_y", "laplace(v)", "multiplier(exp(-nu * w), u)"]


def formulas(atoms):
    def grow(smaller):
        one = st.builds(str.format, st.sampled_from(FORMS), smaller)
        return one | st.builds(str.format, st.sampled_from(PAIRS), smaller, smaller)

    return st.recursive(st.sampled_from(atoms), grow, max_leaves=4)


def central(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@seeded
@given(formulas(ATOMS), st.sampled_from("xy"))
def test_a_derivative_is_the_ordinary_one(text, axis):
    node = parse(text, SCOPE)
    slope = central(lambda h: value(node, 0.3 + h * (axis == "x"), 0.7 + h * (axis == "y")))
    assume(abs(slope) < 100)
    assert value(parse(f"d{axis}({text})", SCOPE), 0.3, 0.7) == pytest.approx(slope, 1e-5, 1e-6)


@seeded
@given(formulas(ATOMS[:6]))
def test_the_slope_in_a_field_is_the_partial_derivative(text):
    node, at = parse(text, SCOPE), {V: -0.2, "x": 0.3, "y": 0.7, "t": 0.2}
    slope = central(lambda h: tree.evaluate(node, at | {U: 0.4 + h}))
    assume(abs(slope) < 100)
    assert tree.evaluate(slope_in(U, node), at | {U: 0.4}) == pytest.approx(slope, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("short", "long"),
    [("u_xx", "dx(dx(u))"), ("v_xy", "dy(Dx(v))"), ("u_xx + u_yy", "laplace(u)"), ("0", "dx(nu)")],
)
def test_short_forms(short, long):
    assert value(parse(short, SCOPE), 0.3, 0.7) == pytest.approx(
        value(parse(long, SCOPE), 0.3, 0.7)
    )


def test_terms_are_gathered_by_their_multipliers():
    parts = by_multiplier(
        parse("u^2 - nu * laplace(u^3) / 2 + t * laplace(v) + u * laplace(u)", SCOPE)
    )
    (plain, laplacian), u, v = parts.values(), *(value(VARIABLES[w], 0.3, 0.7) for w in "uv")
    assert value(laplacian, 0.3, 0.7) == pytest.approx(-0.15 * u**3 + 0.2 * v)
    assert value(plain, 0.3, 0.7) == pytest.approx(u**2 * (1 - 1.3**2 - 0.4**2))


WORDS = [*VARIABLES, *OPERATORS, "nu", "w", "_x", "_t", "u_xx", "abs", "step", "1j", "2", "dx(u)"]


@seeded
@given(st.lists(st.sampled_from([*WORDS, *"(((),)))+-*/^< "]), max_size=14).map("".join))
def test_any_text_gives_a_tree_or_a_refusal(text):
    refusal = "none"
    try:
        assert expanded(parse(text, SCOPE)).size <= 2 * tree.MAX_NODES
    except FormulaError as error:
        refusal = str(error)
    assert 0 < len(refusal) < 700


def test_derivatives_cannot_make_a_formula_huge():
    with pytest.raises(FormulaError, match="more than 4000 operations"):
        parse("dx(dy(dx(dy(" + "sin(u * " * 12 + "v" + ")" * 16, SCOPE)
