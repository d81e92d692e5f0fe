"""The sampled differences, and the control variate, against exact moments."""

from dataclasses import replace

import numpy as np
import pytest
from known_answers import known
from oracles import mixed_difference_moments
from support import EXPECTED, case, equation_of

import mimc_dist as md
from mimc_dist.estimand.hierarchy import SignedIndex
from mimc_dist.estimator.hierarchy_spec import box
from mimc_dist.execution.tasks.task import Task, draw
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.regularity import regularity
from mimc_dist.spde.tuning.tune import tune

#: Standard errors. Of a few hundred comparisons, one goes beyond this once in some thousand runs.
ERRORS = 4.5
EXACT_RMS = EXPECTED["paper-linear"]["difference_rms"]


def sampler_for(problem, steps=2, modes=4, slope=None):
    equation = equation_of(problem)
    return ResolutionLevels(equation, Tuning(steps, modes, slope), regularity(equation)).hierarchy()


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (abs(samples.mean(axis=0) - expected) <= ERRORS * error + 1e-13).all()


def test_the_oracle_gives_the_published_values():
    equation = equation_of(case("paper-linear"))
    for l1, l2 in box((6, 6)):
        _, square = mixed_difference_moments(equation, 2, 4, (l1, l2))
        assert square**0.5 == pytest.approx(EXACT_RMS[f"{l1},{l2}"], rel=1e-6)


def test_e_f_is_exact_at_every_index():
    sampler, rng = sampler_for(case("paper-linear")), np.random.default_rng(1)
    for l1, l2 in box((6, 6)):
        squares = (sampler.sample((l1, l2), range(4000), rng, None) ** 2).sum(axis=1)
        assert_mean(squares, EXACT_RMS[f"{l1},{l2}"] ** 2)


@pytest.mark.parametrize("index", [(0, 0), (3, 0), (0, 2), (2, 1)])
def test_means_are_exact_and_the_control_variate_leaves_no_variance(index):
    problem, rng = case("linear-mean"), np.random.default_rng(2)
    mean, _ = mixed_difference_moments(equation_of(problem), 2, 4, index)
    assert_mean(sampler_for(problem).sample(index, range(50_000), rng, None), mean)
    controlled = sampler_for(problem, slope=1.0).sample(index, range(8), rng, None)
    np.testing.assert_allclose(controlled, np.tile(mean, (8, 1)), atol=1e-14)


@pytest.mark.parametrize("slope", [1.5, -3.0])
@pytest.mark.parametrize("quantity", [{}, {"kind": "points", "at": [0.2, 0.7], "time": "integral"}])
def test_the_control_variate_has_mean_zero_whatever_its_slope(slope, quantity):
    problem = case("paper-nonlinear").replace(quantity=quantity)
    for index in [(0, 0), (2, 1)]:
        plain, controlled = (
            sampler_for(problem, slope=c).sample(
                index, range(100_000), np.random.default_rng(3), None
            )
            for c in (None, slope)
        )
        assert (plain - controlled).std() > 0.01
        assert_mean(plain - controlled, 0)


def test_the_control_variate_is_used_only_where_it_pays():
    def slope(problem):
        return tune(equation_of(problem), control_variate=True).slope

    assert 1 < slope(case("paper-nonlinear")) < 2
    assert slope(case("linear-energy")) is None  # The quantity is not linear.
    # Here nearly all of the variance comes from the start, which it does not touch.
    quiet = {"variances": "1e-6 / k^2", "multiplicative": []}
    assert slope(case("paper-nonlinear").replace(noise=quiet, initial={"std": "k^-2"})) is None


@pytest.mark.parametrize("name", ["ode-allen-cahn", "ode-sine", "forcing-in-mode-45"])
def test_differences_telescope_exactly_without_noise(name):
    sampler, rng = sampler_for(known(name).problem, steps=3, modes=3), np.random.default_rng(0)
    finest = sampler.signed_sum([SignedIndex(1, (3, 5))], range(1), rng, None)[0]
    parts = [sampler.sample(index, range(1), rng, None)[0] for index in box((3, 5))]
    total = sum(np.pad(part, (0, len(finest) - len(part))) for part in parts)
    assert abs(finest).max() > 0.1
    np.testing.assert_allclose(total, finest, atol=1e-12)


def test_seeds_indices_and_blocks_have_independent_noise():
    problem = md.Problem(final_time=1, space={"eigenvalues": "k"}, noise={"variances": "1 / k"})
    drawn, hierarchy = [], sampler_for(problem, steps=1, modes=1)

    def sample(index, samples, rng, _):
        drawn.append(hierarchy.sample((0, 0), range(4096), rng, None).ravel())
        return np.zeros(len(samples))

    spy = replace(hierarchy, sample=sample)
    for seed, index in [(1, (0, 0)), (2, (0, 0)), (1, (1, 0)), (1, (0, 1))]:
        draw(spy, Task(seed, index, spy.spec.blocks(index), 0, 3))
    assert abs(np.corrcoef(drawn) - np.eye(12)).max() < ERRORS / np.sqrt(4096)


@pytest.mark.study
def test_study_of_the_control_variate():
    problem, found = case("paper-nonlinear").replace(hierarchy={"steps": 2, "modes": 4}), {}
    for on in (False, True):
        study = md.rates(problem, (7, 7), 2000, seed=1, workers=0, control_variate=on).to_dict()
        runs = [md.estimate(problem, 1e-3, seed=s, workers=0, control_variate=on) for s in range(5)]
        found[on] = np.mean([run.work for run in runs]), study["variance_rates"]
        print(f"\nslope {study['control_variate']}: variance at the origin", end=" ")
        print(f"{study['indices'][0]['variance']:.2g}; (work, variance rates) {found[on]}")
    assert found[True][0] < found[False][0] / 5
