"""Each safeguard, with a problem that comes out right with it and wrong without it."""

import math

import numpy as np
import pytest
from known_answers import allowed
from scipy import stats
from simulation import Model, simulate

import mimc_dist as md
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.bias_probes import excesses
from mimc_dist.estimator.hierarchy_spec import ProbeKey
from mimc_dist.estimator.planning import safeguards
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedules.adaptive import AdaptiveSchedule


def modelled(directions, mean, cost=lambda index: 2.0 ** sum(index), **hints):
    """Whether a run on differences with these means and no noise is within its tolerance.

    The quantity is said to have no threshold, so that it gets few probes.
    """
    truth = sum(map(mean, np.ndindex((30,) * directions)))
    model = Model(directions, mean, lambda _: 0.0, truth, cost, hints | {"smooth": True})
    stop, found, *_ = simulate(model, AdaptiveSchedule(model.spec, 0.01), 0)
    return stop == "converged" and abs(found.estimate - truth) < 0.01


def solved(solve, directions, tol, value, seeds=8):
    """Whether every run converges with no warning, and their errors are as they should be."""
    solver = md.Solver(solve, directions, vectorised=True)
    results = [md.estimate(solver, tol, seed=seed, workers=0) for seed in range(seeds)]
    error = math.sqrt(np.mean([(result.estimate - value) ** 2 for result in results]))
    return error < allowed(seeds) * tol and all(r.converged and not r.warnings for r in results)


def a_front_that_coarse_grids_pin():
    """It moves from level 2 in space. Only then do steps, too dear to probe, make an error."""

    def mean(index):
        steps, modes = index
        if steps:
            return 0.5 * 8.0**-steps if modes == 2 else 0.0
        return 1.0 if modes <= 2 else 8.0**-modes

    return modelled(2, mean, lambda index: 64.0 ** index[0] * 2 ** index[1], pilot_levels=1)


def a_bump_at_level_seven():
    return modelled(1, lambda index: math.exp(-((index[0] - 7) ** 2) / 2))


def stiff_modes():
    """Those of level 1 miss a tenth of themselves, until the steps are as short as at level 9."""

    def mean(index):
        return 0.1 / 8 if index == (9, 1) else 0.0 if min(index) else 8.0 ** -sum(index)

    return modelled(2, mean, hidden=lambda index: ((9, 1), 0.1) if index == (0, 1) else None)


def a_level_that_coarse_solutions_all_miss():
    """Only those that are fine in both directions are at most 1.01, as the limit is."""

    def solve(index, random):
        return {"value": 1 + 2.0 ** -index[0] + 2.0 ** -index[1] + 1e-3 * random.normal()}

    asked = {"value": {"statistic": "cdf", "levels": [1.01], "tol": 0.1}}
    solver = md.Solver(solve, 2, vectorised=True, quantities=asked, cost=lambda i: 1.5 ** sum(i))
    return abs(md.estimate(solver, seed=0, workers=0)["value"].estimate[0] - 1) < 0.3


def a_hollow_between_the_arms():
    """Along each axis all is smooth. The rest of the answer needs both directions at once."""

    def solve(index, random):
        smooth = 2 - 0.1 * 4.0 ** -index[0] - 0.1 * 4.0 ** -index[1]
        return smooth + (min(index) >= 2) + 1e-3 * random.normal()

    return solved(solve, 2, 0.02, 3)


def one_path_in_200_ends_in_the_other_well():
    def solve(index, random):
        return 1 - 2 * (random.uniform() < 0.005) + 0.01 * random.normal() + 0.01 * 2.0 ** -index[0]

    return solved(solve, 1, 0.003, 0.99)


def an_event_that_is_seen_only_a_few_times():
    return solved(lambda _, random: random.normal() > 3.2, 1, 2e-4, stats.norm.sf(3.2))


def a_slow_solver_whose_first_samples_may_all_be_equal():
    """Of 200 runs, 20 ± 4 have 32 equal samples, and 2 ± 1.4 have 64."""
    solver = md.Solver(lambda _, r: 2.5 + 4 * (r.generator().random() < 0.07), 0, seconds=600)
    results = (md.estimate(solver, 0.3, seed=seed, workers=0) for seed in range(200))
    return sum(result.estimate == 2.5 for result in results) < 8


def test_a_ridge_that_is_not_followed_counts_in_the_bias():
    """Row l2 hides half of its first mean, which shows from l1 = l2 + 8 on."""

    def mean(index):
        steps, modes = index
        if modes and steps > modes + 8:
            return 0.5 * 4.0**-modes * 2.0 ** (modes + 8 - steps)
        return 0.0 if min(index) else 4.0 ** -sum(index)

    def hidden(index):
        return None if index[0] else ((index[1] + 8, index[1]), 0.5)

    inside = [(a, b) for b, last in enumerate([11, 11, 10, 2]) for a in range(last + 1)]
    measured = {index: Moments.of(np.full(64, mean(index))) for index in inside}
    spec = Model(2, mean, lambda _: 0.0, 0.0, hints={"hidden": hidden}).spec
    left = sum(mean((a, b)) for a in range(1, 70) for b in (1, 2, 3) if (a, b) not in measured)
    model = ErrorModel(measured, spec, tol=1.0)
    assert model.bias - model.tail == pytest.approx(left, rel=0.15)


def test_one_crossing_in_a_probe_is_no_contradiction_but_many_are():
    def crossings(count, samples):
        return Moments.of(1.0 * (np.arange(samples) < count))

    measured = {(level,): crossings(2**12 >> level, 2**16) for level in range(6)}
    model = ErrorModel(measured, Model(1, None, None, 0.0).spec, tol=0.01)
    assert not excesses({ProbeKey.of((7,)): crossings(1, 8)}, model, 0.01)[(7,)]
    assert excesses({ProbeKey.of((7,)): crossings(4, 8)}, model, 0.01)[(7,)] > 0.01


NEEDED_BY = {
    "large_mean_at_an_edge": a_front_that_coarse_grids_pin,
    "growing_differences": a_bump_at_level_seven,
    "hidden_bias": stiff_modes,
    "a_threshold_in_doubt": a_level_that_coarse_solutions_all_miss,
    "contradicting_probes": a_hollow_between_the_arms,
    "unseen_rare_events": one_path_in_200_ends_in_the_other_well,
    "unsettled_outliers": an_event_that_is_seen_only_a_few_times,
    "short_pilots_far_from_normal": a_slow_solver_whose_first_samples_may_all_be_equal,
}


@pytest.mark.long
@pytest.mark.parametrize("safeguard", safeguards.SAFEGUARDS)
def test_a_safeguard_saves_its_problem(safeguard, monkeypatch):
    comes_out_right = NEEDED_BY[safeguard.__name__]
    assert comes_out_right()
    others = [each for each in safeguards.SAFEGUARDS if each is not safeguard]
    monkeypatch.setattr(safeguards, "SAFEGUARDS", others)
    assert not comes_out_right()
