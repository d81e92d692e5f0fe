"""Budgets, and runs that cannot or should not reach their tolerance."""

import json
import math
import re
import threading

import numpy as np
import pytest
from execution_support import Geometric
from support import CASES, EXPECTED, bits, case, distance

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.problem.adapter import ProblemEstimand
from mimc_dist.runs import limits
from mimc_dist.runs.session import ClusterSession

TRUTH = EXPECTED["paper-nonlinear"]["value"]


def run(tmp_path, capsys, problem, *options):
    arguments = ["run", problem, "--out", tmp_path / "run", "--workers", 0, "--seed", 1, "--json"]
    status = invoke([str(word) for word in (*arguments, *options)])
    out, err = capsys.readouterr()
    return status, out and json.loads(out), err


@pytest.mark.parametrize(
    ("method", "schedule", "tol"),
    [
        ("mimc", "adaptive", 1e-5),
        ("mlmc", "adaptive", 1e-5),
        ("mc", "adaptive", 1e-5),
        ("mimc", "a-priori", 2e-2),
    ],
)
def test_a_work_budget_is_kept_and_the_error_is_honest(method, schedule, tol):
    options = {"method": method, "schedule": schedule, "seed": 1, "workers": 0}
    result = md.estimate(case("paper-nonlinear"), tol, max_work=2e7, **options)
    assert result.status == "max_work"
    assert result.work <= 2e7
    assert distance(result.estimate, TRUTH) < 3 * result.rmse


def test_a_work_budget_is_used_and_gives_the_same_bits_anywhere(client):
    here, there = (
        md.estimate(Geometric(), 1e-6, seed=1, max_work=1e6, **where)
        for where in ({"workers": 0}, {"client": client})
    )
    assert 0.8e6 < here.work <= 1e6
    assert bits(here) == bits(there)


def test_the_command_stops_short_with_status_3_and_resumes_past_the_budget(tmp_path, capsys):
    problem = CASES / "paper-nonlinear.toml"
    status, result, err = run(tmp_path, capsys, problem, "--tol", 3e-3, "--max-work", 1e6)
    assert (status, result["status"]) == (3, "max_work")
    assert "To continue: mimc resume" in err
    more = md.resume(tmp_path / "run", max_work=2e6, workers=0)
    assert result["work"] < more.work <= 2e6
    assert md.resume(tmp_path / "run", workers=0).converged


def test_a_budget_too_small_for_the_pilot_is_refused_and_leaves_no_folder(tmp_path, capsys):
    problem = CASES / "paper-nonlinear.toml"
    status, _, err = run(tmp_path, capsys, problem, "--tol", 1e-2, "--max-work", 10)
    assert status == 2
    assert not (tmp_path / "run").exists()
    enough = float(re.search(r"Allow at least (\S+)\.", err)[1])
    assert md.estimate(md.load(problem), 1e-2, max_work=enough, workers=0).work <= enough


def test_a_time_budget_ends_an_endless_run_with_an_honest_error():
    result = md.estimate(Geometric(pause=1e-6), 1e-9, seed=1, max_time=1, workers=0)
    assert result.status == "max_time"
    assert abs(result.estimate - 0.4) < 4 * result.rmse


def test_the_shortest_time_budget_still_gives_an_answer():
    result = md.estimate(Geometric(), 1e-6, seed=1, max_time=1e-6, workers=0)
    assert result.status == "max_time"
    assert abs(result.estimate - 0.4) < 4 * result.rmse


def test_a_time_budget_does_not_wait_for_the_first_round_of_an_a_priori_schedule(monkeypatch):
    monkeypatch.setattr(limits, "_GRACE", math.inf)
    problem = case("paper-nonlinear").replace(drift={"f": "u"})
    options = {"schedule": "a-priori", "weak_rates": (8, 8), "seed": 1, "workers": 0}
    result = md.estimate(problem, 1e-6, max_time=0.5, **options)
    assert result.status == "max_time"
    assert result.rmse > 0


def test_a_time_budget_does_not_wait_for_a_slow_batch():
    released = threading.Event()

    def stall(index, samples):
        if samples.start > 5000:
            released.wait()

    result = md.estimate(Geometric(hook=stall), 1e-4, seed=1, max_time=1, workers=0)
    released.set()
    assert result.status == "max_time"


def test_a_tolerance_that_would_take_years_gets_its_projected_cost(tmp_path, capsys):
    status, result, _ = run(tmp_path, capsys, CASES / "linear-energy.toml", "--tol", 1e-9)
    assert (status, result["status"]) == (3, "too_expensive")
    assert re.search(r"projected cost .* years", " ".join(result["warnings"]))


@pytest.mark.long
def test_a_solution_that_no_restart_makes_finite_names_the_index_and_the_cause(tmp_path, capsys):
    problem = tmp_path / "undefined.toml"
    problem.write_text('final_time = 1\n[drift]\nf = "log(1 + u^3)"\n[noise]\nvariances = "25"\n')
    status, result, err = run(tmp_path, capsys, problem, "--tol", 1e-2)
    assert (status, result) == (1, "")
    assert re.search(r"At index \(\d+, \d+\) \(\d+ steps, \d+ modes\), sample \d+", err)
    assert "left the range where a formula is defined" in err
    assert "from 4 ever finer starts, and with taming" in err


def test_one_bad_sample_among_thousands_is_named_and_never_dropped():
    class Rare(Geometric):
        def sample(self, index, samples, rng):
            is_bad = (np.array(samples) == 4321) & (index == (0, 0))
            return np.where(is_bad, np.nan, super().sample(index, samples, rng))

    with pytest.raises(md.SamplingError, match=r"index \(0, 0\), sample 4321: the result is NaN"):
        md.estimate(Rare(), 3e-3, seed=1, workers=0)


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_resuming_with_a_budget_that_is_already_spent_draws_nothing(tmp_path, method):
    options = {"seed": 1, "workers": 0, "method": method, "out": tmp_path}
    first = md.estimate(case("paper-nonlinear"), 1e-4, max_work=1e6, **options)
    again = md.resume(tmp_path, max_work=10, workers=0)
    assert (again.status, again.work, again.rmse) == ("max_work", first.work, first.rmse)


@pytest.mark.long
def test_no_time_left_is_forecast_from_the_first_rounds(monkeypatch):
    shown, show = [], ClusterSession.show
    monkeypatch.setattr(
        ClusterSession, "show", lambda self, run: (shown.append(run), show(self, run))
    )
    monkeypatch.setattr(limits, "_TELLING_SECONDS", math.inf)
    md.estimate(case("paper-nonlinear"), 1e-4, seed=1, workers=0)
    going = [run for run in shown if run.status == "running" and run.rmse]
    early = [run for run in going if run.work < 0.04 * run.projected_work]
    assert early
    assert all(run.seconds_left is None for run in early)
    assert going[-1].seconds_left is not None


@pytest.fixture
def stuck_preparing(monkeypatch):
    """Tuning does not end before the test does."""
    release = threading.Event()
    monkeypatch.setattr(ProblemEstimand, "tune", lambda *_, **__: release.wait(60) and 1 / 0)
    monkeypatch.setattr(limits, "_GRACE", 0.1)
    yield
    release.set()


def test_a_time_limit_holds_while_a_run_is_prepared(tmp_path, capsys, monkeypatch, stuck_preparing):
    problem = CASES / "paper-nonlinear.toml"
    status, result, err = run(tmp_path, capsys, problem, "--tol", 0.01, "--max-time", 0.1)
    assert (status, result["status"], result["estimate"]) == (3, "max_time", None)
    assert "To continue: mimc resume" in err
    monkeypatch.undo()
    assert md.resume(tmp_path / "run", workers=0).converged


def test_it_holds_while_a_sweep_or_a_study_is_prepared(tmp_path, stuck_preparing):
    problem = md.load(CASES / "misses" / "zero-parameter.toml")
    options = {"max_time": 0.1, "workers": 0}
    swept = md.sweep(problem, {"a": [0, 1]}, 0.01, **options)
    assert [row["status"] for row in swept.runs] == ["max_time"] * 2
    assert md.compare(problem, [0.1], out=tmp_path, **options).runs == []
    assert "unfinished" in md.report(tmp_path).read_text()
    with pytest.raises(md.InputError, match="ran out while the study was being prepared"):
        md.rates(problem, (1, 1), 8, **options)


@pytest.mark.long
def test_pilots_that_outlast_the_time_limit_are_not_waited_for(monkeypatch):
    monkeypatch.setattr(limits, "_GRACE", 0.1)
    problem = md.load(CASES / "faults" / "budget-overrun.toml")
    result = md.estimate(problem, rel_tol=0.02, max_time=2, seed=1, workers=0)
    assert result.status == "max_time"
    assert result.work < 2e8  # Its pilot round alone is over twice that.


@pytest.mark.long
def test_a_comparison_within_a_budget_gives_its_first_rows_and_resumes_to_the_rest(
    tmp_path, capsys
):
    problem, options = CASES / "paper-nonlinear.toml", {"seed": 1, "workers": 0}
    # The budget must be large enough that its share for tuning cuts no pilot short.
    whole = md.compare(md.load(problem), [0.02, 0.0002], reference=TRUTH, **options)
    budget = sum(row["work"] for row in whole.runs[:3]) + whole.runs[3]["work"] / 3
    arguments = ["compare", problem, "--tols", 0.02, 0.0002, "--max-work", budget, "--json"]
    arguments += [
        "--reference",
        ",".join(map(str, TRUTH)),
        "--seed=1",
        "--workers=0",
        "--out",
        tmp_path,
    ]
    assert invoke([str(word) for word in arguments]) == 3
    out, err = capsys.readouterr()
    assert [row["error"] for row in json.loads(out)["runs"]] == [r["error"] for r in whole.runs[:3]]
    assert "To continue: mimc resume" in err
    assert [row["status"] for row in md.resume(tmp_path, workers=0).runs] == ["converged"] * 4


def test_the_reference_of_a_comparison_uses_the_variance_reductions(tmp_path):
    md.compare(case("paper-nonlinear"), [1e-4], max_work=4e6, seed=1, workers=0, out=tmp_path)
    reference = md.open_run(tmp_path / "parts" / "0").to_dict()
    assert "quasi_random" in reference["reductions"]
    assert reference["work"] <= 2e6


@pytest.mark.parametrize("budget", [{"max_work": 2e6}, {"max_time": 1e-3}])
def test_rates_within_a_budget_have_fewer_samples_and_resume_to_all(tmp_path, monkeypatch, budget):
    problem, options = case("paper-linear"), {"seed": 1, "workers": 0}
    some = md.rates(problem, (3, 3), 20_000, out=tmp_path, **budget, **options)
    assert some.to_dict()["samples"] < 20_000
    assert some.to_dict()["work"] <= budget.get("max_work", math.inf)
    assert "budget ran out" in repr(some)
    assert "budget ran out" in md.report(tmp_path).read_text()
    whole = md.rates(problem, (3, 3), 20_000, **options)
    assert md.resume(tmp_path, workers=0).indices == whole.indices
