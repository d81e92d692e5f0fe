"""Robin eigenfunctions, liftings and spectral densities, against what defines them."""

import math

import numpy as np
import pytest

from mimc_dist.formula.parse import parse
from mimc_dist.spde.model.basis import Basis, Wall
from mimc_dist.spde.model.covariance import spectral_density
from mimc_dist.spde.model.robin import RobinWalls
from mimc_dist.spde.scheme.lifting import Lifting

WALLS = [
    (2, 0),
    (math.inf, 3),
    (1e-6, 1e6),
    (-1, math.inf),
    (-0.5, 1),
    (-2, -2),
    (-10, -10),
    (0, -5),
]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)
X = (NODES + 1) / 2


@pytest.mark.parametrize(("low", "high"), WALLS)
def test_robin_functions_are_orthonormal_eigenfunctions_that_meet_their_walls(low, high):
    walls, ends = RobinWalls(low, high), np.array([0.0, 1.0])
    values, w = walls.values(100, X), walls.frequencies(100)
    np.testing.assert_allclose(values.T * WEIGHTS / 2 @ values, np.eye(100), atol=1e-7)
    np.testing.assert_allclose(-walls.values(100, X, 2), w * abs(w) * values, atol=1e-6)
    changes = (np.diff(np.sign(values), axis=0) != 0).sum(axis=0)
    assert changes[:50].tolist() == list(range(50))
    for h, value, slope in zip(
        (low, high), walls.values(100, ends), walls.values(100, ends, 1) * [[-1], [1]], strict=True
    ):
        np.testing.assert_allclose(
            value if math.isinf(h) else (slope + h * value) / (1 + abs(h)), 0, atol=1e-7
        )


def test_the_fast_robin_sums_are_the_plain_ones():
    walls, x = RobinWalls(-3, 7), (np.arange(1024) + 0.5) / 1024
    values = np.random.default_rng(0).standard_normal((2, 1024))
    np.testing.assert_allclose(walls.sums(500, values), values @ walls.values(500, x), atol=1e-9)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("across", ["sine", "cosine", RobinWalls(-0.5, 3), RobinWalls(0, math.inf)])
def test_a_lifting_solves_its_equation_and_has_its_data_and_its_coefficients(across, side):
    basis, wall = Basis((RobinWalls(math.inf, 2), across), (2.0, 1.5)), Wall(1, side)
    lifting = Lifting(basis, wall, parse("1 + cos(x)", "x"), (0.3, 0.1), 0.4)
    x, y = np.array([[0.3], [1.1], [1.7]]), np.array([0.0, 0.7, 1.5])
    along, slope = lifting.derivative(0), lifting.derivative(1)
    whole = 0.3 * along.derivative(0)(x, y) + 0.1 * slope.derivative(1)(x, y)
    np.testing.assert_allclose(whole, 0.4 * lifting(x, y), atol=1e-5)
    step = (lifting(x, y[1] + 1e-5) - lifting(x, y[1] - 1e-5)) / 2e-5
    np.testing.assert_allclose(step, slope(x, y[1:2]), atol=1e-7)
    for end in (0, 1):
        at, h = y[2 * end :][:1], basis.biot(Wall(1, end)) / 1.5
        found = (
            lifting(x, at) if math.isinf(h) else (2 * end - 1) * slope(x, at) + h * lifting(x, at)
        )
        np.testing.assert_allclose(found, (end == side) * (1 + np.cos(x)), atol=1e-6)
    points = np.stack(np.meshgrid(2 * X, 1.5 * X, indexing="ij"), axis=-1).reshape(-1, 2)
    weighted = (np.outer(WEIGHTS, WEIGHTS) * 3 / 4 * lifting(2 * X[:, None], 1.5 * X)).ravel()
    np.testing.assert_allclose(
        weighted @ basis.values(20, points), lifting.coefficients(20), atol=1e-6
    )


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_transforms_of_two_covariances(dimensions):
    box, w = Basis("fourier", (1.0,) * dimensions), np.array([0, 6.3, 20, 77, 1e3, 1e6])
    smooth = (0.02 * np.pi) ** (dimensions / 2) * np.exp(-0.005 * w**2)
    rough = (0.2, 0.02 * np.pi, 0.008 * np.pi)[dimensions - 1] / (1 + 0.01 * w**2) ** (
        (dimensions + 1) / 2
    )
    np.testing.assert_allclose(
        spectral_density(parse("exp(-r^2 / 0.02)", "r"), box)(w), smooth, atol=1e-7
    )
    np.testing.assert_allclose(
        spectral_density(parse("exp(-r / 0.1)", "r"), box)(w), rough, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("text", "lengths", "accuracy"),
    [
        ("exp(-r^2 / 0.1)", (2.0,), 1e-5),
        ("exp(-r^2 / 50)", (1.0, 0.5), 1e-5),
        ("1 + 1 / (1 + r^2)", (1.0,), 1e-5),
        ("(1 + 3 * r) * exp(-3 * r)", (1.0, 1.0), 1e-4),
        ("exp(-r / 20)", (1.0,), 1e-4),
        ("exp(-r) * cos(9 * r)", (1.0,), 1e-3),
        ("max(1 - r / 0.4, 0)", (1.0,), 2e-3),
        ("2", (1.0, 1.0), 1e-9),
    ],
)
def test_a_series_has_its_covariance_all_over_a_box_with_walls(text, lengths, accuracy):
    density = spectral_density(parse(text, "r"), Basis("sine", lengths))
    points = np.array([[0, 0], [0.1, 0.2], [0.5, 0.5], [1, 1]])[:, : len(lengths)] * lengths
    values = density.basis.values(2**16, points)
    found = values * density(density.basis.modes(2**16).w) @ values[0]
    r = np.linalg.norm(points, axis=1)
    expected = eval(
        text.replace("^", "**"), {"r": r, "exp": np.exp, "cos": np.cos, "max": np.maximum}
    )
    np.testing.assert_allclose(found, expected, atol=accuracy)
