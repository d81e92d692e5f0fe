"""The audit by far solutions, and the rules for events that few samples have shown."""

import numpy as np
import pytest
from known_answers import Known, allowed, assert_right, believed, ou_variance, rms, runs
from scipy import stats
from simulation import Model
from support import CASES

import mimc_dist as md
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.fit import ErrorFit
from mimc_dist.estimator.planning import stopping
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedules.single_level import _bias_of
from mimc_dist.monitor.figures.answer import answer_chart
from mimc_dist.runs import limits
from mimc_dist.spde.tuning import data_scales, stable_resolution, tune
from mimc_dist.spde.tuning.dispersion import UnstableBand

HERE = {"seed": 1, "workers": 0}
#: Black and Scholes's price of the call below, knocked out continuously.
BARRIER_PRICE = 8.665472


def without_the_audit(monkeypatch):
    monkeypatch.setattr(stopping, "audits_for", lambda *_: {})


def a_pattern_that_tuning_overlooks(monkeypatch, hierarchy=(("steps", 128), ("modes", 1))):
    """With so many steps, probes cannot afford to reach the band."""
    monkeypatch.setattr(stable_resolution, "amplified_band", lambda *_: UnstableBand())
    monkeypatch.setattr(stable_resolution, "is_unresolved", lambda *_: False)
    monkeypatch.setattr(tune, "do_blocks_pay", lambda *_: False)  # Blocks would show the band.
    problem = md.load(CASES / "misses" / "turing-1d-about-one.toml")
    return Known(problem.replace(hierarchy=dict(hierarchy)), 0.04, 0.2938972)


def a_peak_that_tuning_overlooks(monkeypatch):
    monkeypatch.setattr(data_scales, "_DECAY_TIMES", 1e9)
    # On a slow machine the run would give up while the audit's find is still being resolved.
    monkeypatch.setattr(limits, "_PATIENCE_SECONDS", np.inf)
    return Known(md.load(CASES / "misses" / "sensor-peak-long.toml"), 0.005, [0.212912])


def a_solver_that_changes_only_when_both_directions_are_fine(_):
    def solve(index, random):
        return (
            (4.0 ** -index[0] + 4.0 ** -index[1]) / 100 + (min(index) >= 7) + 1e-3 * random.normal()
        )

    return Known(md.Solver(solve, 2, vectorised=True, cost=lambda i: 1.1 ** sum(i)), 0.05, 1)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(a_pattern_that_tuning_overlooks, marks=pytest.mark.long),
        pytest.param(a_peak_that_tuning_overlooks, marks=pytest.mark.long),
        a_solver_that_changes_only_when_both_directions_are_fine,
    ],
)
def test_the_audit_saves_a_problem(make, monkeypatch):
    known = make(monkeypatch)
    assert_right(known, 1)
    without_the_audit(monkeypatch)
    results, errors = runs(known, 1)
    assert believed(results).all()
    assert errors[0] > allowed(1)


@pytest.mark.long
def test_no_diagonal_is_chosen_that_keeps_the_audit_from_the_undamped_modes(monkeypatch):
    assert_right(a_pattern_that_tuning_overlooks(monkeypatch, hierarchy=()), 1)


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_audits_are_plain_solutions_beyond_the_set_and_no_part_of_the_estimate(method):
    def solve(index, random):
        return 5 + 2.0 ** -index[0] + 0.1 * random.normal()

    solver = md.Solver(solve, vectorised=True, cost=lambda index: 1.0 + index[0])
    found = md.estimate(solver, 2e-3, method=method, **HERE).to_dict()
    audit = found["audits"][-1]
    assert audit["index"][0] > max(row["index"][0] for row in found["indices"])
    assert audit["mean_norm"] == pytest.approx(5, abs=4 * 0.1 / np.sqrt(audit["samples"]))
    assert found["estimate"] == pytest.approx(5, abs=allowed(1) * 2e-3)


def test_a_contradiction_that_the_budget_cannot_follow_up_counts_in_the_bias(monkeypatch):
    solver, tol, value, _ = a_solver_that_changes_only_when_both_directions_are_fine(monkeypatch)
    whole = md.estimate(solver, tol, **HERE)
    without_the_audit(monkeypatch)
    unaudited = md.estimate(solver, tol, **HERE)
    monkeypatch.undo()
    result = md.estimate(solver, tol, max_work=unaudited.work + 200, **HERE)
    assert result.work < whole.work
    assert result.status == "max_work"
    assert abs(result.estimate - value) < 2 * result.rmse


def knocked_out_call(index, random):
    steps = 2 ** index[0]
    prices = 100 * np.cumprod(1 + 0.05 / steps + 0.2 * random.increments(steps), axis=1)
    return np.exp(-0.05) * np.maximum(prices[:, -1] - 100, 0) * (prices.min(axis=1) > 90)


class RareDifferences(md.Sampler):
    """A first passage: each level adds a few paths that cross, and the first adds almost none."""

    directions = 1

    @staticmethod
    def chance(level):
        return (6.7e-3, 1e-4, 1e-3)[level] if level < 3 else 1.4e-3 * 2 ** ((3 - level) / 2)

    def cost(self, index):
        return 2.0 ** index[0]

    def sample(self, index, samples, rng):
        return rng.random(len(samples)) < self.chance(index[0])


@pytest.mark.long
def test_a_level_on_which_nothing_was_seen_is_not_taken_as_exact():
    assert_right(Known(RareDifferences(), 1e-3, sum(map(RareDifferences.chance, range(80)))), 12)


def test_plain_monte_carlo_does_not_trust_a_coarse_level_because_noisy_differences_read_zero():
    noise = np.random.default_rng(0).normal(size=100)
    measured = {(level,): Moments.of(noise - noise.mean()) for level in range(4)}
    model = ErrorModel(measured, Model(1, None, None, 0.0).spec, tol=0.1)
    assert _bias_of(0, model) - _bias_of(3, model) > np.sqrt(3 * noise.var() / 100)


@pytest.mark.long
def test_a_barrier_option():
    assert_right(Known(md.Solver(knocked_out_call, vectorised=True), 0.25, BARRIER_PRICE), 8)


@pytest.mark.study
def test_study_of_a_barrier_option():
    results, errors = runs(
        Known(md.Solver(knocked_out_call, vectorised=True), 0.1, BARRIER_PRICE), 40
    )
    held = sum(low <= BARRIER_PRICE <= high for low, high in (each.interval for each in results))
    doubted = (~believed(results)).sum()
    print(f"\nRMS error / tol {rms(errors):.2f}, {held} of 40 intervals hold, {doubted} in doubt")
    assert rms(errors) < 1.2
    assert held >= stats.binom.ppf(1e-3, 40, 0.95)


def test_a_run_that_is_cut_short_counts_a_large_mean_with_no_finer_neighbour_as_bias():
    """Shorter steps on the third grid have not been tried, and may undo all that it added."""

    def bias(indices):
        means = {i: 5.0 if i == (0, 2) else 1e-3 * 4.0 ** -sum(i) for i in indices}
        measured = {index: Moments.of(np.full(64, mean)) for index, mean in means.items()}
        return ErrorFit(measured, Model(2, None, None, 0).spec, 0.01).assessment().bias

    assert bias([*np.ndindex(4, 2), *((0, level) for level in range(2, 8))]) >= 5
    assert bias(np.ndindex(4, 8)) < 0.01


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_an_unseen_event_has_an_interval_up_to_three_over_the_samples(method):
    problem = md.load(CASES / "faults" / "unseen-event.toml").replace(noise={"g": 0.1})
    result = md.estimate(problem, 1e-7, method=method, max_work=3e7, **HERE)
    samples = sum(row["samples"] for row in result.indices)
    assert (result.status, result.estimate, result.interval[0]) == ("max_work", 0, 0)
    assert min(result.interval[1], result.rmse) >= 3 / samples


@pytest.mark.parametrize("method", ["mimc", "mc"])
def test_an_own_solvers_unseen_event_meets_no_tolerance_below_that(method):
    solver = md.Solver(lambda _, random: random.normal() > 9, vectorised=True)
    result = md.estimate(solver, 1e-5, method=method, **HERE)
    assert believed([result]).all()
    assert result.interval[1] >= 3 / result.indices[0]["samples"]
    assert 3 / 1e-5 <= result.indices[0]["samples"] < 30 / 1e-5


@pytest.mark.parametrize("method", ["mimc", "mc"])
def test_the_search_for_a_difference_between_levels_that_have_none_is_bounded(method):
    solver = md.Solver(lambda _, random: 1000 + 1e-4 * random.normal(), vectorised=True)
    result = md.estimate(solver, 1e-5, method=method, max_work=1e7, **HERE)
    assert believed([result]).all()
    assert result.work < 1e6


def test_estimates_intervals_and_figures_stay_in_their_ranges():
    problem = md.Problem(
        final_time=1,
        noise={"variances": "k < 3"},
        quantities={
            "nearly sure": {"kind": "points", "at": [0.3], "phi": "u > -1"},
            "map": {"phi": "u > -0.2"},
            "area": {"kind": "integral", "phi": "u < 1"},
            "spread": {"statistic": "variance"},
            "power": {"kind": "spectrum", "modes": 4},
        },
        hierarchy={"steps": 2, "modes": 4},
    )
    result = md.estimate(problem, 0.1, **HERE)
    for name in ("nearly sure", "area"):
        assert np.all(result[name].interval[0] < result[name].estimate)
        assert np.all(result[name].interval[1] == 1)
    chances = result["map"].evaluate(np.linspace(0, 1, 401))
    assert (chances.min(), chances.max()) == (0, 1)
    assert result["power"].interval[0].min() == 0

    def drawn(name):
        figure, show = answer_chart(result[name]._snapshot)
        show(result[name]._snapshot)
        return figure, figure.renderers[0].data_source.data

    assert (drawn("map")[1]["low"].min(), drawn("map")[1]["high"].max()) == (0, 1)
    assert drawn("spread")[1]["low"].min() == 0
    figure, data = drawn("power")  # An interval from zero runs off the foot of a logarithmic plot.
    assert (data["low"][2:] <= figure.y_range.start).all()
    assert (data["low"][:2] == result["power"].interval[0][:2]).all()


def payoff_above_the_coarse_solutions(spreads):
    """E of the integral of max(u - c, 0), with c this many standard deviations above the peak mean.

    Euler's steps make the mean grow too slowly, so the payoff is 0 on all of the first levels.
    """
    x, k = (np.arange(2000) + 0.5) / 2000, np.arange(1, 3001)[:, None]
    variances = 1e-3 * ou_variance(0.01 * (np.pi * k) ** 2 - 1.5, 1)
    std = np.sqrt((2 * np.sin(np.pi * k * x) ** 2 * variances).sum(axis=0))
    mean = np.exp(1.5 - 0.01 * np.pi**2) * np.sin(np.pi * x)
    strike = (mean + spreads * std).max()
    z = (mean - strike) / std
    value = np.mean(std * (stats.norm.pdf(z) + z * stats.norm.cdf(z)))
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "0.01 * w^2"},
        drift={"f": "1.5 * u"},
        noise={"variances": 1e-3},
        initial={"function": "sin(pi * x)"},
        quantity={"kind": "integral", "phi": f"max(u - {strike}, 0)"},
    )
    return Known(problem, 0.15 * value, value)


@pytest.mark.long
def test_a_payoff_that_only_fine_levels_show_is_found():
    results, errors = runs(payoff_above_the_coarse_solutions(1), 6)
    assert all(result.estimate > 0 for result in results)
    assert rms(errors) < allowed(6)


def test_a_payoff_that_no_sample_shows_is_in_doubt():
    (result,), _ = runs(payoff_above_the_coarse_solutions(5), 1)
    assert result.estimate == 0
    assert "Every sample at each index was the same" in result.warnings[0]
