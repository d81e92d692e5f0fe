"""The examples run as they say, and reach the answers that they quote."""

import math
import re
import runpy
from functools import partial

import numpy as np
import pytest
from support import CASES, ROOT, case

import mimc_dist as md

EXAMPLES, BY_EIGENVALUES = ROOT / "examples", CASES / "by-eigenvalues"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.long
def test_a_problem_file_converges(path):
    text = path.read_text()
    tol = 3 * float(re.search(rf"mimc run examples/{path.name} --tol (\S+)", text)[1])
    result = md.estimate(md.load(path), tol, seed=1, workers=0)
    assert result.converged
    if quoted := re.search(r"gives (\d\.\d+)", text):
        assert abs(result.estimate - float(quoted[1])) < 3 * tol


@pytest.mark.parametrize("split", sorted(BY_EIGENVALUES.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.long
def test_a_typed_example_is_the_one_that_was_split_by_hand(split):
    """Where a linear term has moved into A, the two paths differ by the error of a step."""
    typed, by_hand = (
        md.sample_paths(md.load(path), steps=256, modes=16, seed=1).coefficients[0, -1]
        for path in (EXAMPLES / split.name, split)
    )
    assert np.linalg.norm(typed - by_hand) < 0.02 * np.linalg.norm(by_hand)


@pytest.mark.parametrize("name", ["paper-linear", "paper-nonlinear"])
def test_the_papers_equations_are_the_tested_ones(name):
    assert repr(md.load(EXAMPLES / f"{name}.toml")) == repr(case(name))


@pytest.mark.parametrize(
    ("script", "written"),
    [("mean_field", ["mean.csv"]), ("sample_paths", ["paths.csv"]), ("callables", [])],
)
def test_a_script_runs(script, written, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(md, "estimate", partial(md.estimate, workers=0))
    runpy.run_path(str(EXAMPLES / f"{script}.py"), run_name="__main__")
    assert "warning" not in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == written


@pytest.mark.parametrize(
    ("script", "name", "exact", "tol", "seeds"),
    [
        ("call_options", "european", 10.450583572, 0.05, 10),
        ("call_options", "digital", 53.232481545, 0.25, 10),
        ("three_directions", "solver", (math.e - 1) * math.exp(math.pi**4 / 720), 0.05, 3),
    ],
)
@pytest.mark.long
def test_a_solver_reaches_its_known_answer(script, name, exact, tol, seeds):
    solver = runpy.run_path(str(EXAMPLES / f"{script}.py"))[name]
    results = [md.estimate(solver, tol, seed=seed, workers=0) for seed in range(seeds)]
    assert all(result.converged for result in results)
    rms = np.sqrt(np.mean([(result.estimate - exact) ** 2 for result in results]))
    assert rms < tol * (1 + 3 / math.sqrt(2 * seeds))  # three standard deviations of an RMS
    assert abs(results[0].indices[0]["mean_norm"] - exact) > 3 * tol  # the bias is real


@pytest.mark.parametrize("name", ["european", "digital"])
def test_a_high_kurtosis_alone_is_no_reason_to_warn(name):
    solver = runpy.run_path(str(EXAMPLES / "call_options.py"))[name]
    assert not md.estimate(solver, 0.1, seed=1, workers=0).warnings
