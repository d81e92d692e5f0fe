"""Each stepper's weak and strong order, on a uniform solution, which obeys an SDE."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.polynomial.hermite_e import hermegauss
from support import equation_of

import mimc_dist as md
from mimc_dist.spde.numpy_backend import SolutionState
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution, Step
from mimc_dist.spde.signed_sums import signed_sum
from mimc_dist.spde.steppers import STEPPERS

START, SAMPLES = 0.7, 20_000


def sde(name, final_time=1.0, g=None):
    """The equation du = (-2 u + u - u^3) dt + g dB, whose quantity is u."""
    problem = md.Problem(
        final_time=final_time,
        space={"basis": "cosine", "eigenvalues": "2 + w^2"},
        drift={"f": "u - u^3"},
        noise={"variances": "k == 1", "g": g},
        initial={"function": START},
        quantity={"kind": "points", "at": 0.4},
    )
    return replace(equation_of(problem), stepper=STEPPERS[name])


def second_moment(time):
    """E u^2 after a short time, by the Taylor series of the generator's exponential."""
    total, term, drift = 0.0, Polynomial([0, 0, 1]), Polynomial([0, -1, 0, -1])
    for n in range(8):
        total += term(START) * time**n / math.factorial(n)
        term = drift * term.deriv() + term.deriv(2) / 2
    return total


@pytest.mark.parametrize("name", STEPPERS)
def test_the_weak_order(name):
    """One step's error has one order more. Quadrature over its two normals gives it exactly."""
    nodes, weights = hermegauss(24)
    whole, bridge = (each.reshape(-1, 1) for each in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2

    def error(time):
        step = Step(sde(name, time), Resolution(1, 1, 1), None)
        state = SolutionState.at_the_start(step, 0 * whole, np.zeros((len(whole), 0)))
        after = state.advanced(step.noise_std * whole, bridge=step.noise_std * bridge)
        return weights @ after.x[:, 0] ** 2 - second_moment(time)

    order = math.log2(error(2**-9) / error(2**-10)) - 1
    assert order == pytest.approx(STEPPERS[name].weak_order, abs=0.1)


def strong_error(equation, steps, milstein=False):
    pair = Resolution(1, steps, 1), Resolution(-1, steps // 2, 1)
    values = signed_sum(CoupledSolutions(equation, pair, None, milstein), range(SAMPLES), 1)
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("g", "milstein", "order"), [(None, False, 1), ("cos(u)", False, 0.5), ("cos(u)", True, 1)]
)
@pytest.mark.parametrize("name", STEPPERS)
@pytest.mark.long
def test_the_strong_order(name, g, milstein, order):
    coarse, fine = (strong_error(sde(name, g=g), steps, milstein) for steps in (256, 1024))
    assert math.log2(coarse / fine) / 2 == pytest.approx(order, abs=0.1)


def test_the_coarse_bridge_follows_the_time_integral_of_the_noise():
    """In units of h^1.5, the trapezoidal rules differ by 0.25, and these Simpson rules by 0.033."""
    ratio = strong_error(sde("ETD-RK4"), 1024) / strong_error(sde("ETD-RK2"), 1024)
    assert ratio < 0.2


@pytest.mark.parametrize("is_antithetic", [False, True])
def test_a_coarse_solution_has_the_law_that_it_has_alone(is_antithetic):
    """With one long step, in which the midpoint matters. Otherwise no sum would telescope."""
    equation, count = sde("ETD-RK4"), 50 * SAMPLES
    coarse = Resolution(1, 1, 1, is_antithetic)
    paired, alone = (
        signed_sum(CoupledSolutions(equation, solutions), range(count), key).ravel()
        for key, solutions in enumerate([(Resolution(0, 2, 1), coarse), (Resolution(1, 1, 1),)])
    )
    for power in (1, 2):
        gap = paired**power - alone**power
        assert abs(gap.mean()) < 4 * gap.std() / math.sqrt(count)
