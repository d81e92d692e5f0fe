"""Linear parts in blocks: their flows against SciPy, and both back ends against a plain scheme."""

from dataclasses import replace

import numpy as np
import pytest
from known_answers import allowed
from scipy.integrate import quad_vec
from scipy.linalg import expm

import mimc_dist as md
from mimc_dist.estimator.samples.request import NeverPassed
from mimc_dist.problem.problem import problem_estimand
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.entry_points import normals
from mimc_dist.spde.model.quantity import STATE
from mimc_dist.spde.scheme.matrix_exponential import LinearSystems
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum, signed_sums
from mimc_dist.spde.steppers import STEPPERS

KEY = 24
SYSTEMS = {
    "a wave": ([[0, 1], [-900, 0]], [0, 1]),
    "a free mass": ([[0, 1], [0, 0]], [0, 2]),
    "critical damping": ([[0, 1], [-4, -4]], [0, 1]),
    "stiff exchange": ([[-1e4, 5e3], [1e4, -5e3]], [1, 0]),
    "growth": ([[2, 30], [-30, 2]], [1, 1]),
    "noise that misses a part": ([[-1, 0, 0], [0, 0, 1], [0, -9, -1]], [0, 0, 1]),
    "no noise": ([[0, 3], [-3, 0]], [0, 0]),
}


def systems(name):
    generator, g = (np.array(each, float) for each in SYSTEMS[name])
    return LinearSystems(generator[None], np.outer(g, g)[None])


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_flow_is_its_integrals(name):
    own, time = systems(name), 0.7
    generator, flow = own.generators[0], own.flow(time)

    def integral(of):
        return quad_vec(lambda s: of(s, expm(generator * s)), 0, time, epsrel=1e-11, points=[1e-3])[
            0
        ]

    np.testing.assert_allclose(flow.exponential[0], expm(generator * time), atol=1e-10)
    for k, scale in enumerate((1, 1, 2)):
        wanted = integral(lambda s, e, k=k: (time - s) ** k * e) / scale
        np.testing.assert_allclose(flow.integrals[k][0], wanted, atol=1e-10)
    covariance = integral(lambda _, e: e @ own.intensities[0] @ e.T)
    np.testing.assert_allclose(own.factor(time)[0] @ own.factor(time)[0].T, covariance, atol=1e-10)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("first", "second"), [(0.3, 0.3), (1e-6, 1e-6), (0.2, 0.5), (0.1, 0)])
def test_a_bridge_is_orthogonal_and_keeps_the_whole_increment(name, first, second):
    own = systems(name)
    turn, whole = own.rotation(first, second)[0], own.factor(first + second)[0]
    parts = np.hstack(
        [own.flow(second).exponential[0] @ own.factor(first)[0], own.factor(second)[0]]
    )
    np.testing.assert_allclose(turn @ turn.T, np.eye(len(turn)), atol=1e-13)
    gaps = parts @ turn - np.hstack([whole, 0 * whole])
    assert (abs(gaps) <= 1e-7 * np.linalg.norm(whole, axis=1, keepdims=True)).all()


def test_a_wave_keeps_its_energy_over_a_billion_radians():
    flow = LinearSystems(np.array([[[0, 1], [-1e18, 0]]])).flow(1.0).exponential[0]
    assert flow[0, 0] ** 2 + flow[1, 0] ** 2 / 1e18 == pytest.approx(1, abs=1e-6)


def equation_of(text, stepper, **keys):
    problem = md.Problem(**{"equation": text, "final_time": 0.4} | keys)
    return replace(problem_estimand(problem).equation, stepper=STEPPERS[stepper])


RING = {"space": {"basis": "periodic", "lengths": [5]}}
SMOOTH = {"variances": "1 / (1 + w^4)"}


def dense_linear_part(basis, modes, terms):
    """The Galerkin matrix of (to, from, factor, order of derivative), by quadrature."""
    x = (np.arange(256)[:, None] + 0.5) / 256 * basis.lengths[0]
    count = 1 + max(max(term[:2]) for term in terms)
    found = np.zeros((modes * count, modes * count))
    for i, j, factor, order in terms:
        product = basis.values(modes, x).T @ basis.values(modes, x, (order, 0, 0))
        found[i::count, j::count] += factor * product * basis.lengths[0] / 256
    return found


def plain_scheme(matrix, drift, x, increments, tau, order):
    """Exponential Euler, or the second-order method of Cox and Matthews."""
    n = len(matrix)
    larger = np.diag(np.ones(2 * n), n)
    larger[:n, :n] = tau * matrix
    flow, first, second = np.split(expm(larger)[:n].T, 3)
    for xi in increments:
        a = x @ flow + tau * drift(x) @ first + xi
        x = a + tau * (drift(a) - drift(x)) @ second * (order - 1)
    return x


@pytest.mark.parametrize("stepper", ["exponential Euler", "ETD-RK2"])
@pytest.mark.parametrize("backend", [None, numpy_backend.read], ids=["kernels", "numpy"])
@pytest.mark.parametrize(
    ("text", "terms", "g", "force"),
    [
        (
            "du = v dt; dv = (2 * u_xx - 0.1 * u_x - 0.3 * v - u^2) dt + 0.5 dW",
            [(0, 1, 1, 0), (1, 0, 2, 2), (1, 0, -0.1, 1), (1, 1, -0.3, 0)],
            [0, 0.5],
            lambda u, _: (0 * u, -(u**2)),
        ),
        (
            "du = ((0.1 + 1j) * u_xx + 0.2 * u_xxx + 1j * abs(u)^2) dt + (1 + 2j) dW",
            [
                (0, 0, 0.1, 2),
                (1, 1, 0.1, 2),
                (0, 1, -1, 2),
                (1, 0, 1, 2),
                (0, 0, 0.2, 3),
                (1, 1, 0.2, 3),
            ],
            [1, 2],
            lambda a, b: (0 * a, a**2 + b**2),
        ),
    ],
)
def test_a_difference_is_that_of_the_plain_scheme_on_one_noise(
    text, terms, g, force, backend, stepper
):
    keys = {"noise": SMOOTH, "initial": {"u": "cos(0.4 * pi * x)"}, "quantity": {"phi": "real(u)"}}
    equation = equation_of(text, stepper, **RING, **keys)
    equation, modes, tau = equation.tamed(False).observing(STATE), 7, 0.1
    matrix, basis = dense_linear_part(equation.basis, modes, terms), equation.basis
    source = np.kron(np.diag(1 / (1 + basis.modes(modes).w ** 4)), np.outer(g, g))
    covariance = quad_vec(lambda s: expm(matrix * s) @ source @ expm(matrix * s).T, 0, tau)[0]
    z = normals(range(8), KEY, 2 * modes, 8 * modes).reshape(8, 4, -1).swapaxes(0, 1)
    fine = z @ np.linalg.cholesky(covariance + 1e-16 * np.eye(2 * modes)).T
    coarse = fine[::2] @ expm(matrix * tau).T + fine[1::2]
    waves = basis.values(modes, 5 * np.arange(modes)[:, None] / modes)

    def drift(x):
        each = force(x[:, ::2] @ waves.T, x[:, 1::2] @ waves.T)
        return np.stack([f @ waves * 5 / modes for f in each], axis=2).reshape(x.shape)

    start, order = np.sqrt(2.5) * np.eye(2 * modes)[[2]], equation.stepper.order
    wanted = plain_scheme(matrix, drift, start, fine, tau, order)
    wanted += 3 * plain_scheme(matrix, drift, start, coarse, 2 * tau, order)
    coupled = CoupledSolutions(equation, (Resolution(1, 4, modes), Resolution(3, 2, modes)))
    np.testing.assert_allclose(signed_sum(coupled, range(8), KEY, backend), wanted, atol=1e-6)


WATCHED = {
    "end": {"kind": "integral", "phi": "abs(u)^2"},
    "listed": {
        "kind": "points",
        "at": [0.3],
        "phi": "real(u) * (1 + t)",
        "time": [0, 0.07, 0.1, 0.33],
    },
    "peak": {"kind": "max", "phi": "abs(u)", "time": "max"},
    "mean": {"phi": "real(u)", "time": "integral"},
    "window": {"kind": "integral", "phi": "abs(u)^2", "time": {"average": [0.07, 0.29]}},
    "passage": {"kind": "points", "at": [0.3], "phi": "abs(u) + 8 * t > 2.5", "time": "first"},
}
EQUATIONS = {
    "a driven string": (
        "du = v dt; dv = (u_xx - sin(u) + cos(9 * t)) dt + dW + u dB",
        {"noises": {"B": {"scalar": True}}, "boundary": ["u = t at x = 0"]},
    ),
    "a random medium": (
        "du = 1j * (u_xx + a * abs(u)^2 * u) dt + 1j * u ∘ dW",
        {"noise": {"covariance": "exp(-r^2)"}, "parameters": {"a": {"uniform": [0, 1]}}, **RING},
    ),
    "Korteweg-de Vries": ("du = (-u_xxx - u * u_x) dt + dW", {"noise": SMOOTH, **RING}),
    "a condensate beside a reservoir": (
        "du = (1j * u_xx + n * u) dt + dW; dn = (n_xx - abs(u)^2) dt + n dB",
        {
            "noise": SMOOTH,
            "noises": {"W": SMOOTH | {"complex": True}},
            "boundary": "n_x = 1 at x = 0",
        },
    ),
}


def mixed_difference(steps, modes):
    return tuple(
        Resolution((-1) ** (a + b), steps >> a, modes >> b) for a in (0, 1) for b in (0, 1)
    )


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize("is_quasi_random", [False, True])
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_kernels_agree_with_numpy(name, stepper, is_quasi_random):
    (text, keys), asked = EQUATIONS[name], dict(WATCHED)
    if not is_quasi_random:  # Its times are reached by a Brownian bridge.
        asked["joint"] = WATCHED["listed"] | {"statistic": "covariance"}
    equation = equation_of(text, stepper, initial={"u": "sin(x)"}, quantities=asked, **keys)
    coupled = CoupledSolutions(equation, mixed_difference(12, 8), None, True, is_quasi_random)
    found, wanted = (
        signed_sums(coupled.antithetic(), range(8), KEY, each)
        for each in (None, numpy_backend.read)
    )
    for key, values in wanted.items():
        assert abs(values).max() > 1e-8 or isinstance(key, NeverPassed)  # All paths pass.
        np.testing.assert_allclose(found[key], values, atol=1e-10)


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize("is_quasi_random", [False, True])
@pytest.mark.parametrize("name", EQUATIONS)
def test_differences_telescope(name, stepper, is_quasi_random):
    """A coarse solution has one law, alone and on a finer one's noise; so has an antithetic one."""
    text, keys = EQUATIONS[name]
    quantity = {"kind": "integral", "phi": "abs(u)^2", "time": [0.25, 0.4]}
    equation = equation_of(text, stepper, initial={"u": "sin(x)"}, quantity=quantity, **keys)

    def mean(key, *solutions):
        coupled = CoupledSolutions(equation, solutions, None, True, is_quasi_random)
        values = signed_sum(coupled, range(2**13), key)
        return values.mean(axis=0), values.var(axis=0) / len(values)

    alone, variance = mean(1, Resolution(1, 4, 4))
    coarse = mean(2, Resolution(0, 8, 8), Resolution(1, 4, 4))
    mirrored = mean(3, Resolution(0, 4, 8), Resolution(1, 4, 4, True), Resolution(0, 2, 4))
    for other, own in (coarse, mirrored):
        assert (abs(other - alone) < allowed(1) * np.sqrt(variance + own)).all()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_wave_is_carried_along_every_axis(dimensions):
    axes = "xyz"[:dimensions]
    text = f"du = ({' + '.join(f'{n} * u_{x}' for n, x in enumerate(axes, 1))} + 1j * u_xy) dt"
    keys = {"space": {"basis": "periodic", "lengths": [2 * np.pi] * dimensions}}
    keys |= {"initial": {"u": f"exp(1j * ({' - '.join(axes)})) + cos(2 * y)"}}
    point = np.array([0.3, 1.1, 2.0][:dimensions])
    keys["quantity"] = {"kind": "points", "at": [point.tolist()], "phi": "real(u)"}
    coupled = CoupledSolutions(
        equation_of(text, "exponential Euler", **keys), (Resolution(1, 1, 50),)
    )
    moved = point + 0.4 * np.arange(1, dimensions + 1)
    wanted = np.cos(moved[0] - moved[1:].sum() + 0.4) + np.cos(2 * moved[1])
    # The error is that of the start's quadrature.
    assert signed_sum(coupled, range(1), KEY).item() == pytest.approx(wanted, abs=1e-4)
