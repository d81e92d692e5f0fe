"""A run that has died says so, and an interrupted study goes on from where it was."""

import json
import os
import signal
from pathlib import Path

import pytest
from execution_support import Geometric, saved_work, started, until
from support import CASES, MIMC, case

import mimc_dist as md
from mimc_dist.cli.main import invoke

PROBLEM = CASES / "paper-nonlinear.toml"
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


@pytest.mark.long
def test_a_killed_runs_report_says_that_it_stopped_and_how_to_go_on(tmp_path):
    folder = tmp_path / "my run"
    command = [*MIMC, "run", PROBLEM, "--tol=1e-5", "--workers=0", "--out", folder]
    with started(command, tmp_path):
        until(lambda: saved_work(folder) > 1e6)
        assert md.open_run(folder).status == "running"
        assert '"status running"' in md.report(folder).read_text()
    assert md.open_run(folder).status == "stopped"
    page = md.report(folder).read_text()
    assert '"status stopped"' in page
    assert f"mimc resume &#39;{folder}&#39;" in page


def findings(study):
    """All that the seed alone must decide."""
    data = study if isinstance(study, dict) else json.loads(json.dumps(study.to_dict()))
    rows = [row | {"seconds": 0} for row in data.get("runs", [])]
    return data | {"seconds": 0, "folder": None, "runs": rows}


STUDIES = {
    "rates": lambda sampler, **where: md.rates(sampler, (2, 2), 20_000, seed=3, **where),
    "compare": lambda sampler, **where: md.compare(
        sampler, [0.03, 0.02], methods=["mimc"], repeats=2, seed=3, **where
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("share", [0.0, 0.5, 0.98])
@pytest.mark.parametrize("kind", STUDIES)
def test_an_interrupted_study_resumes_to_the_same_findings(kind, share, tmp_path):
    def counting(index, samples):
        drawn.append(len(samples) << sum(index))

    def interrupting(index, samples):
        counting(index, samples)
        if sum(drawn[:-1]) <= share * whole < sum(drawn):
            os.kill(os.getpid(), signal.SIGINT)

    drawn = []
    unbroken, whole = STUDIES[kind](Geometric(hook=counting), workers=0), sum(drawn)
    drawn = []
    with pytest.raises(KeyboardInterrupt):
        STUDIES[kind](Geometric(hook=interrupting, pause=1 / whole), workers=0, out=tmp_path)
    assert "mimc_dist.resume(" in md.report(tmp_path).read_text()
    if share:
        with pytest.raises(md.InputError, match="not the problem"):
            md.resume(tmp_path, Geometric(size=0.2), workers=0)

    drawn = []
    assert findings(md.resume(tmp_path, Geometric(hook=counting), workers=0)) == findings(unbroken)
    assert sum(drawn) < (1.2 - share) * whole
    assert {path.name for path in tmp_path.iterdir()} - {".lock", "report.html"} == {
        "run.json",
        "result.json",
    }
    drawn = []
    assert findings(md.resume(tmp_path, Geometric(hook=counting))) == findings(unbroken)
    assert not drawn


@pytest.mark.faults
@pytest.mark.parametrize(
    ("line", "number", "unbroken"),
    [
        (
            "rates --max-index=4,4 --samples=3e4",
            KILL,
            lambda problem: md.rates(problem, (4, 4), 30_000, seed=1, workers=0),
        ),
        (
            "compare --tols 4e-3 2e-3",
            signal.SIGTERM,
            lambda problem: md.compare(problem, [4e-3, 2e-3], seed=1, workers=0),
        ),
    ],
    ids=["rates", "compare"],
)
def test_the_command_resumes_a_study(line, number, unbroken, tmp_path, capsys):
    folder = tmp_path / "study"
    command = [*MIMC, *line.split(), PROBLEM, "--seed=1", "--workers=0", "--out", folder]
    with started(command, tmp_path) as driver:
        until(lambda: saved_work(Path(folder, "parts", "0")))
        driver.send_signal(number)
        said = driver.communicate(timeout=60)[1]
    assert number == KILL or f"To continue: mimc resume {folder}" in said
    assert f"mimc resume {folder}" in md.report(folder).read_text()
    for option in ("--tol=0.1", f"--netcdf={tmp_path}/out.nc"):
        assert invoke(["resume", str(folder), option]) == 2
    assert invoke(["resume", str(folder), "--workers=0", "--json"]) == 0
    resumed = json.loads(capsys.readouterr().out)
    assert findings(resumed) == findings(unbroken(case("paper-nonlinear")))
