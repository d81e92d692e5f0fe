"""The command: its refusals, its JSON and its text."""

import json
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from support import CASES, EXPECTED, MIMC, bits, case

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.execution.placement import Placement


@pytest.fixture
def mimc(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds linear.toml and heat.toml."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "paper-linear.toml", "linear.toml")
    shutil.copy(CASES / "white-noise-heat.toml", "heat.toml")
    return lambda line: (invoke(shlex.split(line)), *capsys.readouterr())


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run linear.toml --tol 0", "not a positive number"),
        ("run linear.toml --tol -1e-3", "not a positive number"),
        ("run linear.toml --tol nan", "not a positive number"),
        ("run linear.toml --tol inf", "not a positive number"),
        ("run linear.toml --tol small", "not a number"),
        ("run linear.toml --tol 0,01", "decimal comma"),
        ("run linear.toml", "Give --tol"),
        ("run liner.toml --tol 1", "no such file. Did you mean 'linear.toml'"),
        ("run misspelt.toml --tol 1", "Did you mean 'final_time'"),
        ("run . --tol 1", "Give a file"),
        ("run linear.toml --tol 1 --method mlcm", "Did you mean 'mlmc'"),
        ("run linear.toml --tol 1 --max-time 10ms", "unknown unit"),
        ("run linear.toml --tol 1 --seed -1", "seed"),
        ("run linear.toml --tol 1 --method mc --schedule reduced", "mimc only"),
        ("rates linear.toml --max-index 3 --samples 9", "2 levels"),
        ("rates linear.toml --max-index 3,-1 --samples 9", "whole number"),
        ("rates linear.toml --max-index 1.5,1 --samples 9", "whole number"),
        ("rates linear.toml --max-index 1,30 --samples 9", "finer than the solver allows"),
        ("rates linear.toml --max-index 30,15 --samples 1e3", "years"),
        ("rates linear.toml --max-index 1,1 --samples 1", "samples"),
        ("compare linear.toml --tols 0.1 -0.2", "not a positive number"),
        ("compare linear.toml --tols 0,2 0,1", "decimal comma"),
        ("compare linear.toml --tols 0.1 --methods mimc qmc", "'qmc' is not known"),
        ("compare heat.toml --tols 0.1 --reference 1 2", "Give 1"),
        ("paths linear.toml --csv nowhere/paths.csv", "existing folder"),
        ("init linear.toml", "new file"),
    ],
)
def test_bad_input_gets_one_message_before_anything_starts(
    mimc, line, message, monkeypatch, tmp_path
):
    monkeypatch.setattr(Placement, "open", lambda *_, **__: pytest.fail("workers were started"))
    (tmp_path / "misspelt.toml").write_text("final_tim = 1\nnoise.variances = 1")
    status, printed, error = mimc(line)
    assert (status, printed, error.count("\n")) == (2, "", 1)
    assert message in error
    assert not (tmp_path / "mimc-runs").exists()


def test_the_real_process_exits_with_2_and_spells_out_control_characters(tmp_path):
    (tmp_path / "p.toml").write_text('"\\u001b[2J" = 1\nfinal_time = 1\nnoise.variances = 1')
    arguments = [*MIMC, "run", "p.toml", "--tol", "1"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "\\x1b[2J: unknown key" in done.stderr


def test_run_prints_what_python_returns(mimc):
    status, printed, _ = mimc("run linear.toml --tol 2^-4 --seed 1 --workers 0 --json")
    data = strict(printed)
    assert (status, data["status"], data["seed"]) == (0, "converged", 1)
    assert {"index", "steps", "modes", "samples", "mean_norm", "variance"} <= set(
        data["indices"][0]
    )
    assert bits(data) == bits(md.estimate(case("paper-linear"), 0.0625, seed=1, workers=0))


def test_a_budget_too_small_for_the_tolerance_gives_status_3(mimc):
    status, printed, _ = mimc("run heat.toml --tol 1e-5 --max-work 1e6 --seed 1 --workers 0 --json")
    data = strict(printed)
    assert (status, data["status"]) == (3, "max_work")
    assert abs(data["estimate"] - EXPECTED["white-noise-heat"]["value"]) < 4 * data["rmse"]


def test_init_gives_a_file_that_runs_as_it_says(mimc):
    _, printed, _ = mimc("init 'my heat.toml'")
    status, summary, _ = mimc(printed.partition("Try: mimc ")[2] + " --workers 0")
    assert status == 0
    assert "converged" in summary
    assert mimc("paths 'my heat.toml' --csv paths.csv --count 2 --steps 4")[0] == 0
    table = np.genfromtxt("paths.csv", delimiter=",", names=True)
    start = table[table["t"] == 0]
    assert start["path_2"] == pytest.approx(start["x"] * (1 - start["x"]), abs=1e-4)


def test_rates_prints_e_f(mimc):
    line = "rates linear.toml --max-index 2 3 --samples 4e3 --seed 1 --workers 0"
    status, printed, _ = mimc(f"{line} --json")
    data, exact = strict(printed), EXPECTED["paper-linear"]["difference_rms"]
    assert (status, len(data["indices"])) == (0, 12)
    assert all(data["fit"][key] > 0 for key in ("beta1", "beta2", "beta3"))
    text = mimc(line)[1]
    for row in data["indices"]:
        l1, l2 = row["index"]
        assert (row["steps"], row["modes"]) == (2 << l1, 4 << l2)
        spread = np.sqrt(row["kurtosis"] / 4000) / 2
        assert row["rms"] == pytest.approx(exact[f"{l1},{l2}"], rel=4 * spread)
        assert f"{row['rms']:.3e}" in text


@pytest.mark.parametrize("corner", ["0,0", "0,3", "1,1"])
def test_rates_with_nothing_to_fit_is_still_strict_json(mimc, corner, tmp_path):
    (tmp_path / "still.toml").write_text("final_time = 1\nnoise.variances = 0")
    line = f"rates still.toml --max-index {corner} --samples 2 --workers 0"
    assert strict(mimc(f"{line} --json")[1])["fit"]["beta1"] is None
    assert mimc(line)[0] == 0


def test_compare_takes_lists_in_any_order(mimc):
    status, printed, _ = mimc(
        "compare --tols 0.1 2^(-4) linear.toml --methods mimc mlmc:a-priori --tols=0.2,0.15 "
        "--reference 0 --seed 1 --workers 0 --json"
    )
    data = strict(printed)
    assert (status, data["tols"], len(data["runs"])) == (0, [0.2, 0.15, 0.1, 0.0625], 8)
    assert [slope["schedule"] for slope in data["slopes"]] == ["adaptive", "a-priori"]
    assert all(run["error"] < 4 * run["rmse"] for run in data["runs"])


def test_compare_measures_against_an_earlier_run(mimc):
    mimc("run heat.toml --tol 2e-3 --seed 1 --workers 0 --out fine")
    status, printed, _ = mimc("compare heat.toml --tols 0.02 --reference fine --workers 0")
    assert status == 0
    assert f"{md.open_run('fine').rmse:.2e}" in printed
