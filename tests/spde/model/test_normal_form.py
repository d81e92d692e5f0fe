"""The parts of the normal form sum to the equation that was stated."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import equation_of

import mimc_dist as md
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.scope import Scope, named
from mimc_dist.formula.tree import FieldSymbol, RandomParameter, U
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.normal_form import Field, NoiseVarianceRate, WienerIncrement, normal_form

V, P = FieldSymbol(1), RandomParameter(0)
SCOPE = Scope(named("uxt") | {"v": tree.name(V), "p": tree.name(P)}, dimensions=1)
VARIABLES = [U, V, P, "x", "t", NoiseVarianceRate(0)]
VALUES = dict(zip(VARIABLES, np.random.default_rng(0).normal(0, 2, (6, 200)), strict=True))
ZERO, BOX = Formula("", tree.ZERO), Basis("sine", (1.0,))

POINTWISE = st.recursive(
    st.sampled_from(["u", "v", "p", "x", "t", "0", "1", "(-2)", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*"]), inner),
        st.builds("{}({})".format, st.sampled_from(["cos", "tanh", "-"]), inner),
        st.builds("({})^{}".format, inner, st.sampled_from([2, 3])),
        st.builds("({} / (1 + ({})^2))".format, inner, inner),
    ),
    max_leaves=6,
)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def form_of(drift, g, *, taming=False, is_stratonovich=False):
    drift, g = (Formula.read("key", text, SCOPE) for text in (drift, g))
    first = Field("u", BOX, ZERO, ZERO, drift, taming, g, None, ZERO, ZERO)
    second = Field("v", BOX, ZERO, ZERO, None, False, None, None, ZERO, ZERO)
    return normal_form([first, second], is_stratonovich=is_stratonovich)


def value(text, **changes):
    return tree.evaluate(
        Formula.read("", text, SCOPE).tree, VALUES | {U: VALUES[U] + changes.get("du", 0)}
    )


def drift_of(terms, w=0.7):
    """With each multiplier acting as it does on the one wavenumber w."""
    total = sum(factor * VALUES[field] for field, factor in terms.linear.items())
    total = total + (terms.forcing(x=VALUES["x"]) if terms.forcing else 0)
    for symbol, part in terms.remainder.items():
        total = total + tree.evaluate(symbol, {"w": w}) * tree.evaluate(part, VALUES)
    return total


@seeded
@given(POINTWISE, POINTWISE, st.booleans())
def test_the_parts_of_a_drift_sum_to_the_whole(local, diffused, taming):
    text = f"1 - u + 2 * v + {local}"
    terms, other = form_of(f"{text} - 3 * laplace(u + {diffused})", 1, taming=taming).fields
    whole = value(text) + 3 * 0.7**2 * value(f"u + {diffused}")
    np.testing.assert_allclose(drift_of(terms), whole, rtol=1e-9, atol=1e-9)
    assert not (taming and (terms.linear or terms.forcing))
    assert not np.any(drift_of(other))


@seeded
@given(POINTWISE)
def test_a_noise_keeps_its_factor_and_stratonovichs_adds_half_of_g_times_its_slope(g):
    form, step = form_of(0, g, is_stratonovich=True), 1e-6
    ((noise, factor),) = form.fields[0].noises.items()
    assert noise == WienerIncrement(0)
    np.testing.assert_allclose(
        form.strengths[0] * tree.evaluate(factor, VALUES) ** 2, value(g) ** 2
    )
    slope = (value(g, du=step) - value(g, du=-step)) / (2 * step)
    expected = value(g) * slope / 2 * VALUES[NoiseVarianceRate(0)]
    rounding = 1e-7 * (1 + value(g) ** 2)
    assert (abs(drift_of(form.fields[0]) - expected) <= 1e-4 * abs(expected) + rounding).all()


@pytest.mark.parametrize(
    ("f", "slope"),
    [("2 * u + sin(x)", 2), ("1 - u / 2", -0.5), ("u * t", None), ("laplace(u) / 9", None)],
)
def test_only_a_constant_factor_is_an_affine_slope(f, slope):
    space = {"eigenvalues": "w^4"}
    problem = md.Problem(final_time=1, space=space, drift={"f": f}, noise={"variances": 1})
    assert equation_of(problem).affine_slope == slope


def test_symbols_of_two_kinds_differ_whatever_their_numbers():
    assert (
        len({FieldSymbol(0), RandomParameter(0), WienerIncrement(0), NoiseVarianceRate(0), "u"})
        == 5
    )
