"""Complex formulas, split into real parts, against NumPy's complex arithmetic."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.complex_numbers import parts
from mimc_dist.formula.parse import parse, parse_complex
from mimc_dist.formula.scope import Scope

SCOPE = Scope.of(["x", "y"])
X, Y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 9))
ANALYTIC = ["exp", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
NAMES = {
    name: getattr(np, name)
    for name in (*ANALYTIC, "abs", "real", "imag", "conj", "angle", "log", "sqrt")
}


def value(text):
    real, imag = (
        tree.evaluate(part, {"x": X, "y": Y}) for part in parts(parse_complex(text, SCOPE))
    )
    return real + 1j * imag


def by_numpy(text):
    with np.errstate(all="ignore"):
        return eval(text.replace("^", "**"), NAMES | {"x": X, "y": Y})


formulas = st.recursive(
    st.sampled_from(["(x + 1j * y)", "0.5j", "x", "(2 - 1e-1j)", "(y - 1J)"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map("({0[0]} {0[1]} {0[2]})".format),
        st.tuples(st.sampled_from([*ANALYTIC, "abs", "real", "imag", "conj"]), inner).map(
            "{0[0]}({0[1]})".format
        ),
        st.tuples(inner, st.sampled_from("023")).map("({0[0]}^{0[1]})".format),
    ),
    max_leaves=4,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(formulas)
def test_the_parts_are_numpys(text):
    wanted = by_numpy(text)
    assume(np.max(abs(wanted)) < 1e4)
    try:
        found = value(text)
    except FormulaError as error:
        assume("operations" not in str(error))
        raise
    np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "angle(z)",
        "angle(x)",
        "log(z)",
        "sqrt(z)",
        "z^-2",
        "z^0.3",
        "z^y",
        "2^z",
        "z^z",
        "1 / z",
        "z / y",
        "abs(z)^3",
    ],
)
def test_branches_and_quotients_are_numpys(text):
    text = text.replace("z", "(x + 1j * y)")
    np.testing.assert_allclose(value(text), by_numpy(text), atol=1e-12)


@pytest.mark.parametrize("text", ["abs(x + 1j * y)^2", "(x + 1j * y) * conj(x + 1j * y)"])
def test_a_squared_modulus_is_real_and_has_no_root(text):
    assert parse(text, SCOPE) == parse("x^2 + y^2", SCOPE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1j * x > 0", "no order"),
        ("max(1j * x, 0)", "no order"),
        ("where(1j * x, 1, 0)", "no order"),
        ("erf(1j * x)", "erf takes no complex value"),
        ("2i * x", "as 1j"),
        ("i * x", "as 1j"),
        ("2j x", "no operator"),
        ("1e999j", "too large"),
        ("x + 1j", "must be real"),
    ],
)
def test_a_mistake_is_refused(text, cause):
    with pytest.raises(FormulaError, match=cause):
        parse(text, SCOPE)


def test_the_new_functions_leave_their_names_to_parameters():
    assert parse("angle * real(2 + 1j)", Scope(parameters={"angle": 3, "real": 0})).value == 6
