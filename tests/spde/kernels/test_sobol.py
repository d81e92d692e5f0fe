"""Scrambled Sobol points, against SciPy's sequence and what theory says of Owen's scramble."""

import numpy as np
import pytest
from scipy import special, stats

from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.spde.kernels.layout import SOBOL_DIMENSIONS
from mimc_dist.spde.kernels.records.sobol import direction_numbers, sobol_numbers


def uniforms(points, key, dimensions, first=0):
    """(dimensions, points, scrambles)."""
    samples = range(first * SCRAMBLES, (first + points) * SCRAMBLES)
    return sobol_numbers(samples, key, dimensions, is_uniform=True).reshape(-1, points, SCRAMBLES)


def test_the_direction_numbers_are_scipys():
    """Point 2^(j + 1) - 1 of the Gray code's order is direction number j."""
    sequence, digits = (
        stats.qmc.Sobol(SOBOL_DIMENSIONS, scramble=False, bits=32),
        np.arange(32),
    )
    for j in range(18):
        sequence.fast_forward(2 ** (j + 1) - 1 - sequence.num_generated)
        ours = (direction_numbers()[j, :, None] >> digits & 1) @ 0.5 ** (digits + 1.0)
        assert (ours == sequence.random(1)[0]).all()


@pytest.mark.parametrize("first", [0, 3 * 256, 2**31, 2**40])
def test_each_scramble_is_a_net(first):
    cells = np.floor(256 * uniforms(256, 1, range(SOBOL_DIMENSIONS), first)).astype(int)
    assert (np.sort(cells, axis=1) == np.arange(256)[:, None]).all()
    for digits in range(9):
        boxes = (cells[0] >> digits << digits) + (cells[1] >> (8 - digits))
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()


def test_each_point_is_uniform_and_its_coordinates_and_scrambles_independent():
    values = np.concatenate([uniforms(1, key, range(6), 5)[:, 0] for key in range(300)], axis=1)
    assert min(stats.kstest(row, "uniform").pvalue for row in values) > 1e-4
    pairs = np.corrcoef([*values[:, ::2], *values[:, 1::2]]) - np.eye(12)
    assert abs(pairs).max() < 4.5 / np.sqrt(values.shape[1] / 2)
    assert stats.kstest(values[0] * 2**32 % 1, "uniform").pvalue > 1e-4


def test_the_error_of_a_mean_is_owens_in_its_size_and_its_shape():
    """For x on n points that is a sum of n uniform jitters: variance 1 / (12 n^3), and normal."""
    errors = np.concatenate([uniforms(64, key, [0, 7]).mean(axis=1) - 0.5 for key in range(200)], 1)
    scaled, count = errors * np.sqrt(12 * 64**3), errors.shape[1]
    assert abs(scaled.mean(axis=1)).max() < 4 / np.sqrt(count)
    # A linear scramble has the same variance, but a kurtosis of about the number of points.
    assert (kurtosis := stats.kurtosis(scaled, axis=1, fisher=False).max()) < 6
    assert abs(scaled.var(axis=1) - 1).max() < 4 * np.sqrt((kurtosis - 1) / count)


def test_normal_numbers_are_the_quantiles_of_the_uniform_ones():
    samples, dimensions = range(2**16), range(40)
    z, u = (
        sobol_numbers(samples, 3, dimensions),
        sobol_numbers(samples, 3, dimensions, is_uniform=True),
    )
    assert abs(z).max() > 4.5
    np.testing.assert_allclose(z, special.ndtri(u), rtol=1e-10, atol=1e-15)


def test_a_sample_does_not_depend_on_those_that_are_drawn_with_it():
    whole = sobol_numbers(range(200), 9, range(20))
    assert (sobol_numbers(range(37, 101), 9, [17, 3]) == whole[[17, 3], 37:101]).all()
