"""The kernels, and the array back end beside them, against the plain statement of the scheme."""

import numpy as np
import pytest
import reference_scheme
from support import case, equation_of

import mimc_dist as md
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.formula import tree
from mimc_dist.formula.parse import parse
from mimc_dist.formula.tree import U
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.entry_points import central_sums
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import FormulaInputs, assemble
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum

SAMPLES, KEY = range(5, 16), -123456789012345


def four_way(steps, modes, coarse_modes=None):
    coarse = coarse_modes or modes // 2
    corners = [
        (1, steps, modes),
        (-1, steps, coarse),
        (-1, steps // 2, modes),
        (1, steps // 2, coarse),
    ]
    return tuple(Resolution(*corner) for corner in corners)


def assert_all_agree(problem, solutions, slope=None):
    coupled = CoupledSolutions(equation_of(problem), solutions, slope)
    expected = reference_scheme.signed_sum(*coupled[:3], SAMPLES, KEY).reshape(len(SAMPLES), -1)
    assert abs(expected).max() > 1e-7
    for scheme in (difference, numpy_backend):
        actual = signed_sum(coupled, SAMPLES, KEY, scheme.read).reshape(len(SAMPLES), -1)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-12)


@pytest.mark.parametrize("name", ["paper-linear", "paper-nonlinear"])
@pytest.mark.parametrize("slope", [None, 1.5])
@pytest.mark.parametrize(
    "solutions",
    [
        (Resolution(1, 1, 1),),
        (Resolution(1, 3, 5),),
        (Resolution(1, 70, 4), Resolution(-1, 35, 4)),
        (Resolution(1, 3, 16), Resolution(-1, 3, 8)),
        (Resolution(1, 8, 23), Resolution(-1, 4, 13)),
        four_way(4, 2),
        four_way(6, 256),
    ],
)
def test_the_papers_equations(name, slope, solutions):
    assert_all_agree(case(name), solutions, slope)


@pytest.fixture(scope="module")
def rich():
    """Everything at once, with modes that are all damped little enough to matter."""
    return md.Problem(
        final_time=0.3,
        space={"eigenvalues": "0.01 * (k - 1)"},
        drift={"f": "cos(3 * x) * u - u^3 + x", "taming": True},
        noise={
            "variances": "k^-1.5",
            "multiplicative": [
                {"shift": 0, "coefficient": 0.3},
                {"shift": 3, "coefficient": "1 / k", "response": "cos(u)"},
                {"shift": 50, "coefficient": 0.5, "response": "tanh(u)"},
            ],
        },
        initial={"function": "exp(x)", "mean": "1 / k", "std": "2 / k"},
    )


@pytest.mark.parametrize("basis", ["sine", "cosine", "fourier"])
@pytest.mark.parametrize(
    ("lengths", "sizes"),
    [
        ([1.5], [4, 12, 32, 100, 512, 2048]),
        ([2.0, 1.0], [6, 100, 700]),
        ([1.0, 0.7, 1.3], [9, 400]),
    ],
)
def test_every_basis_and_dimension(rich, basis, lengths, sizes):
    last = "xyz"[len(lengths) - 1]
    problem = rich.replace(
        space={"basis": basis, "lengths": lengths},
        drift={"f": f"cos(3 * x) * u - u^3 * (1 + {last})"},
        initial={"function": None},
    )
    for modes in sizes:
        assert_all_agree(problem, four_way(4, modes))


@pytest.mark.parametrize("time", ["final", "integral"])
@pytest.mark.parametrize("drift", ["2 * u - x", "sin(u) * x + 1"])
@pytest.mark.parametrize(
    ("quantity", "slope"),
    [
        ({"kind": "field"}, -0.7),
        ({"kind": "points", "at": [0.1, 0.35, 0.5, 0.8, 0.93]}, 0.4),
        ({"kind": "integral", "phi": "x * u"}, 0.4),
        ({"kind": "integral", "phi": "u * (3 * u - x)"}, None),
        ({"kind": "integral", "phi": "abs(u)^1.3 * x"}, None),
    ],
)
def test_every_quantity(rich, time, drift, quantity, slope):
    problem = rich.replace(drift={"f": drift, "taming": False}, quantity={**quantity, "time": time})
    assert_all_agree(problem, four_way(6, 40), slope)


@pytest.mark.parametrize("time", ["final", "integral"])
@pytest.mark.parametrize("basis", ["sine", "cosine", "fourier"])
@pytest.mark.parametrize("lengths", [[1.5], [2.0, 1.0], [1.0, 0.7, 1.3]])
@pytest.mark.long
def test_a_jump_is_placed_within_its_cell(rich, time, basis, lengths):
    problem = rich.replace(
        space={"basis": basis, "lengths": lengths},
        initial={"function": None},
        quantity={"kind": "integral", "phi": "(u > 0.3) * (x + u)", "time": time},
    )
    for modes in (12, 100):
        assert_all_agree(problem, four_way(4, modes))


def test_a_sample_does_not_depend_on_its_neighbours():
    coupled = CoupledSolutions(equation_of(case("paper-nonlinear")), four_way(4, 16))
    together = signed_sum(coupled, range(40), KEY)
    assert (signed_sum(coupled, range(13, 18), KEY) == together[13:18]).all()


def test_a_bounded_quantity_does_not_hide_a_blow_up():
    problem = md.Problem(
        final_time=10,
        drift={"f": "u^3"},
        noise={"variances": 1},
        initial={"mean": "30 / k^2"},
        quantity={"kind": "integral", "phi": "u > 0"},
    )
    for scheme in (difference, numpy_backend):
        values = signed_sum(
            CoupledSolutions(equation_of(problem), (Resolution(1, 32, 4),)),
            SAMPLES,
            KEY,
            scheme.read,
        )
        assert np.isnan(values).all()


def run_program(node, u):
    arena, rows = Arena(), aligned_rows(len(u) // WIDTH)
    rows.flat = u
    program = assemble(
        arena, node, FormulaInputs({U: rows.ctypes.data}), rows.ctypes.data, len(rows)
    )
    routine("run_program").call(program, 0, 0)
    return rows.ravel()


FUNCTIONS_OF_ONE = [op for op, (arity, _) in tree.OPERATIONS.items() if arity == 1 and op != "neg"]


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{op}(u)" for op in FUNCTIONS_OF_ONE),
        *(
            "u",
            "3",
            "-u",
            "u / 7",
            "2 / u",
            "u^0",
            "u^1",
            "u^7",
            "u^-2",
            "u^2.5",
            "u^-0.5",
            "u^1.3",
        ),
        *("2^u", "u^u", "u^floor(u)", "min(u, 1)", "max(0.5, u)", "u % 3", "u < 1", "u <= 1"),
        *("u == 1", "u != 1", "where(u > 0, sqrt(u), -u)", "sin(u)^2 + u * sin(u)"),
    ],
)
def test_formulas_agree_with_numpy(formula):
    magnitudes = np.concatenate(
        [np.geomspace(1e-12, 600, 1500), np.linspace(0, 8, 545), [1, 2, 1e4]]
    )
    u = np.concatenate([magnitudes, 0 - magnitudes])
    node = parse(formula, ["u"])
    expected = np.broadcast_to(tree.evaluate(node, {U: u}), u.shape)
    # A power is exp(b log a), whose error grows with the size of the logarithm.
    tolerance = 2e-13 if "^" in formula else 3e-15
    absolute = 3e-16 if formula.startswith(("sin(", "cos(")) else 1e-300
    np.testing.assert_allclose(run_program(node, u), expected, rtol=tolerance, atol=absolute)


@pytest.mark.parametrize("op", FUNCTIONS_OF_ONE)
def test_functions_keep_nan_and_infinity(op):
    u = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 5e-324, 800.0, -800.0])
    node = parse(f"{op}(u)", ["u"])
    np.testing.assert_allclose(run_program(node, u), tree.evaluate(node, {U: u}), 1e-14, 3e-16)


@pytest.mark.parametrize("shape", [(8,), (40, 1), (24, 5)])
def test_compiled_moments_are_numpys(shape):
    values = 100 + np.random.default_rng(0).exponential(size=shape)
    np.testing.assert_allclose(central_sums(values), Moments.of(values).sums, rtol=1e-11)
    assert not central_sums(np.full(shape, 0.1))[1:].any()
