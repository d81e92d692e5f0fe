"""Richardson-Romberg extrapolation, on differences whose means are known exactly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known_answers import allowed, ou_variance
from simulation import Model, geometric, simulate

import mimc_dist as md
from mimc_dist.estimator.schedules.adaptive import AdaptiveSchedule

#: Each gives the mean at a level, and the weak rate that a sampler would declare.
LINES = {
    "geometric": (lambda n: 2.0**-n, 1),
    "negative": (lambda n: -(4.0**-n), 2),
    "slow": (lambda n: 2 ** (-n / 2), 0.5),
    "a faster term against it": (lambda n: 2.0**-n - 6 * 4.0**-n, 1),
    "a slower term behind it": (lambda n: 4.0**-n + 0.003 * 2.0**-n, 1),
    "a slower term against it": (lambda n: 4.0**-n - 0.003 * 2.0**-n, 1),
    "a logarithm": (lambda n: (1 + n) * 2.0**-n, 1),
    "alternating": (lambda n: (-2.0) ** -n, 1),
    "spectral": (lambda n: 2.0**-n * math.exp(-(4.0 ** (n - 9))), 1),
}


def line(name, spread=1e-9, extrapolates=True):
    mean, rate = LINES[name]
    return Model(
        1,
        lambda index: mean(index[0]),
        lambda index: spread * 4.0 ** -index[0],
        sum(map(mean, range(200))),
        hints={"extrapolates": extrapolates, "weak_rates": (rate,), "is_black_box": False},
    )


def run(model, tol, seed=0):
    stop, found, work, _ = simulate(model, AdaptiveSchedule(model.spec, tol), seed)
    assert stop == "converged"
    return float(found.estimate - model.truth) / tol, found, work


@pytest.mark.parametrize("spread", [1e-9, 1e-5])
@pytest.mark.parametrize("name", LINES)
@pytest.mark.long
def test_the_error_stays_within_the_tolerance(name, spread):
    """The tolerances sweep the line's end across every change of its behaviour."""
    tols = np.geomspace(3e-2, 1e-4, 12)
    errors = [run(line(name, spread), tol, seed)[0] for seed, tol in enumerate(tols)]
    assert np.sqrt(np.mean(np.square(errors))) < 1
    assert np.abs(errors).max() < allowed(1)


@pytest.mark.parametrize("name", ["geometric", "negative", "slow"])
def test_a_geometric_line_ends_sooner_and_nearer_the_truth(name):
    (error, found, _), (plain_error, plain, _) = (
        run(line(name, 1e-14, extrapolates), 1e-4) for extrapolates in (True, False)
    )
    assert len(found.edge) == 1
    assert sum(row.counted for row in found.rows) < sum(row.counted for row in plain.rows)
    assert abs(error) < abs(plain_error) / 10
    assert (found.extrapolated > 0, plain.extrapolated) == (True, 0)


def test_means_within_their_noise_are_not_extrapolated():
    assert run(line("geometric", 1.0), 1e-2)[1].extrapolated == 0


def test_both_axes_of_mixed_indices_are_extrapolated():
    model = geometric([1, 1], [2, 2], spread=1e-12)
    model = replace(model, hints={"extrapolates": True, "weak_rates": (1, 1)})
    error, found, _ = run(model, 1e-3)
    tops = [max(row.index[j] for row in found.rows if row.counted) for j in (0, 1)]
    assert found.extrapolated == pytest.approx(sum(2.0**-top for top in tops), rel=0.01)
    assert abs(error) < 1


@pytest.mark.parametrize(("method", "tol"), [("mimc", 2e-5), ("mlmc", 1e-4), ("mc", 1e-3)])
def test_the_tail_of_white_noise_is_extrapolated_except_by_plain_monte_carlo(method, tol):
    problem = md.Problem(
        final_time=1,
        space={"eigenvalues": "w^2"},
        noise={"variances": "k > 8"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    truth = ou_variance((np.pi * np.arange(9, 10**6)) ** 2, 1).sum()
    result = md.estimate(problem, tol, method=method, seed=1, workers=0)
    assert abs(result.estimate - truth) < allowed(1) * tol
    is_extrapolated = method != "mc"
    assert (result.to_dict()["extrapolated"] > 0) == is_extrapolated
    assert ("after extrapolating by" in repr(result)) == is_extrapolated
