"""A blow-up that is the scheme's fault is cured, and one that is the equation's is named."""

import json
import re
import shutil
import tracemalloc

import pytest
from execution_support import saved_work, started, until
from known_answers import allowed
from scipy.integrate import solve_ivp
from support import CASES, FIXTURES, MIMC, bits, distance

import mimc_dist as md
from mimc_dist.store import header

HERE = {"seed": 1, "workers": 0}
#: The cubic overshoots on steps as long as these. Its noise is too weak to move the mean.
STIFF = """
final_time = 40
space.basis = "neumann"
drift.f = "1 - 2 * u^3"
noise = { variances = "k == 1", g = 0.01 }
quantity = { kind = "integral", phi = "u", time = "integral" }
hierarchy.steps = 2
"""


@pytest.fixture
def stiff(tmp_path):
    (tmp_path / "stiff.toml").write_text(STIFF)
    return tmp_path / "stiff.toml"


def stiff_answer():
    return solve_ivp(lambda _, y: [1 - 2 * y[0] ** 3, y[0]], (0, 40), [0, 0], rtol=1e-9).y[1, -1]


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_steps_that_are_too_long_are_shortened_with_a_note(stiff, method):
    result = md.estimate(md.load(stiff), 0.02, method=method, **HERE)
    assert (result.status, result.warnings) == ("converged", [])
    assert abs(result.estimate - stiff_answer()) < allowed(1) * 0.02
    if method == "mimc":  # The others start from a resolved level, and never blow up.
        (note,) = result.to_dict()["notes"]
        assert f"began again from {result.to_dict()['hierarchy']['steps']} steps" in note


def test_a_solution_that_is_amplified_has_blown_up_long_before_it_overflows():
    """A damped rotation has the energy exp(-2 t). These steps multiply it by about 1e25.

    The factor in t keeps the rotation out of the linear part.
    """
    problem = md.Problem(
        final_time=10,
        space={"basis": "neumann", "eigenvalues": "1 + w^2"},
        fields={"u": {"f": "-10 * v * (t >= 0)", "initial": 1}, "v": {"f": "10 * u"}},
        quantity={"kind": "integral", "phi": "u^2 + v^2", "time": "integral"},
        hierarchy={"steps": 32},
    )
    result = md.estimate(problem, 0.01, order=1, **HERE)
    assert "began again" in result.to_dict()["notes"][0]
    assert abs(result.estimate - 0.5) < 0.01


def test_too_few_modes_are_made_up():
    known = json.loads((CASES / "hard" / "expected.json").read_text())["fisher-front"]
    problem = md.load(CASES / "hard" / "fisher-front.toml").replace(hierarchy={"modes": 4})
    result = md.estimate(problem, known["tol"], **HERE)
    assert "began again" in result.to_dict()["notes"][0]
    assert distance(result.estimate, known["value"]) < allowed(1) * known["tol"]


def test_a_cured_run_has_the_same_bits_on_any_workers(stiff, client):
    here, there = (
        md.estimate(md.load(stiff), 0.01, seed=1, **where)
        for where in ({"workers": 0}, {"client": client})
    )
    assert "began again" in there.to_dict()["notes"][0]
    assert bits(here) == bits(there)


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_run_that_dies_as_it_begins_again_resumes_to_the_same_bits(
    stiff, tmp_path, monkeypatch, is_replaced
):
    def die(folder, tuning):
        header.replace_tuning(folder, tuning) if is_replaced else folder.set_aside()
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr("mimc_dist.runs.engine.replace_tuning", die)
        with pytest.raises(SystemExit):
            md.estimate(md.load(stiff), 0.01, out=tmp_path / "run", **HERE)
    resumed = md.resume(tmp_path / "run", workers=0)
    assert bits(resumed) == bits(md.estimate(md.load(stiff), 0.01, **HERE))


@pytest.mark.faults
def test_a_cured_run_that_is_killed_resumes_to_the_same_bits(stiff, tmp_path):
    folder = tmp_path / "run"
    command = [*MIMC, "run", stiff, "--tol=1e-4", "--seed=1", "--workers=0", "--out", folder]
    with started(command, tmp_path):
        until(lambda: saved_work(folder) and "began again" in (folder / "result.json").read_text())
    assert md.open_run(folder).status == "stopped"
    assert bits(md.resume(folder, workers=2)) == bits(md.estimate(md.load(stiff), 1e-4, **HERE))


def test_a_rare_path_that_blows_up_late_leaves_the_earlier_result_beside_the_new(tmp_path):
    """E u(T) is 0 by symmetry. On these steps a path must stray far before it overshoots."""
    problem = md.Problem(
        final_time=4,
        space={"basis": "neumann"},
        drift={"f": "-u^3"},
        noise={"variances": "k == 1"},
        quantity={"kind": "integral", "phi": "tanh(u)"},
        hierarchy={"steps": 16, "modes": 4},
    )
    loose = md.estimate(problem, 0.2, out=tmp_path, quasi_random=False, **HERE)
    tight = md.resume(tmp_path, tol=1.5e-3, workers=0)
    assert "began again" not in repr(loose)
    assert "began again" in repr(tight)
    assert abs(tight.estimate) < allowed(1) * tight.tol
    assert md.open_run(tmp_path / "abandoned" / "0").to_dict()["hierarchy"]["steps"] == 16
    assert bits(md.resume(tmp_path, workers=0)) == bits(tight)


def test_an_equation_that_blows_up_is_named_with_its_time_in_little_memory():
    """At a wall u' = 500 u^3 from 0.3 would end at t = 1 / 90, and noise brings that forward."""
    tracemalloc.start()
    with pytest.raises(md.SamplingError, match="equation itself blows up") as raised:
        md.estimate(md.load(CASES / "faults" / "true-blow-up.toml"), 0.1, **HERE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 / 90 < float(re.search(r"near t = ([\d.]+),", str(raised.value))[1]) < 1 / 90
    assert peak < 2**28


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"final_time": 400, "drift": {"f": "u^2 - u^3"}}, id="a stiff ignition"),
        pytest.param(
            {"final_time": 60, "drift": {"f": "u * (1 - u)"}, "noise": {"g": "0.8 * u"}},
            id="a noise that long steps take below zero",
        ),
    ],
)
def test_an_equation_that_does_not_blow_up_is_not_said_to(keys):
    problem = md.Problem(
        final_time=1,
        space={"basis": "neumann"},
        noise={"variances": "k == 1", "g": 0},
        initial={"function": 0.005},
        quantity={"kind": "integral", "phi": "u"},
    ).replace(**keys)
    assert md.estimate(problem, 0.1, **HERE).converged


def test_taming_is_not_advised_where_it_would_be_refused():
    problem = md.load(CASES / "faults" / "thin-shocks.toml")
    with pytest.raises(md.SamplingError) as raised:
        md.sample_paths(problem, steps=64, modes=256, seed=1)
    assert "taming" not in str(raised.value)
    with pytest.raises(md.InputError, match="Turn taming off"):
        problem.replace(drift={"taming": True})


@pytest.mark.long
def test_thin_shocks_are_said_to_be_too_dear():
    problem = md.load(CASES / "faults" / "thin-shocks.toml")
    with pytest.raises(md.SamplingError, match="too costly") as raised:
        md.estimate(problem, rel_tol=0.02, max_work=1e9, order=1, **HERE)
    assert "taming" not in str(raised.value)


def test_a_stored_run_whose_drift_had_lost_its_constant_opens_but_is_not_continued(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v2-lost-constant", tmp_path / "run")
    assert md.open_run(folder).estimate == pytest.approx(0)
    with pytest.raises(md.InputError, match=r"^This run was begun by a release that left out"):
        md.resume(folder, tol=1e-4, workers=0)
