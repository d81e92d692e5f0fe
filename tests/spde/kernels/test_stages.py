"""Each of the wider terms, on both back ends, against the same equation written out by hand."""

import numpy as np
import pytest
import wider_reference
from support import equation_of

import mimc_dist as md
from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.estimator.hierarchy_spec import box
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum

SAMPLES, KEY = range(5, 16), 987654321
COLOURED = "0.3 / (1 + w^2 / 30)^2"
START = {"mean": "0.6 / k^2"}
BY_HAND = {
    "start": lambda on: [0.6 / np.arange(1, len(on.w) + 1) ** 2],
    "drift": lambda on, u: [0 * u],
    "noise": lambda on, u, xi: [xi],
    "observe": lambda on, u: u,
}


def clipped(on, u, values, gain):
    bound = (1 + abs(on.values(u))) / gain
    assert (abs(values) > bound).any() or len(on.w) < 8, "taming should have something to do"
    return np.clip(values, -bound, bound)


def tamed_noise(on, u, xi):
    variance = (on.mu * -np.expm1(-2 * (on.rates + 1e-14) * on.tau) / (2 * on.rates + 2e-14)).sum()
    g = clipped(on, u, 40 * on.values(u) ** 2 + 90, np.sqrt(variance / on.basis.volume))
    return [on.project(g * on.values(xi))]


def stratonovich(on, u):
    values, q = on.values(u), on.mu[0] @ on.modes() ** 2
    return [on.project(np.sin(values) * np.cos(values) * q / 2)]


def smoothed(on, u):
    inner = on.project(np.tanh(on.values(u))) / (1 + on.w**2)
    return [on.project(on.values(u) * on.values(inner, "x")) - 0.2 * np.sqrt(on.w) * u]


def diffusion(on, u):
    values = on.values(u)
    flux = np.cos(values) * on.values(u, "xx") - np.sin(values) * on.values(u, "x") ** 2
    return [0.01 * on.project(flux)]


FOURTH = {"eigenvalues": "1e-4 * w^4 - 0.02 * w^2"}
#: Name -> (the problem's keys, the same by hand).
TERMS = {
    "g(u)": (
        {"noise": {"g": "1 + sin(u)"}},
        {"noise": lambda on, u, xi: [on.project((1 + np.sin(on.values(u))) * on.values(xi))]},
    ),
    "g(u) with rough noise": (
        {"noise": {"g": "u", "variances": "0.1 / k"}, "space": {"eigenvalues": "0.01 * w^4"}},
        {"noise": lambda on, u, xi: [on.project(on.values(u) * on.values(xi))]},
    ),
    "a tamed g": (
        {"noise": {"g": "40 * u^2 + 90"}, "drift": {"taming": True}},
        {"noise": tamed_noise},
    ),
    "Stratonovich": (
        {"noise": {"g": "sin(u)", "calculus": "stratonovich"}},
        {
            "drift": stratonovich,
            "noise": lambda on, u, xi: [on.project(np.sin(on.values(u)) * on.values(xi))],
        },
    ),
    "u_x": (
        {"drift": {"f": "-u * u_x"}},
        {"drift": lambda on, u: [-on.project(on.values(u) * on.values(u, "x"))]},
    ),
    "nested derivatives": (
        {"drift": {"f": "0.01 * dx(cos(u) * dx(u))"}, "space": FOURTH},
        {"drift": diffusion},
    ),
    "laplace, tamed": (
        {"drift": {"f": "laplace(30 * u^3)", "taming": True}, "space": FOURTH},
        {
            "drift": lambda on, u: [
                -(on.w**2)
                * on.project(clipped(on, u, 30 * on.values(u) ** 3, (on.phi * on.w**2).max()))
            ]
        },
    ),
    "multipliers": (
        {"drift": {"f": "u * dx(multiplier(1 / (1 + w^2), tanh(u))) - multiplier(w^0.5, u) / 5"}},
        {"drift": smoothed},
    ),
    "time": (
        {"drift": {"f": "t * sin(u)"}, "noise": {"g": "1 + 2 * t"}},
        {
            "drift": lambda on, u: [on.t * on.project(np.sin(on.values(u)))],
            "noise": lambda on, u, xi: [(1 + 2 * on.t) * on.project(on.values(xi))],
        },
    ),
    "random parameters": (
        {
            "parameters": {"a": {"uniform": [1, 2]}, "b": {"lognormal": [0, 0.3]}},
            "drift": {"f": "a * sin(3 * u)"},
            "noise": {"g": "b"},
            "initial": {"mean": 0, "function": "b^2"},
            "quantity": {"kind": "integral", "phi": "cos(a * u)"},
        },
        {
            "start": lambda on: [on.project(on.p[1] ** 2 + 0 * on.x[0])],
            "drift": lambda on, u: [on.p[0] * on.project(np.sin(3 * on.values(u)))],
            "noise": lambda on, u, xi: [on.p[1] * on.project(on.values(xi))],
            "observe": lambda on, u: on.cell * np.cos(on.p[0] * on.values(u)).sum(axis=1),
        },
    ),
    "a derivative in phi, over time": (
        {
            "drift": {"f": "u * u_x"},
            "quantity": {"kind": "integral", "phi": "u_x^2 + u^3", "time": "integral"},
        },
        {
            "drift": lambda on, u: [on.project(on.values(u) * on.values(u, "x"))],
            "observe": lambda on, u: on.cell * (on.values(u, "x") ** 2 + on.values(u) ** 3).sum(1),
        },
    ),
}
SYSTEM = {
    "fields": {
        "a": {"f": "a * b - c", "variances": COLOURED, "g": "1 + c", "initial": 1},
        "b": {"f": "2 * a - b", "eigenvalues": 0, "variances": COLOURED},
        "c": {"f": "sin(a) * b_x", "eigenvalues": "0.3 * w^2"},
    },
    "quantity": {"phi": "b"},
}
BOXES = [
    *((basis, [1.3], modes) for basis in ("sine", "cosine", "fourier") for modes in (6, 64)),
    ("fourier", [1.0, 1.5], 200),
    ("cosine", [1.0, 0.7], 24),
    ("sine", [1.0, 1.2, 0.8], 30),
]


def problem_with(keys, basis, lengths):
    space = {"basis": basis, "lengths": lengths, "eigenvalues": "0.1 * w^2"}
    if "fields" in keys:
        return md.Problem(final_time=0.2, space=space, **keys)
    plain = md.Problem(final_time=0.2, space=space, noise={"variances": COLOURED}, initial=START)
    return plain.replace(**keys)


def corners(index, modes):
    return tuple(Resolution(s, 2 << l1, modes << l2) for s, (l1, l2) in mixed_difference(index))


def assert_all_agree(equation, modes, by_hand, slope=None):
    coupled = CoupledSolutions(equation, corners((1, 1), modes // 2), slope)
    expected = wider_reference.signed_sum(coupled, SAMPLES, KEY, **by_hand)
    assert abs(expected).max() > 1e-8
    for backend in (difference, numpy_backend):
        actual = signed_sum(coupled, SAMPLES, KEY, backend.read).reshape(expected.shape)
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("basis", "lengths", "modes"), BOXES)
@pytest.mark.parametrize("name", TERMS)
def test_a_term(name, basis, lengths, modes):
    keys, by_hand = TERMS[name]
    assert_all_agree(equation_of(problem_with(keys, basis, lengths)), modes, BY_HAND | by_hand)


@pytest.mark.parametrize("slope", [None, 0.7])
@pytest.mark.parametrize(("basis", "lengths", "modes"), BOXES[1::2])
def test_a_system(basis, lengths, modes, slope):
    equation = equation_of(problem_with(SYSTEM, basis, lengths))
    by_hand = {
        "start": lambda on: truncate(equation, len(on.w)).start_mean.reshape(-1, 3).T,
        "drift": lambda on, a, b, c: [
            on.project(on.values(a) * on.values(b) - on.values(c)),
            2 * a - b,
            on.project(np.sin(on.values(a)) * on.values(b, "x")),
        ],
        "noise": lambda on, a, b, c, *xi: [
            on.project((1 + on.values(c)) * on.values(xi[0])),
            *xi[1:],
        ],
        "observe": lambda on, a, b, c: b,
    }
    assert_all_agree(equation, modes, by_hand, slope)


@pytest.mark.parametrize("basis", ["sine", "cosine", "fourier"])
def test_derivatives_along_every_axis(basis):
    keys = {"drift": {"f": "0.01 * (u_y * u_z + u * u_xy)"}, "space": FOURTH}

    def drift(on, u):
        products = on.values(u, "y") * on.values(u, "z") + on.values(u) * on.values(u, "xy")
        return [0.01 * on.project(products)]

    assert_all_agree(
        equation_of(problem_with(keys, basis, [1, 2, 1.5])), 300, BY_HAND | {"drift": drift}
    )


def test_a_constant_g_scales_the_noise():
    scaled = problem_with({"noise": {"g": -3, "variances": f"{COLOURED} / 9"}}, "sine", [1])
    paths = (md.sample_paths(each, seed=1) for each in (scaled, problem_with({}, "sine", [1])))
    np.testing.assert_allclose(*(each.coefficients for each in paths), atol=1e-14)


@pytest.mark.parametrize("name", [*TERMS, "a system"])
def test_differences_telescope(name):
    """Each index has its own noise, so the sum of their means is held against the finest's."""
    equation = equation_of(
        problem_with(TERMS[name][0] if name in TERMS else SYSTEM, "cosine", [1.3])
    )
    count, indices = 4000, list(box((2, 2)))
    parts = [CoupledSolutions(equation, corners(index, 4)) for index in indices]
    parts.append(CoupledSolutions(equation, (Resolution(-1, 8, 16),)))
    mean, variance = np.zeros((2, 16))
    for key, part in enumerate(parts):
        values = signed_sum(part, range(count), key).reshape(count, -1)
        mean[: values.shape[1]] += values.mean(axis=0)
        variance[: values.shape[1]] += values.var(axis=0) / count
    assert (abs(mean) <= 4.5 * np.sqrt(variance) + 1e-12).all()
