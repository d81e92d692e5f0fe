"""The key `equation` and the keys beside it: what is read, what is printed, and what is refused."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, bits, equation_of

import mimc_dist as md
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded
from mimc_dist.monitor.equation_text import equations
from mimc_dist.problem.problem import problem_estimand
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.scheme.step import Resolution, Step

HEAT = "du = u_xx dt + dW"
PLANE = {"space": {"lengths": [1, 1]}, "noise": {"scalar": True}}
NO_SPACE = {"space": {"lengths": []}}
seeded = settings(derandomize=True, database=None, deadline=None)


def typed(equation=HEAT, **keys):
    return md.Problem(**{"equation": equation, "final_time": 1} | keys)


def action(problem, modes=8):
    """The whole drift, A included, and the noise term, on one state and one increment."""
    equation = equation_of(problem).tamed(False)
    step = Step(equation, Resolution(1, 1, modes), None)
    x, xi = (np.cos(np.arange(n)[None] ** 2) for n in (step.size, len(step.noise_std)))
    state = numpy_backend.SolutionState(step, x, np.ones((1, step.truncation.inputs)))
    deviations, exact = np.sqrt(step.normals.variances), step.propagator.exponential(1e-3) * x
    return np.hstack(
        [
            exact * equation.has_blocks,
            state.drift - step.truncation.diagonal.rates * x,
            state.noise(deviations * xi),
        ]
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "du = (0.01 Δu + u - u³ - u ∂u/∂x) dt + 0.2 dW",
        "du = (∇·(0.01∇u) + u − u^3 − u ∂ₓu) · dt + dW / 5",  # noqa: RUF001
        "du=0.2dW+dt*(∂²u/∂x²/100+u*(1-u^2)-u*dx(u))",
        "du(x, t) = 0.01 ∇²u dt - (u^3 - u + u * u_x) dt\n   + 0.2 dW(x, t)  # weak noise",
        ["d u = (div(grad(u)) / 100 - slope * u + reaction) dt + 0.1 dW + 0.1 dW"],
    ],
)
def test_an_equation_may_be_spelt_in_many_ways(spelling):
    by_hand = md.Problem(
        final_time=1,
        space={"eigenvalues": "0.01 * w^2"},
        drift={"f": "u - u^3 - u * u_x"},
        noise={"variances": 1, "g": 0.2},
    )
    names = {"reaction": "u - cube", "cube": "u^3", "slope": "u_x"}
    np.testing.assert_allclose(
        action(typed(spelling, parameters=names)), action(by_hand), atol=1e-12
    )


def test_a_typed_equation_gives_the_bits_of_the_one_that_is_split_by_hand():
    quantity = {"kind": "integral", "phi": "u^2"}
    by_hand = md.Problem(
        final_time=1,
        space={"eigenvalues": "0.01 * w^2"},
        drift={"f": "u - u^3", "taming": True},
        noise={"variances": 1, "g": 0.2},
        quantity=quantity,
    )
    problem = typed("du = (0.01 * laplace(u) + u - u^3) dt + 0.2 dW", quantity=quantity)
    results = [md.estimate(each, 0.01, seed=1, workers=0) for each in (problem, by_hand)]
    assert results[0].work == results[1].work
    assert results[0].estimate == pytest.approx(results[1].estimate, rel=1e-12)
    assert bits(results[0]) == bits(md.estimate(problem, 0.01, seed=1, workers=0))
    assert re.search(r"linear part +0.01 Δu, and the rest is tamed", repr(results[0]))


TERMS = st.recursive(
    st.sampled_from(["u", "v", "u_xx", "u_x", "laplace(u)", "sin(u)", "1", "cos(2 * pi * x)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-"), inner),
        st.builds("{} * {}".format, st.sampled_from(["2", "(-0.5)", "0", "a"]), inner),
        st.builds("({} / 4)".format, inner),
        st.builds("(-{})".format, inner),
    ),
    max_leaves=5,
)


@settings(seeded, max_examples=60)
@given(TERMS, TERMS)
def test_the_linear_part_and_the_rest_sum_to_what_was_typed(plain, diffused):
    drift = f"{plain} + multiplier(exp(-w / 9), {diffused})"
    keys = {"space": {"basis": "periodic"}, "parameters": {"a": 3}}
    keys["quantity"] = {"phi": "u_x"}  # which gives both the same, dealiased grid
    problem = typed([f"du = ({drift} - u_xxxx) dt", "dv = -v_xxxx dt"], **keys)
    keys["space"] |= {"eigenvalues": "w^4"}
    by_hand = md.Problem(final_time=1, fields={"u": {"f": drift}, "v": {}}, **keys)
    np.testing.assert_allclose(action(problem, 7), action(by_hand, 7), rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(
    "diffusion",
    [
        "dx(D * u_x)",
        "D * u_xx + dx(D) * u_x",
        "dx(dx(D * u)) - dx(dx(D) * u)",
        "dx(D * u_x) * E / E",
    ],
)
def test_a_diffusion_that_varies_is_the_same_in_any_form(diffusion):
    """On a ring, and with a grid fine enough to make each product exact."""
    names = {"D": "2 + cos(2 * pi * x)", "E": "3 + sin(2 * pi * x)"}
    keys = {"space": {"basis": "periodic"}, "parameters": names}
    equation = equation_of(typed(f"du = ({diffusion}) dt", **keys))
    step, x = Step(equation, Resolution(1, 1, 256), None), np.eye(1, 256, 1)
    drift = numpy_backend.SolutionState(step, x, np.zeros((1, 0))).drift - step.propagator.rates * x
    expected = -4 * np.pi**2 * (2 * x + np.eye(1, 256, 3))
    np.testing.assert_allclose(drift, expected, atol=0.01)


WORDS = ["du", "dv", "=", "dt", "dW", "dB", "u", "v", "u_x", "u_xx", "Δ", "∇", "∂", "∘", "·", "²"]
WORDS += [*"()+-*/^;,\n", "x", "t", "2", "0", "div", "grad", "at", "integral", "laplace", "at x ="]


@settings(seeded, max_examples=400)
@given(*[st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join)] * 2, st.booleans())
def test_any_text_is_read_or_refused_in_words(line, condition, is_a_line):
    keys = {"equation": f"du = {line}"} if is_a_line else {"boundary": f"u {condition} at x = 0"}
    try:
        equation = equation_of(typed(**keys))
    except md.InputError:
        return
    assert all(
        expanded(each.tree).names <= {"x", "t", tree.U} for each in equation.of_the_solution()
    )


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "cases").glob("[wl]*/*.toml")), ids=lambda p: p.stem
)
def test_a_printed_equation_can_be_pasted_back(path):
    problem = md.load(path)
    keys = problem_estimand(problem).label()["problem"]
    printed = equations(keys)
    pasted = {key: keys[key] for key in keys if key not in ("drift", "fields")} | {
        "equation": printed
    }
    pasted["space"] = {key: value for key, value in keys["space"].items() if key != "eigenvalues"}
    pasted["noise"] = {
        key: keys["noise"][key]
        for key in ("variances", "covariance", "scalar", "complex")
        if key in keys["noise"]
    }
    if fields := keys.get("fields"):
        noisy = {name: each["variances"] for name, each in fields.items() if each["variances"]}
        pasted["noises"] = {
            f"W_{n}" if len(noisy) > 1 else "W": {"variances": v} for n, v in noisy.items()
        }
        pasted["initial"] = {
            name: each["initial"] for name, each in fields.items() if "initial" in each
        }
    if not any("dW" in line or "dB" in line for line in printed):
        pasted["noise"] = {}
    modes = 1 if keys["space"].get("lengths") == [] else 8
    found, expected = (action(each, modes) for each in (md.Problem(**pasted), problem))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("drift", "is_tamed"),
    [("u - u^3", True), ("u * (1 - u)", False), ("-exp(u)", True), ("exp(-u^2)", False),
     ("1 / (1 + exp(-u))", False), ("-u^3 - u * u_x", False), ("-u * integral(u^2)", True)],
)  # fmt: skip
def test_a_drift_is_tamed_where_it_grows_fast(drift, is_tamed):
    assert equation_of(typed(f"du = (u_xx + {drift}) dt")).fields[0].taming == is_tamed


def walls(*conditions, **keys):
    return {"boundary": list(conditions)} | keys


def diffusivity(text, **parameters):
    return {"equation": f"du = div({text} * grad(u)) dt", "parameters": parameters}


def covariance(text, **keys):
    return keys | {"noise": {"covariance": text}}


REFUSED = {
    "u_t": ({"equation": "u_t = u_xx"}, "equation", "Write du = (u_xx) dt"),
    "du/dt": ({"equation": "du/dt = u_xx"}, "Write du = (u_xx) dt"),
    "a partial in time": ({"equation": "∂u/∂t = Δu + dW"}, "Write du = (...) dt"),
    "u_tt": ({"equation": "u_tt = u_xx"}, "two lines"),
    "no left side": ({"equation": "u_xx dt"}, "does not begin with d"),
    "an empty equation": ({"equation": " "}, "empty"),
    "a number": ({"equation": 1}, "must be text"),
    "no dt": ({"equation": "du = u_xx - u dt + dW"}, "equation: du", "neither dt nor a noise"),
    "dW squared": ({"equation": "du = u_xx dt + dW^2"}, "not linear in dW"),
    "dt dW": ({"equation": "du = u_xx dt dW"}, "not linear in dW and dt"),
    "a noise in a derivative": ({"equation": "du = u_xx dt + dx(dW)"}, "Move it outside"),
    "a derivative on a noise": ({"equation": "du = u_xx dt + u_x dW"}, "only in the drift"),
    "a field with no equation": ({"equation": "du = (u_xx + v) dt"}, "'v'", "its own equation"),
    "a start with no equation": ({"initial": {"v": 1}}, "initial.v", "no equation"),
    "two lines": ({"equation": [HEAT, HEAT]}, "two lines"),
    "a field's change": ({"equation": "du = u_xx dt + dv; dv = v_xx dt"}, "change of the field v"),
    "a field or a noise": ({"equation": "du = u_xx dt + dv"}, "could be a noise", "dV"),
    "a field named as a noise": ({"equation": "du = u_xx dt + dB; dB = -B dt"}, "could be a noise"),
    "a parameter named as a noise": (
        {"equation": "du = u_xx dt + dB", "parameters": {"dB": 1}}, "dB is a parameter"),
    "a noise that is not there": ({"noises": {"B": {}}}, "noises.B", "no dB"),
    "a table for no noise": ({"equation": "du = u_xx dt", "noise": {"scalar": True}}, "no noise"),
    "two kinds of noise": ({"noise": {"scalar": True, "variances": 1}}, "Keep one"),
    "two calculi": ({"equation": "du = u_xx dt + u ∘ dW + u dB"}, "dB has none"),
    "too many noises": (
        {"equation": "du = " + " + ".join(f"dB{j}" for j in range(17))}, "at most 16"),
    "too many fields": ({"equation": [f"da{j} = dt" for j in range(9)]}, "at most 8"),
    **{
        f"{key} beside it": (keys, key, "replaces it")
        for key, keys in {
            "space.eigenvalues": {"space": {"eigenvalues": 1}}, "drift": {"drift": {"f": 1}},
            "noise.g": {"noise": {"g": 1}}, "fields": {"fields": {"u": {}}},
        }.items()
    },
    "two conditions": (walls("u = 1 at x = 0", "u_x = 0 at x = 0"), "u_x = 0 at x = 0", "Keep one"),
    "too many conditions": (walls(*["u = 1 at x = 0"] * 49), "at most 48"),
    "not on a wall": (walls("u = 1 at x = 0.5"), "not a wall", "x = 0 or x = 1"),
    "no wall": (walls("u = 1"), "names no wall"),
    "another axis": (walls("u = 1 at y = 0"), "no axis 'y'"),
    "a periodic wall": (walls("u = 1 at x = 0", space={"basis": "periodic"}), "x is periodic"),
    "fourth order": (walls("u = 1 at x = 0", equation="du = -u_xxxx dt"), "not of second order"),
    "no diffusion": (walls("u = 1 at x = 0", equation="du = -u dt"), "does not diffuse"),
    "radiation": (walls("u_x = -u^4 at x = 1"), "not linear"),
    "a curvature": (walls("u_xx = 0 at x = 1"), "first one in x"),
    "a slope along the wall": (walls("u_y = 0 at x = 1", **PLANE), "first one in x"),
    "a factor that varies": (walls("u_x + t * u = 0 at x = 1"), "fixed numbers"),
    "a wall that explodes": (walls("u_x + 100 * u = 0 at x = 0"), "u_x - h * u"),
    "an infinite value": (walls("u = 1 / t at x = 0"), "not finite"),
    "a moving edge": (walls("u = (y < t) at x = 0", **PLANE), "sum of products"),
    "a multiplier": (
        walls("u = 1 at x = 0", equation="du = (u_xx + multiplier(1 / w, u^2)) dt"), "multiplier"),
    "a negative diffusivity": (diffusivity("(x - 0.5)"), "-0.5 at x = 0", "positive"),
    "one that is zero on a wall": (diffusivity("x"), "0 at x = 0", "on the walls too"),
    "backward heat": ({"equation": "du = -u_xx dt"}, "diffusivity is -1", "sign"),
    "backward in fourth order": ({"equation": "du = u_xxxx dt"}, "-u_xxxx"),
    "a normal diffusivity": (diffusivity("a", a={"normal": [1, 0.3]}), "lognormal"),
    "a Gaussian field of it": (diffusivity("(1 + G)", G={"covariance": "exp(-r)"}), "exp(G)"),
    "one of the solution": (diffusivity("(1 + u^2)"), "depends on the solution"),
    "a porous medium": ({"equation": "du = laplace(u^2) dt"}, "depends on the solution"),
    "transport": ({"equation": "du = (u_xx - u_y) dt + dW", **PLANE}, "in y", "periodic"),
    "a vector": ({"equation": "du = (laplace(u) + grad(u)) dt + dW", **PLANE}, "is a vector"),
    "a box for a covariance": (covariance("r < 0.3"), "noise.covariance", "no covariance"),
    "one that is flat on top": (covariance("exp(-r^4)"), "no covariance in 1 dimension"),
    "one for a line alone": (
        covariance("max(1 - 3 * r, 0)", space={"lengths": [1, 1]}), "in 2 dim"),
    "one that grows": (covariance("1 + r"), "above its value at 0"),
    "a negative one": (covariance("-exp(-r)"), "no covariance"),
    "a singular one": (covariance("1 / r"), "continuous at r = 0"),
    "white noise on a plate": (
        {"equation": "du = Δu dt + dW", "space": {"lengths": [1, 1]}}, "too rough"),
    "lambda where D varies": (
        {"equation": "du = (1 + x) * u_xx dt + dW", "noise": {"variances": "1 / lambda"}}, "in w"),
    "too many random fields": (
        {"parameters": {f"G{j}": {"covariance": 1} for j in range(9)}}, "more than 8"),
    "a circle of names": ({"parameters": {"a": "b * x", "b": "a"}}, "b -> a -> b"),
    "a name for a field in a start": (
        {"parameters": {"a": "u"}, "initial": {"u": "a"}}, "initial.u", "in parameters.a"),
    "k in two senses": ({"parameters": {"k": 1}, "noise": {"variances": "k^-2"}}, "Rename"),
    "ends and lengths": ({"space": {"x": [0, 1], "lengths": [1]}}, "both give the box"),
    "ends reversed": ({"space": {"x": [1, 0]}}, "space.x", "lower first"),
    "y with no x": ({"space": {"y": [0, 1]}}, "not every axis"),
    "too many bases": ({"space": {"basis": ["neumann", "periodic"]}}, "one for each axis"),
    "a point outside": ({"equation": "du = (u_xx + at(u, 2)) dt"}, "outside the box"),
    "a value in x": ({"quantity": {"kind": "value", "phi": "u"}}, "integral(...)"),
    "a field of one number": ({"quantity": {"phi": "integral(u)"}}, 'kind = "value"'),
    "a derivative with no space": (NO_SPACE, "need space"),
    "a wall with no space": (walls("u = 1 at x = 0", equation="du = dW", **NO_SPACE), "no walls"),
    "points with no space": (
        {"equation": "du = dW", "quantity": {"kind": "max"}, **NO_SPACE}, "only kind"),
    "modes with no space": (
        {"equation": "du = dW", "noise": {"variances": 1}, **NO_SPACE}, "every noise is scalar"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_is_refused_with_its_place_and_its_remedy(name):
    keys, *words = REFUSED[name]
    with pytest.raises(md.InputError) as refusal:
        typed(**keys)
    assert all(word in str(refusal.value) for word in words), refusal.value
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"equation": "du = -Δ²u dt + dW", "space": {"lengths": [1, 1, 1]}},
        {"equation": "du = -u dt + dW", **covariance("exp(-r)", space={"lengths": [1, 1]})},
        {"equation": "du = u_xx dt + dW + u ∘ dB", "noises": {"B": {"scalar": True}}},
        {
            "equation": "du = Δu dt + dW",
            "space": {"lengths": [1, 1]},
            "noise": {"variances": "w < 40"},
        },
    ],
)
def test_noise_is_not_called_too_rough_where_a_solution_exists(keys):
    assert np.isfinite(md.sample_paths(typed(**keys), steps=4, modes=16, seed=1).coefficients).all()


def test_an_sde_that_blows_up_is_said_to():
    problem = typed("dx = x^2 dt", initial={"x": 2}, **NO_SPACE)
    with pytest.raises(md.MimcError, match=r"itself blows up.* t = 0\.5"):
        md.estimate(problem, 0.01, workers=0)
