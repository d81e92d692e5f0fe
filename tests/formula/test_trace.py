"""A callable is traced only if its tree is the same function, and parameters are never guessed."""

import contextlib
from functools import partial

import numpy as np
import pytest
from scipy import special

from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula

POINTWISE, MODE = ("u", "x"), ("k", "w", "lambda")
#: 5.00001 lies in a window so narrow that no check on random values would find it.
U = np.array([*np.linspace(-3, 3, 41), 5.00001])


def window(u):
    return (u > 5) * (u < 5.00002)


def catches_the_refusal(u):
    with contextlib.suppress(TypeError):
        if window(u).any():
            return u + window(u)
    return u


def changes_its_argument(u):
    alias = u
    alias += 1
    return u * alias


@pytest.mark.parametrize(
    "function",
    [
        np.sin,
        abs,
        special.erf,
        lambda u: u - u**3,
        lambda u: np.float64(2) * np.clip(u, 0, np.inf) / np.array(3),
        lambda u: np.where((u > 0) & ~(u > 1), np.exp(-u), np.ones_like(u)),
        lambda u: 1.0 * (window(u) + (u > 4)),  # NumPy adds truth values as "or"
        lambda u: 1.0 * (u > 0) + (u > 1),
        lambda u: 2,
    ],
)
def test_ordinary_numpy_is_traced_to_the_same_function(function):
    formula = Formula.read("f", function, POINTWISE)
    assert formula.is_traced
    np.testing.assert_allclose(formula(u=U), function(U.copy()), rtol=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        catches_the_refusal,
        changes_its_argument,
        lambda u: u + window(u) if isinstance(u, np.ndarray) else u,
        lambda u: u + window(u) if hasattr(u, "shape") else u,
        lambda u: np.sin(window(u)),  # in half precision
        lambda u: np.where(window(u), 10, 1) ** 30,  # wraps round
        lambda u: np.interp(u, [0, 1], [2, 3]),
        np.vectorize(lambda u: u if u > 0 else 0.0),
        special.expit,
    ],
)
def test_anything_else_is_called_on_arrays(function):
    formula = Formula.read("f", function, POINTWISE)
    assert not formula.is_traced
    np.testing.assert_array_equal(formula(u=U), function(U.copy()))


@pytest.mark.parametrize(
    ("function", "variables", "expected"),
    [
        (lambda j: j, MODE, 1),
        (lambda omega: omega, MODE, 2),
        (lambda lam, k: lam - k, MODE, 2),
        (np.vectorize(lambda lam: lam), MODE, 3),
        (lambda q: q, POINTWISE, 4),
        (lambda x, v: x - v, POINTWISE, 1),
        (lambda u, gain=2: gain * u, POINTWISE, 8),
        (partial(lambda gain, u: gain * u, gain=3), POINTWISE, 12),
        (lambda x: x, ("u",), 4),
        (lambda s: s, ("x",), 5),
        (lambda x2, x1: x2 - x1, ("x", "y"), 1),
    ],
)
def test_parameters_go_by_name(function, variables, expected):
    values = {"k": 1, "w": 2, "lambda": 3, "u": 4, "x": 5, "y": 6}
    assert Formula.read("f", function, variables)(**values) == expected


@pytest.mark.parametrize(
    ("function", "variables", "message"),
    [
        (lambda x: x - x**3, POINTWISE, "the solution or the position"),
        (lambda t, u: u, POINTWISE, "time"),
        (lambda u, x=0: u + x, POINTWISE, "has a default"),
        (lambda x: x, MODE, "from: k, w, lam"),
        (np.sqrt, MODE, "Name its parameters"),
        (lambda j, n: j, MODE, "Name its parameters"),
        (lambda p: p, ("x", "y"), "Name its parameters"),
    ],
)
def test_ambiguous_parameters_are_refused(function, variables, message):
    with pytest.raises(FormulaError, match=message):
        Formula.read("f", function, variables)
