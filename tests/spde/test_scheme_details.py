"""Ranges of formulas, late damping of noise, the filters, and the dispersion relation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_answers import ou_variance
from support import CASES, equation_of

import mimc_dist as md
from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.ranges import guarded, value_range
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum, signed_sums
from mimc_dist.spde.tuning import dispersion
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.pilots import Trajectories

FORMULAS = st.recursive(
    st.sampled_from(["u", "x", "t", "0", "1", "(-2)", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<"]), inner),
        st.builds("{}({})".format, st.sampled_from(["cos", "abs", "tanh", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("({})^{}".format, inner, st.sampled_from([2, 3])),
        st.builds("({} / (1 + abs({})))".format, inner, inner),
    ),
    max_leaves=8,
)
VALUES = dict(zip("uxt", np.random.default_rng(0).normal(0, 2, (3, 200)), strict=True))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(FORMULAS)
def test_a_formula_stays_in_its_range_and_its_guarded_root_is_defined(text):
    formula = Formula.read("f", f"u * 0 + {text}", ["u", "x", "t"])
    (low, high), values = value_range(formula.tree), formula(**VALUES)
    assert ((low <= values) & (values <= high)).all()
    root = tree.evaluate(guarded(tree.apply("sqrt", formula.tree)), {tree.U: VALUES["u"], **VALUES})
    np.testing.assert_allclose(root, np.sqrt(np.maximum(values, 0)))


def with_scheme(problem, **details):
    return Tuning(2, 4, sub_cells=True, **details).applied_to(equation_of(problem))


@pytest.mark.parametrize("backend", [difference, numpy_backend])
@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.long
def test_late_damping_gives_each_mode_its_exact_variance_at_any_time(backend, steps):
    """g = cos(3 pi x) takes mode 3 of the noise to modes 0 and 6, and mode 0 to mode 3."""
    times, count = [0.1, 0.3, 1.0], 40_000
    problem = md.Problem(
        final_time=1,
        space={"basis": "neumann"},
        noise={"variances": "(k == 1) + (k == 4)", "g": "cos(3 * pi * x)"},
        quantity={"kind": "spectrum", "modes": 7, "time": times},
    )
    coupled = CoupledSolutions(with_scheme(problem, late_damped=[0]), (Resolution(1, steps, 128),))
    found = signed_sum(coupled, range(count), 1, backend.read).mean(axis=0)[:, [0, 3, 6]]
    exact = [0.5, 0.5, 0.25] * ou_variance((np.pi * np.array([0, 3, 6])) ** 2, np.c_[times])
    np.testing.assert_allclose(found, exact, rtol=4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize("is_quasi_random", [False, True])
@pytest.mark.parametrize("lengths", [[1.3], [1, 0.7]])
def test_the_kernels_carry_out_every_detail_as_numpy_does(lengths, is_quasi_random):
    problem = md.Problem(
        final_time=0.3,
        space={"lengths": lengths, "eigenvalues": "0.3 * w^2"},
        fields={
            "u": {"f": "v - sqrt(u)", "variances": "k^-2", "g": "x * u", "initial": "x < 0.4"},
            "v": {"f": "u - v", "variances": "k^-3", "g": "cos(u)", "initial": 1},
        },
        quantities={
            "later": {"time": [0, 0.11, 0.2, 0.3]},
            "wall": {"kind": "points", "at": [[0.0] * len(lengths)], "phi": "u_x * v"},
            "peak": {"kind": "max", "phi": "u * (1 - v)", "time": "max"},
        },
    )
    details = {"late_damped": [0], "filtered": ["wall", "peak"], "filtered_starts": [0]}
    corners = tuple(Resolution(s, 4 << a, 6 << b) for s, (a, b) in mixed_difference((1, 1)))
    coupled = CoupledSolutions(
        with_scheme(problem, **details), corners, None, True, is_quasi_random
    )
    compiled, plain = (
        signed_sums(coupled.antithetic(), range(32), 5, each.read)
        for each in (difference, numpy_backend)
    )
    for name, values in plain.items():
        assert abs(values).max() > 1e-3
        np.testing.assert_allclose(compiled[name], values, rtol=1e-7, atol=1e-9)


def test_a_coarse_step_that_is_late_damped_has_the_law_of_one_that_stands_alone():
    problem = md.Problem(
        final_time=1,
        noise={"variances": 1, "g": "abs(x - 0.3) < 0.1"},
        quantity={"kind": "points", "at": [0.5], "phi": "u^2", "time": [0.4, 1]},
    )
    equation, count = with_scheme(problem, late_damped=[0]), 100_000
    alone, within = (
        signed_sum(CoupledSolutions(equation, solutions), range(count), key).mean(axis=0)
        for key, solutions in enumerate(
            [(Resolution(1, 2, 16),), (Resolution(0, 4, 16), Resolution(1, 2, 16))]
        )
    )
    np.testing.assert_allclose(alone, within, rtol=4.5 * np.sqrt(4 / count))


def test_growth_rates_are_those_of_the_linearised_system():
    equation = equation_of(md.load(CASES / "misses" / "turing-1d-about-one.toml"))
    start = Trajectories.at_the_start(equation, 8)
    squares = equation.basis.weyl(dispersion._RANKS) ** 2
    trace, determinant = -1 - 21 * squares, (1 - squares) * (-2 - 20 * squares) + 3
    exact = (trace / 2 + np.emath.sqrt(trace**2 / 4 - determinant)).real
    np.testing.assert_allclose(dispersion.growth_rates(equation, start)[0], exact, atol=1e-4)
    band = dispersion.amplified_band(equation, start)
    assert band.peak == dispersion._RANKS[exact.argmax()]
    still = replace(
        equation,
        fields=(
            equation.fields[0],
            replace(equation.fields[1], eigenvalues=equation.fields[0].eigenvalues),
        ),
    )
    assert dispersion.amplified_band(still, start) == (0, 0)
