"""The antithetic path, the Milstein terms and the bridge: exact laws, closed forms and rates."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from support import case, equation_of

import mimc_dist as md
from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.entry_points import normals
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum, signed_sums
from mimc_dist.spde.tuning.antithetic_milstein import has_milstein_terms

FLAT = {"basis": "cosine", "eigenvalues": "0"}
SEVERAL = {
    "field": {},
    "listed": {"time": [0.07, 0.25, 0.3], "kind": "integral", "phi": "sin(u)"},
    "highest": {"kind": "points", "at": [[0.3]], "time": "max"},
    "spread": {"kind": "integral", "phi": "u^2", "time": "integral", "statistic": "variance"},
}
TERMS = [
    {"shift": 1, "coefficient": "1 / k", "response": "sin(u)"},
    {"shift": 0, "coefficient": 0.5, "response": "u^2 / (1 + u^2)"},
    {"shift": 7, "coefficient": 1},
]
TWO_FIELDS = {
    "a": {"f": "b - a^3", "g": "a * b", "variances": "k^-2", "initial": "1 + x", "taming": True},
    "b": {"f": "-a", "g": "cos(a)", "variances": "k^-3", "initial": "x"},
    "c": {"f": "a", "eigenvalues": 0},
}
COMMON = {"final_time": 0.5, "space": {"basis": "cosine", "eigenvalues": "w^2 / 20 - 1"}}
PROBLEMS = {
    "one term": lambda: case("paper-nonlinear"),
    "three terms": lambda: md.Problem(
        **COMMON,
        noise={"variances": "k^-2", "multiplicative": TERMS},
        initial={"function": "1 + x", "std": "1 / k"},
        quantities=SEVERAL,
    ),
    "pointwise": lambda: md.Problem(
        **COMMON,
        parameters={"a": {"uniform": [1, 2]}},
        drift={"f": "a * cos(u)"},
        noise={"variances": "k^-2", "g": "sin(u) * (1 + x + t)", "calculus": "stratonovich"},
        initial={"function": "1 + x"},
        quantities=SEVERAL,
    ),
    "a system": lambda: md.Problem(**COMMON, fields=TWO_FIELDS, quantity={"phi": "a + b * c"}),
}


def difference(equation, index, *ways, steps=2, modes=4):
    corners = mixed_difference(index)
    solutions = tuple(Resolution(sign, steps << a, modes << b) for sign, (a, b) in corners)
    return CoupledSolutions(equation, solutions, *ways)


@pytest.mark.parametrize(
    ("index", "steps", "modes"), [((0, 0), 3, 5), ((2, 1), 3, 3), ((5, 1), 2, 4)]
)
@pytest.mark.parametrize("is_quasi_random", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_back_ends_agree(name, is_quasi_random, index, steps, modes):
    equation, ways = equation_of(PROBLEMS[name]()), (0.7, True, is_quasi_random, 1.5)
    coupled = difference(equation, index, *ways, steps=steps, modes=modes).antithetic()
    ours = signed_sums(coupled, range(27, 43), 5)
    for key, values in signed_sums(coupled, range(27, 43), 5, numpy_backend.read).items():
        np.testing.assert_allclose(ours[key], values, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("steps", [2, 6, 100])
@pytest.mark.parametrize("way", ["antithetic", "bridge", "both"])
def test_every_path_has_the_exact_law_of_an_ornstein_uhlenbeck_process(way, steps):
    """From negative to very stiff modes, at times inside a step and on one."""
    rates, times, count = np.array([-1.0, 0, 3, 500]), np.array([0.2, 0.5, 0.77, 1.0]), 2**14
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "where(k < 2, -1, where(k < 3, 0, where(k < 4, 3, 31.25 * k^2)))"},
        noise={"variances": 1},
        quantity={"time": times},
    )
    solution = Resolution(1, steps, 4, way != "bridge")
    coupled = CoupledSolutions(
        equation_of(problem), (solution,), None, False, way != "antithetic", 2.0
    )
    x = signed_sum(coupled, range(count), 1)

    def variance(time):
        return np.array([quad(lambda s, r=r: math.exp(-2 * r * s), 0, time)[0] for r in rates])

    scaled = x / np.sqrt([variance(time) for time in times])
    assert abs(scaled.mean(axis=0)).max() < 4 / math.sqrt(count)
    assert abs(scaled.var(axis=0) - 1).max() < 4 * math.sqrt(2 / count)
    linked = np.exp(-rates / 2) * np.sqrt(variance(0.5) / variance(1.0))
    assert abs((scaled[:, 1] * scaled[:, 3]).mean(axis=0) - linked).max() < 4 * math.sqrt(2 / count)


def test_the_antithetic_path_keeps_every_coarse_increment_and_reverses_the_rest():
    heat = md.Problem(final_time=1, space={"eigenvalues": "k^4"}, noise={"variances": 1})
    pair = (Resolution(1, 8, 6), Resolution(-1, 8, 6, True))
    assert abs(signed_sum(CoupledSolutions(equation_of(heat), pair), range(64), 1)).max() < 1e-14
    # With no decay, each midpoint's twins lie either side of the coarse path's straight line.
    flat = equation_of(
        heat.replace(space=FLAT, noise={"variances": "k^-2"}, quantity={"time": "integral"})
    )
    assert abs(signed_sum(difference(flat, (2, 0)), range(64), 1)).max() > 1e-2
    assert abs(signed_sum(difference(flat, (2, 0)).antithetic(), range(64), 1)).max() < 1e-14


@pytest.mark.parametrize(
    "rates", [(0, 0), (1e-9, 2), (3, 1e-7), (2, 5), (-1, -2), (400, 900), (1, 2)]
)
def test_milsteins_weight_is_the_regression_of_the_double_integral(rates):
    def variance(rate, time):
        return quad(lambda s: math.exp(-2 * rate * s), 0, time)[0]

    own, other, tau = *rates, 0.25
    shared = quad(lambda t: math.exp(-(2 * own + other) * (tau - t)) * variance(other, t), 0, tau)
    expected = shared[0] / (variance(own, tau) * variance(other, tau))
    linear = Propagator(*np.array([rates, (1, 1), rates], float))
    assert linear.milstein_weights(1, tau) == pytest.approx([expected], rel=1e-4)


@pytest.mark.parametrize(
    "noise",
    [
        {"g": "1 + sin(u)"},
        {"multiplicative": [{"shift": 0, "coefficient": 1, "response": "sin(u)"}]},
    ],
)
def test_in_one_mode_the_step_is_the_textbooks(noise):
    noise = noise | {"variances": "k < 2"}
    problem = md.Problem(final_time=1, space=FLAT, noise=noise, initial={"function": "1"})
    x = np.ones(16)
    for step in range(4):
        dw = normals(range(16), 3, 2 * (step + 1), 1)[:, 0] / 2
        x = x + (1 + np.sin(x)) * (dw + np.cos(x) * (dw**2 - 1 / 4) / 2)
    coupled = CoupledSolutions(equation_of(problem), (Resolution(1, 4, 1),), None, True)
    np.testing.assert_allclose(signed_sum(coupled, range(16), 3)[:, 0], x, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "noise",
    [
        {"g": "u"},
        {"multiplicative": [{"shift": 0, "coefficient": 1}, {"shift": 1, "coefficient": 1}]},
    ],
)
@pytest.mark.parametrize("index", [(0, 0), (1, 0), (1, 1)])
def test_milsteins_terms_have_mean_zero_on_coarse_steps_and_short_ones(noise, index):
    problem = md.Problem(
        final_time=0.5,
        space={"basis": "cosine", "eigenvalues": "w^2 / 3"},
        noise=noise | {"variances": "1 / k"},
        initial={"mean": "1 / k"},
        quantity={"time": [0.1, 0.3, 0.5]},
    )
    plain, with_terms = (
        signed_sum(difference(equation_of(problem), index, None, way), range(2**15), 1)
        for way in (False, True)
    )
    gap = with_terms - plain
    assert gap.any()
    assert (abs(gap.mean(axis=0)) <= 4.5 * gap.std(axis=0) / 2**7.5 + 1e-14).all()


@pytest.mark.parametrize("name", ["one term", "three terms", "pointwise", "a system"])
def test_together_they_make_the_variance_fall_by_four_a_level(name):
    problem = PROBLEMS[name]()
    equation = equation_of(problem)
    equation = equation.observing(next(iter(equation.quantities.values())))

    def rate(*, is_reduced):
        logs = []
        for level in (5, 7):
            coupled = difference(equation, (level, 0), None, is_reduced)
            values = signed_sum(coupled.antithetic() if is_reduced else coupled, range(4096), 1)
            logs.append(np.log2(np.median((values**2).sum(axis=1))))
        return (logs[0] - logs[1]) / 2

    assert (round(rate(is_reduced=False)), round(rate(is_reduced=True))) == (1, 2)


@pytest.mark.parametrize(
    ("g", "expected"),
    [("u", True), ("abs(u)", True), ("sqrt(1 + x) * u^2", True), ("2^u", True), ("1 + x", False)]
    + [(steep, False) for steep in ("sqrt(abs(u))", "abs(u)^0.75", "u > 0", "log(1 + u^2)")],
)
def test_a_noise_with_no_safe_slope_gets_no_milstein_term(g, expected):
    problem = md.Problem(final_time=1, noise={"variances": "k^-2", "g": g})
    assert has_milstein_terms(equation_of(problem)) == expected


@pytest.mark.parametrize("off", ["antithetic", "milstein", "quasi_random"])
def test_each_is_on_by_default_and_can_be_turned_off(off):
    result = md.estimate(case("paper-nonlinear"), 0.02, seed=1, workers=0, **{off: False})
    used = result.to_dict()["reductions"]
    assert off not in used
    assert ("quasi_random" in used) == (off != "quasi_random")


@pytest.mark.parametrize("options", [{"method": "mc"}, {"schedule": "a-priori"}])
def test_plain_monte_carlo_and_the_papers_schedules_keep_the_plain_scheme(options):
    result = md.estimate(case("paper-nonlinear"), 0.3, seed=1, workers=0, **options)
    assert result.to_dict()["reductions"] == []


def test_rates_are_of_the_plain_scheme_unless_asked():
    options = {"seed": 1, "workers": 0}
    plain = md.rates(case("linear-energy"), (7, 1), 2048, **options)
    reduced = md.rates(
        case("linear-energy"), (7, 1), 2048, antithetic=True, milstein=True, **options
    )
    assert [round(study.to_dict()["variance_rates"][0]) for study in (plain, reduced)] == [1, 2]
    assert reduced.telescoping["ok"]


@pytest.mark.long
def test_sobol_points_do_not_make_a_probability_dearer():
    hot = {"kind": "points", "at": [0.25, 0.5], "phi": "u > 0.5"}
    problem = case("white-noise-heat").replace(quantity=hot)
    quasi, plain = (
        sum(md.estimate(problem, 0.01, seed=s, workers=0, quasi_random=on).work for s in range(3))
        for on in (True, False)
    )
    assert quasi < 1.5 * plain
