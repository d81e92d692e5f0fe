"""Problems whose answers come from series, closed forms or an ODE solver, and not from us."""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad, solve_ivp
from support import EXPECTED, case, distance

import mimc_dist as md

ENERGY = {"kind": "integral", "phi": "u^2"}


class Known(NamedTuple):
    problem: md.Problem
    tol: float
    value: object
    uncertainty: float = 0.0


def allowed(seeds):
    """What the RMS of this many normal errors of size 1 exceeds once in 10,000 times."""
    return math.sqrt(stats.chi2.isf(1e-4, seeds) / seeds)


def runs(known, seeds, **options):
    """(The results, and the true error over the tolerance of each.)"""
    subject, tol, value, _ = known
    results = [md.estimate(subject, tol, seed=s, workers=0, **options) for s in range(seeds)]
    return results, np.array([distance(result.estimate, value) / tol for result in results])


def believed(results):
    return np.array([result.converged and not result.warnings for result in results])


def rms(errors):
    return math.sqrt(np.mean(np.square(errors))) if len(errors) else 0.0


def assert_right(known, seeds, **options):
    results, errors = runs(known, seeds, **options)
    assert believed(results).all()
    assert rms(errors) < allowed(seeds)


def squared_wavenumbers(basis, lengths, count):
    """Of all products of the first `count` functions of each axis, in no order."""
    j = np.arange(count)
    halves = {"sine": j + 1, "cosine": j, "fourier": 2 * ((j + 1) // 2)}[basis]
    return reduce(np.add.outer, [(np.pi * halves / length) ** 2 for length in lengths]).ravel()


def ou_variance(rate, time):
    """Of dX = -rate X dt + dB from 0."""
    return -np.expm1(-2 * (rate + 1e-13) * time) / (2 * (rate + 1e-13))


def energy(basis, lengths, eigenvalues, variances, slope, time, tol):
    """E |X(T)|^2 for a linear drift and additive noise. The two laws are callables of w."""
    w = np.sqrt(squared_wavenumbers(basis, lengths, {1: 2_000_000, 2: 1500, 3: 150}[len(lengths)]))
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "lengths": lengths, "eigenvalues": eigenvalues},
        drift={"f": f"{slope} * u"},
        noise={"variances": variances},
        quantity=ENERGY,
    )
    return Known(problem, tol, (variances(w) * ou_variance(eigenvalues(w) - slope, time)).sum())


def cosine_of_a_gaussian_field():
    """E cos(X(x)) = exp(-variance(x) / 2), for a quantity that needs the grid."""
    k, x = np.arange(1, 20_000)[:, None], (np.arange(200) + 0.5) / 200
    variance = (2 * np.sin(np.pi * k * x) ** 2 * ou_variance(0.2 * (np.pi * k) ** 2 - 1, 1)).sum(0)
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "0.2 * w^2"},
        drift={"f": "u"},
        noise={"variances": 1},
        quantity={"kind": "integral", "phi": "cos(u)"},
    )
    return Known(problem, 3e-3, np.exp(-variance / 2).mean(), 2e-5)


def two_terms_of_noise():
    """With shift 0 each mode is a scalar equation dX = -lambda X dt + (1 + 0.7 X) sqrt(mu) dB."""
    k = np.arange(1.0, 100_000)
    terms = [{"coefficient": 0.3}, {"coefficient": 0.2, "response": "2 * u"}]
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "k^2"},
        noise={"variances": "1 / k", "multiplicative": terms},
        quantity=ENERGY,
    )
    return Known(problem, 5e-3, (ou_variance(k**2 - 0.49 / (2 * k), 1) / k).sum())


def points_over_time():
    """A forcing of mode 2 and a start in mode 1, at two points, integrated over time."""
    x, first, second = np.array([0.3, 0.8]), np.pi**2 / 10 - 0.5, 4 * np.pi**2 / 10 - 0.5
    problem = md.Problem(
        final_time=2,
        space={"eigenvalues": "w^2 / 10"},
        drift={"f": "u / 2 + 3 * sin(2 * pi * x)"},
        noise={"variances": "1 / k", "multiplicative": [{"shift": 1, "coefficient": 1}]},
        initial={"function": "sin(pi * x)", "std": "1 / k^2"},
        quantity={"kind": "points", "at": x, "time": "integral"},
    )
    decayed = quad(lambda t: np.exp(-first * t), 0, 2)[0]
    forced = quad(lambda t: 3 * -np.expm1(-second * t) / second, 0, 2)[0]
    return Known(problem, 0.01, decayed * np.sin(np.pi * x) + forced * np.sin(2 * np.pi * x))


def hidden_in_mode(mode, what, **hierarchy):
    """Nothing at all happens in the modes below `mode`."""
    rate, wave = 1e-4 * (np.pi * mode) ** 2 - 1, f"sqrt(2) * sin({mode} * pi * x)"
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "1e-4 * w^2"},
        drift={"f": f"u + {wave}" if what == "forcing" else "u"},
        noise={"variances": f"k == {mode}" if what == "noise" else 0},
        initial={"function": wave if what == "start" else 0},
        quantity=ENERGY if what == "noise" else {},
        hierarchy=hierarchy,
    )
    if what == "noise":
        return Known(problem, 0.02, ou_variance(rate, 1))
    height = np.exp(-rate) if what == "start" else -np.expm1(-rate) / rate
    return Known(problem, 0.005, height * np.eye(mode)[-1])


def noise_free(basis, drift, f, start, u0, time, tol, *, taming=False):
    """Against Galerkin's equations in 48 modes, with fine quadrature, solved by SciPy."""
    x, j = (np.arange(1024) + 0.5) / 1024, np.arange(48)[:, None]
    waves = {"sine": j + 1, "cosine": j, "fourier": 2 * ((j + 1) // 2)}[basis]
    is_sine = {"sine": True, "cosine": False, "fourier": (j % 2 == 0) & (j > 0)}[basis]
    modes = np.where(is_sine, np.sin(np.pi * waves * x), np.cos(np.pi * waves * x))
    modes /= np.sqrt((modes**2).mean(axis=1, keepdims=True))
    rates = 0.05 * (np.pi * waves.ravel()) ** 2
    solution = solve_ivp(
        lambda _, c: -rates * c + modes @ f(c @ modes, x) / len(x),
        (0, time),
        modes @ u0(x) / len(x),
        method="LSODA",
        rtol=1e-9,
        atol=1e-11,
    )
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "eigenvalues": "0.05 * w^2"},
        drift={"f": drift, "taming": taming},
        noise={"variances": 0},
        initial={"function": start},
    )
    return Known(problem, tol, solution.y[:, -1], tol / 20)


def absorbed_in(drift, low, high):
    """What is left of a uniform start after a sink of strength 10 on (low, high), by Galerkin."""
    j = np.arange(500)

    def integral(m):
        return high * np.sinc(m * high) - low * np.sinc(m * low)

    heights = np.where(j, np.sqrt(2), 1)
    sink = 5 * np.outer(heights, heights) * (integral(j[:, None] - j) + integral(j[:, None] + j))
    rates, vectors = np.linalg.eigh(np.diag((np.pi * j) ** 2) + sink)
    problem = md.Problem(
        final_time=1,
        space={"basis": "cosine"},
        drift={"f": drift},
        noise={"variances": 0},
        initial={"function": 1},
        quantity={"kind": "integral", "phi": "u"},
    )
    return Known(problem, 1e-3, vectors[0] ** 2 @ np.exp(-rates))


def energy_in_a_window():
    k, x = np.arange(1, 20_000)[:, None], np.linspace(0.4901, 0.5099, 100)
    variance = (2 * np.sin(np.pi * k * x) ** 2 * ou_variance((np.pi * k) ** 2, 1)).sum(axis=0)
    quantity = {"kind": "integral", "phi": "u^2 * (x > 0.49) * (x < 0.51)"}
    problem = md.Problem(final_time=1, noise={"variances": 1}, quantity=quantity)
    return Known(problem, 5e-5, 0.02 * variance.mean())


def tones(*modes):
    """Each fainter than the last, with silence between them."""
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "1e-5 * w^2"},
        noise={"variances": 0},
        initial={"function": " + ".join(f"sqrt(2) * sin({k} * pi * x) / {k}" for k in modes)},
    )
    k = np.arange(1, max(modes) + 1)
    return Known(problem, 1e-3, np.isin(k, modes) * np.exp(-1e-5 * (np.pi * k) ** 2) / k)


def squared(w):
    return w**2


def white(w):
    return np.ones_like(w)


OURS = {
    "neumann-zero-eigenvalue": lambda: energy("cosine", [2.0], squared, white, -0.5, 1, 0.02),
    "fractional": lambda: energy("sine", [1.0], lambda w: w**1.6, white, 2, 1, 0.005),
    "torus-2d": lambda: energy(
        "fourier", [1.0, 2.0], lambda w: 1 + w**2 / 5, lambda w: 1 / (1 + w**2 / 20), 0.5, 1, 0.03
    ),
    "box-3d": lambda: energy(
        "sine", [1.0, 1.5, 1.0], squared, lambda w: (1 + w**2 / 50) ** -2, 8, 0.5, 0.001
    ),
    "long-horizon": lambda: energy("sine", [1.0], squared, white, 6, 40, 0.008),
    "stiff-drift": lambda: energy("sine", [1.0], squared, white, -300, 1, 0.001),
    "unstable-band": lambda: energy(
        "cosine", [30.0], lambda w: (w**2 - 4) ** 2, white, 0.5, 1, 0.5
    ),
    "cosine-of-field": cosine_of_a_gaussian_field,
    "two-noise-terms": two_terms_of_noise,
    "points-over-time": points_over_time,
    "start-in-mode-70": lambda: hidden_in_mode(70, "start"),
    "forcing-in-mode-45": lambda: hidden_in_mode(45, "forcing", steps=2, modes=2),
    "noise-in-mode-40": lambda: hidden_in_mode(40, "noise"),
    "narrow-sink": lambda: absorbed_in("-u * 10 * (abs(x - 0.5) < 0.01)", 0.49, 0.51),
    "two-materials": lambda: absorbed_in("where(x < 0.26, -10 * u, 0)", 0, 0.26),
    "narrow-sink-untraced": lambda: absorbed_in(
        lambda u, x: -10 * np.array(u) * (abs(x - 0.5) < 0.01), 0.49, 0.51
    )._replace(tol=0.02),
    "energy-in-a-window": energy_in_a_window,
    "three-tones": lambda: tones(4, 13, 50),
    "ode-sine": lambda: noise_free(
        "sine", "sin(3*u) + x*u", lambda u, x: np.sin(3 * u) + x * u,
        "4*x*(1-x)", lambda x: 4 * x * (1 - x), 1, 1e-3,
    ),
    "ode-allen-cahn": lambda: noise_free(
        "cosine", "5*(u - u^3)", lambda u, _: 5 * (u - u**3),
        "0.2 + 4*cos(pi*x)", lambda x: 0.2 + 4 * np.cos(np.pi * x), 1, 1e-3, taming=True,
    ),
    "ode-logistic": lambda: noise_free(
        "fourier", "u*(2 + cos(2*pi*x) - u)", lambda u, x: u * (2 + np.cos(2 * np.pi * x) - u),
        "exp(sin(2*pi*x))/9", lambda x: np.exp(np.sin(2 * np.pi * x)) / 9, 2, 1e-3,
    ),
}  # fmt: skip

NAMES = [*EXPECTED, *OURS]


@cache
def known(name):
    if name in OURS:
        return OURS[name]()
    entry = EXPECTED[name]
    return Known(case(name), entry["tol"], entry["value"], entry["uncertainty"])
