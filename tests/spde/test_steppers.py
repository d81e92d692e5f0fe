"""The propagator against quadrature, and any tableau in both back ends and in dense output."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import equation_of

import mimc_dist as md
from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum, signed_sums
from mimc_dist.spde.steppers import EULER, STEPPERS

RATES = np.array([-7, -1e-9, 0, 1e-4, 3.3, 3.4, 50, 4000.0])
LINEAR = Propagator(RATES, np.full(len(RATES), 2.0), RATES)
TABLEAUX = {"Euler": STEPPERS[EULER], "RK2": STEPPERS["ETD-RK2"], "RK4": STEPPERS["ETD-RK4"]}


@pytest.mark.parametrize("k", [1, 2, 3])
def test_phi_is_its_integral(k):
    def integral(rate):
        weight = math.factorial(k - 1)
        return (
            quad(lambda s: np.exp(-rate * 0.3 * s) * (1 - s) ** (k - 1), 0, 1, points=[0.01, 0.05])[
                0
            ]
            / weight
        )

    assert LINEAR.phi(0.3, k) == pytest.approx([0.3 * integral(rate) for rate in RATES], rel=1e-9)


def test_the_bridge_and_the_antithetic_path_keep_the_whole_increment():
    (c, b), (earlier, later) = (0.7, -1.1), LINEAR.rotation(0.1, 0.1)[0]
    first, second = earlier * c + later * b, later * c - earlier * b
    p, q = LINEAR.reflection(0.1)[0]
    for one, other in ((first, second), (p * first + q * second, q * first - p * second)):
        whole = np.sqrt(LINEAR.variance(0.1)) * (LINEAR.exponential(0.1) * one + other)
        assert whole == pytest.approx(np.sqrt(LINEAR.variance(0.2)) * c)


@pytest.mark.parametrize("backend", [difference, numpy_backend])
@pytest.mark.parametrize("name", TABLEAUX)
def test_each_stepper_shows_its_order_at_the_end_and_between_steps(name, backend):
    """A uniform solution obeys an ODE. The listed time lies a third, or two, into a step."""
    times, stepper = [1 / 3, 1], TABLEAUX[name]
    problem = md.Problem(
        final_time=1,
        space={"basis": "cosine", "eigenvalues": "2 + w^2"},
        drift={"f": "3 * cos(u) + u"},
        noise={"variances": 0},
        initial={"function": -0.5},
        quantity={"kind": "points", "at": 0.4, "time": times},
    )
    ode = solve_ivp(
        lambda _, u: 3 * np.cos(u) - u, (0, 1), [-0.5], t_eval=times, rtol=1e-13, atol=1e-13
    )
    equation = replace(equation_of(problem), stepper=stepper)

    def error(steps):
        alone = CoupledSolutions(equation, (Resolution(1, steps, 4),))
        return signed_sum(alone, range(1), 0, backend.read).ravel() - ode.y[0]

    assert np.log2(error(32) / error(128)) / 2 == pytest.approx(stepper.order, abs=0.2)


NOISY = {
    "pointwise": {"drift": {"f": "u - u^3 + t * x"}, "noise": {"variances": "k^-2", "g": "cos(u)"}},
    "narrow": {
        "drift": {"f": "-u * u_x", "taming": True},
        "noise": {"variances": "k^-3", "g": "x"},
    },
    "responses": {
        "drift": {"f": "u + x"},
        "noise": {"variances": "1 / k", "multiplicative": [{"shift": 1, "coefficient": 0.5}]},
    },
    "linear multiplier": {"drift": {"f": "multiplier(1 / (1 + w), u)"}, "noise": {"variances": 1}},
    "system": {
        "fields": {
            "u": {"f": "v - u * v^2", "variances": "k^-2", "g": "1 + v", "initial": "x"},
            "v": {"f": "-u", "variances": "k^-2"},
        }
    },
}


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("keys", NOISY)
@pytest.mark.parametrize("name", ["RK2", "RK4"])
def test_the_kernels_take_the_stages_that_numpy_does(name, keys, listed):
    quantities = {
        "field": {"time": [0, 0.11, 0.5, 0.52, 1] if listed else "final"},
        "energy": {"kind": "integral", "phi": "cos(u)", "time": "integral"},
    }
    problem = md.Problem(
        final_time=1, space={"eigenvalues": "w^2 / 20"}, quantities=quantities, **NOISY[keys]
    )
    equation = replace(equation_of(problem), stepper=TABLEAUX[name])
    if keys == "narrow":
        equation = replace(equation, fields=(replace(equation.fields[0], has_late_damping=True),))
    corners = tuple(Resolution(s, 4 << a, 5 << b) for s, (a, b) in mixed_difference((2, 1)))
    coupled = CoupledSolutions(equation, corners, -0.4, True, True).antithetic()
    ours, plain = (
        signed_sums(coupled, range(16), 5, each.read) for each in (difference, numpy_backend)
    )
    for key in quantities:
        assert abs(plain[key]).max() > 1e-6
        np.testing.assert_allclose(ours[key], plain[key], atol=1e-11)


@pytest.mark.parametrize("name", TABLEAUX)
def test_the_control_variate_of_an_affine_drift_removes_all_of_the_noise(name):
    problem = md.Problem(final_time=1, drift={"f": "3 * u + 1"}, noise={"variances": 1})
    equation = replace(equation_of(problem), stepper=TABLEAUX[name])
    fields = signed_sum(CoupledSolutions(equation, (Resolution(1, 8, 6),), 3.0), range(8), 1)
    assert abs(fields[0, 0]) > 0.05
    assert np.ptp(fields, axis=0).max() < 1e-13


@pytest.mark.parametrize("basis", ["sine", "cosine", "fourier"])
@pytest.mark.parametrize(("lengths", "modes"), [([1.5], 30), ([1.5], 120), ([2, 1.9], 650)])
def test_the_fft_of_radix_three_and_the_flux_form_change_nothing(basis, lengths, modes):
    """Against NumPy's transforms, on a drift whose tiny term prevents integration by parts."""

    def alone(f):
        space = {"basis": basis, "lengths": lengths, "eigenvalues": "w^2 / 50"}
        tables = {"drift": {"f": f}, "noise": {"variances": "1 / k"}}
        problem = md.Problem(final_time=0.01, space=space, **tables)
        equation = replace(equation_of(problem), grid_version=2)
        return CoupledSolutions(equation, (Resolution(1, 3, modes),))

    ours, plain = alone("-2 * u * u_x"), alone("-2 * u * u_x + 1e-300 * sin(u)")
    (step,), (plain_step,) = ours.steps(), plain.steps()
    assert step.truncation.grid.shape[0] % 3 == 0
    saved = len(plain_step.drift.operations) - len(step.drift.operations)
    assert saved == (basis != "cosine")
    expected = signed_sum(plain, range(8), 1, numpy_backend.read)
    np.testing.assert_allclose(signed_sum(ours, range(8), 1), expected, atol=1e-12)
