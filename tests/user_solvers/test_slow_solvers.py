"""Solvers that state their seconds. These only claim to be slow, so that many runs are cheap."""

import json
import math
from contextlib import suppress

import numpy as np
import pytest
from execution_support import until
from known_answers import allowed
from scipy import stats
from support import bits

import mimc_dist as md
from mimc_dist.execution.tasks import pool
from mimc_dist.runs.recorder import Recorder


def smooth(index, random):
    """Its mean tends to 1, and 25 samples give a standard error of 0.02."""
    first, second = random.generator().normal(size=2)
    return 1 + 0.1 * first + 4.0 ** -index[0] * (0.05 + 0.01 * second)


def two_directions(index, random):
    z = random.generator().normal(size=3)
    errors = 4.0 ** -index[0] * (0.1 + 0.02 * z[1]), 2.0 ** -index[1] * (0.1 + 0.02 * z[2])
    return (1 + 0.1 * z[0]) * (1 + errors[0]) * (1 + errors[1])


def call_option(index, random):
    steps = 4 * 2 ** index[0]
    price = 100 * np.prod(1 + 0.05 / steps + 0.2 * random.increments(steps))
    return math.exp(-0.05) * max(price - 100, 0)


def exceeds(index, random):
    return random.generator().normal() + 0.5 * 2.0 ** -index[0] > 1


def lognormal(index, random):
    return math.exp(random.generator().normal()) * (1 + 0.2 * 4.0 ** -index[0])


def maximum(index, random):
    return max(0, random.increments(4 * 2 ** index[0]).cumsum().max())


#: The solver, its directions, its answer and a tolerance.
CASES = {
    "smooth": (smooth, 1, 1, 0.02),
    "two directions": (two_directions, 2, 1, 0.03),
    "call option": (call_option, 1, 10.450584, 3),
    "probability": (exceeds, 1, stats.norm.sf(1), 0.08),
    "lognormal": (lognormal, 1, math.exp(0.5), 0.4),
    "maximum": (maximum, 1, math.sqrt(2 / math.pi), 0.08),
    "no levels": (lambda _, random: random.generator().normal(), 0, 0, 0.2),
}


def counted_runs(name, seeds):
    """The results of a case, and the calls that each took."""
    solve, directions, _, tol = CASES[name]
    results, calls = [], []

    def counting(index, random):
        calls[-1] += 1
        return solve(index, random)

    for seed in range(seeds):
        calls.append(0)
        solver = md.Solver(counting, directions, seconds=2)
        results.append(md.estimate(solver, tol, seed=seed, workers=0))
    return results, calls


def test_a_model_that_needs_25_samples_takes_under_100_calls_and_says_what_it_skipped():
    results, calls = counted_runs("smooth", 12)
    assert np.mean(calls) < 100
    assert math.sqrt(np.mean([(r.estimate - 1) ** 2 for r in results])) < allowed(12) * 0.02
    assert {*results[0].skipped_checks} == {"pilots", "rare events", "probes", "audit"}
    assert "some checks were skipped" in str(results[0])
    assert "the bias was not checked beyond index" in str(results[0])


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_study_of_slow_solvers(name):
    (results, calls), (*_, truth, tol) = counted_runs(name, 200), CASES[name]
    ratio = math.sqrt(np.mean([(r.estimate - truth) ** 2 for r in results])) / tol
    covered = np.mean([r.interval[0] <= truth <= r.interval[1] for r in results])
    warned, usual = sum(bool(r.warnings) for r in results), np.percentile(calls, [50, 90, 100])
    print(f"\n{name}: calls {usual}, RMS {ratio:.2f}, covered {covered:.0%}, {warned} warn")
    # At weak order 1/2, the manual promises only this much of any run.
    assert ratio < (1.5 if name == "maximum" else allowed(200))


def test_a_budget_that_covers_every_check_skips_none_and_a_resumed_run_makes_them_up(tmp_path):
    options = {"seed": 1, "workers": 0}
    assert not md.estimate(md.Solver(smooth), 0.05, **options).skipped_checks
    first = md.estimate(md.Solver(smooth, seconds=2), 0.05, out=tmp_path, **options)
    assert md.open_run(tmp_path).skipped_checks == first.skipped_checks != {}
    ample = md.resume(tmp_path, md.Solver(smooth, seconds=2, check_seconds=1e6), workers=0)
    assert ample.converged
    assert not ample.skipped_checks


def test_each_sample_is_a_task_and_is_saved_as_it_arrives(tmp_path, monkeypatch):
    sizes, draw = [], pool.draw

    def saved():
        with suppress(FileNotFoundError), np.load(tmp_path / "moments.npz") as archive:
            return sum(node["count"] for node in json.loads(archive["state"].tobytes())["nodes"])

    def slowly(hierarchy, task):
        if 0 < len(sizes) < 3:
            until(lambda: saved() == len(sizes), 10)
        sizes.append(len(task.samples))
        return draw(hierarchy, task)._replace(seconds=2.0 * len(task.samples))

    monkeypatch.setattr(Recorder, "_save", lambda *_: None)  # the saves by the clock
    monkeypatch.setattr(pool, "draw", slowly)
    solver = md.Solver(lambda _, random: random.normal(), 0, seconds=2)
    assert not md.estimate(solver, 0.1, workers=0, out=tmp_path).to_dict()["notes"]
    assert set(sizes) == {1}


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_the_same_bits_on_workers(method, client):
    solver = md.Solver(smooth, seconds=2)
    there, here = (
        md.estimate(solver, 0.03, seed=1, method=method, **where)
        for where in ({"client": client}, {"workers": 0})
    )
    assert bits(there) == bits(here)
    assert abs(here.estimate - 1) < 3 * 0.03


def test_levels_that_change_nothing_and_samples_that_never_vary_are_doubted():
    unmoved = md.estimate(md.Solver(lambda _, r: r.normal(), seconds=2), 0.3, workers=0)
    assert "No level in direction 1 has changed any result" in unmoved.warnings[0]
    constant = md.estimate(md.Solver(lambda *_: 2.5, 0, seconds=2), 0.3, workers=0)
    assert "uses the random numbers that it is given" in constant.warnings[0]


@pytest.mark.parametrize(
    ("offset", "spread", "is_doubted"),
    [(101325.3, 0.2, True), (101325.3, 2, False), (1, 0.2, False)],
)
def test_too_few_digits_are_doubted_only_where_they_bias_the_mean(offset, spread, is_doubted):
    solver = md.Solver(lambda _, r: float(f"{offset + spread * r.normal():.6g}"), 0, seconds=2)
    result = md.estimate(solver, 0.05, seed=1, workers=0)
    assert ("give more digits" in " ".join(result.warnings)) == is_doubted
    assert is_doubted or abs(result.estimate - offset) < 3 * 0.05


def test_differences_that_do_not_shrink_blame_the_coupling_first():
    def uncoupled(index, random):
        return random.generator().normal(size=2 ** index[0] + 1)[-1]

    result = md.estimate(md.Solver(uncoupled), 0.01, seed=1, workers=0, max_work=3000)
    assert "Most likely the levels do not share their randomness" in " ".join(result.warnings)


def test_a_speed_that_is_far_from_the_stated_one_gets_a_note():
    result = md.estimate(md.Solver(smooth, seconds=2), 0.05, workers=0)
    assert "Give the solver that as `seconds`, to check more" in result.to_dict()["notes"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seconds": -1}, "seconds"),
        ({"check_seconds": 60}, "it needs `seconds`"),
        ({"seconds": 2, "quantities": {"q": {"statistic": "quantile", "levels": [0.5]}}}, "cdf"),
    ],
)
def test_bad_budgets_are_refused(keys, message):
    with pytest.raises(md.InputError, match=message):
        md.estimate(md.Solver(lambda *both: {"q": smooth(*both)}, **keys), 0.1, workers=0)
