"""Seeded ordinary problems of five kinds, each with an answer that does not come from us.

`generated(seed)` is always the same problem. Its box, horizon, noise strength and tolerance are
drawn over wide ranges. The tolerance is kept above what would take more than seconds to reach.
"""

import math
from functools import cache

import numpy as np
from known_answers import Known, ou_variance, squared_wavenumbers
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import erf

import mimc_dist as md

BASES = ["sine", "cosine", "fourier"]


def between(rng, low, high):
    """Uniform in the logarithm, to three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def pick(rng, options):
    return options[rng.integers(len(options))]


def midpoints(length, count):
    return (np.arange(count) + 0.5) * length / count


def axis_functions(basis, length, count, x):
    """(count, points), orthonormal on (0, length)."""
    j = np.arange(count)[:, None]
    halves = {"sine": j + 1, "cosine": j, "fourier": 2 * ((j + 1) // 2)}[basis]
    is_sine = {"sine": True, "cosine": False, "fourier": (j % 2 == 0) & (j > 0)}[basis]
    angle = np.pi * halves * x / length
    return np.where(is_sine, np.sin(angle), np.cos(angle)) * np.sqrt((1 + (halves > 0)) / length)


def gaussian_observable(rng, size, top):
    """(phi, its mean under a normal law), where u is about `size` and seldom above `top`."""
    a, c = between(rng, 0.3 / size, 1.5 / size), between(rng, 0.2 * top, 0.9 * top)
    below, density = stats.norm.cdf, stats.norm.pdf
    return pick(rng, [
        ("u^2", lambda m, s: m**2 + s**2),
        ("u^4", lambda m, s: m**4 + 6 * (m * s) ** 2 + 3 * s**4),
        (f"cos({a} * u)", lambda m, s: np.cos(a * m) * np.exp(-((a * s) ** 2) / 2)),
        (f"exp({a / 2} * u)", lambda m, s: np.exp(a * m / 2 + (a * s) ** 2 / 8)),
        ("abs(u)", lambda m, s: 2 * s * density(m / s) + m * erf(m / s / math.sqrt(2))),
        (f"max(u - {c}, 0)", lambda m, s: s * density((m - c) / s) + (m - c) * below((m - c) / s)),
        (f"u * (u > {c})", lambda m, s: s * density((m - c) / s) + m * below((m - c) / s)),
        (f"u > {c}", lambda m, s: below((m - c) / s)),
        (f"u > {c}", lambda m, s: below((m - c) / s)),
    ])  # fmt: skip


def gaussian_law(rng):
    """A linear drift and additive noise: at each point, the solution is normal."""
    basis, dimensions = pick(rng, BASES), pick(rng, [1, 1, 2])
    length, time = between(rng, 0.3, 30), between(rng, 0.05, 20)
    lengths = [length, between(rng, length / 2, 2 * length)][:dimensions]
    diffusion = between(rng, 0.01, 1) * length**2 / time / 4
    slope = round(rng.uniform(-2, 1.5), 2) / time
    power = pick(rng, [0, 0, 0.5, 1] if dimensions == 1 else [1, 1.5, 2])
    strength = between(rng, 1e-6, 3) * math.prod(lengths) / time
    count, points = (3000, 1500) if dimensions == 1 else (250, 1000)
    squares = squared_wavenumbers(basis, lengths, count).reshape([count] * dimensions)
    variance = strength * (1 + squares * (length / 6) ** 2) ** -power
    variance = variance * ou_variance(diffusion * squares - slope, time)
    for side in lengths:
        functions = axis_functions(basis, side, count, midpoints(side, points))
        variance = np.tensordot(variance, functions**2, (0, 0))

    # The start is one wave, along x alone or along both axes.
    height, waves = pick(rng, [0, 1, 1, between(rng, 0.1, 10)]), int(rng.integers(1, 4))
    waves *= 2 if basis == "fourier" else 1
    wave = "sin" if basis == "sine" else "cos"
    varied = lengths if basis == "sine" else lengths[: rng.integers(1, 3)]
    start = "".join(
        f" * {wave}({waves} * pi * {x} / {side})" for x, side in zip("xy", varied, strict=False)
    )
    rate = diffusion * sum((waves * np.pi / side) ** 2 for side in varied) - slope
    shape = getattr(np, wave)(waves * np.pi * midpoints(1, points))
    mean = height * math.exp(-rate * time) * (np.outer(shape, shape) if varied[1:] else shape)
    mean, std = mean[:, None] if mean.ndim < dimensions else mean, np.sqrt(variance)

    size, top = math.sqrt(np.mean(mean**2 + variance)), float((mean + 3 * std).max())
    phi, expectation = gaussian_observable(rng, size, top)
    values, volume = expectation(mean, std), math.prod(lengths)
    spread = np.abs(expectation(mean + std, std) - expectation(mean - std, std) / 2 - values / 2)
    value = volume * values.mean()
    tol = max(between(rng, 2e-3 * dimensions**2, 0.1) * abs(value), 0.02 * volume * spread.mean())
    problem = md.Problem(
        final_time=time,
        space={"basis": basis, "lengths": lengths, "eigenvalues": f"{diffusion} * w^2"},
        drift={"f": f"{slope} * u"},
        noise={"variances": f"{strength} * (1 + (w * {length / 6})^2)^-{power}"},
        initial={"function": f"{height}{start}"},
        quantity={"kind": "integral", "phi": phi},
    )
    return Known(problem, max(tol, 2e-3 * volume * np.abs(values).max()), value)


def moment_equations(rng):
    """A linear drift and linear multiplicative noise, whose first two moments close."""
    time, shift, count = between(rng, 0.1, 10), pick(rng, [0, 0, 1, 2]), 2000
    scale, nu = between(rng, 0.1, 10) / time, pick(rng, [1.5, 2, 2, 3])
    strength, power = between(rng, 1e-4, 3) / time, pick(rng, [0.5, 1, 2])
    zeta = math.sqrt(between(rng, 0.01, 0.7) / (strength * time))
    slope, height = round(rng.uniform(-1, 1), 2) / time, pick(rng, [0, 1, between(rng, 0.1, 10)])
    k = np.arange(1.0, count + 1)
    rates, variances = scale * k**nu - slope, strength * k**-power
    onward = sparse.eye(count, k=shift)

    def change(t, squares):
        means = height / k**2 * np.exp(-rates * t)
        return matrix @ squares + variances * (1 + 2 * zeta * (onward @ means))

    matrix = sparse.csc_array(sparse.diags(variances * zeta**2) @ onward - sparse.diags(2 * rates))
    start = height**2 / k**4
    squares = solve_ivp(change, (0, time), start, "BDF", jac=matrix, rtol=1e-7, atol=1e-14).y[:, -1]
    means = height / k**2 * np.exp(-rates * time)
    is_energy = not height or rng.random() < 0.7
    problem = md.Problem(
        final_time=time,
        space={"eigenvalues": f"{scale} * k^{nu}"},
        drift={"f": f"{slope} * u"},
        noise={
            "variances": f"{strength} * k^-{power}",
            "multiplicative": [{"coefficient": zeta, "shift": shift}],
        },
        initial={"mean": f"{height} / k^2"},
        quantity={"kind": "integral", "phi": "u^2"} if is_energy else {},
    )
    size = squares.sum() if is_energy else math.sqrt(squares.sum())
    return Known(problem, between(rng, 5e-3, 0.1) * size, squares.sum() if is_energy else means)


def scalar_sde(rng):
    """Noise in the constant mode alone, against Kolmogorov's backward equation."""
    lengths = [between(rng, 0.3, 3) for _ in range(pick(rng, [1, 1, 2]))]
    rate, tilt = between(rng, 0.2, 5), round(rng.uniform(-0.2, 0.2), 2)
    time, noise = between(rng, 0.5, 10) / rate, between(rng, 0.01, 1) * rate
    start, level = round(rng.uniform(-0.2, 1), 2), round(rng.uniform(-0.8, 0.8), 2)
    formula, drift = pick(rng, [
        (f"u - u^3 + {tilt}", lambda u: u - u**3 + tilt),
        ("u - u^3", lambda u: u - u**3),
        ("sin(3 * u) - u / 2", lambda u: np.sin(3 * u) - u / 2),
        ("tanh(3 * u) - u", lambda u: np.tanh(3 * u) - u),
        ("1 - u * abs(u)", lambda u: 1 - u * np.abs(u)),
    ])  # fmt: skip
    phi, payoff = pick(rng, [
        ("u", lambda u, _: u),
        ("u", lambda u, _: u),
        ("u^2", lambda u, _: u**2),
        (f"u < {level}", lambda u, h: np.clip((level - u) / h + 0.5, 0, 1)),
    ])  # fmt: skip

    def solved(cells):
        """By a jump process with exponentially fitted rates, on a grid through the start."""
        h = (1.5 + 4 * math.sqrt(noise / rate) + abs(start)) / cells
        u = start + h * np.arange(-cells, cells + 1)
        peclet = 2 * rate * drift(u[:-1] + h / 2) * h / noise + 1e-12
        up, down = (noise / (2 * h**2) * p / -np.expm1(-p) for p in (peclet, -peclet))
        generator = np.diag(up, 1) + np.diag(down, -1)
        generator -= np.diag(generator.sum(axis=1))
        chances = expm(time * generator)[cells]
        return chances @ np.column_stack([payoff(u, h), payoff(u, h) ** 2])

    coarse, fine, volume = solved(150), solved(300), math.prod(lengths)
    mean, square = (4 * fine - coarse) / 3
    tol = max(between(rng, 1e-3, 0.03), 0.01 * math.sqrt(max(square - mean**2, 0)))
    problem = md.Problem(
        final_time=time,
        space={"basis": pick(rng, BASES[1:]), "lengths": lengths, "eigenvalues": f"{rate} * w^2"},
        drift={"f": f"{rate} * ({formula})", "taming": "^3" in formula or "abs" in formula},
        noise={"variances": f"{noise * volume} * (k == 1)"},
        initial={"function": start},
        quantity={"kind": "integral", "phi": phi},
    )
    return Known(problem, tol * volume, mean * volume)


def travelling_wave(rng):
    """The exact waves of Nagumo's and Fisher's equations, far from the walls; in 2D, planar."""
    diffusion, rate = between(rng, 1e-3, 3), between(rng, 0.2, 10)
    width, is_fisher = math.sqrt(diffusion / rate), rng.random() < 0.25
    if is_fisher:  # The wave of Ablowitz and Zeppetella. Any noise would grow ahead of it.
        drift, speed, time, noise = "u * (1 - u)", 5 / math.sqrt(6), between(rng, 1, 10), 0
        steepness, power = 1 / math.sqrt(6), 2
    else:
        a, time = round(rng.uniform(0.1, 0.45), 2), between(rng, 2, 40)
        drift, speed = f"u * (1 - u) * (u - {a})", (1 - 2 * a) / math.sqrt(2)
        steepness, power, noise = 1 / math.sqrt(2), 1, pick(rng, [0, between(rng, 1e-10, 1e-7)])
    # Lengths and times are in units of the reaction's until here.
    is_planar = rng.random() < 0.25
    behind, ahead = (between(rng, 25, 40 if is_planar else 300) for _ in range(2))
    length = behind + speed * time + ahead
    behind = length / 2 if speed * time + 25 < length / 2 and rng.random() < 0.3 else behind
    level = round(rng.uniform(0.2, 0.8), 2)
    phi, observe = pick(rng, [
        ("u", lambda u: u),
        ("u", lambda u: u),
        ("u^2", lambda u: u**2),
        (f"u > {level}", lambda u: u > level),
    ])  # fmt: skip
    x = midpoints(length, 2**20) - behind - speed * time
    value = length * observe((0.5 - 0.5 * np.tanh(steepness * x / 2)) ** power).mean()
    lengths = [length * width, between(rng, 3, 30) * width][: 1 + is_planar]
    unit = width * math.prod(lengths[1:])
    variances = f"{noise * rate * unit} * (1 + (w * {width})^2)^-{2 * is_planar}"
    front = f"0.5 - 0.5 * tanh({steepness / 2} * (x / {width} - {behind}))"
    problem = md.Problem(
        final_time=time / rate,
        space={"basis": "cosine", "lengths": lengths, "eigenvalues": f"{diffusion} * w^2"},
        drift={"f": f"{rate} * {drift}", "taming": bool(rng.random() < 0.5)},
        noise={"variances": variances},
        initial={"function": f"({front})^{power}"},
        quantity={"kind": "integral", "phi": phi},
    )
    tol = between(rng, 0.01, 0.1) * max(speed * time, 3 + 12 * (is_planar and ">" in phi))
    return Known(problem, tol * unit, value * unit)


def noise_free(rng):
    """A seed at a wall or, in 2D, in a corner, by finite volumes and a stiff ODE solver."""
    is_round = rng.random() < 0.25
    diffusion, rate = between(rng, 1e-3, 3), between(rng, 0.2, 10)
    width, a = math.sqrt(diffusion / rate), round(rng.uniform(0.1, 0.35), 2)
    formula, drift, longest, speed = pick(rng, [
        (f"u * (1 - u) * (u - {a})", lambda u: u * (1 - u) * (u - a), 40, 0.6),
        ("u * (1 - u)", lambda u: u * (1 - u), 6 if is_round else 14, 2),
        ("u^2 * (1 - u)", lambda u: u**2 * (1 - u), 30, 0.75),
        ("sin(u) - 2 * u^3", lambda u: np.sin(u) - 2 * u**3, 6 if is_round else 12, 2),
        ("-u * abs(u)", lambda u: -u * np.abs(u), 20, 0.3),
    ])  # fmt: skip
    time, radius, height = between(rng, 1, longest), between(rng, 1, 8), between(rng, 0.4, 1.3)
    clear = 3 * radius + speed * time + 12  # Beyond this, a round seed does not feel the walls.
    length = clear * (between(rng, 1, 1.5) if is_round else between(rng, 0.3, 6))
    phi, observe = pick(rng, [("u", lambda u: u), ("u^2", lambda u: u**2)])

    def solved(cells):
        h, r = length / cells, midpoints(length, cells)
        sizes = np.pi / 2 * r * h if is_round else np.full(cells, h)
        flow = (sizes[1:] + sizes[:-1]) / (2 * h**2)
        jumps = sparse.diags([-1.0, 1.0], [0, 1], shape=(cells - 1, cells))
        laplacian = -sparse.diags(1 / sizes) @ jumps.T @ sparse.diags(flow) @ jumps
        u = solve_ivp(
            lambda _, u: laplacian @ u + drift(u),
            (0, time),
            height * np.exp(-((r / radius) ** 2)),
            "LSODA",
            [time],
            lband=1,
            uband=1,
            rtol=1e-8,
            atol=1e-14,
        ).y[:, -1]
        return sizes @ observe(u)

    cells = max(int(8 * length), 100)
    value = (4 * solved(2 * cells) - solved(cells)) / 3
    unit, distance = width ** (1 + is_round), "x^2 + y^2" if is_round else "x^2"
    problem = md.Problem(
        final_time=time / rate,
        space={
            "basis": "cosine",
            "lengths": [length * width] * (1 + is_round),
            "eigenvalues": f"{diffusion} * w^2",
        },
        drift={"f": f"{rate} * ({formula})", "taming": bool(rng.random() < 0.5)},
        noise={"variances": 0},
        initial={"function": f"{height} * exp(-({distance}) / {(radius * width) ** 2})"},
        quantity={"kind": "integral", "phi": phi},
    )
    tol = between(rng, 0.01 if is_round else 2e-3, 0.1) * max(value, 0.1 * radius)
    return Known(problem, tol * unit, value * unit)


KINDS = [gaussian_law, moment_equations, scalar_sde, travelling_wave, noise_free]


@cache
def generated(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))
