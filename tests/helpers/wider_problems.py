"""Seeded problems with the wider terms, each with an answer that does not come from us."""

import math
from functools import cache

import numpy as np
from generated_problems import BASES, axis_functions, between, midpoints, pick
from known_answers import Known, ou_variance, squared_wavenumbers
from scipy.linalg import expm
from scipy.special import ive

import mimc_dist as md


def _box(rng, dimensions):
    length = between(rng, 0.5, 10)
    return [length, *(between(rng, length / 1.5, 1.5 * length) for _ in range(dimensions - 1))]


def pointwise_noise(rng):
    """For g = sigma u the two-point function closes. Its equation is solved by splitting."""
    basis, (length,), time = pick(rng, BASES), _box(rng, 1), between(rng, 0.1, 5)
    diffusion, calculus = (
        between(rng, 0.02, 0.3) * length**2 / time,
        pick(rng, ["ito", "stratonovich"]),
    )
    power, sigma = pick(rng, [1, 1.5, 2]), between(rng, 0.2, 0.7) * math.sqrt(length / time) / 1.5
    count, x = 128, midpoints(length, 384)
    modes, squares = (
        axis_functions(basis, length, count, x),
        squared_wavenumbers(basis, [length], count),
    )
    q = sigma**2 * (modes.T * (1 + squares * (length / 5) ** 2) ** -power) @ modes
    if calculus == "stratonovich":
        q = q + (q.diagonal()[:, None] + q.diagonal()) / 2
    wave = "sin" if basis == "sine" else "cos"
    start = getattr(np, wave)(2 * np.pi * x / length) + (basis != "sine")

    def energy(steps):
        project, half = modes * length / len(x), np.exp(-diffusion * squares * time / steps / 2)
        moments, gain = np.outer(project @ start, project @ start), np.exp(q * time / steps)
        for _ in range(steps):
            moments = (
                project @ (gain * (modes.T @ (half[:, None] * moments * half) @ modes)) @ project.T
            )
            moments = half[:, None] * moments * half
        return np.trace(moments)

    value = (4 * energy(200) - energy(100)) / 3
    problem = md.Problem(
        final_time=time,
        parameters={"L": length, "sigma": sigma},
        space={"basis": basis, "lengths": ["L"], "eigenvalues": f"{diffusion} * w^2"},
        noise={
            "variances": f"(1 + (w * L / 5)^2)^-{power}",
            "g": "sigma * u",
            "calculus": calculus,
        },
        initial={"function": f"{wave}(2 * pi * x / L) + {int(basis != 'sine')}"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    return Known(problem, max(between(rng, 5e-3, 0.05) * value, 1e-4 * length), value)


def burgers(rng):
    """By Cole and Hopf. On a ring, noise in the constant mode only shifts the wave at random."""
    basis, (length,), height = pick(rng, ["sine", "fourier"]), _box(rng, 1), between(rng, 0.3, 3)
    w = np.pi / length * (1 if basis == "sine" else 2)
    viscosity, time = height / w / between(rng, 2, 15), between(rng, 0.3, 3) / (height * w)
    shift = between(rng, 0.05, 0.5) / w if basis == "fourier" else 0.0
    n, x = np.arange(80)[:, None], midpoints(2 * np.pi / w, 2048)
    weights = np.where(n, 2, 1) * ive(n, height / (2 * viscosity * w))
    weights = weights * np.exp(-viscosity * (n * w) ** 2 * time)
    u = (
        2
        * viscosity
        * (weights * n * w * np.sin(n * w * x)).sum(0)
        / (weights * np.cos(n * w * x)).sum(0)
    )
    at = np.array([0.3, 0.45, 0.9]) * length
    sines = 2 * (u * np.sin(n * w * x)).mean(axis=1, keepdims=True)
    value = (sines * np.exp(-((n * w * shift) ** 2) / 2) * np.sin(n * w * at)).sum(axis=0)
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "lengths": [length], "eigenvalues": f"{viscosity} * w^2"},
        drift={"f": pick(rng, ["-u * u_x", "-dx(u^2) / 2"]), "taming": bool(rng.random() < 0.3)},
        noise={"variances": f"{3 * shift**2 * length / time**3} * (k == 1)"},
        initial={"function": f"{height} * sin({w} * x)"},
        quantity={"kind": "points", "at": at},
    )
    return Known(problem, between(rng, 4e-3, 0.05) * height, value)


def linear_system(rng):
    """Each mode's two coefficients are a linear SDE, whose covariance is a matrix exponential."""
    basis, dimensions, time = pick(rng, BASES), pick(rng, [1, 1, 2, 3]), between(rng, 0.1, 10)
    lengths, power = _box(rng, dimensions), pick(rng, [0, 1]) + dimensions - 1
    diffusion = between(rng, 0.02, 0.3) * lengths[0] ** 2 / time
    other = diffusion * pick(rng, [0, 0.2, 3])
    (a, b), (c, d) = matrix = rng.uniform(-1.5, 1, (2, 2)).round(2) / time
    squares = squared_wavenumbers(basis, lengths, (20_000, 120, 40)[dimensions - 1])
    squares, repeats = np.unique(squares.round(9), return_counts=True)
    noise = (1 + squares * (lengths[0] / 5) ** 2) ** -power / time
    rates = matrix - squares[:, None, None] * np.diag([diffusion, other])
    # The entries (uu, uv, vv) and a constant 1, which carries the noise.
    (p, q), (r, s), zero = *rates.transpose(1, 2, 0), 0 * squares
    system = [
        [2 * p, 2 * q, zero, noise],
        [r, p + s, q, zero],
        [zero, 2 * r, 2 * s, zero],
        [zero] * 4,
    ]
    moments = repeats @ expm(np.transpose(system, (2, 0, 1)) * time)[:, :3, 3]
    phi, weights = pick(rng, [("u^2", [1, 0, 0]), ("v^2", [0, 0, 1]), ("(u - v)^2", [1, -2, 1])])
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "lengths": lengths, "eigenvalues": f"{diffusion} * w^2"},
        fields={
            "u": {
                "f": f"{a} * u + {b} * v",
                "variances": f"(1 + (w * {lengths[0] / 5})^2)^-{power} / {time}",
            },
            "v": {"f": f"{c} * u + {d} * v", "eigenvalues": f"{other} * w^2"},
        },
        quantity={"kind": "integral", "phi": phi},
    )
    value = moments @ weights
    return Known(problem, between(rng, 6e-3 * dimensions, 0.06) * value, value)


def time_and_chance(rng):
    """One wave under a forcing in time, with a random rate and a random start, by quadrature."""
    basis, (length,), time = pick(rng, BASES), _box(rng, 1), between(rng, 0.1, 10)
    diffusion, cycles = between(rng, 0.005, 0.1) * length**2 / time, pick(rng, [0.7, 4, 16, 37.3])
    low, width = round(rng.uniform(0, 0.8), 3), between(rng, 0.005, 0.2)
    s = midpoints(1, 200_000)
    wavy = (
        f"{cycles} * sin({2 * np.pi * cycles / time} * t)",
        cycles * np.sin(2 * np.pi * cycles * s),
    )
    is_on = (low < s) & (s < low + width)
    pulse = f"({low * time} < t < {(low + width) * time}) / {width}", is_on / width
    formula, forcing = pick(rng, [wavy, pulse])
    z, weights = np.polynomial.hermite_e.hermegauss(24)
    spread, w = between(rng, 0.05, 0.6), 2 * np.pi / length
    growth = 0.3 + spread * z - diffusion * w**2 * time
    forced = np.array([np.mean(np.exp(each * (1 - s)) * forcing) for each in growth])
    heights = forced**2 + 2 * forced * np.exp(growth) + np.exp(2 * growth) * 13 / 12
    squares = squared_wavenumbers(basis, [length], 2000)[:, None]
    strength = between(rng, 1e-4, 0.1) * length
    noise = strength / (1 + squares) * ou_variance(diffusion * squares * time - 0.3 - spread * z, 1)
    value = (heights * length / 2 + noise.sum(axis=0)) @ weights / weights.sum()
    wave = f"{'sin' if basis == 'sine' else 'cos'}({w} * x)"
    problem = md.Problem(
        final_time=time,
        parameters={"a": {"normal": [0.3 / time, spread / time]}, "b": {"uniform": [0.5, 1.5]}},
        space={"basis": basis, "lengths": [length], "eigenvalues": f"{diffusion} * w^2"},
        drift={"f": f"a * u + {formula} * {wave} / {time}"},
        noise={"variances": f"{strength / time} / (1 + w^2)"},
        initial={"function": f"b * {wave}"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    return Known(problem, between(rng, 5e-3, 0.05) * value, value)


def multipliers(rng):
    """A fourth-order A with modes that grow, a multiplier for a drift, and the slope's energy."""
    basis, dimensions, time = pick(rng, BASES), pick(rng, [1, 1, 2]), between(rng, 0.3, 3)
    lengths = [between(rng, 3, 20 / dimensions) for _ in range(dimensions)]
    w = np.sqrt(squared_wavenumbers(basis, lengths, (200_000, 1000)[dimensions - 1]))
    c, power = round(rng.uniform(-1, 0.5), 2), pick(rng, [0, 1]) + (dimensions - 1) / 2
    formula, symbol = pick(rng, [
        ("multiplier(exp(-w^2), u)", np.exp(-(w**2))), ("multiplier(w, u)", w),
        ("laplace(u)", -(w**2)),
    ])  # fmt: skip
    variances = (1 + w**2) ** -power * ou_variance(w**4 - 1.2 * w**2 - c * symbol, time)
    phi, weights = pick(rng, [("u^2", 1), ("u_x^2" + " + u_y^2" * (dimensions - 1), w**2)])
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "lengths": lengths, "eigenvalues": "w^4 - 1.2 * w^2"},
        drift={"f": f"{c} * {formula}"},
        noise={"variances": f"(1 + w^2)^-{power}"},
        quantity={"kind": "integral", "phi": phi},
    )
    value = (weights * variances).sum()
    return Known(problem, between(rng, 5e-3 * dimensions, 0.05) * value, value)


WIDER_KINDS = [pointwise_noise, burgers, linear_system, time_and_chance, multipliers]


@cache
def generated_wider(seed):
    return WIDER_KINDS[seed % len(WIDER_KINDS)](np.random.default_rng([1, seed]))
