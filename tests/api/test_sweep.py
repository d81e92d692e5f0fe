"""Sweeps: each run is what it would be alone, and none is lost."""

import csv
import json
import shlex

import numpy as np
import pytest
import xarray
from execution_support import saved_work, started, until
from support import MIMC, bits

import mimc_dist as md
from mimc_dist.cli.main import invoke

TEXT = """final_time = 1
[parameters]
a = 1
L = 1
width = "2 * L"
unused = 0
[space]
lengths = ["width"]
[drift]
f = "a * u"
[noise]
variances = "k^-2"
[quantities.energy]
kind = "integral"
phi = "u^2"
[quantities.spread]
statistic = "variance"
tol = 0.03
"""
GRID = {"a": [0, 1, 2], "L": [0.5, 1]}


def energy(a, length):
    k = np.arange(1, 1000)
    rate = (np.pi * k / (2 * length)) ** 2 - a
    return (-np.expm1(-2 * rate) / (2 * rate) / k**2).sum()


def all_bits(sweep):
    return [(bits(result), result.to_dict()["quantities"]) for result in sweep.results]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("sweep") / "heat.toml").write_text(TEXT)
    return path


@pytest.fixture(scope="module")
def swept(file):
    return md.sweep(md.load(file), GRID, 0.01, seed=1, workers=0, out=file.parent / "out")


def test_every_run_is_right_and_is_what_it_would_be_alone(swept, file):
    assert swept.converged
    for at, result in swept:
        assert abs(result["energy"].estimate - energy(at["a"], at["L"])) < 0.04
        assert bits(md.open_run(result.folder)) == bits(result)
    alone = md.estimate(md.load(file, {"a": 2, "L": 0.5}), 0.01, seed=1, workers=0)
    assert bits(alone) == bits(swept.results[4]) == bits(md.resume(swept.results[4].folder))


def test_the_same_bits_on_a_cluster(swept, file, client):
    assert all_bits(md.sweep(md.load(file), GRID, 0.01, seed=1, client=client)) == all_bits(swept)


@pytest.mark.faults
def test_the_same_bits_after_a_kill(file, tmp_path):
    command = [*MIMC, "sweep", file, "--vary=a=0,1,2", "--tol=5e-4", "--seed=1", "--workers=2"]
    with started([*command, "--out", tmp_path / "out"], tmp_path):
        until(lambda: saved_work(tmp_path / "out" / "runs" / "2") > 0)
    assert "mimc resume" in md.report(tmp_path / "out").read_text()
    unbroken = md.sweep(md.load(file), {"a": [0, 1, 2]}, 5e-4, seed=1, workers=0)
    assert all_bits(md.resume(tmp_path / "out", workers=1)) == all_bits(unbroken)


def test_a_sweep_from_python_resumes_to_a_tighter_tolerance(tmp_path):
    keys = {"parameters": {"L": 1, "width": "2 * L"}, "space": {"lengths": ["width"]}}
    asked = {"kind": "integral", "phi": "u^2"}
    problem = md.Problem(final_time=1, noise={"variances": "k^-2"}, quantity=asked, **keys)
    md.sweep(problem, {"L": [0.5, 2]}, 0.05, seed=1, workers=0, out=tmp_path)
    for at, result in md.resume(tmp_path, rel_tol=0.01, workers=0):
        assert result.estimate == pytest.approx(energy(0, at["L"]), rel=0.04)


def test_a_set_formula_follows_the_varied_parameter_on_resuming(file, tmp_path):
    problem = md.load(file, {"width": "4 * L"})
    md.sweep(problem, {"L": [0.25, 0.5]}, 0.05, seed=1, workers=0, out=tmp_path)
    for at, result in md.resume(tmp_path, tol=0.01, workers=0):
        assert abs(result["energy"].estimate - energy(1, 2 * at["L"])) < 0.04
    assert "width=4 * L" in md.report(tmp_path).read_text()


def test_budgets_on_resuming_are_those_of_a_run(file, tmp_path):
    def works(sweep):
        return [result.work for result in sweep.results]

    options = {"max_work": 1e5, "seed": 1, "workers": 0}
    short = md.sweep(md.load(file), {"a": [0, 1]}, 1e-3, out=tmp_path / "a", **options)
    assert [run["status"] for run in short.runs] == ["max_work"] * 2
    assert works(md.open_run(tmp_path / "a")) == works(short)
    assert md.resume(tmp_path / "a", workers=0).converged
    spent = md.sweep(
        md.load(file), {"a": [0, 1]}, out=tmp_path / "b", **options | {"max_work": 1e6}
    )
    assert works(md.resume(tmp_path / "b", workers=0)) == works(spent)
    assert min(works(md.resume(tmp_path / "b", max_work=3e6, workers=0))) > 2e6


@pytest.mark.long
def test_a_failure_loses_no_other_run(tmp_path, capsys):
    (path := tmp_path / "cubic.toml").write_text(TEXT.replace("a * u", "a * u^3 + a"))
    table = tmp_path / "all.csv"
    command = f"sweep {path} --vary a=0,300 --vary L=-1,0.5 --tol 0.03 --workers 0 --seed 1 --json"
    assert invoke([*shlex.split(command), "--out", str(tmp_path / "out"), "--csv", str(table)]) == 1
    runs = json.loads(capsys.readouterr().out)["runs"]
    assert [run["status"] for run in runs] == ["failed", "converged", "failed", "failed"]
    assert "space.lengths" in runs[0]["error"]
    assert "blows up" in runs[3]["error"]
    rows = [row for row in csv.DictReader(table.open()) if row["quantity"] != "spread"]
    assert [row["status"] for row in rows] == [run["status"] for run in runs]
    assert float(rows[1]["estimate"]) == runs[1]["quantities"]["energy"]["estimate"]
    assert "blows up" in md.report(tmp_path / "out").read_text()
    data = md.resume(tmp_path / "out", workers=0).to_xarray()
    assert np.isnan(data.energy).values.tolist() == [[True, False], [True, True]]


def test_its_dataset_has_the_parameters_as_dimensions(swept, tmp_path):
    data, result = swept.to_xarray(), swept.results[4]
    here = data.sel(a=2, L=0.5)
    assert (here.energy, here.energy_rmse) == (result["energy"].estimate, result["energy"].rmse)
    assert here.x_at[-1] == 1  # The box changes with L.
    assert here.spread.values == pytest.approx(result["spread"].evaluate(here.x_at.values))
    swept.to_netcdf(tmp_path / "sweep.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "sweep.nc"), data)


def test_its_figure_holds_the_estimates_and_their_intervals(swept):
    drawn = swept.plot().figures["energy"].renderers[0].data_source.data
    results = [result["energy"] for result in swept.results[::2]]
    assert drawn["y"].tolist() == [result.estimate for result in results]
    assert drawn["high"].tolist() == [result.interval[1] for result in results]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary b=1,2", "not one of its parameters"),
        ("--vary unused=1,2", "no formula uses it"),
        ("--vary a=1,one", "cannot be used"),
        ("--vary a=1,1", "twice"),
        ("--vary a=", "no values"),
        ("--vary a", "NAME=VALUE"),
        ("--vary a=1 --set a=2", "Keep one"),
        ("--vary a={0} --vary L={0}".format(",".join(map(str, range(1, 34)))), "limit is 1,024"),
    ],
)
def test_bad_input_is_refused_before_any_run(file, options, message, tmp_path, capsys):
    out = tmp_path / "out"
    assert invoke(["sweep", str(file), "--tol=1", "--out", str(out), *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()
