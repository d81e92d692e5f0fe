"""The laws of `Randomness`, and what it shares between resolutions."""

import numpy as np
import pytest
from scipy import stats

from mimc_dist.user_solvers.randomness import BlockDraws, Randomness

COUNT = 20_000


@pytest.fixture(params=[None, 7], ids=["pseudo-random", "quasi-random"])
def fresh(request):
    """Makes what each resolution of one block of samples is given."""
    draws = BlockDraws(np.random.default_rng(1), range(COUNT), request.param)
    return lambda row=None: Randomness(draws, row)


def assert_independent_standard_normals(columns):
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-4
    identity = np.eye(columns.shape[1])
    assert np.abs(columns.T @ columns / COUNT - identity).max() < 5 * np.sqrt(2 / COUNT)


def test_calls_are_independent_and_have_their_laws(fresh):
    random = fresh()
    columns = [
        random.normal(),
        random.normal(3),
        stats.norm.ppf(random.uniform((2, 2))).reshape(COUNT, -1),
        random.increments(12, time=3) / np.sqrt(3 / 12),
        random.increments(4, size=2).reshape(COUNT, -1) * 2,
        random.generator().standard_normal(COUNT),
    ]
    assert_independent_standard_normals(np.column_stack(columns))


@pytest.mark.parametrize(("coarse", "factor"), [(1, 2), (3, 2), (2, 4)])
def test_finer_increments_sum_to_the_coarser(fresh, coarse, factor):
    fine = fresh().increments(coarse * factor, 2.0, size=3)[..., :2]
    summed = fine.reshape(COUNT, coarse, factor, 2).sum(axis=2)
    np.testing.assert_allclose(summed, fresh().increments(coarse, 2.0, size=2), atol=1e-12)


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_a_longer_draw_begins_with_the_shorter_and_leaves_later_calls_alone(fresh, kind):
    short, long = getattr(fresh(), kind), getattr(fresh(), kind)
    np.testing.assert_array_equal(short((2, 3)), long((5, 3))[:, :2])
    np.testing.assert_array_equal(short(), long())


def test_draws_that_outrun_the_sobol_dimensions_are_still_shared(fresh):
    few, many = fresh(row=5), fresh(row=5)
    np.testing.assert_array_equal(few.normal(260), many.normal(300)[:260])
    np.testing.assert_array_equal(few.increments(32, size=3), many.increments(32, size=9)[:, :3])


def test_a_solver_may_overwrite_what_it_is_given(fresh):
    fresh().normal(2)[:] = 0
    assert fresh().normal(2).all()


def test_a_generator_belongs_to_one_sample(fresh):
    first, again, other = (fresh(row).generator().random() for row in (0, 0, 1))
    assert first == again != other
