"""Problems from Python, fields at points, and sample paths."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from support import equation_of

import mimc_dist as md
from mimc_dist.formula.functions import FUNCTIONS

DECAY = md.Problem(
    final_time=0.1,
    space={"lengths": [2, 1]},
    noise={"variances": 0},
    initial={"function": "sin(pi*x/2) * sin(2*pi*y)"},
)
HEAT = md.Problem(final_time=1, noise={"variances": "k^-2"}, initial={"mean": "k^-2"})
WIDE = HEAT.replace(noise={"variances": 20}, hierarchy={"steps": 1, "modes": 8})


def decayed(t, x, y):
    return np.exp(-4.25 * np.pi**2 * t) * np.sin(np.pi * x / 2) * np.sin(2 * np.pi * y)


def every_key(eigenvalues, f, variances, coefficient, response, function, mean, std, phi):
    term = {"shift": 1, "coefficient": coefficient, "response": response}
    return md.Problem(
        final_time=0.5,
        space={"eigenvalues": eigenvalues},
        drift={"f": f},
        noise={"variances": variances, "multiplicative": [term]},
        initial={"function": function, "mean": mean, "std": std},
        quantity={"kind": "integral", "phi": phi},
        hierarchy={"steps": 2, "modes": 4},
    )


def measured(problem):
    study = md.rates(problem, (1, 1), 16, seed=1, workers=0)
    return [row[key] for row in study.indices for key in ("rms", "mean_norm")]


@pytest.mark.parametrize("wrap", [lambda u: u, np.asarray], ids=["traced", "on arrays"])
def test_a_callable_serves_for_every_formula(wrap):
    formulas = ("k + w", "sin(u) * x", "1/lambda", "sqrt(mu)", "tanh(u)", "x*(1-x)", "k^-2")
    callables = every_key(
        lambda k, w: k + w,
        lambda u, x: np.sin(wrap(u)) * x,
        lambda lam: 1 / lam,
        lambda mu: mu**0.5,
        lambda u: np.tanh(wrap(u)),
        lambda x: x * (1 - x),
        lambda j: j**-2,
        lambda w: 1 / w,
        lambda u, x: np.cos(wrap(u) + x),
    )
    expected = measured(every_key(*formulas, "1/w", "cos(u + x)"))
    assert measured(callables) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "name", sorted(n for n in FUNCTIONS if isinstance(getattr(np, n, 0), np.ufunc))
)
def test_a_traced_function_is_the_same_in_the_kernels(name, monkeypatch):
    # Only in a traced function can a jump be seen, and placed within its cell.
    monkeypatch.setattr("mimc_dist.spde.model.quantity._MOST_PARTS", 1)
    ufunc = getattr(np, name)

    def sampled(wrap):
        def phi(u):
            inner = np.tanh(wrap(u))
            inner = np.abs(inner) if name.startswith(("log", "sqrt", "pow")) else inner
            return 1.0 * ufunc(*[inner, 0.3][: ufunc.nin])

        problem = WIDE.replace(quantity={"kind": "integral", "phi": phi})
        assert equation_of(problem).is_traced != (wrap is np.asarray)
        return md.rates(problem, (0, 0), 16, seed=1, workers=0).indices[0]["rms"]

    assert sampled(lambda u: u) == pytest.approx(sampled(np.asarray), rel=1e-9)


def test_a_drift_and_a_quantity_on_coefficients(client):
    problem = HEAT.replace(
        space={"eigenvalues": "k^2"},
        drift={"coefficients": lambda c: -c},
        quantity={"kind": "coefficients", "psi": lambda c: c[:, :2] ** 2},
    )
    k = np.array([1.0, 2.0])
    survival = np.exp(-2 * (k**2 + 1))
    exact = k**-4 * survival + k**-2 * (1 - survival) / (2 * (k**2 + 1))
    result = md.estimate(problem, 0.01, seed=1, client=client)
    assert np.linalg.norm(result.estimate - exact) < 3 * 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": {"f": lambda u: u - u.mean()}}, "drift.f: .* elementwise"),
        ({"drift": {"f": math.sin}}, "drift.f: .*np.sin, not math.sin"),
        ({"drift": {"f": lambda u: 1j * u}}, "drift.f: .*real numbers"),
        ({"initial": {"function": lambda x: x / x.max()}}, "initial.function: .* elementwise"),
        ({"initial": {"std": lambda k: np.random.default_rng().random(k.shape)}}, "chance"),
        ({"drift": {"coefficients": lambda c: c / np.linalg.norm(c)}}, "other samples"),
        ({"drift": {"coefficients": lambda c: c[:, 0]}}, "drift.coefficients: .*same shape"),
        ({"quantity": {"kind": "coefficients", "psi": lambda c: c[0]}}, "quantity.psi: .*shape"),
        ({"quantity": {"kind": "coefficients", "psi": lambda c: c[:, 9]}}, "hierarchy.modes"),
        ({"drift": {"coefficients": lambda c: c @ np.eye(4)}}, "drift.coefficients: .*any number"),
        ({"noise": {"multiplicative": lambda u: u}}, "write g ="),
        ({"final_time": {"f": 1}}, "final_time: it is a table"),
    ],
)
def test_a_mistaken_callable_is_refused_when_the_problem_is_made(keys, message):
    with pytest.raises(md.InputError, match=message):
        HEAT.replace(**keys)


def test_a_function_of_coefficients_is_never_given_fewer_than_the_coarsest_level_has():
    problem = HEAT.replace(
        drift={"coefficients": lambda c: c * c[:, [9]]},
        noise={"variances": 0},
        hierarchy={"modes": 16},
    )
    final = md.sample_paths(problem, steps=2, modes=2).coefficients[0, -1]
    assert final == pytest.approx(np.exp(-(np.pi**2) * np.array([1, 4])) / [1, 4])
    assert md.estimate(problem, 0.01, seed=1, workers=0).converged


@dataclass
class Growth:
    rate: float

    def __call__(self, u):
        return self.rate * u


def test_a_callable_that_changed_after_tracing_is_not_run_in_its_old_form():
    growth = Growth(1.0)
    problem = HEAT.replace(drift={"f": growth}).replace(final_time=2)
    growth.rate = 2.0
    with pytest.raises(md.InputError, match=r"drift\.f: .* has changed"):
        md.estimate(problem, 0.1, workers=0)


def test_replace_changes_only_what_it_names():
    energy = HEAT.replace(initial={"std": 0.0}, quantity={"kind": "integral", "phi": "u^2"})
    changed = energy.replace(quantity={"kind": "points", "at": [0.5]}, drift={"f": None})
    assert repr(changed) == (
        "Problem(final_time=1.0, drift={}, noise={'variances': 'k^-2'}, "
        "initial={'mean': 'k^-2', 'std': 0.0}, quantity={'kind': 'points', 'at': [[0.5]]})"
    )


def test_a_flat_list_is_one_point_in_a_rectangle_but_short_points_are_not_joined():
    point = DECAY.replace(quantity={"kind": "points", "at": [0.5, 0.25]})
    result = md.estimate(point, 1e-6, workers=0)
    assert result.estimate == pytest.approx([decayed(0.1, 0.5, 0.25)], abs=1e-6)
    with pytest.raises(md.InputError, match="each point needs"):
        point.replace(quantity={"at": [[0.5], [0.25]]})


def test_a_field_is_evaluated_and_written(tmp_path):
    result = md.estimate(DECAY, 1e-6, workers=0)
    assert result.evaluate([[0.3, 0.1]]) == pytest.approx([decayed(0.1, 0.3, 0.1)], abs=1e-6)
    result.to_csv(tmp_path / "mean.csv")
    table = np.genfromtxt(tmp_path / "mean.csv", delimiter=",", names=True)
    assert (table["x"].max(), table["y"].max()) == (2, 1)
    assert table["estimate"] == pytest.approx(decayed(0.1, table["x"], table["y"]), abs=1e-6)
    with pytest.raises(md.InputError, match="outside the box"):
        result.evaluate([[0.3, 1.1]])


def test_paths_without_noise_follow_the_exact_solution(tmp_path):
    md.sample_paths(DECAY, 2, steps=3, modes=16).to_csv(tmp_path / "paths.csv")
    table = np.genfromtxt(tmp_path / "paths.csv", delimiter=",", names=True)
    assert np.unique(table["t"]) == pytest.approx(np.linspace(0, 0.1, 4))
    assert table["path_2"] == pytest.approx(decayed(table["t"], table["x"], table["y"]), abs=1e-6)


def test_paths_have_the_exact_variance():
    count, k = 4000, np.arange(1, 4)
    final = md.sample_paths(HEAT, count, steps=4, modes=3, seed=1).coefficients[:, -1]
    exact = -np.expm1(-2 * (np.pi * k) ** 2) / (2 * (np.pi * k) ** 2) / k**2
    assert final.var(axis=0) == pytest.approx(exact, rel=4 * math.sqrt(2 / count))


@pytest.mark.long
def test_paths_that_blow_up_or_would_fill_memory_are_refused():
    stiff = HEAT.replace(drift={"f": "1000 - u^3"})
    with pytest.raises(md.SamplingError, match=r"Path 1 is not finite from t = .*taming"):
        md.sample_paths(stiff, steps=16, modes=4, seed=1)
    assert np.isfinite(md.sample_paths(stiff, seed=1).coefficients).all()
    with pytest.raises(md.SamplingError, match="equation itself blows up"):
        md.sample_paths(HEAT.replace(drift={"f": "100 + u^3"}), seed=1)
    with pytest.raises(md.InputError, match="1 GiB"):
        md.sample_paths(HEAT, 1000, steps=1000, modes=1000)
