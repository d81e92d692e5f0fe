"""Generated questions: functions of means, windows, passages, equilibria and derivatives.

Each kind returns a problem with one quantity "q" that has a tolerance, and its true value. That is
from the Gaussian law of a rod, from a Brownian motion's passage law, or from a Gibbs density.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import mimc_dist as md

NO_SPACE = {"space": {"lengths": []}}
MODES = np.arange(1, 4001)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def share(rng):
    """A tolerance, over the spread of one sample."""
    return between(rng, 1 / 100, 1 / 15)


def slope(function, value):
    step = 1e-5 * (abs(value) or 1)
    return (function(value + step) - function(value - step)) / (2 * step)


@dataclass(frozen=True)
class Rod:
    """du = (nu u_xx - c u) dt + sigma dW on [0, length], from a sin(pi x / length)."""

    nu: float
    c: float
    sigma: float
    a: float
    length: float
    end: float
    decay: float

    @classmethod
    def drawn(cls, rng):
        length, rate = between(rng, 0.3, 10), between(rng, 0.1, 10)
        nu, c = rate * (length / np.pi) ** 2, rate * float(rng.choice([0, 0.5, 2]))
        size = between(rng, 0.01, 100)
        sigma = size * math.sqrt(rate * length)
        rest = length, between(rng, 0.3, 2) / rate, float(rng.choice([0, 2]))
        return cls(nu, c, sigma, size * rng.uniform(0.5, 3), *rest)

    def problem(self, quantities, **more):
        return md.Problem(
            equation="du = (nu * u_xx - c * u) dt + sigma dW",
            parameters={key: getattr(self, key) for key in ("nu", "c", "sigma", "a")},
            final_time=self.end,
            space={"x": [0, self.length]},
            noise={"variances": f"k^-{self.decay}"},
            initial={"u": f"a * sin(pi * x / {self.length})"},
            quantities=quantities,
            **more,
        )

    @property
    def rates(self):
        return self.nu * (np.pi * MODES / self.length) ** 2 + self.c

    def variances(self, t):
        return (
            self.sigma**2 * MODES**-self.decay * -np.expm1(-2 * self.rates * t) / (2 * self.rates)
        )

    def mean(self, x, t):
        return self.a * np.exp(-self.rates[0] * t) * np.sin(np.pi * x / self.length)

    def covariance(self, x, s, y, t):
        shapes = np.sin(np.pi * MODES * x / self.length) * np.sin(np.pi * MODES * y / self.length)
        kept = np.exp(-self.rates * abs(t - s)) if s != t else 1
        return 2 / self.length * float((shapes * self.variances(min(s, t)) * kept).sum())

    def law(self, x, t):
        return stats.norm(self.mean(x, t), math.sqrt(self.covariance(x, t, x, t)))

    def energy(self, t):
        return self.mean(self.length / 2, t) ** 2 * self.length / 2 + self.variances(t).sum()

    def place(self, rng):
        return self.length * rng.uniform(0.2, 0.8)


def _at(*places, **keys):
    return {"kind": "points", "at": list(places), **keys}


def standard_deviation(rng):
    rod = Rod.drawn(rng)
    law = rod.law(x := rod.place(rng), rod.end)
    phi, value = "u", law.std()
    if rng.random() < 0.5:
        phi, value = "u^2", math.sqrt(2 * law.var() ** 2 + 4 * law.mean() ** 2 * law.var())
    return rod.problem({"q": _at(x, phi=phi, statistic="std", tol=value * share(rng))}), [value]


def quantile(rng):
    level = float(rng.choice([0.05, 0.25, 0.5, 0.9, 0.95, 0.99]))
    density, spread = stats.norm.pdf(z := stats.norm.ppf(level)), math.sqrt(level * (1 - level))
    keys = {"statistic": "quantile", "levels": [level]}
    if rng.random() < 0.5:
        rod = Rod.drawn(rng)
        law = rod.law(x := rod.place(rng), rod.end)
        tol = law.std() * spread / density * share(rng)
        return rod.problem({"q": _at(x, **keys, tol=tol)}), [[law.ppf(level)]]
    growth, noise = rng.uniform(-0.5, 0.5), rng.uniform(0.2, 0.8)
    value = math.exp(growth - noise**2 / 2 + noise * z)
    asked = {"q": keys | {"tol": value * noise * spread / density * share(rng)}}
    keys = {"final_time": 1, "initial": {"u": 1}, "quantities": asked}
    return md.Problem(equation=f"du = {growth} * u dt + {noise} * u dW", **NO_SPACE, **keys), [
        value
    ]


def covariance(rng):
    rod = Rod.drawn(rng)
    times, places = [rod.end * rng.uniform(0.2, 0.8), rod.end], [rod.place(rng), rod.place(rng)]
    entries = [(x, t) for t in times for x in places]
    value = np.array([[rod.covariance(*a, *b) for b in entries] for a in entries])
    asked = _at(*places, time=times, statistic="covariance", tol=value.max() * share(rng))
    return rod.problem({"q": asked}), value


def window(rng):
    rod = Rod.drawn(rng)
    low, high = np.sort(rng.uniform(0, rod.end, 2)).tolist()
    value = quad(rod.energy, low, high)[0] / (high - low)
    tol = rod.variances(high).sum() * share(rng)
    asked = {"kind": "integral", "phi": "u^2", "time": {"average": [low, high]}, "tol": tol}
    return rod.problem({"q": asked}), value


def passed_by(t, drift, noise, barrier):
    """The chance that a Brownian motion from 0 has reached a `barrier`."""
    spread, reflected = noise * math.sqrt(t), 2 * drift * barrier / noise**2
    beyond = math.exp(reflected + stats.norm.logcdf((-barrier - drift * t) / spread))
    return stats.norm.cdf((drift * t - barrier) / spread) + beyond


def passage_moment(power, end, *motion):
    return quad(lambda t: power * t ** (power - 1) * (1 - passed_by(t, *motion)), 0, end)[0]


def passage(rng):
    unit = between(rng, 0.1, 10)
    drift, noise, end = (
        rng.uniform(0.3, 1.5) / unit,
        rng.uniform(0.2, 0.8),
        unit * rng.uniform(1, 4),
    )
    motion = drift, noise / math.sqrt(unit), 1.0
    mean = passage_moment(1, end, *motion)
    spread = math.sqrt(passage_moment(2, end, *motion) - mean**2)
    asked = {"kind": "value", "phi": "integral(u) > 1", "time": "first"}
    asked["tol"], value = spread * between(rng, 1 / 40, 1 / 10), mean
    if (choice := rng.random()) < 0.25:
        asked["statistic"], value = "std", spread
    elif choice < 0.5 and passed_by(end, *motion) > 0.4:
        asked |= {"statistic": "quantile", "levels": [0.25]}
        value = [brentq(lambda t: passed_by(t, *motion) - 0.25, 1e-6 * end, end)]
    equation = f"du = ({0.1 / unit} * u_xx + {drift}) dt + {motion[1]} dW"
    keys = {"final_time": end, "space": {"basis": "neumann"}, "quantities": {"q": asked}}
    return md.Problem(equation=equation, **keys), value


def gibbs(phi, well, tilt, noise):
    """The stationary mean of phi(u) under du = (well u - u^3 + tilt) dt + noise dW."""
    u = np.linspace(-6, 6, 120_001)
    density = np.exp(2 * (well * u**2 / 2 - u**4 / 4 + tilt * u) / noise**2)
    return float((phi(u) * density).sum() / density.sum())


def _in_wells(rng, asked):
    well, tilt, noise = rng.uniform(-1, 1), rng.uniform(-0.3, 0.3), rng.uniform(0.7, 1.3)
    rate = between(rng, 0.01, 100)
    keys = {"parameters": {"tilt": tilt}, "initial": {"u": rng.uniform(-2, 2)}}
    equation = f"du = {rate} * ({well} * u - u^3 + tilt) dt + {noise * math.sqrt(rate)} dW"
    asked = {"q": asked | {"time": "stationary"}}
    return md.Problem(equation=equation, **NO_SPACE, **keys, quantities=asked), (well, tilt, noise)


def stationary(rng):
    if (choice := rng.integers(4)) < 2:
        phi, function = [("u^2", np.square), ("u > 0.3", lambda u: u > 0.3)][choice]
        problem, law = _in_wells(rng, {"phi": phi, "tol": share(rng) / 4})
        return problem, gibbs(function, *law)
    rod = Rod.drawn(rng)
    law = rod.law(x := rod.place(rng), math.inf)
    asked, value = _at(x, statistic="variance"), [law.var()]
    if choice == 3:
        asked, value = {"kind": "integral", "phi": "u^2"}, rod.energy(math.inf)
    asked |= {"time": "stationary", "tol": float(np.max(value)) * share(rng) / 2}
    return rod.problem({"q": asked}), value


def derivative(rng):
    rod, by = Rod.drawn(rng), str(rng.choice(["nu", "sigma", "a", "c"]))
    x, now = rod.place(rng), getattr(rod, by)
    unit = now or rod.rates[0]
    if (choice := rng.integers(3)) == 0:
        problem, (well, tilt, noise) = _in_wells(rng, {"derivative": "tilt", "tol": 2 * share(rng)})
        return problem, slope(lambda tilt: gibbs(lambda u: u, well, tilt, noise), tilt)
    if choice == 1:
        asked, of = {"kind": "integral", "phi": "u^2"}, lambda rod: rod.energy(rod.end)
    else:
        asked, of = _at(x, statistic="std"), lambda rod: np.array([rod.law(x, rod.end).std()])
    value = slope(lambda moved: of(replace(rod, **{by: moved})), now)
    asked |= {"derivative": by, "tol": float(np.max(of(rod))) / unit * share(rng)}
    return rod.problem({"q": asked}), value


def derivative_of_a_chance(rng):
    if rng.random() < 0.3:
        drift, noise = rng.uniform(0.5, 1.5), rng.uniform(0.3, 0.8)
        asked = {"phi": "u > 1", "time": "max", "derivative": "b", "tol": rng.uniform(0.04, 0.08)}
        keys = {"final_time": 1, "parameters": {"b": drift}, "quantities": {"q": asked}}
        problem = md.Problem(equation=f"du = b dt + {noise} dW", **NO_SPACE, **keys)
        return problem, slope(lambda b: passed_by(1, b, noise, 1), drift)
    rod, by = Rod.drawn(rng), str(rng.choice(["nu", "sigma", "a"]))
    x, now = rod.place(rng), getattr(rod, by)
    level = rod.law(x, rod.end).ppf(rng.uniform(0.1, 0.9))
    value = slope(lambda moved: replace(rod, **{by: moved}).law(x, rod.end).sf(level), now)
    asked = _at(x, phi=f"u > {level}", derivative=by, tol=rng.uniform(0.02, 0.06) / now)
    return rod.problem({"q": asked}), [value]


def derived(rng):
    rod = Rod.drawn(rng)
    x, y = rod.place(rng), rod.place(rng)
    law, other = rod.law(x, rod.end), rod.law(y, rod.end)
    if (choice := rng.integers(3)) == 0:
        phis, formula = {"m2": "u^2", "m4": "u^4"}, "1 - m4 / (3 * m2^2)"
        value, spread = 1 - law.moment(4) / (3 * law.moment(2) ** 2), 1.0
    elif choice == 1:
        phis, formula = {"m1": "u", "m2": "u^2"}, "m1 / sqrt(m2 - m1^2)"
        value = law.mean() / law.std()
        spread = math.hypot(1, value)
    else:
        reading, error = other.ppf(rng.uniform(0.1, 0.9)), other.std() * rng.uniform(0.3, 1)
        weight = f"exp(-(at(u, {y}) - {reading})^2 / {2 * error**2})"
        phis, formula = {"evidence": weight, "weighted": f"u * {weight}"}, "weighted / evidence"
        gain = rod.covariance(x, rod.end, y, rod.end) / (other.var() + error**2)
        value, spread = law.mean() + gain * (reading - other.mean()), law.std()
    quantities = {name: _at(x, phi=phi) for name, phi in phis.items()}
    asked = {"q": {"formula": formula, "tol": spread * share(rng)}}
    return rod.problem(quantities, derived=asked), [value]


QUESTION_KINDS = [
    *(standard_deviation, quantile, covariance, window, passage, stationary),
    *(derivative, derivative_of_a_chance, derived),
]


def generated_question(seed):
    return QUESTION_KINDS[seed % len(QUESTION_KINDS)](np.random.default_rng(seed))


def error_of(result, value):
    """The true error of one quantity, in the norm of its tolerance and as a share of that."""
    gap = np.asarray(result.estimate) - np.reshape(value, np.shape(result.estimate))
    axes = max(len(result.times), 1) * max(len(result.levels), 1)
    is_matrix = result.to_dict()["statistic"] == "covariance"
    return float(np.linalg.norm(gap)) / math.sqrt(gap.size if is_matrix else axes) / result.tol


def covers(result, value):
    """The share of the entries whose interval holds the truth."""
    value = np.reshape(value, np.shape(result.estimate))
    return float(np.mean((result.interval[0] <= value) & (value <= result.interval[1])))
