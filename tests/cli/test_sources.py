"""The command with a solver of the user's own, and that it runs only the code that it is given."""

import json
import shlex
import subprocess
from pathlib import Path

import pytest
from execution_support import LOOPBACK
from support import MIMC

from mimc_dist.cli.main import invoke

MODEL = """
import pathlib
import mimc_dist as md
from {beside} import MEAN

with open("ran", "a") as file:
    file.write("x")

def solve(index, random):
    {first}
    return MEAN + random.normal() * 0.1 + 4.0 ** -index[0]

solver = md.Solver(solve, seconds=2)
if __name__ == "__main__":
    raise SystemExit("This is for python model.py.")
"""
SOURCE = "Ada's $models/my model.py:solver"


@pytest.fixture
def mimc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "none")  # so that sys.path is restored
    write("pass")
    return lambda *words: (invoke(list(words)), *capsys.readouterr())


def write(first):
    (path := Path(SOURCE.partition(":")[0])).parent.mkdir(exist_ok=True)
    path.with_name("beside_the_model.py").write_text("MEAN = 3")
    path.write_text(MODEL.format(first=first, beside="beside_the_model"))


def test_run_resume_rates_and_compare(mimc):
    def found(*words):
        status, printed, _ = mimc(*words, "--workers=0", "--json")
        assert status == 0
        return json.loads(printed)

    first = found("run", SOURCE, "--tol=0.05", "--seed=1", "--out=run")
    assert abs(first["estimate"] - 3) < 3 * 0.05
    assert found(*shlex.split(first["resume"])[1:], "--tol=0.02")["rmse"] <= 0.02
    rates = found("rates", SOURCE, "--max-index=4", "--samples=20")
    assert rates["weak_rates"] == pytest.approx([2], abs=0.05)
    assert len(found("compare", SOURCE, "--tols", "0.1", "--reference=3")["runs"]) == 2


def test_a_folder_holds_no_code_and_runs_none(mimc):
    assert mimc("run", SOURCE, "--tol=0.1", "--out=run", "--workers=0")[0] == 0
    assert not any(b"MEAN" in path.read_bytes() for path in Path("run").iterdir())
    status, _, message = mimc("resume", "run", "--tol=0.01", "--workers=0")
    assert status == 2
    assert shlex.split(message.partition("again: ")[2]) == ["mimc", "resume", "run", SOURCE]
    assert mimc("report", "run")[0] == 0
    assert Path("ran").read_text() == "x"


def test_on_workers_what_the_solver_prints_stays_out_of_the_json(mimc):
    write("print('solving')")
    options = ["--tol=0.1", "--json", "--workers=1", f"--dashboard-address={LOOPBACK}"]
    done = subprocess.run([*MIMC, "run", SOURCE, *options], capture_output=True, check=True)
    assert abs(json.loads(done.stdout)["estimate"] - 3) < 0.3
    assert Path("ran").read_text() == "x"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "absent.py:solver", "--tol=1"], "no such file"),
        (["run", SOURCE.partition(":")[0], "--tol=1"], "name the solver in it too"),
        (["run", SOURCE + "s", "--tol=1"], "Name one of: solver"),
        (["run", SOURCE[:-1], "--tol=1"], "Solver(function)"),
        (["run", "broken.py:solver", "--tol=1"], "line 2: it raised ZeroDivisionError"),
        (["run", SOURCE, "--tol=1", "--set=a=1"], "sets its own parameters"),
        (["sweep", SOURCE, "--tol=1", "--vary=a=1,2"], "needs a problem file"),
    ],
)
def test_a_bad_source_is_refused(mimc, words, message):
    Path("broken.py").write_text("\n1 / 0")
    status, _, printed = mimc(*words)
    assert status == 2
    assert message in printed
