"""The modes, their order, and the projection of given functions onto them."""

import numpy as np
import pytest
from support import case

import mimc_dist as md
from mimc_dist.formula.formula import Formula
from mimc_dist.problem.problem import problem_estimand
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.scheme.projection import project

ROOT2 = np.sqrt(2)


def test_the_first_modes_on_the_unit_interval():
    x = np.array([0.1, 0.37])
    turn = 2 * np.pi * x
    expected = {
        "fourier": [x**0, ROOT2 * np.cos(turn), ROOT2 * np.sin(turn), ROOT2 * np.cos(2 * turn)],
        "sine": [ROOT2 * np.sin(k * np.pi * x) for k in (1, 2, 3, 4)],
        "cosine": [x**0, *(ROOT2 * np.cos(k * np.pi * x) for k in (1, 2, 3))],
    }
    for kind, modes in expected.items():
        np.testing.assert_allclose(Basis(kind, (1.0,)).values(4, x[:, None]).T, modes)


def test_ties_go_by_wave_vector_and_then_cosine_before_sine():
    sine = Basis("sine", (1.0, 1.0)).modes(6).factors + 1
    assert sine.tolist() == [[1, 1], [1, 2], [2, 1], [2, 2], [1, 3], [3, 1]]
    fourier = Basis("fourier", (1.0, 1.0)).modes(7).factors  # 1 is a cosine and 2 its sine
    assert fourier.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [2, 0], [1, 1], [1, 2]]


@pytest.mark.parametrize("kind", ["sine", "cosine", "fourier"])
@pytest.mark.parametrize("lengths", [(2.5,), (2.0, 0.7), (1.0, 1.0, 1.3), (30.0, 0.01)])
def test_modes_are_orthonormal_ranked_and_nested(kind, lengths):
    basis, cells = Basis(kind, lengths), 24 if len(lengths) == 3 else 64
    axes = np.meshgrid(*((np.arange(cells) + 0.5) * length / cells for length in lengths))
    values = basis.values(30, np.column_stack([axis.ravel() for axis in axes]))
    np.testing.assert_allclose(
        values.T @ values * basis.volume / len(values), np.eye(30), atol=1e-12
    )
    many = basis.modes(3000)
    assert (np.diff(many.w) > -1e-9).all()
    assert (many.factors[:30] == basis.modes(30).factors).all()


def projected(formula, basis):
    return project(formula, basis, problem_estimand(case("paper-linear")).equation)


def test_projection_matches_exact_series():
    k = np.arange(1, 65)
    constant = projected(Formula.read("f", "1 + 0 * x", ["x"]), Basis("sine", (1.0,)))
    np.testing.assert_allclose(constant.leading(64), ROOT2 * 2 * (k % 2) / (np.pi * k), atol=1e-12)
    tent = projected(Formula.read("f", "2 * min(x, 1 - x)", ["x"]), Basis("fourier", (1.0,)))
    cosines = -2 * ROOT2 * (k % 2) / (np.pi * k) ** 2
    np.testing.assert_allclose(tent.leading(128)[1::2], cosines, atol=1e-12)
    cube = projected(Formula.read("f", "1", ["x"]), Basis("sine", (1.0, 2.0, 1.0)))
    assert cube.leading(1)[0] == pytest.approx(ROOT2 * (2 * ROOT2 / np.pi) ** 3, rel=1e-6)


def test_a_jump_that_quadrature_cannot_resolve_gets_a_warning():
    problem = md.Problem(
        final_time=0.01,
        space={"lengths": [1, 1, 1]},
        noise={"variances": 0},
        initial={"function": "x < 0.31"},
    )
    result = md.estimate(problem, 1e-4, seed=1, workers=0)
    assert any("initial.function could be integrated only" in text for text in result.warnings)
