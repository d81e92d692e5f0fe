"""Typed equations, with walls, coefficients and noises, against answers that are known."""

import json
import math
import shutil
import subprocess

import numpy as np
import pytest
from known_answers import Known, allowed, assert_right, ou_variance, rms, runs
from scipy.linalg import expm
from scipy.optimize import brentq
from support import CASES, MIMC, bits
from written_problems import WRITTEN_KINDS, generated_written

import mimc_dist as md

WRITTEN = CASES / "written"
EXPECTED = json.loads((WRITTEN / "expected.json").read_text())
HERE = {"seed": 1, "workers": 0}
K = np.arange(1, 4000)[:, None]


def written(name):
    return Known(md.load(WRITTEN / f"{name}.toml"), EXPECTED[name]["tol"], EXPECTED[name]["value"])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_case(name):
    assert_right(written(name), 1)


@pytest.mark.long
@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize("name", EXPECTED)
def test_a_case_by_the_other_methods(name, method):
    known = written(name)
    assert_right(known._replace(tol=4 * known.tol), 1, method=method)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2 * len(WRITTEN_KINDS)))
def test_a_generated_problem(seed):
    assert_right(generated_written(seed), 1)


@pytest.mark.study
@pytest.mark.parametrize("name", EXPECTED)
def test_study_of_a_written_case(name):
    results, errors = runs(written(name), 20)
    seconds = np.mean([result.seconds for result in results])
    print(f"\n{name}: RMS error / tol {rms(errors):.2f}; {seconds:.1f} s")
    assert all(result.converged and not result.warnings for result in results)
    assert rms(errors) < allowed(len(errors))


@pytest.mark.study
def test_study_of_generated_written_problems():
    """The schemes were developed on seeds below 1000."""
    count, found = len(WRITTEN_KINDS), []
    for seed in range(143 * count, 158 * count):
        results, errors = runs(generated_written(seed), 3, max_work=2e9)
        is_believed = np.array([each.converged and not each.warnings for each in results])
        found.append(np.where(is_believed, errors, np.nan))
    for j, kind in enumerate(WRITTEN_KINDS):
        own = np.array(found[j::count])
        print(f"\n{kind.__name__}: RMS error / tol {rms(own[own >= 0]):.2f}, worst run "
              f"{np.nanmax(own):.2f}, {np.isnan(own).sum()} of {own.size} in doubt")  # fmt: skip
    errors = np.ravel(found)
    assert rms(errors[errors >= 0]) < 1
    assert np.nanmax(errors) < allowed(1)
    assert np.isnan(errors).mean() < 0.05


def test_two_real_fields_on_one_noise_turn_as_a_complex_one_does():
    """Kubo's oscillator dz = i z o dB, whose mean at time 2 is 1 / e."""
    problem = md.Problem(
        equation=["da = -b ∘ dB", "db = a ∘ dB"],
        final_time=2,
        space={"lengths": []},
        initial={"a": 1},
    )
    assert_right(Known(problem, 3e-3, math.exp(-1)), 1)


def test_a_mean_field_has_its_wall_values_in_the_users_coordinates(tmp_path):
    """The rod's wall is at sin(3 t), and by time 6 the start has gone."""
    problem = md.Problem(
        equation="du = 2 * u_xx dt + 0.1 dW",
        final_time=6,
        space={"x": [-1, 1]},
        boundary="u = sin(3 * t) at x = -1",
        quantity={"time": [5.3, 6]},
    )
    result = md.estimate(problem, rel_tol=1e-3, out=tmp_path / "run", **HERE)
    x, t, q = np.linspace(-1, 1, 9), np.array([[5.3], [6]]), np.sqrt(1.5j)
    truth = (np.exp(3j * t) * np.sinh(q * (1 - x)) / np.sinh(2 * q)).imag
    for each in (result, md.open_run(result.folder)):
        np.testing.assert_allclose(each.evaluate(x), truth, atol=4 * result.tol)
        np.testing.assert_allclose(each.evaluate([-1, 1]), truth[:, [0, -1]], atol=1e-12)
    fine = np.linspace(-1, 1, 2001)
    values = result.evaluate(fine)
    assert result.tol == pytest.approx(1e-3 * math.sqrt(2 * (values**2).mean()), rel=0.01)
    first = np.trapezoid(values * np.sin(np.pi * (fine + 1) / 2), fine)
    np.testing.assert_allclose(result.estimate[:, 0], first, atol=1e-5)
    picture = result.to_dict()["picture"]
    assert (picture["x"][0], picture["values"][-1][0]) == pytest.approx((-1, math.sin(18)))
    assert result.to_xarray()["estimate"].sel(x=-1, t=6) == pytest.approx(math.sin(18))
    with pytest.raises(md.InputError, match=r"outside the box \[-1, 1\]"):
        result.evaluate([1.5])


def hot_plate(x, y):
    n = 2 * K - 1
    across = np.exp(-n * np.pi * x) * np.expm1(-2 * n * np.pi * (1 - x)) / np.expm1(-2 * n * np.pi)
    return (4 / (n * np.pi) * np.sin(n * np.pi * y) * across).sum(axis=0)


def test_a_hot_wall_between_cold_ones():
    """Its values and its corners; and its flux, which is the series 4 coth(n pi) sin(n pi / 2)."""
    problem = md.Problem(
        equation="du = laplace(u) dt",
        final_time=2,
        space={"lengths": [1, 1]},
        boundary="u = 1 at x = 0",
        quantities={"mean": {}, "flux": {"kind": "value", "phi": "-at(u_x, 0, 0.5)"}},
    )
    result, (x, y) = (
        md.estimate(problem, 1e-5, **HERE),
        np.array([[0.01, 0.5, 0.2], [0.02, 0.5, 0.9]]),
    )
    np.testing.assert_allclose(result["mean"].evaluate(np.c_[x, y]), hot_plate(x, y), atol=1e-5)
    np.testing.assert_allclose(
        result["mean"].evaluate([[0, 0.3], [0, 0], [1, 0.3]]), [1, 0.5, 0], atol=1e-9
    )
    n = 2 * K - 1
    flux = 2 + 4 * ((1 / np.tanh(n * np.pi) - 1) * np.sin(n * np.pi / 2)).sum()
    assert result["flux"].estimate == pytest.approx(flux, abs=4e-5)


@pytest.mark.long
@pytest.mark.parametrize(("dimensions", "tol"), [(2, 1e-4), (3, 2e-3)])
def test_a_solution_that_is_given_on_every_wall(dimensions, tol):
    axes = "xyz"[:dimensions]
    problem = md.Problem(
        equation="du = (laplace(u) - u^3 + exact^3) dt",
        final_time=0.1,
        parameters={"exact": "x * y + 2 * t + x^2 + exp(-2 * t) * sin(x + y)"},
        space={"lengths": [1] * dimensions},
        boundary=[f"u = exact at {x} = 0 and {x} = 1" for x in axes],
        initial={"u": "exact"},
        quantity={"kind": "points", "at": [[0.3, 0.6, 0.5][:dimensions]]},
    )
    assert_right(Known(problem, tol, 0.47 + math.exp(-0.2) * math.sin(0.9)), 1)


def test_a_wall_value_that_is_random_gives_a_field_of_variances():
    problem = md.Problem(
        equation="du = u_xx dt",
        final_time=3,
        parameters={"a": {"normal": [1, 0.5]}},
        boundary="u = a at x = 0",
        quantity={"statistic": "variance"},
    )
    result, x = md.estimate(problem, 1e-3, **HERE), (np.arange(500) + 0.5) / 500
    assert rms(result.evaluate(x) - 0.25 * (1 - x) ** 2) < allowed(1) * 1e-3


def test_a_rod_in_kelvin_is_no_harder_than_one_about_zero():
    results = []
    for level in (0, 300):
        problem = md.Problem(
            equation="du = (div((0.1 + x) * grad(u)) + 2 * (room - u) - (u - room)^3) dt",
            final_time=0.5,
            parameters={"room": level},
            initial={"u": "room"},
            boundary=["u = room + sin(3 * t) at x = 0", "u_x = 2 * (room - u) at x = 1"],
        )
        results.append(md.estimate(problem, 1e-3, **HERE))
    (zero, kelvin), x = results, np.linspace(0, 1, 21)
    assert rms(kelvin.evaluate(x) - 300 - zero.evaluate(x)) < 2e-3
    assert kelvin.converged
    assert kelvin.work < 3 * zero.work


@pytest.mark.parametrize(
    ("equation", "keys", "value"),
    [
        ("laplace(u) - laplace(x^2)", {}, -0.25),
        ("laplace(u - exp(x))", {"boundary": ["u = exp(x) at x = 0 and x = 1"]}, math.exp(0.5)),
        ("-u_xxxx + laplace(u + 1) - u_xx + 384 / 5", {}, 1),
        ("laplace((1 + x) * u)", {"boundary": ["u = 1 at x = 0"]}, 1 / 3),
        (
            "u_xx + u * laplace(x^2 / 6)",
            {"space": {"basis": "neumann"}, "initial": {"u": 1}},
            math.e,
        ),
    ],
)
def test_a_laplacian_imposes_no_wall_on_a_known_function(equation, keys, value):
    middle = {"kind": "points", "at": [0.5]}
    problem = md.Problem(equation=f"du = ({equation}) dt", final_time=3, quantity=middle, **keys)
    assert_right(Known(problem, 2e-3, [value]), 1)


def test_a_laplacian_in_a_quantity_imposes_none_either():
    problem = md.Problem(
        equation="du = u_xx dt",
        final_time=1,
        space={"basis": "neumann"},
        initial={"u": 1},
        quantity={"kind": "integral", "phi": "laplace(u * x^2)"},
    )
    assert_right(Known(problem, 1e-3, 2), 1)


def heated(flux, **quantity):
    return md.Problem(
        equation="du = 0.01 * laplace(u) dt",
        final_time=1,
        space={"lengths": [1, 1, 1], "basis": "neumann"},
        boundary=[f"-0.01 * u_z = {flux} at z = 0"],
        quantity=quantity,
    )


@pytest.mark.long
def test_a_small_heater_on_a_face_gives_all_of_its_heat():
    flux = "100 * (abs(x - 0.5) < 0.05) * (abs(y - 0.5) < 0.05)"
    assert_right(Known(heated(flux, kind="integral", phi="u"), 3e-4, 1), 1)


@pytest.mark.long
@pytest.mark.parametrize("quantity", [{"kind": "points", "at": [[0.5, 0.5, 0]]}, {"kind": "max"}])
def test_a_spot_that_is_too_small_for_its_wall_gets_a_warning(quantity):
    flux = "100 * exp(-((x - 0.5)^2 + (y - 0.5)^2) / 0.001^2)"
    result = md.estimate(heated(flux, **quantity), 1e-2, **HERE)
    assert any("a wall's data are resolved only" in text for text in result.warnings)


def test_a_diagonal_does_not_use_up_the_modes_that_a_robin_wall_allows():
    """The modes are sin(w (x + 1)), and Itô's isometry gives the variance from their series."""
    roots = [
        brentq(
            lambda w: w * np.cos(2 * w) + 2 * np.sin(2 * w), (k - 0.5) * np.pi / 2, k * np.pi / 2
        )
        for k in range(1, 1000)
    ]
    w, x = np.array(roots), np.array([-0.98, 1])
    terms = (1 - np.cos(2 * w)) / (w - np.sin(4 * w) / 4) * np.sin(np.outer(x + 1, w))
    covariance = ou_variance(0.15 * np.add.outer(w**2, w**2), 1)
    problem = md.Problem(
        equation="du = 0.3 * u_xx dt + dW",
        final_time=1,
        space={"x": [-1, 1]},
        boundary="u_x + 2 * u = 0 at x = 1",
        noise={"scalar": True},
        quantity={"kind": "points", "at": x.tolist(), "statistic": "variance"},
    )
    assert_right(Known(problem, 1.2e-3, np.diag(terms @ covariance @ terms.T).tolist()), 4)


@pytest.mark.parametrize("noise", [{}, {"scalar": True}, {"covariance": "exp(-(r / 0.2)^2)"}])
@pytest.mark.parametrize(
    "terms", ["s dW", "s * u dW", "s * x dW + s dB", "s dW; dv = v_xx dt + s * u dW"]
)
def test_a_noise_of_zero_strength_adds_nothing(terms, noise):
    problem = md.Problem(
        equation=f"du = 0.1 * u_xx dt + {terms}",
        final_time=1,
        parameters={"s": 0},
        noise=noise,
        initial={"u": "sin(pi * x)"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    assert_right(Known(problem, 1e-4, math.exp(-0.2 * math.pi**2) / 2), 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("more", "quantity", "value"),
    [
        ("", {"kind": "points", "at": [0], "phi": "u_x", "time": "integral"}, [0.5]),
        ("", {"kind": "integral", "phi": "u_x^2", "time": "integral"}, 0.5),
        ("; dq = u_x^2 dt", {"kind": "integral", "phi": "q"}, 0.5),
    ],
)
def test_the_first_step_does_not_inflate_the_flux_of_a_start_that_jumps(more, quantity, value):
    """Half of the heat leaves by each wall, and all of the energy u^2 / 2 is dissipated."""
    problem = md.Problem(
        equation=f"du = u_xx dt{more}", final_time=1, initial={"u": 1}, quantity=quantity
    )
    assert_right(Known(problem, 2e-2, value), 1)


def test_a_field_that_does_not_diffuse_is_not_held_on_the_walls():
    problem = md.Problem(
        equation="du = -u dt",
        final_time=1,
        initial={"u": "x"},
        quantities={"mean": {}, "rise": {"kind": "integral", "phi": "u_x"}},
    )
    result = md.estimate(problem, 4e-3, **HERE)
    assert abs(result["rise"].estimate - 1 / math.e) < 4e-3
    x = np.linspace(0, 1, 21)
    assert rms(result["mean"].evaluate(x) - x / math.e) < 4e-3
    curved = problem.replace(quantities={"rise": {"phi": "laplace(u)"}})
    assert any("does not diffuse" in text for text in md.estimate(curved, 0.1, **HERE).warnings)


def test_a_field_is_not_held_on_the_walls_of_an_axis_along_which_it_does_not_diffuse():
    problem = md.Problem(
        equation="du = 0.1 * u_xx dt",
        final_time=1,
        space={"lengths": [1, 1]},
        initial={"u": "sin(pi * x)"},
        quantity={"kind": "points", "at": [[0.5, 0]]},
    )
    assert_right(Known(problem, 1e-3, [math.exp(-0.1 * math.pi**2)]), 1)


@pytest.mark.parametrize(
    ("drift", "times", "warning"),
    [
        ("u_xx", [0, 0.1], "at time 0"),
        ("u_xx", [0.1], None),
        ("laplace((1 + x) * u) - u_xxxx", [0.1], "as a chemical potential does"),
        ("dx(dx((1 + x) * u)) - u_xxxx", [0.1], None),
    ],
)
def test_a_derivative_of_what_misses_its_walls_gets_a_warning(drift, times, warning):
    quantity = {"kind": "integral", "phi": "u_x", "time": times}
    problem = md.Problem(
        equation=f"du = ({drift}) dt", final_time=0.1, initial={"u": "x"}, quantity=quantity
    )
    found = md.estimate(problem, 0.1, **HERE).warnings
    assert [warning in text for text in found] == [True] if warning else not found


def test_two_bodies_in_contact_keep_their_heat():
    problem = md.Problem(
        equation="du = u_xx / c dt",
        final_time=0.1,
        space={"basis": "neumann"},
        parameters={"c": "where(x < 0.5, 1, 2)"},
        initial={"u": "x < 0.5"},
        quantity={"kind": "integral", "phi": "c * u"},
    )
    assert_right(Known(problem, 5e-3, 0.5), 1)


def two_layers(**quantity):
    """In series, they carry the flux 2 / 3, with the slopes 2 / 3 and 4 / 3."""
    return md.Problem(
        equation="du = dx(D * u_x) dt",
        final_time=3,
        parameters={"D": "where(x < 0.5, 1, 0.5)"},
        boundary="u = 1 at x = 0",
        quantity=quantity,
    )


@pytest.mark.parametrize("place", [{"kind": "points", "at": [0.5]}, {"kind": "max"}])
def test_a_flux_that_is_read_between_two_layers_gets_a_warning(place):
    result = md.estimate(two_layers(phi="-D * u_x", **place), 0.1, **HERE)
    assert any("where the diffusivity jumps" in text for text in result.warnings)


@pytest.mark.long
def test_the_slopes_within_two_layers_are_right():
    assert_right(Known(two_layers(kind="max", phi="abs(u_x)"), 0.01, 4 / 3), 1)
    assert_right(Known(two_layers(kind="points", at=[0.3], phi="-D * u_x"), 0.02, [2 / 3]), 1)


@pytest.mark.long
def test_a_flow_that_reverses_in_each_coarse_step_is_followed():
    """After whole tides, the patch has only diffused."""
    problem = md.Problem(
        equation="du = (0.002 * u_xx - 2 * sin(2 * pi * t) * u_x) dt",
        final_time=8,
        space={"x": [0, 2], "basis": "periodic"},
        initial={"u": "exp(-(x - 1)^2 / 0.02)"},
        quantity={"kind": "points", "at": [1]},
    )
    assert_right(Known(problem, 3e-3, [math.sqrt(0.02 / (0.02 + 4 * 0.002 * 8))]), 1)


def test_a_covariance_may_be_a_callable():
    problem = md.Problem(
        equation="du = (1e-6 * u_xx - u) dt + dW",
        final_time=1,
        space={"basis": "neumann"},
        boundary="u_x = 0 at x = 0",
        noise={"covariance": lambda r: np.exp(-((r / 0.3) ** 2))},
        quantity={"statistic": "variance"},
    )
    result = md.estimate(problem, 1e-2, **HERE)
    assert rms(result.evaluate([0.2, 0.5, 0.8]) - ou_variance(1, 1)) < allowed(1) * 1e-2


def test_a_thin_coating_is_solved_on_a_diagonal():
    """Its steady flux is 1 over the sum of the layers' resistances."""
    problem = md.Problem(
        equation="du = div(where(x < 0.05, 0.1, 1) * grad(u)) dt",
        final_time=3,
        boundary=["u = 1 at x = 0"],
        quantity={"kind": "points", "at": [0.6]},
    )
    result = md.estimate(problem, 1e-2, **HERE)
    assert result.converged
    assert result.to_dict()["diagonal"]
    assert abs(result.estimate[0] - 0.4 / 1.45) < 1e-2


def test_a_table_in_position_and_time_is_interpolated_in_both(tmp_path):
    """The constant mode gains the table's integral, which the trapezoidal rule gives exactly."""
    x, t = np.array([-1, 0.2, 1]), np.array([0, 0.3, 0.4, 1])
    values = np.random.default_rng(0).random((3, 4))
    rows = [f"{t[j]},{x[i]},{values[i, j]}" for i, j in np.ndindex(3, 4)]
    (tmp_path / "q.csv").write_text("\n".join(["t,x,heat", *rows]))
    problem = md.Problem(
        equation="du = (0.1 * u_xx + q) dt",
        final_time=1,
        space={"x": [-1, 1], "basis": "neumann"},
        parameters={"q": {"file": tmp_path / "q.csv"}},
        quantity={"kind": "integral", "phi": "u"},
    )
    assert_right(Known(problem, 1e-4, np.trapezoid(np.trapezoid(values, t), x)), 1)


@pytest.mark.parametrize("basis", ["dirichlet", "periodic", ["neumann", "periodic"]])
def test_a_random_field_has_its_covariance_up_to_the_walls(basis):
    lengths = [1, 2][: 1 + isinstance(basis, list)]
    there = ", 1.9" * (len(lengths) - 1)
    problem = md.Problem(
        equation="du = laplace(u) dt",
        final_time=1,
        space={"lengths": lengths, "basis": basis},
        parameters={"G": {"covariance": "(1 + 2 * r) * exp(-2 * r)"}},
        quantity={"kind": "value", "phi": f"at(G, 0{', 0' * bool(there)}) * at(G, 1{there})"},
    )
    copies = np.arange(-30, 31)
    r = {"dirichlet": np.ones(1), "periodic": abs(copies)}.get(
        str(basis), np.hypot(1, 1.9 + 2 * copies)
    )
    assert_right(Known(problem, 0.01, ((1 + 2 * r) * np.exp(-2 * r)).sum()), 1)


def test_the_keys_by_eigenvalues_take_walls_and_a_scalar_noise_too():
    problem = md.Problem(
        final_time=2,
        space={"x": [1, 2], "basis": "neumann", "eigenvalues": "w^2"},
        drift={"f": "-u"},
        noise={"scalar": True, "g": 0.3},
        quantity={"kind": "points", "at": [1.5], "statistic": "variance"},
    )
    assert_right(Known(problem, 1e-3, 0.09 * ou_variance(np.ones(1), 2)), 1)
    held = problem.replace(
        boundary=["u = 1 at x = 1", "u = 0 at x = 2"], quantity={"statistic": "mean"}
    )
    assert_right(Known(held, 1e-3, math.sinh(0.5) / math.sinh(1)), 1)


def test_paths_meet_their_own_wall_values(tmp_path):
    problem = md.Problem(
        equation="du = u_xx dt + 0.1 dW; dv = (u - v) dt",
        final_time=1,
        space={"x": [2, 3]},
        parameters={"a": {"uniform": [1, 2]}},
        boundary="u = a * (1 + t) at x = 2",
    )
    paths = md.sample_paths(problem, 3, steps=32, seed=1)
    drawn = paths.evaluate([2])[..., 0] / (1 + paths.times)
    assert np.ptp(drawn, axis=1).max() < 1e-12 < np.ptp(drawn[:, 0])
    assert ((drawn > 1) & (drawn < 2)).all()
    assert paths.evaluate([2], "v")[:, -1].min() > 0.5
    paths.to_csv(tmp_path / "paths.csv")
    first = np.loadtxt(tmp_path / "paths.csv", delimiter=",", skiprows=1)[0]
    np.testing.assert_allclose(first[:5], [0, 2, *drawn[:, 0]])
    assert paths.to_xarray()["u"].sel(x=2, t=1).values == pytest.approx(2 * drawn[:, 0])
    paths.plot().save(tmp_path / "paths.png")


def test_an_sde_has_paths_rates_and_sweeps(tmp_path):
    problem = md.Problem(
        equation="dx = k * x dt + 0.2 * x dW",
        final_time=1,
        space={"lengths": []},
        parameters={"k": 0.1},
        initial={"x": 1},
    )
    paths = md.sample_paths(problem, 400, seed=1)
    assert abs(np.log(paths.evaluate()[:, -1]).std() - 0.2) < allowed(1) * 0.2 / math.sqrt(800)
    paths.to_csv(tmp_path / "paths.csv")
    assert (tmp_path / "paths.csv").read_text().startswith("t,path_1,")
    assert paths.to_xarray()["x"].dims == ("path", "t")
    paths.plot().save(tmp_path / "paths.png")
    study = md.rates(problem, max_index=[5], samples=2000, **HERE).to_dict()
    assert study["directions"] == ["time"]
    assert study["variance_rates"][0] == pytest.approx(1, abs=0.2)
    sweep = md.sweep(problem, {"k": [-1, 0.5]}, 2e-3, out=tmp_path / "sweep", **HERE)
    found = [run["estimate"] for run in sweep.runs]
    np.testing.assert_allclose(found, np.exp([-1, 0.5]), atol=allowed(1) * 2e-3)
    assert (
        "linear part"
        in md.report(md.estimate(problem, 0.01, out=tmp_path / "run", **HERE).folder).read_text()
    )


@pytest.mark.long
def test_a_run_with_a_table_resumes_elsewhere_without_its_file(tmp_path):
    """Each command is a process of its own, whose workers are given the table with their tasks."""
    (home := tmp_path / "home").mkdir()
    (home / "wall.csv").write_text("t,T\n0,0\n0.4,1\n1,0.5\n")
    (home / "rod.toml").write_text(
        'equation = "du = (0.1 * u_xx - u^3) dt + 0.1 dW"\nfinal_time = 1\n'
        'parameters.T = { file = "wall.csv" }\nboundary = ["u = T at x = 0"]\n'
    )

    def mimc(*words):
        printed = subprocess.check_output([*MIMC, *map(str, words), "--json"], cwd=tmp_path)
        return json.loads(printed)

    mimc("run", home / "rod.toml", "--tol=0.02", "--seed=1", "--workers=0", "--out=first")
    shutil.copytree(tmp_path / "first", tmp_path / "moved")
    expected = mimc("resume", "first", "--tol=0.005", "--workers=0")
    shutil.rmtree(home)
    shutil.rmtree(tmp_path / "first")
    assert bits(mimc("resume", "moved", "--tol=0.005", "--workers=2")) == bits(expected)
    assert md.open_run(tmp_path / "moved").evaluate([0]) == pytest.approx(0.5)
    again = mimc("run", "moved/problem.toml", "--tol=0.02", "--workers=0")
    assert again["problem"] == expected["problem"]


@pytest.mark.long
def test_a_shear_flow_that_is_unstable_only_on_many_modes():
    """The truth is from the wave exp(2 pi i x), whose profile in y obeys a linear ODE."""
    count = 400
    y = (np.arange(count) + 0.5) / count
    second = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    second[0, 0] = second[-1, -1] = -1
    rates = 0.01 * count**2 * second - np.diag(0.04 * np.pi**2 + 12j * np.pi * y * (1 - y))
    profile = expm(2 * rates).sum(axis=1)
    problem = md.Problem(
        equation="du = (0.01 * laplace(u) - 6 * y * (1 - y) * u_x) dt",
        final_time=2,
        space={"lengths": [1, 1], "basis": ["periodic", "neumann"]},
        initial={"u": "cos(2 * pi * x)"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    assert_right(Known(problem, 2e-4, np.mean(abs(profile) ** 2) / 2), 1)
