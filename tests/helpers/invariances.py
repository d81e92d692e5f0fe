"""Problems, and other ways of stating them that must not change their answers.

A problem is written as templates, in which {u}, {v}, {x}, {t} and {w} stand for its own variables,
and {d} for the factor that turns a derivative in the stated x into one in its own.
"""

from dataclasses import dataclass, field, replace

import numpy as np

import mimc_dist as md


@dataclass(frozen=True)
class Statement:
    """`fields` has each one's eigenvalues, f, variances, g and initial."""

    time: float
    length: float
    basis: str
    fields: dict
    quantity: dict
    parameters: dict = field(default_factory=dict)
    #: The stated u is `u_scale` times its own, plus `shift`; and likewise x and t.
    shift: float = 0.0
    u_scale: float = 1.0
    x_scale: float = 1.0
    t_scale: float = 1.0
    #: So much of -u is in A, and taken out of f again.
    moved: float = 0.0
    extra_term: str = "0"
    names: tuple = ("u", "v")
    is_reversed: bool = False
    #: The box's side along y, if it has one.
    width: float = 0.0

    def problem(self):
        s, a, b = self.u_scale, self.x_scale, self.t_scale
        words = {
            own: f"(({name} - {self.shift}) / {s})"
            for own, name in zip("uv", self.names, strict=True)
        }
        words |= {"x": f"(x / {a})", "t": f"(t / {b})", "w": f"(w * {a})", "d": a}
        fields = {}
        for keys, name in zip(self.fields.values(), self.names, strict=False):
            text = {"f": 0, "variances": 0, "g": 1, "initial": 0} | keys
            text["f"] = f"{text['f']} + {self.extra_term}"
            text = {key: str(value).format(**words) for key, value in text.items()}
            back = f" + {self.moved / b} * {name}" * bool(self.moved)
            fields[name] = {
                "eigenvalues": f"({text['eigenvalues']} + {self.moved}) / {b}",
                "f": f"{s / b} * ({text['f']}){back}",
                "variances": f"{a * (self.width or 1) / b} * ({text['variances']})",
                "g": f"{s} * ({text['g']})",
                "initial": f"{self.shift} + {s} * ({text['initial']})",
            }
        quantity = dict(self.quantity)
        measure = a * (self.width or 1) if quantity["kind"] == "integral" else 1
        measure *= b if quantity.get("time") == "integral" else 1
        quantity["phi"] = f"({quantity['phi'].format(**words)}) / {measure}"
        if "at" in quantity:
            quantity["at"] = [[a * x, *[self.width / 3] * bool(self.width)] for x in quantity["at"]]
        lengths = [a * self.length, *[self.width] * bool(self.width)]
        return md.Problem(
            final_time=b * self.time,
            space={"basis": self.basis, "lengths": lengths},
            parameters=self.parameters,
            fields=dict(reversed(fields.items())) if self.is_reversed else fields,
            quantity=quantity,
        )


def pattern(rng):
    growth = rng.uniform(1, 1.5)
    u = {"eigenvalues": "{w}^4", "f": f"-{growth} * laplace({{u}}) * {{d}}^2 - {{u}}^3"}
    u |= {"variances": "1 / (1 + 30 * {w}^2)", "g": 0.01}
    energy = {"kind": "integral", "phi": "{u}^2"}
    return Statement(rng.uniform(4, 8), rng.uniform(100, 400), "cosine", {"u": u}, energy)


def early_peak(rng):
    start = f"exp(-(({{x}} - 0.4) / {rng.uniform(0.04, 0.1)})^2)"
    u = {"eigenvalues": "{w}^2", "f": "-{u}", "variances": "k == 1", "g": 0.002, "initial": start}
    peak = {"kind": "points", "at": [rng.uniform(0.5, 0.6)], "phi": "{u}", "time": "max"}
    return Statement(rng.uniform(1, 4), 1.0, "fourier", {"u": u}, peak)


def noisy_patch(rng):
    g = f"exp(-(({{x}} - 0.3) / {rng.uniform(0.02, 0.1)})^2)"
    u = {"eigenvalues": "0.2 * {w}^2", "f": "-2 * {u}", "variances": 1, "g": g}
    spread = {"kind": "points", "at": [0.5], "phi": "{u}", "statistic": "variance"}
    return Statement(1.0, 1.0, rng.choice(["sine", "cosine"]).item(), {"u": u}, spread)


def front(rng):
    u = {"eigenvalues": "{w}^2", "f": f"{{u}} * (1 - {{u}}) * ({{u}} - {rng.uniform(0.1, 0.3)})"}
    u |= {"variances": "k == 1", "g": "0.3 * {u} * (1 - {u})", "initial": "{x} < 8"}
    mass = {"kind": "integral", "phi": "{u}"}
    return Statement(rng.uniform(4, 10), rng.uniform(20, 40), "cosine", {"u": u}, mass)


def epidemic(rng):
    contact = f"{rng.uniform(2, 4)} * {{u}} * {{v}}"
    u = {"eigenvalues": "0.01 * {w}^2", "f": f"-{contact}", "initial": 1}
    v = {"eigenvalues": "0.02 * {w}^2", "f": f"{contact} - r * {{v}}"}
    v["initial"] = "0.01 * (1 + cos(pi * {x}))"
    peak = {"kind": "max", "phi": "{v}", "time": "max"}
    rate = {"r": {"uniform": [0.8, 1.2]}}
    return Statement(rng.uniform(8, 20), 1.0, "cosine", {"u": u, "v": v}, peak, rate)


def driven_rod(rng):
    f = f"1 - {{u}} + {rng.uniform(0.5, 2)} * sin(3 * {{t}}) * cos(pi * {{x}})"
    u = {"eigenvalues": "0.1 * {w}^2", "f": f, "variances": "k == 1", "g": 0.3}
    chance = {"kind": "points", "at": [0.3], "phi": "{u} > 0.7"}
    total = {"kind": "integral", "phi": "{u}^2", "time": "integral"}
    return Statement(1.0, 1.0, "cosine", {"u": u}, (chance, total)[rng.integers(2)])


FAMILIES = [pattern, early_peak, noisy_patch, front, epidemic, driven_rod]


def _decades(rng, most):
    return float(10 ** rng.uniform(-most, most))


def _embedded(given, rng):
    """Only noise in the constant mode is the same all along y."""
    is_scalar = all(each.get("variances", "k == 1") == "k == 1" for each in given.fields.values())
    if is_scalar and given.basis != "sine":
        return replace(given, width=given.length * rng.uniform(0.05, 0.2))
    return None


#: Name -> (a statement, a generator) -> the same problem stated otherwise, or None if it cannot be.
CHANGES = {
    "shifted": lambda p, rng: (
        replace(p, shift=rng.choice([1, -20, 300]).item()) if p.basis != "sine" else None
    ),
    "u rescaled": lambda p, rng: replace(p, u_scale=_decades(rng, 6)),
    "space rescaled": lambda p, rng: replace(p, x_scale=_decades(rng, 6)),
    "time rescaled": lambda p, rng: replace(p, t_scale=_decades(rng, 6)),
    "a term times zero": lambda p, _: replace(
        p, extra_term="a * {u} * cos({t})", parameters=p.parameters | {"a": 0}
    ),
    "a linear term moved": lambda p, rng: replace(p, moved=rng.uniform(-1, 1)),
    "renamed and reordered": lambda p, _: replace(p, names=("rho", "c"), is_reversed=True),
    "embedded in 2D": _embedded,
}
#: Each run's tolerance, as a share of the answer.
SHARE = 0.04


def discrepancy(family, change, seed):
    """The answers' gap over its tolerance, and both results; None if the change cannot be made."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    given = family(rng)
    if (other := CHANGES[change](given, rng)) is None:
        return None
    first = md.estimate(given.problem(), rel_tol=SHARE, seed=2 * seed, workers=0)
    second = md.estimate(other.problem(), first.tol, seed=2 * seed + 1, workers=0)
    gap = np.linalg.norm(first.estimate - second.estimate) / (np.sqrt(2) * first.tol)
    return float(gap), (first, second)
