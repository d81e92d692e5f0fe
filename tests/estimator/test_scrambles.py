"""Quasi-random samples in a run: their error is honest, and their bits are the seed's alone."""

import math
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import chi2, norm

import mimc_dist as md
from mimc_dist.api.adapters import estimand_of
from mimc_dist.estimand.settings import Settings
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.merge_tree import MergeTree
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.scrambles import MOST_SCRAMBLED, SCRAMBLES, ScrambleSums
from mimc_dist.execution.tasks.task import Task, draw


def drawn(solver, seed, count, cuts=()):
    estimand, settings = estimand_of(solver), Settings(1.0, seed, quasi_random=True)
    hierarchy = estimand.prepare(settings, estimand.tune(settings)).hierarchy
    blocks, tree = hierarchy.spec.blocks((0,)), MergeTree()
    edges = [0, *cuts, blocks.holding(count)]
    for first, stop in list(pairwise(edges))[::-1]:
        for span, moments in draw(hierarchy, Task(seed, (0,), blocks, first, stop)).nodes.items():
            tree.add(span, moments)
    return tree.merged()


def test_merged_scrambles_are_those_of_all_the_samples():
    values, edges = (
        1e3 + np.random.default_rng(1).standard_normal((256, 2, 3)),
        [0, 2, 7, 64, 192, 256],
    )
    parts = []
    for first, stop in pairwise(edges):
        plain = Moments.of(values[first:stop])
        scrambles = ScrambleSums.of(values[first:stop], plain.mean, first)
        parts.append(Moments(plain.count, plain.sums, scrambles=scrambles))
    means = values.reshape(-1, SCRAMBLES, 2, 3).mean(axis=0)
    expected = 256 * means.var(axis=0, ddof=1) / SCRAMBLES
    np.testing.assert_allclose(reduce(Moments.merge, parts).noise, expected, rtol=1e-9)
    np.testing.assert_allclose(parts[1].noise, values[2:7].var(axis=0, ddof=1), rtol=1e-9)


def test_counts_are_whole_nets_in_blocks_enough_for_hundreds_of_workers():
    blocks = BlockSizes(8, 2**10, 2**13, is_scrambled=True)
    for wanted in np.geomspace(8, 1e9, 200):
        count = blocks.round_up(wanted)
        assert wanted <= count <= 2 * wanted
        assert count // (count & -count) < 8
        block = blocks.samples(blocks.holding(count) - 1)
        assert block.stop == count
        assert block.start % len(block) == 0
    assert blocks.holding(2**22) > 500


def test_the_bits_do_not_depend_on_how_blocks_are_shared():
    solver = md.Solver(lambda _, random: np.exp(random.increments(8)), vectorised=True)
    whole, cut = drawn(solver, 1, 4096), drawn(solver, 1, 4096, (1, 6, 11))
    assert (whole.sums == cut.sums).all()
    assert (whole.scrambles.gaps == cut.scrambles.gaps).all()


@pytest.mark.parametrize("vectorised", [True, False])
def test_the_stated_variance_is_that_of_the_true_error_and_far_below_the_plain_one(vectorised):
    def solve(_, random):
        return np.sin(random.increments(4, size=2).sum(axis=(-1, -2)) + random.uniform())

    seeds, exact = 40 if vectorised else 12, (1 - math.cos(1)) * math.exp(-1)
    runs = [drawn(md.Solver(solve, vectorised=vectorised), seed, 2048) for seed in range(seeds)]
    problem_estimand = np.mean([run.noise / run.count for run in runs])
    squares = sum((run.mean - exact) ** 2 for run in runs) / problem_estimand
    assert chi2.ppf(1e-3, seeds) < squares < chi2.ppf(1 - 1e-3, seeds)
    assert problem_estimand < runs[0].variance / 2048 / 3


@pytest.mark.parametrize("block", [16, 64])
def test_a_variance_converges_and_is_not_biased_by_points_that_repel_one_another(block):
    """A sample variance within blocks of 64 would be up to 1/63 too large: 8 errors or more."""
    solver = md.Solver(
        lambda _, random: {"x": random.uniform()},
        vectorised=True,
        quantities={"x": {"statistic": "variance"}},
    )
    solver.block_size = lambda _: block
    found = drawn(solver, 1, 2**11 * block)
    assert (
        abs(found.mean[0] - 1 / 12)
        < 4 * math.sqrt(found.noise[0] / found.count)
        < 1 / 12 / (2 * block)
    )


def test_a_large_result_has_independent_samples():
    def solve(_, random):
        return random.normal()[:, None] * np.ones(MOST_SCRAMBLED + 1)

    runs = [drawn(md.Solver(solve, vectorised=True), seed, 128) for seed in range(30)]
    assert not any(run.scrambles for run in runs)
    assert chi2.ppf(1e-3, 30) < 128 * sum(run.mean[0] ** 2 for run in runs) < chi2.ppf(1 - 1e-3, 30)


def asian(index, random):
    """A call on the geometric mean of 2^level prices, which has a closed form in the limit."""
    steps = 2 ** index[0]
    path = np.cumsum(random.increments(steps), axis=1)
    mean = (path.sum(axis=1) - path[:, -1] / 2) / steps
    return np.maximum(30 * np.exp(0.5 * mean - 0.25 / 4) - 35, 0)


@pytest.mark.long
def test_a_solver_needs_no_change_to_meet_its_tolerance_for_far_less_work():
    mean, spread = math.log(30 / 35) - 0.25 / 4, 0.5 / math.sqrt(3)
    exact = 35 * (
        math.exp(mean + spread**2 / 2) * norm.cdf(mean / spread + spread) - norm.cdf(mean / spread)
    )
    solver = md.Solver(asian, vectorised=True)
    runs = [md.estimate(solver, 2e-3, seed=seed, workers=0) for seed in range(12)]
    assert sum(((run.estimate - exact) / 2e-3) ** 2 for run in runs) < chi2.ppf(0.999, 12)
    plain = md.estimate(solver, 2e-3, seed=0, workers=0, quasi_random=False)
    assert max(run.work for run in runs) < plain.work / 5


@pytest.mark.long
def test_a_users_norm_measures_the_error_of_quasi_random_samples():
    def solve(index, random):
        return np.exp(random.normal(5) / 2 + 0 * index[0])

    def largest(values):
        return abs(values).max()

    solver = md.Solver(solve, vectorised=True, norm=largest)
    runs = [md.estimate(solver, 2e-4, seed=seed, workers=0) for seed in range(12)]
    ratio = sum((largest(run.estimate - math.exp(1 / 8)) / run.std_error) ** 2 for run in runs)
    assert chi2.ppf(1e-3, 12) < ratio < chi2.ppf(1 - 1e-3, 12)


def test_a_solver_that_is_sampled_directly_or_overridden_gets_independent_samples():
    class Own(md.Solver):
        def sample(self, index, samples, rng):
            return 2 * super().sample(index, samples, rng)

    result = md.estimate(Own(asian, vectorised=True), 0.1, seed=1, workers=0)
    assert result.to_dict()["reductions"] == []
    assert result.estimate > 2
