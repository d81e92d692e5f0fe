"""Results as CSV, xarray and NetCDF."""

import csv
import json
import tracemalloc

import numpy as np
import pytest
import xarray
from support import CASES, FIXTURES

import mimc_dist as md
from mimc_dist.cli.main import invoke

HERE = {"seed": 2**63 + 5, "workers": 0}
FORMULA = '=HYPERLINK("a/b", "<i>")'
QUANTITIES = {
    "wave": {"time": [0.05, 0.1]},
    "t": {"kind": "points", "at": [[0.5, 0.25], [1.0, 0.5]], "time": [0.02]},
    FORMULA: {"kind": "max", "statistic": "cdf", "levels": [0.1, 0.4, 0.9]},
    "énergie": {"kind": "spectrum", "modes": 3},
}


def wave(t, x, y):
    return np.exp(-1.25 * np.pi**2 * t) * np.sin(np.pi * x / 2) * np.sin(np.pi * y)


@pytest.fixture(scope="module")
def problem():
    return md.Problem(
        final_time=0.1,
        space={"lengths": [2, 1]},
        noise={"variances": "k^-4"},
        initial={"function": "sin(pi * x / 2) * sin(pi * y)"},
        quantities=QUANTITIES,
    )


@pytest.fixture(scope="module")
def result(problem):
    return md.estimate(problem, 0.05, **HERE)


def test_a_dataset_has_true_coordinates_and_reads_back_whole(result, tmp_path):
    data = result.to_xarray()
    assert data.wave.dims == ("t", "x", "y")
    assert abs(data.wave - wave(data.t, data.x, data.y)).max() < 1e-6
    assert abs(data.t_ - wave(data.t_t, data.x_t, data.y_t)).max() < 1e-6
    (law,) = data.filter_by_attrs(long_name=FORMULA).values()
    assert law.sel(level=0.4) == result[FORMULA].estimate[1]
    assert (data["énergie_high"] == result["énergie"].interval[1]).all()
    assert (data.wave_rmse, data.seed) == (result["wave"].rmse, HERE["seed"])
    assert md.Problem(**json.loads(data.problem))
    result.to_netcdf(tmp_path / "all.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "all.nc"), data)


def test_a_table_has_every_entry_and_names_stay_text(result, tmp_path):
    result.to_csv(tmp_path / "all.csv")
    with (tmp_path / "all.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == [
        "quantity",
        "t",
        "x",
        "y",
        "mode",
        "level",
        "estimate",
        "low",
        "high",
        "rmse",
    ]
    assert {row["quantity"] for row in rows} == {"wave", "t", f"'{FORMULA}", "énergie"}
    means = np.array(
        [[row[key] for key in ("t", "x", "y", "estimate")] for row in rows if row["t"]], float
    )
    assert len(means) == 2 * 51**2 + 2
    assert means[:, 3] == pytest.approx(wave(*means[:, :3].T), abs=1e-6)
    assert [float(row["low"]) for row in rows if row["level"]] == list(result[FORMULA].interval[0])


def test_an_own_solvers_array(tmp_path):
    solver = md.Solver(
        lambda index, random: {"grid": np.arange(6.0).reshape(2, 3) + random.normal() / 99}
    )
    result = md.estimate(solver, 0.1, **HERE)
    result.to_csv(tmp_path / "grid.csv")
    table = np.loadtxt(tmp_path / "grid.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    assert table[:, 2] == pytest.approx(3 * table[:, 0] + table[:, 1], abs=0.05)
    assert result.to_xarray().grid.dims == ("entry", "entry_2")


def test_a_folder_of_format_1_gives_a_dataset():
    result = md.open_run(FIXTURES / "run-v1")
    assert (result.to_xarray().coefficients == result.estimate).all()


def test_the_commands_write_netcdf(tmp_path):
    problem, file = str(CASES / "heat-2d.toml"), str(tmp_path / "out.nc")
    assert invoke(["paths", problem, "--netcdf", file, "--count=2", "--steps=4", "--seed=1"]) == 0
    paths, data = md.sample_paths(md.load(problem), 2, steps=4, seed=1), xarray.load_dataset(file)
    assert data.u.dims == ("path", "t", "x", "y")
    assert data.u[..., 7, 9].values == pytest.approx(
        paths.evaluate([[data.x[7], data.y[9]]])[..., 0]
    )
    options = ["--tol=5%", "--workers=0", "--out", str(tmp_path / "run"), "--confidence=90%"]
    assert invoke(["run", problem, "--netcdf", file, *options]) == 0
    data = xarray.load_dataset(file)
    assert data.low < data.estimate < data.high
    assert (data.tol, data.confidence) == (pytest.approx(0.05 * data.estimate), 0.9)


def test_a_missing_extra_is_named_before_any_work(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("mimc_dist.api.xarray_export.find_spec", lambda _: None)
    command = ["run", str(CASES / "heat-2d.toml"), "--tol=1", "--out", str(tmp_path / "run")]
    assert invoke([*command, "--netcdf", str(tmp_path / "out.nc")]) == 2
    assert "[xarray]" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_paths_are_written_without_being_held_in_memory(tmp_path):
    problem = md.Problem(final_time=1, space={"lengths": [1, 1]}, noise={"variances": "k^-2"})
    paths = md.sample_paths(problem, 60, steps=4, modes=4, seed=1)
    tracemalloc.start()
    paths.to_csv(tmp_path / "paths.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "paths.csv").stat().st_size / 2


def noisy_halving(index, random):
    """The differences' means fall at rate 1, and their variances at rate 2."""
    return 2.0 ** -index[0] * (1 + random.normal())


@pytest.mark.parametrize("kind", ["rates", "comparison"])
def test_a_stored_study_gives_a_table_and_a_picture(kind, tmp_path, capsys):
    solver, out = md.Solver(noisy_halving, vectorised=True), tmp_path / "study"
    if kind == "rates":
        wanted, key = md.rates(solver, (3,), 64, out=out, **HERE).indices, "variance"
    else:
        study = md.compare(solver, [0.2, 0.1, 0.05], methods=["mimc"], reference=0, out=out, **HERE)
        wanted, key = study.runs, "work"
        assert study.slopes[0]["cost_exponent_error"] >= 0
    table, picture = tmp_path / "rows.csv", tmp_path / "figures.png"
    assert invoke(["report", str(out), "--csv", str(table), "--plot", str(picture)]) == 0
    rows = csv.DictReader(table.read_text().splitlines())
    assert [float(row[key]) for row in rows] == [row[key] for row in wanted]
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert invoke(["report", str(out), "--netcdf", str(tmp_path / "no.nc")]) == 2
    assert "--csv" in capsys.readouterr().err


@pytest.mark.long
def test_the_error_of_a_fitted_rate_is_its_spread_over_seeds():
    solver, seeds = md.Solver(noisy_halving, vectorised=True), range(24)
    studies = [md.rates(solver, (4,), 256, seed=seed, workers=0).to_dict() for seed in seeds]
    for key in ("weak_rates", "variance_rates"):
        spread = np.std([study[key] for study in studies], ddof=1)
        stated = np.mean([study["rate_errors"][key] for study in studies])
        assert abs(np.log(spread / stated)) < 4 / np.sqrt(2 * (len(seeds) - 1)), key
