"""A model with no resolution: plain or quasi-Monte Carlo to a tolerance."""

import math

import numpy as np
import pytest
from known_answers import allowed
from scipy import stats

import mimc_dist as md

BUMP = md.Solver(lambda _, random: np.exp(random.uniform(3).sum(axis=1)), 0, vectorised=True)
EXACT = (math.e - 1) ** 3


def test_sobol_points_reach_the_tolerance_with_fewer_samples():
    work = {}
    for quasi_random in (False, True):
        options = {"workers": 0, "quasi_random": quasi_random}
        results = [md.estimate(BUMP, 5e-3, seed=seed, **options) for seed in range(10)]
        assert all(r.converged and r.bias == 0 and not r.warnings for r in results)
        error = math.sqrt(np.mean([(r.estimate - EXACT) ** 2 for r in results]))
        assert error < allowed(10) * 5e-3
        work[quasi_random] = np.mean([r.work for r in results])
    variance = ((math.e**2 - 1) / 2) ** 3 - EXACT**2
    assert work[False] == pytest.approx(variance / 5e-3**2, rel=0.2)
    assert work[True] < work[False] / 4


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_every_method_is_monte_carlo(method):
    result = md.estimate(BUMP, 0.05, seed=1, workers=0, method=method)
    assert abs(result.estimate - EXACT) < 3 * 0.05
    assert " MC, adaptive" in str(result)


def test_statistics_files_and_resuming(tmp_path):
    def solve(index, random):
        assert index == ()
        x = 2 * random.normal()
        return dict.fromkeys(("spread", "cdf", "tail"), x)

    asked = {"spread": {"statistic": "std"}, "cdf": {"statistic": "cdf", "levels": [-1, 2]}}
    asked["tail"] = {"statistic": "quantile", "levels": [0.9]}
    solver = md.Solver(solve, 0, vectorised=True, quantities=asked)
    md.estimate(solver, 0.05, seed=1, workers=0, out=tmp_path / "run")
    result = md.resume(tmp_path / "run", solver, tol=0.02, workers=0)
    law = stats.norm(0, 2)
    for name, exact in (("spread", 2), ("cdf", law.cdf([-1, 2])), ("tail", [law.ppf(0.9)])):
        assert result[name].estimate == pytest.approx(exact, abs=3 * 0.02)
    result.to_csv(tmp_path / "all.csv")
    assert "spread" in (tmp_path / "all.csv").read_text()
    assert "spread" in md.report(tmp_path / "run").read_text("utf-8")
    assert float(result["spread"].to_xarray()["spread"]) == result["spread"].estimate


def test_there_are_no_rates_to_measure():
    with pytest.raises(md.InputError, match="has no levels"):
        md.rates(BUMP, [], 10, workers=0)
