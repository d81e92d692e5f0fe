"""Complex fields, dispersion and waves, against answers that are known."""

import csv
import json
import math
import subprocess

import numpy as np
import pytest
from known_answers import Known, allowed, assert_right, rms, runs
from support import CASES, MIMC, ROOT, bits
from wave_problems import WAVE_KINDS, generated_wave

import mimc_dist as md

WAVES = CASES / "waves"
EXPECTED = json.loads((WAVES / "expected.json").read_text())
HERE = {"seed": 1, "workers": 0}
RING = {"space": {"basis": "periodic", "x": [-10, 10]}}
NO_SPACE = {"space": {"lengths": []}}
MASS = {"quantity": {"kind": "integral", "phi": "abs(u)^2"}}
STRING = "du = v dt; dv = u_xx dt"


def case(name, looser=1):
    expected = EXPECTED[name]
    return Known(md.load(WAVES / f"{name}.toml"), looser * expected["tol"], expected["value"])


def typed(equation, **keys):
    return md.Problem(**{"equation": equation, "final_time": 1} | keys)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.long
def test_a_case(name):
    assert_right(case(name, 2), 1)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"method": "mlmc"}, {"method": "mc"}, {"order": 1}, {"order": 2}, {"order": 4}],
    ids=str,
)
@pytest.mark.parametrize("name", EXPECTED)
def test_a_case_by_every_method_and_order(name, options):
    assert_right(case(name, 5), 1, **options)


def test_a_rates_study_of_a_wave_is_stable():
    """Euler's steps blow up on it."""
    problem = md.load(ROOT / "examples/korteweg-de-vries.toml")
    study = md.rates(problem, max_index=(1, 3), samples=16, **HERE).to_dict()
    assert (study["stepper"], study["telescoping"]["ok"]) == ("ETD-RK4", True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2 * len(WAVE_KINDS)))
def test_a_generated_problem(seed):
    assert_right(generated_wave(seed), 1)


@pytest.mark.study
@pytest.mark.parametrize("name", EXPECTED)
def test_study_of_a_wave_case(name):
    results, errors = runs(case(name), 20)
    seconds = np.mean([result.seconds for result in results])
    print(f"\n{name}: RMS error / tol {rms(errors):.2f}; {seconds:.1f} s")
    assert all(result.converged and not result.warnings for result in results)
    assert rms(errors) < allowed(len(errors))


@pytest.mark.study
@pytest.mark.parametrize("kind", WAVE_KINDS)
def test_study_of_generated_waves(kind):
    """The schemes were developed on seeds below 1000."""
    count, found = len(WAVE_KINDS), []
    for seed in range(100 * count + WAVE_KINDS.index(kind), 112 * count, count):
        results, errors = runs(generated_wave(seed), 2, max_work=2e9)
        found += [e for r, e in zip(results, errors, strict=True) if r.converged and not r.warnings]
    print(f"\n{kind.__name__}: RMS error / tol {rms(found):.2f}, worst run {max(found):.2f}, "
          f"{24 - len(found)} of 24 in doubt")  # fmt: skip
    assert rms(found) < allowed(len(found))
    assert max(found) < allowed(1)
    assert len(found) >= 20


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.long
def test_a_complex_equation_is_its_two_real_fields_on_a_shared_noise(seed):
    keys = RING | {"noise": {"covariance": "exp(-r^2)"}}
    whole = typed(
        "du = 1j * (u_xx + abs(u)^2 * u) dt + 0.3j * u ∘ dW",
        initial={"u": "sech(x) * exp(0.1j * pi * x)"},
        quantity={"kind": "points", "at": [0, 1], "phi": "imag(u)"},
        **keys,
    )
    apart = typed(
        [
            "da = -(b_xx + (a^2 + b^2) * b) dt - 0.3 * b ∘ dW",
            "db = (a_xx + (a^2 + b^2) * a) dt + 0.3 * a ∘ dW",
        ],
        initial={"a": "sech(x) * cos(0.1 * pi * x)", "b": "sech(x) * sin(0.1 * pi * x)"},
        quantity={"kind": "points", "at": [0, 1], "phi": "b"},
        **keys,
    )
    one, two = (md.sample_paths(each, 2, steps=32, modes=32, seed=seed) for each in (whole, apart))
    np.testing.assert_allclose(one.fields["u"], two.fields["a"] + 1j * two.fields["b"], atol=1e-10)
    first, second = (md.estimate(each, 0.03, seed=seed, workers=0) for each in (whole, apart))
    assert np.linalg.norm(first.estimate - second.estimate) < 0.03


def test_whole_turns_in_every_coarse_step_do_not_hide_an_oscillation():
    """Up to 64 steps, each sees the same z."""
    quantity = {"phi": "real(z)^2", "time": "integral"}
    problem = typed(
        "dz = 128j * pi * z dt + 0.01 dW", initial={"z": 1}, quantity=quantity, **NO_SPACE
    )
    assert_right(Known(problem, 0.01, 0.5), 1)


@pytest.mark.long
def test_a_force_finds_the_fine_mode_that_it_resonates_with():
    """Mode 41 grows as t sin(w t) / 2w times its share of the force, and outweighs the others."""
    k, force = np.pi * np.arange(1, 400, 2), 41 * np.pi
    with np.errstate(all="ignore"):
        speeds = (k * np.sin(8 * k) - force * np.sin(8 * force)) / (k**2 - force**2)
    speeds[20] = 4
    problem = typed(
        "du = v dt; dv = (u_xx + cos(41 * pi * t)) dt",
        final_time=8,
        quantity={"kind": "integral", "phi": "v^2"},
    )
    assert_right(Known(problem, 2e-4, (8 / k**2 * speeds**2).sum()), 1)


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_conserved_mass_does_not_drift_unseen(order):
    problem = typed(
        "du = 1j * (u_xx + abs(u)^2 * u) dt + 0.2j * u ∘ dW",
        final_time=8,
        noise={"covariance": "exp(-r^2)"},
        initial={"u": "sech(x)"},
        **RING | MASS,
    )
    assert_right(Known(problem, 0.02, 2), 1, order=order)


def test_a_plucked_string_obeys_dalembert():
    """A quarter of a period on, its middle is flat and at rest in the air."""
    quantity = {"kind": "points", "at": [0.1, 0.5], "time": [0.25, 1]}
    problem = typed(f"{STRING} + 0.01 dW", initial={"u": "min(x, 1 - x)"}, quantity=quantity)
    assert_right(Known(problem, 2e-3, [[0.1, 0.25], [-0.1, -0.5]]), 1)


@pytest.mark.long
def test_a_particle_in_a_box_may_have_a_complex_wall_value():
    """The plane wave exp(i (2 x - 4 t)) passes through."""
    problem = typed(
        "du = 1j * u_xx dt",
        boundary=["u = exp(-4j * t) at x = 0", "u_x = 2j * exp(2j - 4j * t) at x = 1"],
        initial={"u": lambda x: np.exp(2j * x)},
        quantity={"kind": "points", "at": [0.4], "phi": lambda u: u.real},
    )
    assert_right(Known(problem, 5e-3, [math.cos(0.8 - 4)]), 1)


def test_a_field_is_complex_if_its_start_is_or_another_makes_it_so():
    problem = typed(
        "da = -a dt; db = c * a dt; dn = abs(b)^2 dt",
        parameters={"c": 2 - 1j},
        initial={"a": 1j},
        quantity={"phi": "angle(b)"},
        **NO_SPACE,
    )
    fields = md.sample_paths(problem, seed=1).fields
    assert {name: np.iscomplexobj(each) for name, each in fields.items()} == {
        "a": True,
        "b": True,
        "n": False,
    }
    assert_right(Known(problem, 1e-4, math.atan2(2, 1)), 1)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"equation": "du = (0.01 * u_xx - 3 * u_x) dt + 0.1 dW"}, "0.01 Δu - 3 u_x"),
        ({"equation": "du = (u_xx - 900 * (u - v) - u^3) dt + dW; dv = 900 * (u - v) dt"}, "900 v"),
        ({"equation": "du = (u_xx - (u - v) - u^3) dt + dW; dv = (u - v) dt"}, None),
    ],
)
def test_blocks_take_linear_terms_where_that_pays(keys, exact):
    problem = md.Problem(final_time=1, **keys, **RING, **MASS)
    linear = md.estimate(problem, rel_tol=0.05, **HERE).to_dict()["linear_part"]["u"]
    assert exact in linear if exact else "v" not in linear


def test_a_problem_by_eigenvalues_has_its_advection_exact():
    problem = md.Problem(
        final_time=1,
        space={"basis": "periodic", "eigenvalues": "0.01 * w^2"},
        drift={"f": "-1000.25 * u_x"},
        noise={"variances": 0.01},
        initial={"function": "sin(2 * pi * x)"},
        quantity={"kind": "points", "at": [0]},
    )
    (result,), (error,) = runs(Known(problem, 1e-3, [-math.exp(-0.04 * math.pi**2)]), 1)
    assert result.converged
    assert error < allowed(1)
    assert result.to_dict()["hierarchy"]["steps"] < 100


def test_a_complex_path_is_drawn_in_polar_form_and_exported_in_parts(tmp_path):
    problem = typed("du = 1j * u_xx dt", initial={"u": "sin(pi * x)"}, **MASS)
    paths, wanted = md.sample_paths(problem, seed=1), np.exp(-1j * np.pi**2)
    assert paths.evaluate([0.5])[0, -1, 0] == pytest.approx(wanted, abs=1e-6)
    paths.to_csv(tmp_path / "paths.csv", [0.5])
    *_, last = csv.DictReader((tmp_path / "paths.csv").read_text().splitlines())
    assert float(last["u_real_1"]) + 1j * float(last["u_imag_1"]) == pytest.approx(wanted, abs=1e-6)
    assert paths.to_xarray([0.5])["u_imag"].values[0, -1, 0] == pytest.approx(wanted.imag, abs=1e-6)
    page = paths.plot().save(tmp_path / "paths.html") or tmp_path / "paths.html"
    assert all(words in page.read_text() for words in ("|u|", "phase of u"))


REFUSED = {
    "no phi": ({"equation": "du = 1j * u_xx dt"}, "quantity.phi", "Choose", "abs(u)^2"),
    "a complex phi": ({"equation": "du = 1j * u dt", "quantity": {"phi": "u"}}, "must be real"),
    "a comparison": ({"equation": "du = 1j * (u > 0) dt", **MASS}, "equation: du", "no order"),
    "KdV between walls": ({"equation": "du = (u_xx - u_xxx) dt"}, "u_xxx", "odd", "periodic"),
    "sound between walls": ({"equation": "du = -v_x dt; dv = -u_x dt"}, "v_x", "odd"),
    "backward heat": ({"equation": "du = (1j - 0.01) * u_xx dt", **MASS}, "sign"),
    "Laplace's equation": ({"equation": "du = v dt; dv = -u_xx dt"}, "equation: dv", "ill-posed"),
    "along one axis": (
        {"equation": "du = v dt; dv = (u_xx - 0.01 * u_yy) dt", "space": {"lengths": [1, 1]}},
        "ill-posed",
    ),
    "imaginary advection": ({"equation": "du = 1j * (u_xx + u_x) dt", **RING, **MASS}, "ill-posed"),
    "a shock": ({"equation": "du = -u * u_x dt", **RING}, "shock", "viscosity"),
    "a speed that varies": ({"equation": "du = v dt; dv = (1 + x) * u_xx dt"}, "speed varies"),
    "white noise undamped": ({"equation": "du = 1j * u_xx dt + dW", **MASS}, "too rough"),
    "white noise on a drum": (
        {"equation": "du = v dt; dv = laplace(u) dt + dW", "space": {"lengths": [1, 1]}},
        "too rough",
    ),
    "a white velocity": ({"equation": f"{STRING} + dW", "quantity": {"phi": "v"}}, "no values"),
    "its cube": ({"equation": "du = v dt; dv = (u_xx - v^3) dt + dW"}, "too rough"),
    "a beam's wall": (
        {"equation": "du = v dt; dv = -u_xxxx dt", "boundary": "u = 1 at x = 0"},
        "second order",
    ),
    "two kinds of wall": (
        {"equation": STRING, "boundary": ["u = 0 at x = 0", "v_x = 0 at x = 0"]},
        "one wave",
    ),
    "a moving wall with viscosity": (
        {"equation": "du = v dt; dv = (u_xx + v_xx) dt", "boundary": "u = t at x = 0"},
        "Give v its condition",
    ),
    "an absorbing wall": (
        {"equation": "du = 1j * u_xx dt", "boundary": "u_x = 1j * u at x = 0", **MASS},
        "complex factor",
    ),
    "random coefficients": (
        {"equation": "du = 1j * u dt", "initial": {"std": 1}, **MASS},
        "initial.std",
    ),
    "a complex noise by keys": ({"noise": {"variances": 1, "complex": True}}, "needs an equation"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_is_refused_with_its_cause(name):
    keys, *words = REFUSED[name]
    with pytest.raises(md.InputError) as caught:
        md.Problem(final_time=1, **keys)
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize("schedule", ["a-priori", "reduced"])
def test_the_papers_schedules_refuse_dispersion(schedule):
    problem = typed("du = -u_xxx dt + dW", noise={"variances": "exp(-w)"}, **RING)
    with pytest.raises(md.InputError, match="waves"):
        md.estimate(problem, 0.1, schedule=schedule, **HERE)


def test_a_collapse_is_told_from_a_soliton():
    """The quintic equation's solitons have the least mass that can collapse, 2.72."""
    equation = "du = 1j * (u_xx + abs(u)^4 * u) dt"
    with pytest.raises(md.SamplingError, match="collapses"):
        md.estimate(typed(equation, initial={"u": "1.5 * sech(x)"}, **RING | MASS), 0.01, **HERE)
    assert_right(Known(typed(equation, initial={"u": "sech(x)"}, **RING | MASS), 0.01, 2), 1)


@pytest.mark.long
def test_a_wave_gives_the_same_bits_on_workers_and_when_resumed(tmp_path):
    def mimc(*words):
        done = subprocess.run([*MIMC, *map(str, words), "--json"], capture_output=True, check=False)
        return json.loads(done.stdout)

    given = "run", WAVES / "cavity.toml", "--tol", 0.004, "--seed", 1
    whole = mimc(*given, "--workers", 2, "--out", tmp_path / "whole")
    alone = md.estimate(md.load(WAVES / "cavity.toml"), 0.004, **HERE)
    assert bits(md.open_run(tmp_path / "whole")) == bits(alone)
    assert mimc("resume", tmp_path / "whole", "--tol", 0.003)["work"] > whole["work"]
