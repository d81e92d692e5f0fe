"""Seeded problems with several quantities and statistics, whose answers do not come from us."""

import json
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from generated_problems import BASES, axis_functions, between, midpoints, pick
from known_answers import ou_variance, squared_wavenumbers
from scipy import stats
from scipy.integrate import quad
from support import CASES

import mimc_dist as md
from mimc_dist.estimator.samples.moments import padded_sum

below = stats.norm.cdf


class Asked(NamedTuple):
    """A problem whose quantities have their own tolerances, and each one's true value."""

    problem: md.Problem
    values: dict


def statistics_case(name):
    expected = json.loads((CASES / "statistics" / "expected.json").read_text())[name]["quantities"]
    values = {key: np.array(each["value"]) for key, each in expected.items()}
    return Asked(md.load(CASES / "statistics" / f"{name}.toml"), values)


def error_of(result, value):
    """Over its tolerance, in the norm of its axes. A field's coefficients go on with zeros."""
    gap = padded_sum([np.array(result.estimate), -np.array(value)])
    assert gap.ndim == np.ndim(value) == np.ndim(result.estimate)
    averaged = max(len(result.times), 1) * max(len(result.levels), 1)
    return math.sqrt((gap**2).sum() / averaged) / result.tol


def coverage_of(result, value):
    """The share of entries whose intervals hold the truth; and their half-width in tolerances."""
    low, high = map(np.array, result.interval)
    truth = padded_sum([0 * low, np.array(value)])[tuple(map(slice, low.shape))]
    slack = 1e-7 * abs(truth).max()  # the truth's own error
    return np.mean((low - slack <= truth) & (truth <= high + slack)), np.mean(
        high - low
    ) / 2 / result.tol


def _asked(keys, rng, **quantities):
    """Each of `quantities` is (its table, its value, a usual size of its tolerance)."""
    tables = {
        name: table | {"tol": float(size * between(rng, 0.5, 2))}
        for name, (table, _, size) in quantities.items()
    }
    values = {name: np.array(value) for name, (_, value, _) in quantities.items()}
    return Asked(md.Problem(**keys, quantities=tables), values)


def _times(rng, end):
    return np.sort(rng.uniform(0.03, 1, rng.integers(1, 6))) * end


class _Gaussian:
    """A linear equation on a line, with a start in two modes. Its law is normal."""

    def __init__(self, rng, strength):
        self.basis, self.length, self.end = (
            pick(rng, BASES),
            between(rng, 0.5, 10),
            between(rng, 0.1, 10),
        )
        diffusion = between(rng, 0.02, 0.2) * self.length**2 / self.end
        slope, power = round(rng.uniform(-1, 1.5), 2) / self.end, pick(rng, [0, 1, 2])
        squares = squared_wavenumbers(self.basis, [self.length], 4000)
        self.rates, height = diffusion * squares - slope, math.sqrt(self.length)
        self.noise = (
            strength**2 * self.length / self.end * (1 + squares * (self.length / 5) ** 2) ** -power
        )
        self.start = height * np.pad([1, -0.5], (0, 3998))
        white = strength**2 * self.length / self.end
        self.keys = {
            "final_time": self.end,
            "space": {
                "basis": self.basis,
                "lengths": [self.length],
                "eigenvalues": f"{diffusion} * w^2",
            },
            "drift": {"f": f"{slope} * u"},
            "noise": {"variances": f"{white} * (1 + (w * {self.length / 5})^2)^-{power}"},
            "initial": {"mean": f"{height} * ((k == 1) - 0.5 * (k == 2))"},
        }

    def modes(self, times):
        """Means and variances, (times, modes)."""
        t = np.array(times, ndmin=1)[:, None]
        return self.start * np.exp(-self.rates * t), self.noise * ou_variance(self.rates, t)

    def at(self, times, x):
        (means, variances), functions = (
            self.modes(times),
            axis_functions(self.basis, self.length, 4000, x),
        )
        return means @ functions, np.sqrt(variances @ functions**2)

    def coefficients(self, values_at):
        x = midpoints(self.length, 1024)
        return (
            values_at(*self.at(self.end, x))[0]
            @ axis_functions(self.basis, self.length, 256, x).T
            * self.length
            / 1024
        )


def values_at_points(rng):
    law = _Gaussian(rng, between(rng, 0.1, 1))
    times, x = _times(rng, law.end), np.sort(rng.uniform(0.1, 0.9, 2)) * law.length
    mean, spread = law.at(times, x)
    levels = mean[-1, 0] + spread[-1, 0] * np.array([-1.3, -0.2, 0.4, 1.5])
    points, size = {"kind": "points", "at": x, "time": times}, spread.max()
    return _asked(
        law.keys,
        rng,
        mean=(points, mean, 0.01 * size),
        variance=(points | {"statistic": "variance"}, spread**2, 0.04 * size**2),
        law=(
            points | {"statistic": "cdf", "levels": levels},
            below(levels, mean[..., None], spread[..., None]),
            0.03,
        ),
        above=(points | {"phi": f"u > {levels[2]}"}, below(mean, levels[2], spread), 0.03),
    )


def fields_and_spectra(rng):
    law = _Gaussian(rng, between(rng, 0.2, 1))
    times, modes = _times(rng, law.end), int(rng.integers(2, 20))
    means, variances = law.modes(times)
    spread, energy = law.coefficients(lambda _, s: s**2), (means**2 + variances).sum(axis=1)
    swing = (2 * variances**2 + 4 * means**2 * variances).sum(axis=1)
    level, square = (
        round(rng.uniform(0.1, 0.8), 2),
        {"kind": "integral", "phi": "u^2", "time": times},
    )
    return _asked(
        law.keys,
        rng,
        history=({"time": times}, means[:, :2], 0.01 * math.sqrt(law.length)),
        spread=({"statistic": "variance"}, spread, 0.04 * np.linalg.norm(spread)),
        hot=(
            {"phi": f"u > {level}"},
            law.coefficients(lambda m, s: below(m, level, s)),
            0.04 * math.sqrt(law.length),
        ),
        power=(
            {"kind": "spectrum", "modes": modes, "time": times},
            (means**2 + variances)[:, :modes],
            0.01 * energy.max(),
        ),
        energy=(square, energy, 0.01 * energy.max()),
        swing=(square | {"statistic": "variance"}, swing, 0.05 * swing.max()),
    )


def weak_noise(rng):
    """Every coarse solution is many standard deviations from the levels."""
    law = _Gaussian(rng, between(rng, 2e-3, 0.03))
    x = rng.uniform(0.1, 0.9, 1) * law.length
    (mean,), (spread,) = law.at(law.end, x)
    levels, point = mean + spread * np.array([-1, 0.2, 1.4]), {"kind": "points", "at": x}
    chances = below(levels, mean[:, None], spread[:, None])
    asked = [
        (point | {"statistic": "cdf", "levels": levels}, chances),
        (point | {"phi": f"u < {levels[0]}"}, chances[:, 0]),
    ]
    return _asked(law.keys, rng, chance=(*pick(rng, asked), 0.04))


def highest_total(rng):
    """Between insulated walls the integral of u is a Brownian motion with a drift."""
    lengths, end = (
        [between(rng, 0.5, 3) for _ in range(pick(rng, [1, 1, 2]))],
        between(rng, 0.1, 10),
    )
    volume, sigma, drift = math.prod(lengths), between(rng, 0.2, 3), rng.uniform(-1, 1)

    def chance(z):
        """That the highest value is at most z standard deviations."""
        return below(z - drift) - np.exp(2 * drift * z + stats.norm.logcdf(-z - drift))

    mean, square = (
        quad(lambda z, p=p: p * z ** (p - 1) * (1 - chance(z)), 0, 12)[0] for p in (1, 2)
    )
    keys = {
        "final_time": end,
        "space": {"basis": pick(rng, ["cosine", "fourier"]), "lengths": lengths},
        "drift": {"f": drift * sigma / end / volume},
        "noise": {"variances": f"{sigma**2 / end / volume} / (1 + w^2)"},
    }
    total, z = {"kind": "integral", "phi": "u", "time": "max"}, np.array([0.3, 0.9, 1.7])
    return _asked(
        keys,
        rng,
        highest=(total, sigma * mean, 0.025 * sigma),
        spread=(total | {"statistic": "variance"}, sigma**2 * (square - mean**2), 0.03 * sigma**2),
        safe=(total | {"statistic": "cdf", "levels": sigma * z}, chance(z), 0.02),
    )


def highest_crest(rng):
    """Noise in one cosine and its sine gives a wave whose height has Rice's law."""
    length, end, waves = between(rng, 0.5, 10), between(rng, 0.1, 10), pick(rng, [1, 2, 3])
    rate, times, start = between(rng, 0.3, 3) / end, _times(rng, end), pick(rng, [0, 1, 5])
    w, shift = 2 * np.pi * waves / length, rng.uniform(0, 6)
    spread = np.sqrt(2 * ou_variance(0.6 * rate, times) / end)
    height = stats.rice(start * np.exp(-0.6 * rate * times) / spread, scale=spread)
    keys = {
        "final_time": end,
        "space": {"basis": "fourier", "lengths": [length], "eigenvalues": f"{rate / w**2} * w^2"},
        "drift": {"f": f"{0.4 * rate} * u"},
        "noise": {"variances": f"{length / end} * ({2 * waves} <= k <= {2 * waves + 1})"},
        "initial": {"function": f"{start} * cos({w} * x + {shift})"},
    }
    crest, levels = {"kind": "max", "time": times}, height.ppf([[0.2], [0.7]])[:, -1]
    return _asked(
        keys,
        rng,
        crest=(crest, height.mean(), 0.015),
        spread=(crest | {"statistic": "variance"}, height.var(), 0.02),
        law=(crest | {"statistic": "cdf", "levels": levels}, height.cdf(levels[:, None]).T, 0.02),
    )


def geometric(rng):
    """Pointwise noise in the constant mode keeps u flat, and its logarithm normal."""
    length, end = between(rng, 0.5, 10), between(rng, 0.1, 10)
    growth, sigma, times = rng.uniform(-1, 1), between(rng, 0.1, 0.5), _times(rng, end)
    share = times / end
    law = stats.lognorm(sigma * np.sqrt(share), scale=np.exp((growth - sigma**2 / 2) * share))
    keys = {
        "final_time": end,
        "space": {"basis": "cosine", "lengths": [length]},
        "drift": {"f": f"{growth / end} * u"},
        "noise": {"variances": f"{length / end} * (k == 1)", "g": f"{sigma} * u"},
        "initial": {"function": 1},
    }
    average, levels = (
        {"kind": "integral", "phi": f"u / {length}", "time": times},
        law.ppf([[0.1], [0.5], [0.8]])[:, -1],
    )
    return _asked(
        keys,
        rng,
        mean=(average, law.mean(), 0.005),
        variance=(average | {"statistic": "variance"}, law.var(), 0.04 * law.var().max()),
        law=(average | {"statistic": "cdf", "levels": levels}, law.cdf(levels[:, None]).T, 0.015),
    )


STATISTIC_KINDS = [
    values_at_points,
    fields_and_spectra,
    weak_noise,
    highest_total,
    highest_crest,
    geometric,
]


@cache
def generated_statistics(seed):
    return STATISTIC_KINDS[seed % len(STATISTIC_KINDS)](np.random.default_rng([2, seed]))
