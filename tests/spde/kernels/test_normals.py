"""The generator against its published vectors, and its normals against their law."""

import numba
import numpy as np
import pytest
from scipy import stats

from mimc_dist.spde.kernels.entry_points import normals
from mimc_dist.spde.kernels.layout import aligned_rows
from mimc_dist.spde.kernels.normals import philox_by_fours, philox_singly
from mimc_dist.spde.kernels.simd import broadcast_bits, rows

#: A test with a true null hypothesis fails this rarely, or at this many standard errors.
LEVEL, ERRORS = 1e-4, 4.5


@numba.njit
def encrypt(address, counter, sample, key):
    """Six blocks each way, of which the last has this counter."""
    philox_singly(rows(address), 6, counter - 5, broadcast_bits(sample), key)
    philox_by_fours(rows(address) + 12, 6, counter - 5, broadcast_bits(sample), key)


def words(text):
    return np.array([int(word, 16) for word in text.split()], "<u4").view("<i8")


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Philox4x32-10, from the known-answer file of Random123
        ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 4, "ffffffff " * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "243f6a88 85a308d3 13198a2e 03707344",
            "a4093822 299f31d0",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_published_vectors(counter, key, expected):
    out = aligned_rows(24)
    encrypt(out.ctypes.data, *words(counter), *words(key))
    singly, by_fours = np.split(out.view("<i8"), 2)
    assert (singly == by_fours).all()
    assert (words(expected) == singly[-2:].T).all()


@pytest.fixture(scope="module")
def z():
    return normals(range(2000), 2026, 0, 4000)


def test_distribution(z):
    assert stats.kstest(z[:250].ravel(), "norm").pvalue > LEVEL
    counts, _ = np.histogram(stats.norm.cdf(z[250:750]), bins=1000, range=(0, 1))
    assert stats.chisquare(counts).pvalue > LEVEL


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]
)
def test_moments(z, power, mean, variance):
    powers = np.prod([z] * power, axis=0)
    assert abs(powers.mean() - mean) < ERRORS * np.sqrt(variance / z.size)


def test_tails():
    edges, counts, total = np.array([3, 3.5, 4, 4.5, 5]), 0, 0
    for key in range(10):
        z = normals(range(1000), key, 0, 5000)
        far = z[abs(z) > 3][:, None]
        counts, total = (
            counts + np.array([(far > edges).sum(0), (far < -edges).sum(0)]),
            total + z.size,
        )
    for count, probability in zip(counts.ravel(), np.tile(stats.norm.sf(edges), 2), strict=True):
        assert stats.binomtest(int(count), total, probability).pvalue > LEVEL


def assert_independent(a, b):
    for f in (lambda x: x, lambda x: (x * x - 1) / np.sqrt(2)):
        assert abs((f(a) * f(b)).mean()) < ERRORS / np.sqrt(a.size)


@pytest.mark.parametrize("lag", [1, 2, 3, 8, 192])
def test_neighbours_are_independent(z, lag):
    assert_independent(z[:500, lag:], z[:500, :-lag])
    assert_independent(z[lag:, :1000], z[:-lag, :1000])


@pytest.mark.parametrize("other", [2027, 2026 + 2**32, -2026])
def test_keys_are_independent(z, other):
    assert_independent(z[:200], normals(range(200), other, 0, 4000))


def test_counters_do_not_wrap_at_32_bits(z):
    assert_independent(z[:100], normals(range(2**32, 2**32 + 100), 2026, 0, 4000))
    assert_independent(z[:100], normals(range(100), 2026, 2**33, 4000))


def test_a_number_depends_only_on_its_key_sample_and_position(z):
    assert (normals(range(37, 48), 2026, 390, 7) == z[37:48, 390:397]).all()
