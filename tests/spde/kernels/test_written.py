"""Typed equations: the kernels against the NumPy back end, and differences that telescope."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import equation_of

import mimc_dist as md
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum, signed_sums
from mimc_dist.spde.steppers import STEPPERS

SAMPLES, KEY = range(5, 16), 987654321
FIELD, NU = {"covariance": "0.3 * exp(-r / 0.4)"}, {"lognormal": [-2, 0.4]}
SQUARE = {"x": [-1, 1], "y": [0, 1]}
PROBLEMS = {
    "quarter waves": {
        "equation": "du = (0.2 * u_xx - u * u_x + sin(u)) dt + 0.1 dW",
        "boundary": ["u = sin(3 * t) at x = 0", "u_x = 1 at x = 1"],
    },
    "a Robin wall and a covariance": {
        "equation": "du = (div((1 + x * t) * grad(u)) - u^3) dt + (0.2 + 0.1 * u) dW",
        "boundary": ["u_x = 0 at x = 0", "u_x + 2 * u = nu at x = 1"],
        "noise": {"covariance": "exp(-r / 0.3)", "calculus": "stratonovich"},
    },
    "a random diffusivity": {
        "equation": "du = (nu * u_xx + integral(u) - at(u, 0.3)^2) dt + 0.3 dW",
        "boundary": "u = nu * (t > 0.4) at x = 0",
    },
    "a random field on a plate": {
        "equation": "du = (div(exp(G) * grad(u)) / (2 + x) + G) dt + y dB",
        "space": SQUARE,
        "boundary": [
            "u = t * y + cos(t - y) at x = -1",
            "u_x = 1 at x = 1",
            "u_y - u = 0 at y = 0",
        ],
        "noise": {"scalar": True},
        "initial": {"u": "G + x"},
    },
    "a ring between walls": {
        "equation": "du = ((1 + t) * u_xx + 0.2 * u_yy + u_y) dt + 0.2 * cos(u) dW",
        "space": SQUARE | {"basis": ["neumann", "periodic"]},
        "boundary": "u = cos(2 * pi * y) at x = 1",
        "noise": {"covariance": "exp(-r^2 / 0.1)"},
    },
    "three fields on three noises": {
        "equation": [
            "du = (0.1 * u_xx + v) dt + dW + 0.1 * v dB",
            "dv = (0.3 * v_xx - 2 * v + laplace(p) / 50) dt + 0.6 dW + 0.8 dV",
            "dp = (nu * p_xx - u) dt + 0.1 dC",
        ],
        "boundary": "p_x = t at x = 0",
        "noises": {"B": {"scalar": True}, "C": {"variances": "k^-8"}},
    },
    "a table in x and t": {"equation": "du = (0.1 * u_xx + T * cos(u)) dt + 0.1 dW"},
    "no space": {
        "equation": "du = (v - nu * u) dt + u * v dB + dC; dv = -v^3 dt + 0.3 * u dB",
        "space": {"lengths": []},
        "initial": {"u": 1, "v": 0.5},
    },
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rows = [f"{x},{t},{np.sin(5 * x + 3 * t)}" for x in (0, 0.3, 1) for t in (0, 0.1, 0.55, 1)]
    (path := tmp_path_factory.mktemp("table") / "T.csv").write_text("\n".join(["x,t,T", *rows]))
    return path


def equation_for(name, table, stepper, **quantities):
    keys, parameters = PROBLEMS[name], {"nu": NU}
    parameters |= {"G": FIELD} if "G" in str(keys) else {}
    parameters |= {"T": {"file": table}} if "table" in name else {}
    problem = md.Problem(final_time=1, parameters=parameters, quantities=quantities, **keys)
    return replace(equation_of(problem), stepper=STEPPERS[stepper])


def mixed(equation, steps, modes):
    corners = [(1, steps, modes), (-1, steps, modes // 2), (-1, steps // 2, modes)]
    corners = [*corners, (1, steps // 2, modes // 2)]
    in_time = [(1, steps, 1), (-1, steps // 2, 1)]
    return tuple(Resolution(*each) for each in (corners if equation.basis.has_space else in_time))


@pytest.mark.parametrize(("stepper", "modes"), [*zip(STEPPERS, (128, 12, 48), strict=True)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_back_ends_agree(name, stepper, modes, table):
    """With Milstein terms and a control variate; and by turns antithetic, and on Sobol points."""
    own = "u" if name == "no space" else "integral(u^2)"
    quantities = {
        "listed": {"kind": "value", "phi": f"t + {own}", "time": [0, 0.37, 0.6, 1]},
        "peak": {"kind": "value", "phi": f"sin(4 * t) * {own}", "time": "max"},
        "plain": {},
        "spread": {"statistic": "variance", "time": "integral"},
    }
    equation = equation_for(name, table, stepper, **quantities)
    coupled = CoupledSolutions(equation, mixed(equation, 16, modes), -0.5, True, modes == 12)
    coupled = coupled.antithetic() if modes < 128 else coupled
    compiled, plain = (
        signed_sums(coupled, SAMPLES, KEY, b.read) for b in (difference, numpy_backend)
    )
    for key in quantities:
        assert 1e-8 < abs(plain[key]).max() < 1e3
        np.testing.assert_allclose(compiled[key], plain[key], rtol=0, atol=1e-10)


@pytest.mark.parametrize("stepper", ["exponential Euler", "ETD-RK4"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_coarse_solution_has_the_law_of_that_solution_alone(name, stepper, table):
    """So differences telescope. The two samples have noises of their own."""
    own = "u^2" if name == "no space" else "integral(u^2) + at(u, 0.1, 0.1)^2"
    own = own if "space" in PROBLEMS[name] else own.replace(", 0.1)", ")")
    equation = equation_for(name, table, stepper, q={"kind": "value", "phi": own, "time": [0.6, 1]})
    equation = equation.observing(equation.quantities["q"])
    finest, *_, coarsest = mixed(equation, 16, 16)
    within = finest._replace(sign=0), coarsest._replace(sign=1)
    first, second = (
        signed_sum(CoupledSolutions(equation, solutions, None, True), range(4096), key)
        for key, solutions in enumerate([within, within[1:]])
    )
    assert stats.ks_2samp(first, second).pvalue.min() > 1e-4
