"""The adaptive schedule, on differences whose means and variances are known exactly."""

import math
from functools import cache

import numpy as np
import pytest
from oracles import discrete_energy, mixed_difference_moments
from simulation import Model, geometric, simulate
from support import case, equation_of

import mimc_dist as md
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.hierarchy_spec import box
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedules.adaptive import AdaptiveSchedule
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.tuning.regularity import regularity
from mimc_dist.spde.tuning.tune import tune


def study(model, tol, seeds):
    """(RMSE over the tolerance, mean work over the optimum).

    Each run's exact bias and variance are known, so few seeds give a sharp figure.
    """
    squares, works = [], []
    for seed in range(seeds):
        stop, found, work, _ = simulate(model, AdaptiveSchedule(model.spec, tol), seed)
        assert stop == "converged"
        assert found.rmse <= tol
        counts = {row.index: row.moments.count for row in found.rows if row.counted}
        bias = model.truth - sum(map(model.mean, counts))
        squares.append(bias**2 + sum(model.variance(i) / count for i, count in counts.items()))
        works.append(work)
    return math.sqrt(np.mean(squares)) / tol, np.mean(works) / model.optimum(tol)


EXACT = {
    "alpha 1, beta 1": (geometric([1], [1]), 1e-4),
    "alpha 1, beta 2": (geometric([1], [2]), 1e-4),
    "alpha 2, beta 1": (geometric([2], [1]), 1e-5),
    "alpha (1, 4/3), beta (1, 4/3)": (geometric([1, 4 / 3], [1, 4 / 3]), 1e-3),
    "alpha (1, 2), beta (2, 3)": (geometric([1, 2], [2, 3]), 1e-4),
    "alpha (2, 2, 2), beta (2, 3, 3)": (geometric([2, 2, 2], [2, 3, 3], size=0.1), 1e-3),
}
#: Means or variances that fall so slowly that the optimum wants under one sample of an index.
SLOW = {
    "alpha 1/2, beta 1": (geometric([0.5], [1]), 1e-4),
    "alpha 1, beta 1/2": (geometric([1], [0.5]), 1e-4),
    "alpha (1/2, 2/3), beta (1, 4/3)": (geometric([0.5, 2 / 3], [1, 4 / 3], size=0.3), 1e-2),
}


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.long
def test_work_is_near_the_optimum(name):
    error, work = study(*EXACT[name], seeds={1: 8, 2: 3, 3: 1}[EXACT[name][0].directions])
    assert 0.8 < error < 1.1
    assert work < 1.5


@pytest.mark.study
@pytest.mark.parametrize("name", EXACT | SLOW)
def test_study_of_work(name):
    error, work = study(*(EXACT | SLOW)[name], seeds=30)
    print(f"\n{name}: RMSE / tol {error:.2f}, work / optimum {work:.2f}")
    assert error < 1.1
    assert work < 1.5 or name in SLOW


@pytest.mark.study
@pytest.mark.xfail(reason="the optimum knows more than an estimator can: see docs/validation.md")
def test_study_of_work_on_the_linear_equation():
    problem, tol = case("linear-mean").replace(hierarchy={"steps": 2, "modes": 4}), 0.001
    exact = cache(lambda index: mixed_difference_moments(equation_of(problem), 2, 4, index))
    k = np.arange(1, 257)
    truth = np.exp(1 - 0.2 * k ** (4 / 3)) / k**2
    best = math.inf
    # Every index set under a line, out to well beyond the best one.
    for top, tilt in np.ndindex(14, 12):
        indices = [(a, b) for a, b in box((13, 4)) if a + (0.5 + tilt / 2) * b <= top]
        bias = truth - sum(np.pad(exact(i)[0], (0, 256 - len(exact(i)[0]))) for i in indices)
        root = sum(
            math.sqrt((exact(i)[1] - exact(i)[0] @ exact(i)[0]) * 8 * 2 ** sum(i)) for i in indices
        )
        best = min(best, root**2 / max(tol**2 - bias @ bias, 1e-300))
    plain = dict.fromkeys(("control_variate", "antithetic", "milstein", "quasi_random"), False)
    works = [md.estimate(problem, tol, seed=s, workers=0, **plain).work for s in range(3)]
    print(f"\nlinear-mean, tol {tol}: work / optimum {np.mean(works) / best:.2f}")
    assert np.mean(works) < 1.5 * best


def test_noise_is_not_taken_for_bias():
    model = geometric([1, 1], [1, 4 / 3], size=0)
    found = [simulate(model, AdaptiveSchedule(model.spec, 1e-4), seed)[1] for seed in range(10)]
    assert np.median([sum(row.counted for row in each.rows) for each in found]) < 25


def test_a_mean_that_passes_through_zero_does_not_end_the_run():
    # Level 4 has a mean of exactly zero, and 14 times the tolerance is still to come.
    model = Model(1, lambda i: 2.0 ** -i[0] - 16 * 4.0 ** -i[0], lambda i: 2.0 ** -i[0], 2 - 64 / 3)
    assert study(model, 3e-3, seeds=20)[0] < 1.3


@pytest.mark.long
def test_the_time_error_of_stiff_modes_is_found():
    """It is exactly zero on coarse steps, and at this tolerance it matters."""
    equation = equation_of(case("white-noise-heat"))
    spec = ResolutionLevels(equation, tune(equation, 4, 4), regularity(equation)).hierarchy().spec

    @cache
    def energy(l1, l2):
        return discrete_energy(equation, 4 << l1, 4 << l2) if min(l1, l2) >= 0 else 0

    def mean(index):
        a, b = index
        return energy(a, b) - energy(a - 1, b) - energy(a, b - 1) + energy(a - 1, b - 1)

    def variance(index):
        return 0.02 * 0.25 ** index[0] * 0.125 ** index[1] * (0.01 if index[1] else 1)

    hints = {key: getattr(spec, key) for key in ("hidden", "weak_rates", "smooth")}
    hints["allows"] = lambda index: index[0] < 30 and index[1] <= 17
    assert study(Model(2, mean, variance, energy(30, 17), hints=hints), 1e-5, seeds=4)[0] < 1.1


def test_the_bias_is_the_sum_over_the_whole_tail():
    model = geometric([1, 1, 1], [1, 1, 1])
    indices = {index for corner in [(4, 1, 1), (1, 3, 2), (2, 0, 5)] for index in box(corner)}
    measured = {
        i: Moments(100, np.array([model.mean(i), 1e-12, 0, 1e-25])) for i in sorted(indices)
    }
    fitted = ErrorModel(measured, model.spec, 1e-6)
    outside = [index for index in box((24, 24, 24)) if index not in measured]
    assert fitted.bias == pytest.approx(sum(map(fitted.mean, outside)), rel=1e-4)
    assert 1 <= fitted.bias / (model.truth - sum(map(model.mean, measured))) < 1.5


@pytest.mark.parametrize("limit", [1e4, 1e6, 1e8])
def test_a_budget_is_kept_and_well_spent(limit):
    model = geometric([1, 2], [2, 3])
    stop, found, work, _ = simulate(model, AdaptiveSchedule(model.spec, 1e-6), 1, limit)
    assert stop == "budget"
    assert 0.8 * limit < work <= limit
    assert abs(found.estimate - model.truth) < 4 * found.rmse
    assert limit < 1e6 or work < 2 * model.optimum(found.rmse)


def test_a_bias_that_cannot_be_removed_is_reported():
    model = geometric([1], [2])
    model.hints["allows"] = lambda index: index[0] <= 5
    stop, found, *_ = simulate(model, AdaptiveSchedule(model.spec, 1e-4), 1)
    assert stop == "unreachable"
    assert 1 <= found.rmse / 2**-5 < 2


def test_a_rare_event_is_not_taken_for_a_constant():
    solver = md.Solver(lambda _, random: random.uniform() < 0.002, vectorised=True)
    for seed in range(5):
        assert abs(md.estimate(solver, 2e-4, seed=seed, workers=0).estimate - 0.002) < 4 * 2e-4
