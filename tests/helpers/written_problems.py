"""Seeded typed equations with walls, coefficients and noises, each with an answer not from us."""

import math
from functools import cache, reduce

import numpy as np
from finite_volumes import Axis, covariance, extrapolated, grown, response
from generated_problems import between, pick
from known_answers import Known
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mimc_dist as md

DIRICHLET, NEUMANN = (1, 0), (0, 1)


def _rounded(rng, low, high):
    return round(rng.uniform(low, high), 2)


def _ends(rng):
    low = pick(rng, [0, 0, -1, 2.5])
    return low, low + pick(rng, [0.5, 1, 2, 5])


def _wall(rng, side, length):
    """(a, b). One Robin wall in five feeds the field."""
    biot = between(rng, 0.2, 50) if rng.random() < 0.8 else -between(rng, 0.1, 1)
    return pick(rng, [DIRICHLET, DIRICHLET, NEUMANN, (round((2 * side - 1) * biot / length, 3), 1)])


def _signal(rng, time):
    """Wall data in time, as text and as `response` takes it."""
    constant, size, frequency = (
        _rounded(rng, -1, 2),
        _rounded(rng, 0.3, 1),
        between(rng, 1, 12) / time,
    )
    at = time * _rounded(rng, 0.1, 0.8)
    return pick(rng, [
        (f"{constant}", (constant, 0, 1, 0, 0)), ("0", (0, 0, 1, 0, 0)),
        (f"{constant} + {size} * sin({frequency} * t)", (constant, size, frequency, 0, 0)),
        (f"{constant} + {size} * (t > {at})", (constant, 0, 1, size, at)),
    ])  # fmt: skip


def _condition(wall, value, name, end, field="u"):
    return f"{wall[0]} * {field} + {wall[1]} * {field}_{name} = {value} at {name} = {end}"


def _diffusivity(rng, ends, scale):
    """A diffusivity as text and as a function: constant, smooth, or in two layers."""
    (low, high), contrast = ends, between(rng, 1.5, 12)
    at, k = low + (high - low) * _rounded(rng, 0.2, 0.8), between(rng, 2, 9) / (high - low)
    return pick(rng, [
        (f"{scale}", lambda x: scale + 0 * x),
        (f"{scale} * {contrast}^(sin({k} * x) / 2)",
         lambda x: scale * contrast ** (np.sin(k * x) / 2)),
        (f"where(x < {at}, {scale}, {scale / contrast})",
         lambda x: np.where(x < at, scale, scale / contrast)),
    ])  # fmt: skip


def _noise(rng, length):
    """A noise's keys, and its covariance matrix on the cells' centres."""
    reach = length * between(rng, 0.05, 1.5)

    def of(q):
        return lambda x: q(abs(x[:, None] - x))

    return pick(rng, [
        ({}, lambda x: np.eye(len(x)) / (x[1] - x[0])), ({"scalar": True}, of(np.ones_like)),
        ({"covariance": f"exp(-r / {reach})"}, of(lambda r: np.exp(-r / reach))),
        ({"covariance": f"exp(-(r / {reach})^2)"}, of(lambda r: np.exp(-((r / reach) ** 2)))),
    ])  # fmt: skip


def _tolerance(rng, value, least=3e-3):
    return between(rng, least, 0.03) * max(np.linalg.norm(value), 0.05)


def rod(rng):
    """Any two walls with moving data, a diffusivity that may vary, a flow, and any noise."""
    (low, high), time = (ends := _ends(rng)), between(rng, 0.2, 5)
    length, sigma = high - low, between(rng, 0.05, 0.5) / math.sqrt(time)
    scale = between(rng, 0.03, 1) * length**2 / time
    text, diffusivity = _diffusivity(rng, ends, scale)
    walls, signals = (
        [_wall(rng, side, length) for side in (0, 1)],
        [_signal(rng, time) for _ in "lh"],
    )
    speed, decay = (
        pick(rng, [0, 0, _rounded(rng, -2, 2) * scale / length]),
        pick(rng, [0, 1 / time]),
    )
    axis, (keys, noise) = Axis(low, high, walls, diffusivity, speed), _noise(rng, length)
    points = [low + length * share for share in rng.choice(11, 2, replace=False) / 10]
    quantity = pick(rng, [
        {"kind": "points", "at": points}, {"kind": "points", "at": points, "phi": "u^2"},
        {"kind": "integral", "phi": "u^2"},
    ])  # fmt: skip

    def solve(cells):
        (matrix, inflow), x = axis.matrices(cells), axis.centres(cells)
        rates, vectors = np.linalg.eig(matrix - decay * np.eye(cells))
        inverse, reading = np.linalg.inv(vectors), axis.reading(cells, points)
        modal = np.exp(rates * time) * (inverse @ np.cos(x))
        modal = modal + sum(
            response(rates, s, time) * (inverse @ b)
            for (_, s), b in zip(signals, inflow.T, strict=True)
        )
        mean = (vectors @ modal).real
        variance = covariance(rates, vectors, inverse, sigma**2 * noise(x), time).diagonal()
        if quantity["kind"] == "integral":
            return (mean**2 + variance).mean() * length
        return (reading @ mean) ** 2 + reading @ variance if "phi" in quantity else reading @ mean

    problem = md.Problem(
        equation=f"du = (div(D * grad(u)) - {speed} * u_x - {decay} * u) dt + {sigma} dW",
        final_time=time,
        parameters={"D": text},
        space={"x": ends},
        boundary=[
            _condition(w, s[0], "x", end) for w, s, end in zip(walls, signals, ends, strict=True)
        ],
        noise=keys,
        initial={"u": "cos(x)"},
        quantity=quantity,
    )
    value = extrapolated(solve, 200)
    return Known(problem, _tolerance(rng, value), value)


def plate(rng):
    """A plate or a block with a diffusivity for each axis, whose walls disagree at corners."""
    dimensions, time, sigma = pick(rng, [2, 2, 3]), between(rng, 0.2, 5), between(rng, 0.05, 0.5)
    axes, conditions, data, terms = [], [], [], []
    for j, name in enumerate("xyz"[:dimensions]):
        low = pick(rng, [0, -1])
        ends = low, low + pick(rng, [1, 1.5, 2])
        scale, walls = (
            between(rng, 0.05, 0.6) / time,
            [_wall(rng, side, ends[1] - low) for side in (0, 1)],
        )
        axes.append(Axis(*ends, walls, lambda x, scale=scale: scale + 0 * x))
        terms.append(f"{scale} * u_{name}{name}")
        for side in (0, 1):
            text, signal = _signal(rng, time) if rng.random() < 0.5 else ("0", (0, 0, 1, 0, 0))
            k, along = pick(rng, [0, _rounded(rng, 0.5, 4)]), (j + 1) % dimensions
            conditions.append(
                _condition(walls[side], f"({text}) * cos({k} * {'xyz'[along]})", name, ends[side])
            )
            data.append((j, side, signal, k, along))
    point = [axis.low + (axis.high - axis.low) * rng.integers(1, 10) / 10 for axis in axes]

    def solve(cells):
        matrices = [axis.matrices(cells) for axis in axes]
        rates, vectors = zip(*(np.linalg.eigh(matrix) for matrix, _ in matrices), strict=True)
        reads = [
            axis.reading(cells, [x])[0] @ v for axis, x, v in zip(axes, point, vectors, strict=True)
        ]

        def weights(shapes):
            each = (
                read * (shape @ v) for read, shape, v in zip(reads, shapes, vectors, strict=True)
            )
            return reduce(np.multiply.outer, each)

        mean, total = 0, reduce(np.add.outer, rates)
        for j, side, signal, k, along in data:
            shapes = [np.cos(k * axis.centres(cells) * (n == along)) for n, axis in enumerate(axes)]
            shapes[j] = matrices[j][1][:, side]
            mean += (weights(shapes) * response(total, signal, time)).sum().real
        # Under a scalar noise, the variance is the integral of the squared response to a start of
        # 1.
        nodes, shares = np.polynomial.legendre.leggauss(200)
        s = time * (nodes + 1)[:, None] / 2
        impulse = math.prod(
            (read * v.sum(axis=0) * np.exp(r * s)).sum(axis=1)
            for read, v, r in zip(reads, vectors, rates, strict=True)
        )
        return mean**2 + sigma**2 * time / 2 * shares @ impulse**2

    problem = md.Problem(
        equation=f"du = ({' + '.join(terms)}) dt + {sigma} dB",
        final_time=time,
        space={name: [axis.low, axis.high] for name, axis in zip("xyz", axes, strict=False)},
        boundary=conditions,
        noise={"scalar": True},
        quantity={"kind": "points", "at": [point], "phi": "u^2"},
    )
    value = extrapolated(solve, (200, 50)[dimensions - 2])
    return Known(problem, _tolerance(rng, value, 3e-3 * (dimensions - 1)), value)


def uncertain_rod(rng):
    """A log-normal factor on a diffusivity, and a normal wall value, by quadrature."""
    (low, high), time, spread = (ends := _ends(rng)), between(rng, 0.2, 5), between(rng, 0.1, 0.8)
    text, diffusivity = _diffusivity(rng, ends, between(rng, 0.03, 0.5) * (high - low) ** 2 / time)
    walls, sigma = [DIRICHLET, pick(rng, [DIRICHLET, NEUMANN, (2, 1)])], pick(rng, [0, 0.2])
    axis, (keys, noise) = Axis(low, high, walls, diffusivity), _noise(rng, high - low)

    def solve(cells):
        (matrix, inflow), x = axis.matrices(cells), axis.centres(cells)
        rates, vectors = np.linalg.eigh(matrix)
        modal, total = (vectors.T @ noise(x) @ vectors).diagonal(), 0
        for z, weight in zip(*np.polynomial.hermite_e.hermegauss(24), strict=True):
            nu = math.exp(spread * z)
            hot, far = nu * grown(nu * rates, time) * (inflow.T @ vectors)
            squares = (
                (hot + 0.5 * far) ** 2
                + 0.3**2 * hot**2
                + sigma**2 * modal * grown(2 * nu * rates, time)
            )
            total += weight / math.sqrt(2 * math.pi) * squares.sum() * (high - low) / cells
        return total

    problem = md.Problem(
        equation=f"du = nu * dx(D * u_x) dt + {sigma} dW",
        final_time=time,
        parameters={"D": text, "nu": {"lognormal": [0, spread]}, "hot": {"normal": [1, 0.3]}},
        space={"x": ends},
        boundary=[f"u = hot at x = {low}", _condition(walls[1], 0.5, "x", high)],
        noise=keys,
        quantity={"kind": "integral", "phi": "u^2"},
    )
    value = extrapolated(solve, 200)
    return Known(problem, _tolerance(rng, value), value)


def porous_column(rng):
    """A steady flow through a log-normal medium: u(L) is the integral of the flux over exp(G)."""
    length, variance = pick(rng, [0.5, 1, 3]), between(rng, 0.1, 0.8)
    reach, inflow = length * between(rng, 0.05, 1), pick(rng, [0, 0.5])
    text, q = pick(rng, [
        ("exp(-r / l)", lambda r: np.exp(-r)), ("exp(-(r / l)^2)", lambda r: np.exp(-(r**2))),
        ("(1 + r / l) * exp(-r / l)", lambda r: (1 + r) * np.exp(-r)),
    ])  # fmt: skip

    def solve(cells):
        x = (np.arange(cells) + 0.5) * length / cells
        flux = (length - x + inflow) * length / cells
        return flux @ np.exp(variance * (1 + q(abs(x[:, None] - x) / reach))) @ flux

    problem = md.Problem(
        equation="du = (div(K * grad(u)) + 1) dt",
        final_time=8 * length**2 * math.exp(3 * variance**0.5),
        parameters={"K": "exp(G)", "G": {"covariance": f"{variance} * {text}"}, "l": reach},
        space={"lengths": [length]},
        boundary=[f"K * u_x = {inflow} at x = {length}"],
        quantity={"kind": "value", "phi": f"at(u, {length})^2"},
    )
    value = extrapolated(solve, 500)
    return Known(problem, _tolerance(rng, value, 0.01), value)


def two_species(rng):
    """Two fields that exchange, with walls of their own, and with one noise in common."""
    (low, high), time, exchange = (ends := _ends(rng)), between(rng, 0.2, 3), pick(rng, [0, 1.5])
    length, share = high - low, _rounded(rng, -1, 1)
    scales = [between(rng, 0.03, 0.5) * length**2 / time for _ in "uv"]
    walls = [[_wall(rng, side, length) for side in (0, 1)] for _ in "uv"]
    walls[1] = pick(rng, walls)
    axes = [
        Axis(low, high, w, lambda x, d=d: d + 0 * x) for w, d in zip(walls, scales, strict=True)
    ]
    (keys, noise), rate = _noise(rng, length), exchange / time

    def solve(cells):
        ((first, inflow), (second, _)), one = (axis.matrices(cells) for axis in axes), np.eye(cells)
        matrix = np.block([[first - rate * one, rate * one], [rate * one, second - rate * one]])
        rates, vectors = np.linalg.eigh(matrix)
        mean = vectors @ (grown(rates, time) * (inflow[:, 0] @ vectors[:cells]))
        together = np.kron(
            [[1, share], [share, share**2 + 0.25]], 0.16 * noise(axes[0].centres(cells))
        )
        moments = covariance(rates, vectors, vectors.T, together, time) + np.outer(mean, mean)
        return (
            (np.trace(moments[:cells, cells:]) + np.trace(moments[cells:, cells:])) * length / cells
        )

    problem = md.Problem(
        equation=[
            f"du = ({scales[0]} * u_xx + {rate} * (v - u)) dt + 0.4 dW",
            f"dv = ({scales[1]} * v_xx + {rate} * (u - v)) dt + 0.4 * ({share} dW + dB / 2)",
        ],
        final_time=time,
        space={"x": ends},
        boundary=[
            _condition(wall, int(name == "u" and end == low), "x", end, name)
            for name, own in zip("uv", walls, strict=True)
            for wall, end in zip(own, ends, strict=True)
        ],
        noise=keys,
        quantity={"kind": "integral", "phi": "u * v + v^2"},
    )
    value = extrapolated(solve, 100)
    return Known(problem, _tolerance(rng, value, 0.01), value)


def linear_sde(rng):
    """dX = A X dt + the sum of B_n X dW_n, for X = (x, y, 1), whose second moments close."""
    time, calculus = between(rng, 0.2, 5), pick(rng, ["ito", "stratonovich"])
    drift, *noises = (rng.normal(0, 1, (3, 3, 3)) * [[1], [1], [0]]).round(2)
    drift = (drift - pick(rng, [0.5, 1, 30]) * np.diag([1, 1, 0])) / time
    noises = [0.3 * each / math.sqrt(time) for each in noises]

    def row(matrix, j):
        return "({} * x + {} * y + {})".format(*matrix[j])

    lines = [
        f"d{name} = {row(drift, j)} dt + {row(noises[0], j)} dW + {row(noises[1], j)} dB"
        for j, name in enumerate("xy")
    ]
    ito, one = drift + (calculus == "stratonovich") * sum(b @ b for b in noises) / 2, np.eye(3)
    closed = np.kron(ito, one) + np.kron(one, ito) + sum(np.kron(b, b) for b in noises)
    moments = (expm(closed * time) @ np.outer([1, -0.5, 1], [1, -0.5, 1]).ravel()).reshape(3, 3)
    problem = md.Problem(
        equation=lines,
        final_time=time,
        space={"lengths": []},
        noise={"calculus": calculus},
        initial={"x": 1, "y": -0.5},
        quantity={"phi": "x^2 + x * y + y^2"},
    )
    value = moments[0, 0] + moments[0, 1] + moments[1, 1]
    return Known(problem, between(rng, 3e-3, 0.03) * value, value)


def nonlinear_rod(rng):
    """No noise: a reaction or a feedback between moving walls, by a stiff solver of lines."""
    (low, high), time = (ends := _ends(rng)), between(rng, 0.5, 3)
    length, middle = high - low, (low + high) / 2
    text, diffusivity = _diffusivity(rng, ends, between(rng, 0.05, 0.5) * length**2 / time)
    walls, signals = (
        [DIRICHLET, pick(rng, [DIRICHLET, NEUMANN, (3, 1)])],
        [_signal(rng, time) for _ in "lh"],
    )
    heavy, capacity = pick(
        rng, [("1", np.ones_like), ("(2 + cos(3 * x))", lambda x: 2 + np.cos(3 * x))]
    )
    axis, points = Axis(low, high, walls, diffusivity, 0, capacity), [low + 0.3 * length, middle]
    reaction, f = pick(rng, [
        ("2 * (u - u^3)", lambda u: 2 * (u - u**3)),
        ("1 - u * integral(u^2)", lambda u: 1 - u * (u**2).mean() * length),
        (f"2 * (1 - at(u, {middle}))", lambda u: 2 - u[len(u) // 2] - u[len(u) // 2 - 1]),
    ])  # fmt: skip
    times = [round(0.9 * time, 3), time]

    def solve(cells):
        matrix, inflow = axis.matrices(cells)

        def rate(t, u):
            data = [c + a * math.sin(w * t) + jump * (t > at) for _, (c, a, w, jump, at) in signals]
            return matrix @ u + inflow @ data + f(u)

        how = {"method": "LSODA", "jac": lambda *_: matrix, "rtol": 1e-9, "atol": 1e-10}
        u = solve_ivp(rate, (0, time), np.sin(axis.centres(cells)), t_eval=times, **how).y
        return (axis.reading(cells, points) @ u).T * np.array(times)[:, None]

    problem = md.Problem(
        equation=f"du = (dx(D * u_x) / {heavy} + {reaction}) dt",
        final_time=time,
        parameters={"D": text},
        space={"x": ends},
        boundary=[
            _condition(w, s[0], "x", end) for w, s, end in zip(walls, signals, ends, strict=True)
        ],
        initial={"u": "sin(x)"},
        quantity={"kind": "points", "at": points, "time": times, "phi": "t * u"},
    )
    value = extrapolated(solve, 100)
    return Known(problem, _tolerance(rng, value, 1e-3) / 3, value)


WRITTEN_KINDS = [rod, plate, uncertain_rod, porous_column, two_species, linear_sde, nonlinear_rod]


@cache
def generated_written(seed):
    return WRITTEN_KINDS[seed % len(WRITTEN_KINDS)](np.random.default_rng([3, seed]))
