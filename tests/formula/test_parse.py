"""The parser: against Python's own arithmetic, on text as people type it, and on any text."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.functions import FUNCTIONS
from mimc_dist.formula.parse import MAX_CHARACTERS, parse

AT = {"u": 0.7, "x": 0.3, "lambda": 2.0, "mu": 4.0}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def value(text):
    return float(tree.evaluate(parse(text, tuple(AT)), {tree.U: AT["u"], **AT}))


# An expression is (text, value, precedence). Its text has only the brackets that it needs.
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def bracketed(expression, precedence):
    text, _, own = expression
    return text if own >= precedence else f"({text})"


def binary(symbol, a, b, space):
    precedence, left, right, compute = {
        "+": (SUM, SUM, PRODUCT, lambda p, q: p + q),
        "-": (SUM, SUM, PRODUCT, lambda p, q: p - q),
        "*": (PRODUCT, PRODUCT, SIGN, lambda p, q: p * q),
        "/": (PRODUCT, PRODUCT, SIGN, lambda p, q: p / q),
        "^": (POWER, ATOM, SIGN, math.pow),
        "**": (POWER, ATOM, SIGN, math.pow),
    }[symbol]
    try:
        result = compute(a[1], b[1])
    except (ArithmeticError, ValueError):
        return a
    text = space.join([bracketed(a, left), symbol, bracketed(b, right)])
    return (text, result, precedence) if abs(result) < 100 else a


def grow(smaller):
    functions = {"sin": math.sin, "np.cos": math.cos, "tanh": math.tanh, "abs": abs}
    symbols = st.sampled_from(["+", "-", "*", "/", "^", "**"])
    return st.one_of(
        st.builds(binary, symbols, smaller, smaller, st.sampled_from(["", " "])),
        smaller.map(lambda a: (f"-{bracketed(a, SIGN)}", -a[1], SIGN)),
        st.builds(
            lambda name, a: (f"{name}({a[0]})", functions[name](a[1]), ATOM),
            st.sampled_from(list(functions)),
            smaller,
        ),
        st.builds(lambda a, b: (f"min({a[0]}, {b[0]})", min(a[1], b[1]), ATOM), smaller, smaller),
    )


atoms = st.sampled_from([*AT.items(), ("pi", math.pi), ("2", 2.0), (".5", 0.5), ("3e-1", 0.3)])


@seeded
@given(st.recursive(atoms.map(lambda atom: (*atom, ATOM)), grow, max_leaves=10))
def test_agrees_with_an_independent_evaluation(expression):
    text, expected, _ = expression
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)


WORDS = [*AT, *FUNCTIONS, "9", "0,2", "1e308", "**", "np.", "if", "else", "for", "in", "not", "f'"]
MARKS = "()()[]{}+-*/^%<>=!&|~,.:;@'\"\\ \n\0\u2212\u03bb\u00b2\u00bd"


@seeded
@given(st.text(max_size=40) | st.lists(st.sampled_from([*WORDS, *MARKS]), max_size=12).map("".join))
def test_any_text_gives_a_value_or_a_refusal(text):
    refusal = "none"
    try:
        value(text)
    except FormulaError as error:
        refusal = str(error)
    assert 0 < len(refusal) < 700


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2", -0.49),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("4/3", 4 / 3),
        ("np.sin(u) + math.pi", math.sin(0.7) + math.pi),
        ("Sin(PI * x)", math.sin(0.3 * math.pi)),
        ("1 \u2212 u", 0.3),
        ("\u03bb * \u03bc / \u00b5 * \u03c0", 2 * math.pi),
        ("u\u00b2 \u00d7 10\u207b\u00b9", 0.049),
        ("\u00bd\u00a0*\u00a0u", 0.35),
        ("u.^2 .* x", 0.147),
        ("u +\n x", 1),
        ("0.2 < x <= 0.3", 1),
        ("(x > 0.2) & (x < 0.25)", 0),
        ("(x > 0.2) | (u > 0) | (u > 9)", 1),
        ("where(u > 1, 5, max(1, 2, 3))", 3),
        ("-1 % 3", 2),
        ("1" + "-u+x" * 400, 1 - 400 * 0.4),
    ],
    ids=lambda each: ascii(each)[:30],
)
def test_reads_what_people_type(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,2", "decimal comma. Write 0.2"),
        ("0,2 * u", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("max(u,0,5)", "decimal comma"),
        ("2u", "Write 2*u"),
        ("(1+u)(1-u)", "no operator"),
        ("\u03c0x", "Write pi*x"),
        ("sin u", "argument in brackets"),
        ("u(1 - x)", "u*(...)"),
        ("1j*u", "complex"),
        ("u'", "u_x"),
        ("\u0394u\u00b3", "laplace"),
        ("\u03bd*u", "Spell it out, as nu"),
        ("\u201cu\u201d", "curly quotes"),
        ("sinn(u)", "Did you mean 'sin'"),
        ("lamda", "Did you mean 'lambda'"),
        ("mu_k", "Did you mean 'mu'"),
        ("X^2", "The solution is u"),
        ("sin(t)", "depend on time"),
        ("|u|", "abs("),
        ("u^{-2}", "round brackets"),
        ("\\sin(u)", "LaTeX"),
        ("f = u", "equals sign"),
        ("(u", "brackets do not match"),
        ("u > 0 & x > 0", "not allowed"),
        ("lambda u: u", "Python code"),
        ("1/0", "finite"),
        ("nan", "finite"),
        ("1e999", "finite"),
        ("", "empty"),
        ("9^9^9^9", "too large"),
        ("9" * 1000, "too large"),
        ("u+" * MAX_CHARACTERS + "u", "longer than"),
        ("(" * 500 + "u" + ")" * 500, "nested"),
        ("-" * 1500 + "u", "nested"),
        ("u" + "^u" * 900, "nested"),
        ("u" + "<u" * 900, "nested"),
        ("max(u" + ",u" * 900 + ")", "nested"),
        ("[u" + "+u" * 900 + "]", "round brackets"),
        ("mod(" * 20 + "u" + ", x)" * 20, "operations"),
    ],
    ids=lambda each: ascii(each)[:30],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(FormulaError, match=re.escape(message)):
        value(text)


U, X = AT["u"], AT["x"]


@pytest.mark.parametrize(
    ("text", "cause", "meant"),
    [
        ("sin^2(u)", "power", math.sin(U) ** 2),
        ("1 - cos\u00b2(u)", "power", math.sin(U) ** 2),
        ("sin^-1(u)", "power", math.asin(U)),
        ("sin^2 u + x", "brackets", math.sin(U) ** 2 + X),
        ("sin u", "brackets", math.sin(U)),
        ("sin u cos u", "brackets", math.sin(U) * math.cos(U)),
        ("3 sin 2 pi x - u", "brackets", 3 * math.sin(2 * math.pi * X) - U),
        ("\u221au", "brackets", math.sqrt(U)),
        ("[1-u]*u", "round brackets", (1 - U) * U),
        ("u[1-u]", "round brackets", (1 - U) * U),
        ("e^{-x^2}", "round brackets", math.exp(-(X**2))),
        ("u^{-2}", "round brackets", U**-2),
        ("u(1-u)(u-0.25)", "no operator", U * (1 - U) * (U - 0.25)),
        ("2u^3", "no operator", 2 * U**3),
        ("1e-3u", "no operator", U / 1000),
        ("u(x, t) - u(x)^3", "no arguments", U - U**3),
        ("u|1 - 2u|", "bars", U * abs(1 - 2 * U)),
        (r"\sin(u)", "LaTeX", math.sin(U)),
        (r"$x/\frac{u}{1+u^2}$", "LaTeX", X * (1 + U**2) / U),
        (
            r"\sqrt{u} \cdot \left(1 - \sin^{2}\pi x\right)",
            "LaTeX",
            U**0.5 * math.cos(math.pi * X) ** 2,
        ),
        ("\tanh(u)", "LaTeX", math.tanh(U)),  # as TOML and Python read a lone backslash
        ("\frac{u}{2}", "LaTeX", U / 2),
    ],
    ids=lambda each: ascii(each)[:30],
)
def test_the_form_that_is_advised_has_the_value_that_was_meant(text, cause, meant):
    with pytest.raises(FormulaError, match=cause) as refusal:
        value(text)
    assert value(str(refusal.value).partition(". Write ")[2]) == pytest.approx(meant)


@pytest.mark.parametrize("text", ["1/2u", "e^2u", "sin x/2", "sin pi*x", "u(0.5)", "u[0]", "2v"])
def test_no_form_is_advised_where_there_are_two_readings_or_none(text):
    with pytest.raises(FormulaError) as refusal:
        value(text)
    with pytest.raises(FormulaError):
        value(str(refusal.value).partition(". Write ")[2])


@pytest.mark.parametrize(
    "text",
    [
        "open('{path}', 'w')",
        "__import__('pathlib').Path('{path}').touch()",
        "np.save('{path}', u)",
        "u.__class__",
        "[u for u in (1, 2)]",
        "(u := 1)",
    ],
)
def test_python_that_is_not_arithmetic_is_refused_unrun(text, tmp_path):
    with pytest.raises(FormulaError):
        value(text.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["3", "x - u/2", "(u - x)^2 * 3", "-(1 + u) * (sin(x) - u)"])
def test_a_quadratic_is_split_into_its_coefficients(text):
    node, at = parse(text, ("u", "x")), {tree.U: np.linspace(-2, 2, 5), "x": 0.3}
    terms = [float(tree.evaluate(term, {"x": 0.3})) for term in tree.quadratic_in(tree.U, node)]
    assert np.allclose(np.polyval(terms[::-1], at[tree.U]), tree.evaluate(node, at))
