"""Seeded waves, dispersive and complex equations, each with an answer that is not from us."""

import math
from functools import cache

import numpy as np
from generated_problems import between, pick
from known_answers import Known, squared_wavenumbers
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import mimc_dist as md

EXACTLY = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-11}


def _known(rng, problem, value, size=0.0):
    scale = max(np.sqrt(np.mean(np.square(value))), size)
    return Known(problem, float(f"{scale * between(rng, 4e-3, 2e-2):.2g}"), value)


def _ring(length, count):
    """The points of a periodic interval about 0, and its wavenumbers."""
    x = length * (np.arange(count) / count - 0.5)
    return x, 2 * np.pi * np.fft.fftfreq(count, length / count)


def _at(values, x, k, points):
    """A periodic function's values between its points."""
    return np.exp(1j * np.outer(np.subtract(points, x[0]), k)) @ np.fft.fft(values) / len(x)


def membrane(rng):
    """A damped wave or a beam from rest. Each mode is an oscillator, whose variance is known."""
    dimensions, basis = pick(rng, [1, 1, 2, 3]), pick(rng, ["sine", "cosine", "fourier"])
    lengths = [pick(rng, [1, 2, 5]) for _ in range(dimensions)]
    speed, mass = between(rng, 0.3, 3), between(rng, 0.3, 20)
    damping, time = pick(rng, [0, between(rng, 0.1, 30)]), pick(rng, [1, 2, 4, between(rng, 1, 9)])
    is_a_beam, power = rng.random() < 0.25, pick(rng, [0, 1, 2]) + dimensions - 1
    s = np.sort(squared_wavenumbers(basis, lengths, {1: 200_000, 2: 400, 3: 60}[dimensions]))
    spring = speed * s ** (1 + is_a_beam) + mass
    fast, slow = (-damping / 2 + sign * np.sqrt(damping**2 / 4 - spring + 0j) for sign in (-1, 1))

    def variance(t):
        sums = (np.where(abs(z) > 1e-12, np.expm1(z * t) / (z + 1e-300), t) for z in rates)
        each = sum(weight * own for weight, own in zip((1, 1, -2), sums, strict=True))
        return ((each / (fast - slow) ** 2).real / (1 + s / 9) ** power).sum()

    rates, times = (2 * fast, 2 * slow, fast + slow), [round(0.37 * time, 3), time]
    force = "-laplace(laplace(u))" if is_a_beam else "laplace(u)"
    problem = md.Problem(
        equation=f"du = v dt; dv = ({speed} * {force} - {mass} * u - {damping} * v) dt + dW",
        final_time=time,
        space={"lengths": lengths, "basis": basis},
        noise={"variances": f"(1 + w^2 / 9)^-{power}"},
        quantity={"kind": "integral", "phi": "u^2", "time": times},
    )
    return _known(rng, problem, np.array([variance(t) for t in times]))


def shaken_string(rng):
    """A string that is shaken at one end. By d'Alembert, it carries a sum of that end's echoes."""
    length, speed, time = pick(rng, [1, 2, 3.5]), between(rng, 0.5, 3), between(rng, 1, 4)
    frequency, is_free = between(rng, 1, 25), rng.random() < 0.5
    points = np.array([0.3, 0.85]) * length

    def signal(t):
        return (t > 0) * np.sin(frequency * t) ** 2

    n, sign = np.arange(40)[:, None], 1 if is_free else -1
    out, back = (time - (2 * n * length + d) / speed for d in (points, 2 * length - points))
    value = ((-sign) ** n * (signal(out) + sign * signal(back))).sum(axis=0)
    problem = md.Problem(
        equation=f"du = v dt; dv = {speed**2} * u_xx dt + 0.1 dW",
        final_time=time,
        space={"lengths": [length]},
        boundary=[f"u = sin({frequency} * t)^2 at x = 0", f"u{'_x' * is_free} = 0 at x = {length}"],
        quantity={"kind": "points", "at": points.tolist()},
    )
    return _known(rng, problem, value, 0.5)


def patchy_string(rng):
    """Friction and noise that vary along a string. Its modes' covariance solves a Lyapunov law."""
    friction, time, reach = between(rng, 0.3, 4), between(rng, 1, 5), between(rng, 0.1, 0.5)
    x, k = (np.arange(2000) + 0.5) / 2000, np.pi * np.arange(1, 201)
    modes = np.sqrt(2 / len(x)) * np.sin(np.outer(x, k))
    damping, source = (
        modes.T * f @ modes
        for f in (friction * (0.1 + x**2), np.exp(-2 * ((x - 0.4) / reach) ** 2))
    )
    zero = np.zeros_like(damping)
    drift = np.block([[zero, np.diag(k)], [-np.diag(k), -damping]])
    steady = solve_continuous_lyapunov(drift, -np.block([[zero, zero], [zero, source]]))
    flow = expm(drift * time)
    energies = np.diag(steady - flow @ steady @ flow.T)[: len(k)]
    value = (energies / k**2).sum() + energies[-20:].mean() / (np.pi * k[-1])
    problem = md.Problem(
        equation=f"du = v dt; dv = (u_xx - {friction} * (0.1 + x^2) * v) dt + g dW",
        final_time=time,
        parameters={"g": f"exp(-((x - 0.4) / {reach})^2)"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    return _known(rng, problem, value)


def dephased_packet(rng):
    """Schrödinger's equation in a noisy trap. Its density matrix obeys a master equation."""
    trap, strength, reach = between(rng, 0.1, 1), between(rng, 0.05, 0.6), between(rng, 0.7, 2)
    time, push, (x, k) = between(rng, 0.5, 3), round(rng.uniform(-2, 2), 2), _ring(24, 128)
    start, tau = np.exp(-((x - 1) ** 2) / 2 + 1j * push * x), time / 400
    gaps = (x[:, None] - x + 12) % 24 - 12
    local = -1j * trap * (x[:, None] ** 2 - x**2) - strength * (1 - np.exp(-((gaps / reach) ** 2)))
    density, kinetic = np.outer(start, start.conj()), np.exp(-0.5j * tau * (k[:, None] ** 2 - k**2))
    for _ in range(400):
        density = np.fft.ifft2(kinetic * np.fft.fft2(np.exp(tau / 2 * local) * density))
        density = np.exp(tau / 2 * local) * density
    text, weight = pick(rng, [("x^2", x**2), ("cos(x)", np.cos(x)), ("1", 1)])
    problem = md.Problem(
        equation=f"du = 1j * (u_xx / 2 - {trap} * x^2 * u) dt + 1j * u dW",
        final_time=time,
        space={"x": [-12, 12], "basis": "periodic"},
        noise={"covariance": f"{strength} * exp(-(r / {reach})^2)", "calculus": "stratonovich"},
        initial={"u": f"exp(-(x - 1)^2 / 2 + 1j * {push} * x)"},
        quantity={"kind": "integral", "phi": f"{text} * abs(u)^2"},
    )
    return _known(rng, problem, (weight * density.diagonal().real).sum() * 24 / 128, 1)


def pulse(rng):
    """The cubic Schrödinger or Ginzburg-Landau equation, whose noise only turns its phase."""
    height, cubic = between(rng, 0.6, 1.8), pick(rng, [1j, 1j, -1j, -0.3 + 1j])
    spread, time, (x, k) = 0.5j + pick(rng, [0, 0, 0.1]), between(rng, 0.5, 3), _ring(30, 256)
    sigma, points = between(rng, 0.1, 0.7), [0, 0.7]

    def rate(_, u):
        return np.fft.ifft(-spread * k**2 * np.fft.fft(u)) + cubic * abs(u) ** 2 * u

    u = solve_ivp(rate, (0, time), height / np.cosh(x) + 0j, t_eval=[time], **EXACTLY).y[:, 0]
    u = _at(u, x, k, points)
    phi, value = pick(rng, [
        ("abs(u)^2", abs(u) ** 2), ("imag(u)", u.imag * math.exp(-(sigma**2) * time / 2)),
        ("real(u^2)", (u**2).real * math.exp(-2 * sigma**2 * time)),
    ])  # fmt: skip
    problem = md.Problem(
        equation=f"du = ({spread} * u_xx + {cubic} * abs(u)^2 * u) dt + {sigma}j * u ∘ dB",
        final_time=time,
        space={"x": [-15, 15], "basis": "periodic"},
        noise={"scalar": True},
        initial={"u": f"{height} * sech(x)"},
        quantity={"kind": "points", "at": points, "phi": phi},
    )
    return _known(rng, problem, value, 0.4)


def shallow_water(rng):
    """Korteweg-de Vries. A uniform noise B lifts the wave, and moves it by 6 times its integral."""
    height, sigma, time = between(rng, 0.5, 3), between(rng, 0.03, 0.3), between(rng, 0.3, 1.2)
    (x, k), points = _ring(24, 192), [0, 1, 2.5]

    def rate(t, c):
        u = np.fft.ifft(np.exp(1j * k**3 * t) * c).real
        return -3j * k * np.exp(-1j * k**3 * t) * np.fft.fft(u**2) * (abs(k) < 0.67 * k.max())

    start = np.fft.fft(height * np.exp(-(x**2) / 2))
    c = solve_ivp(rate, (0, time), start, t_eval=[time], **EXACTLY | {"rtol": 1e-7, "atol": 1e-7}).y
    mean = c[:, 0] * np.exp(1j * k**3 * time - 6 * sigma**2 * time**3 * k**2)
    problem = md.Problem(
        equation=f"du = (-6 * u * u_x - u_xxx) dt + {sigma} dB",
        final_time=time,
        space={"x": [-12, 12], "basis": "periodic"},
        noise={"scalar": True},
        initial={"u": f"{height} * exp(-x^2 / 2)"},
        quantity={"kind": "points", "at": points},
    )
    return _known(rng, problem, _at(np.fft.ifft(mean), x, k, points).real, 0.3)


def pendulum_chain(rng):
    """Sine-Gordon or Klein-Gordon from a random height, by Gauss's rule over that."""
    text, force = pick(rng, [("sin(u)", np.sin), ("u^3", lambda u: u**3)])
    time, height, (x, k) = between(rng, 2, 12), between(rng, 0.5, 2.5), _ring(20, 128)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    start = np.outer(height * (1 + 0.2 * nodes), np.exp(-(x**2)))

    def rate(_, state):
        u, v = state.reshape(2, len(nodes), -1)
        return np.ravel([v, np.fft.ifft(-(k**2) * np.fft.fft(u)).real - force(u)])

    end = solve_ivp(rate, (0, time), np.ravel([start, 0 * start]), t_eval=[time], **EXACTLY).y
    u, v = end.reshape(2, len(nodes), -1)
    phi, values = pick(rng, [("u^2", u**2), ("v^2", v**2), ("x^2 * u^2", x**2 * u**2)])
    problem = md.Problem(
        equation=f"du = v dt; dv = (u_xx - {text}) dt",
        final_time=time,
        space={"x": [-10, 10], "basis": "periodic"},
        parameters={"a": {"uniform": [0.8 * height, 1.2 * height]}},
        initial={"u": "a * exp(-x^2)"},
        quantity={"kind": "integral", "phi": phi},
    )
    return _known(rng, problem, weights @ values.sum(axis=1) / 2 * 20 / 128)


def resonator(rng):
    """A driven complex oscillator, which may turn through whole periods in each coarse step."""
    time, loss = pick(rng, [1, 2, 5]), pick(rng, [0, between(rng, 0.1, 2)])
    omega = pick(rng, [2 * np.pi * 2 ** rng.integers(1, 7) / time, between(rng, 1, 100)])
    drive, sigma = pick(rng, [omega, omega / 2, 1.0]), between(rng, 0.1, 0.6)

    def rate(t, moments):
        mean, square, _ = moments
        force = np.exp(1j * drive * t)
        gain = 2 * (force.conjugate() * mean).real + 0.09
        own = (1j * omega - loss - sigma**2 / 2) * mean + force
        return [own, -2 * loss * square + gain, mean.real]

    end = solve_ivp(rate, (0, time), [1 + 0j, 1, 0], t_eval=[time], **EXACTLY).y[:, 0].real
    quantity, value = pick(rng, [
        ({"phi": "real(z)"}, end[0]), ({"phi": "abs(z)^2"}, end[1]),
        ({"phi": "real(z)", "time": "integral"}, end[2]),
    ])  # fmt: skip
    problem = md.Problem(
        equation=f"dz = (({omega}j - {loss}) * z + exp({drive}j * t)) dt + {sigma}j*z dB + 0.3 dW",
        final_time=time,
        space={"lengths": []},
        noise={"calculus": "stratonovich"},
        noises={"W": {"complex": True}},
        initial={"z": 1},
        quantity=quantity,
    )
    return _known(rng, problem, value, 0.5)


def lossy_cavity(rng):
    """The cubic term and a potential keep the mass, so loss and noise alone decide it."""
    dimensions, basis = pick(rng, [1, 1, 2]), pick(rng, ["sine", "cosine", "fourier"])
    lengths, loss, time = [6] * dimensions, between(rng, 0.05, 1), between(rng, 0.5, 5)
    text, law = pick(rng, [
        ("exp(-w^2 / 2)", lambda s: np.exp(-s / 2)), ("(1 + w^2)^-3", lambda s: (1 + s) ** -3.0),
    ])  # fmt: skip
    fed = 0.2 * law(squared_wavenumbers(basis, lengths, 300)).sum() / (2 * loss)
    shape = " * ".join(f"sin(pi * {x} / 3)" for x in "xy"[:dimensions])
    problem = md.Problem(
        equation=f"du = (1j * (laplace(u) - (cos(pi*x/3) + abs(u)^2) * u) - {loss} * u) dt + dW",
        final_time=time,
        space={"lengths": lengths, "basis": basis},
        noise={"variances": f"0.2 * {text}", "complex": rng.random() < 0.5},
        initial={"u": shape},
        quantity={"kind": "integral", "phi": "abs(u)^2"},
    )
    return _known(rng, problem, fed + (3**dimensions - fed) * math.exp(-2 * loss * time))


def carried_species(rng):
    """Two species that are carried, diffuse and turn into each other: a matrix for each wave."""
    speed, exchange = between(rng, 0.5, 30), between(rng, 1, 3000)
    spread, time = pick(rng, [0, between(rng, 1e-3, 0.05)]), between(rng, 0.3, 2)
    (x, k), points = _ring(2, 64), [-0.3, 0.4]
    means, variance = [], 0.0
    for wave, start in zip(k, np.fft.fft(np.exp(2 * np.cos(np.pi * x))), strict=True):
        own = -1j * speed * wave - spread * wave**2 - exchange - 0.2
        drift = np.array([[own, exchange / 2], [exchange, -exchange / 2]])
        steady = solve_continuous_lyapunov(drift, -np.diag([np.exp(-(wave**2) / 50) + 0j, 0]))
        flow = expm(drift * time)
        variance += (steady - flow @ steady @ flow.conj().T)[1, 1].real / 2
        means.append(flow[1, 0] * start)
    problem = md.Problem(
        equation=[
            f"da = ({spread} * a_xx - {speed} * a_x - {exchange} * (a - b / 2) - a / 5) dt + dW",
            f"db = {exchange} * (a - b / 2) dt",
        ],
        final_time=time,
        space={"x": [-1, 1], "basis": "periodic"},
        noise={"variances": "exp(-w^2 / 50)"},
        initial={"a": "exp(2 * cos(pi * x))"},
        quantity={"kind": "points", "at": points, "phi": "b^2"},
    )
    return _known(rng, problem, _at(np.fft.ifft(means), x, k, points).real ** 2 + variance)


WAVE_KINDS = [membrane, shaken_string, patchy_string, dephased_packet, pulse, shallow_water]
WAVE_KINDS += [pendulum_chain, resonator, lossy_cavity, carried_species]


@cache
def generated_wave(seed):
    return WAVE_KINDS[seed % len(WAVE_KINDS)](np.random.default_rng([4, seed]))
