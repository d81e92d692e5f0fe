"""Problems, and other ways of stating them that must not change their answers.

A problem is written as templates, in which {u}, {v}, {x}, {t} and {w} stand for its own variables,
and {d} for the factor that turns a derivative in the stated x into one in its own. In a
covariance, {r} is its own distance.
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
    #: The stated x at its own x = 0, and whether the two run in opposite directions.
    origin: float = 0.0
    is_mirrored: bool = False

    @property
    def stretch(self):
        return -self.x_scale if self.is_mirrored else self.x_scale

    def words(self):
        a, own = self.x_scale, zip("uv", self.names, strict=True)
        words = {u: f"(({name} - {self.shift}) / {self.u_scale})" for u, name in own}
        words |= {"x": f"((x - {self.origin}) / {self.stretch})", "t": f"(t / {self.t_scale})"}
        return words | {"w": f"(w * {a})", "r": f"(r / {a})", "d": f"({self.stretch})"}

    def stated_quantity(self):
        quantity = dict(self.quantity)
        measure = self.x_scale * (self.width or 1) if quantity["kind"] == "integral" else 1
        measure *= self.t_scale if quantity.get("time") == "integral" else 1
        quantity["phi"] = f"({quantity['phi'].format(**self.words())}) / {measure}"
        if "at" in quantity:
            across = [self.width / 3] * bool(self.width)
            quantity["at"] = [[self.origin + self.stretch * x, *across] for x in quantity["at"]]
        return quantity

    def space(self):
        along = sorted([self.origin, self.origin + self.stretch * self.length])
        return {"basis": self.basis, "x": along} | ({"y": [0, self.width]} if self.width else {})

    def problem(self):
        s, a, b, words, fields = self.u_scale, self.x_scale, self.t_scale, self.words(), {}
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
        return md.Problem(
            final_time=b * self.time,
            space=self.space(),
            parameters=self.parameters,
            fields=dict(reversed(fields.items())) if self.is_reversed else fields,
            quantity=self.stated_quantity(),
        )


@dataclass(frozen=True)
class TypedStatement(Statement):
    """`fields` has each one's D, f, g, initial, and the (a, b, value) of its two walls.

    All share one noise, which has a `covariance` or else is scalar. A parameter that is text is
    the covariance of a random field.
    """

    covariance: str = ""

    def problem(self):
        s, a, b, words = self.u_scale, self.x_scale, self.t_scale, self.words()
        lines, boundary, initial = [], [], {}
        for keys, u in zip(self.fields.values(), self.names, strict=False):
            f, g = f"{keys.get('f', 0)} + {self.extra_term}", keys.get("g", 0)
            lines.append(
                f"d{u} = (div({a * a / b} * ({keys['D']}) * grad({u})) + {s / b} * ({f})) dt"
                f" + {s / b**0.5} * ({g}) dW"
            )
            initial[u] = f"{self.shift} + {s} * ({keys.get('initial', 0)})".format(**words)
            for x, (held, flux, value) in zip((0, self.length), keys["walls"], strict=True):
                boundary.append(
                    f"{held} * {u} + {flux * self.stretch} * {u}_x = {s} * ({value})"
                    f" + {held * self.shift} at x = {self.origin + self.stretch * x}"
                )
        covariance = self.covariance.format(**words)
        return md.Problem(
            equation=[each.format(**words) for each in lines[:: -1 if self.is_reversed else 1]],
            final_time=b * self.time,
            space=self.space(),
            boundary=[each.format(**words) for each in boundary],
            initial=initial,
            noise={"covariance": covariance} if covariance else {"scalar": True},
            parameters={
                name: {"covariance": each.format(**words)} if isinstance(each, str) else each
                for name, each in self.parameters.items()
            },
            quantity=self.stated_quantity(),
        )


@dataclass(frozen=True)
class WaveStatement(Statement):
    """`fields` has each one's whole drift f, its g and its initial, on one Stratonovich noise."""

    covariance: str = ""

    def problem(self):
        s, b, words, lines, initial = self.u_scale, self.t_scale, self.words(), [], {}
        for keys, u in zip(self.fields.values(), self.names, strict=False):
            f, g = f"{keys['f']} + {self.extra_term}", keys.get("g", 0)
            lines.append(f"d{u} = {s / b} * ({f}) dt + {s / b**0.5} * ({g}) ∘ dW".format(**words))
            initial[u] = f"{self.shift} + {s} * ({keys.get('initial', 0)})".format(**words)
        covariance = self.covariance.format(**words)
        return md.Problem(
            equation=lines[:: -1 if self.is_reversed else 1],
            final_time=b * self.time,
            space=self.space(),
            initial=initial,
            noise={"covariance": covariance} if covariance else {"scalar": True},
            parameters=self.parameters,
            quantity=self.stated_quantity(),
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


def cooled_layers(rng):
    walls = [(1, 0, "1 + sin(3 * {t}) / 2"), (rng.uniform(1, 4), 1, 0.2)]
    u = {"D": f"where({{x}} < {rng.uniform(0.3, 0.7)}, 0.5, 0.15)", "f": "-{u}^3", "walls": walls}
    inside = {"kind": "points", "at": [0.8], "phi": "{u}"}
    return TypedStatement(1.0, 1.0, "cosine", {"u": u | {"g": "0.2 * {u}"}}, inside)


def porous_rod(rng):
    u = {"D": "0.3 * exp(G)", "walls": [(0, -1, rng.uniform(1, 2)), (1, 0, 0)]}
    field = {"G": f"0.3 * exp(-({{r}} / {rng.uniform(0.2, 0.5)})^2)"}
    inlet = {"kind": "points", "at": [0], "phi": "{u}"}
    return TypedStatement(1.0, 1.0, "cosine", {"u": u}, inlet, field)


def reactor(rng):
    rate = f"{rng.uniform(1, 3)} * {{u}} * {{v}}"
    u = {"D": 0.2, "f": f"-{rate}", "g": 0.2, "walls": [(1, 0, 1), (0, 1, 0)]}
    v = {"D": "0.1 + {x} / 10", "f": f"-{rate}", "g": "0.5 * {v}", "initial": 1}
    v["walls"] = [(0, 1, 0), (2, 1, 2)]
    mixed = {"kind": "integral", "phi": "{u} * {v}"}
    return TypedStatement(1.0, 1.0, "cosine", {"u": u, "v": v}, mixed, covariance="exp(-3 * {r})")


def plucked_chain(rng):
    u = {"f": "{v}", "initial": f"{rng.uniform(1, 3)} * exp(-({{x}} - 3)^2)"}
    v = {"f": "{d}^2 * laplace({u}) - sin({u}) - 0.1 * {v}", "g": 0.3}
    energy = {"kind": "integral", "phi": "{u}^2"}
    fields = {"u": u, "v": v}
    return WaveStatement(rng.uniform(2, 6), 8.0, "cosine", fields, energy, covariance="exp(-{r}^2)")


def noisy_soliton(rng):
    u = {"f": "1j * ({d}^2 * laplace({u}) + abs({u})^2 * {u})", "g": "0.3j * {u}"}
    u["initial"] = f"{rng.uniform(1, 1.6)} * sech({{x}} - 10)"
    centre = {"kind": "points", "at": [10.3], "phi": "real({u})"}
    return WaveStatement(rng.uniform(0.4, 1), 20.0, "fourier", {"u": u}, centre)


def canal(rng):
    u = {"f": "-{d}^3 * dx(dx(dx({u}))) - {d} * 6 * {u} * dx({u})", "g": 0.1}
    u["initial"] = f"{rng.uniform(0.5, 2)} * exp(-({{x}} - 8)^2 / 2)"
    gauge = {"kind": "points", "at": [9], "phi": "{u}"}
    return WaveStatement(rng.uniform(0.3, 0.6), 20.0, "fourier", {"u": u}, gauge)


FAMILIES = [pattern, early_peak, noisy_patch, front, epidemic, driven_rod]
FAMILIES += [cooled_layers, porous_rod, reactor]
FAMILIES += (WAVES := [plucked_chain, noisy_soliton, canal])


def _decades(rng, most):
    return float(10 ** rng.uniform(-most, most))


def _embedded(given, rng):
    """Only noise in the constant mode is the same all along y."""
    is_scalar = all(each.get("variances", "k == 1") == "k == 1" for each in given.fields.values())
    is_scalar &= not getattr(given, "covariance", "") and "G" not in given.parameters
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
    "a linear term moved": lambda p, rng: (
        None if type(p) is not Statement else replace(p, moved=rng.uniform(-1, 1))
    ),
    "box moved": lambda p, rng: replace(p, origin=rng.choice([-0.5, 3, -1000]).item() * p.length),
    "mirrored": lambda p, _: replace(p, is_mirrored=True),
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
