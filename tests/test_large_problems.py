"""Problems of the size that people publish, and the stepper and hierarchy that a run chooses."""

import json
from itertools import pairwise

import numpy as np
import pytest
from known_answers import allowed, ou_variance
from support import CASES, distance

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.monitor.figures.run import run_figures
from mimc_dist.spde.tuning.cost_model import CostModel
from mimc_dist.store.snapshot import Snapshot

EXPECTED = {
    f"{folder}/{name}": entry
    for folder in ("large", "slow")
    for name, entry in json.loads((CASES / folder / "expected.json").read_text()).items()
}
HERE = {"seed": 1, "workers": 0}
SHOCK = CASES / "large" / "shock.toml"


def errors_of(name, seeds):
    """The true errors, over the tolerance and the known value's own uncertainty together."""
    entry, problem = EXPECTED[name], md.load(CASES / f"{name}.toml")
    results = [md.estimate(problem, entry["tol"], seed=seed, workers=0) for seed in range(seeds)]
    assert all(result.converged and not result.warnings for result in results)
    scale = np.hypot(entry["tol"], entry.get("uncertainty", 0))
    return np.array([distance(result.estimate, entry["value"]) for result in results]) / scale


@pytest.mark.long
@pytest.mark.parametrize("name", EXPECTED)
def test_a_case(name):
    assert errors_of(name, 1)[0] < allowed(1)


@pytest.mark.study
@pytest.mark.parametrize("name", EXPECTED)
def test_a_case_over_many_seeds(name):
    errors = errors_of(name, 10)
    rms = np.sqrt(np.mean(errors**2))
    print(f"\n{name}: RMS error {rms:.2f} tolerances")
    assert rms < allowed(len(errors))


@pytest.fixture(scope="module")
def shock(tmp_path_factory):
    return md.estimate(md.load(SHOCK), 0.01, out=tmp_path_factory.mktemp("shock") / "run", **HERE)


def test_a_shock_takes_fourth_order_steps_on_the_diagonal(shock):
    found = shock.to_dict()
    assert abs(shock.estimate - EXPECTED["large/shock"]["value"]) < allowed(1) * 0.01
    assert (found["stepper"], found["diagonal"]) == ("ETD-RK4", True)
    assert "on the diagonal, ETD-RK4" in repr(shock)
    for coarser, finer in pairwise(shock.indices):
        assert finer["steps"] / finer["modes"] >= coarser["steps"] / coarser["modes"]


def test_a_diagonal_is_priced_with_the_modes_that_it_starts_from(monkeypatch):
    """Under white noise, a field's coarsest levels in space do not pay, and are dropped."""
    priced = []

    def recorded(way, pilots, size, tuning):
        priced.append(size[1])
        return CostModel(way, pilots, size, tuning)

    monkeypatch.setattr("mimc_dist.spde.tuning.tune.CostModel", recorded)
    problem = md.Problem(
        final_time=1,
        space={"basis": "dirichlet", "lengths": [2], "eigenvalues": "0.1 * w^2"},
        drift={"f": "1 - u^3", "taming": True},
        noise={"variances": 1, "g": 0.5},
        quantity={"statistic": "variance"},
    )
    modes = md.estimate(problem, rel_tol=0.1, **HERE).to_dict()["hierarchy"]["modes"]
    assert set(priced) == {modes}
    assert modes > 4


def test_a_diagonal_run_keeps_its_two_directions(shock):
    found, first = shock.to_dict(), shock.to_dict()["hierarchy"]
    assert found["directions"] == ["time", "space"]
    assert len(found["weak_rates"]) == len(found["variance_rates"]) == 2
    for row in (*found["indices"], *found["probes"], *found["audits"]):
        in_time, in_space = row["index"]
        assert (row["steps"], row["modes"]) == (
            first["steps"] << in_time,
            first["modes"] << in_space,
        )


def test_its_figures_show_one_line_of_levels(shock):
    figures = run_figures(Snapshot.from_dict(shock.to_dict()))
    labels = figures["samples"].xaxis[0].major_label_overrides
    for level, row in enumerate(shock.indices):
        assert f"{row['steps']}\u00d7{row['modes']}" in labels[level]
    assert "rate" in figures["variances"].legend[0].items[0].label.value


def test_it_resumes_on_the_same_diagonal(shock):
    result = md.resume(shock.folder, tol=0.004, workers=0)
    assert result.converged
    assert result.to_dict()["hierarchy"] == shock.to_dict()["hierarchy"]
    assert abs(result.estimate - EXPECTED["large/shock"]["value"]) < allowed(1) * 0.0043


def heat(**keys):
    quantity = {"kind": "integral", "phi": "u^2"}
    tables = {"drift": {"f": "8 * u"}, "noise": {"variances": "k^-4"}, "quantity": quantity}
    return md.Problem(final_time=1, **tables | keys)


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
@pytest.mark.parametrize(
    ("order", "name"), [(1, "exponential Euler"), (2, "ETD-RK2"), (4, "ETD-RK4")]
)
def test_the_order_can_be_given(order, name, method):
    k = np.arange(1, 1000)
    truth = (ou_variance((np.pi * k) ** 2 - 8, 1) / k**4).sum()
    result = md.estimate(heat(), 0.005, order=order, method=method, **HERE)
    assert result.to_dict()["stepper"] == name
    assert abs(result.estimate - truth) < allowed(1) * 0.005


def test_pilots_choose_a_higher_order_only_where_there_is_a_drift():
    assert md.estimate(heat(), 1e-3, **HERE).to_dict()["stepper"] != "exponential Euler"
    assert md.estimate(heat(drift={}), 1e-3, **HERE).to_dict()["stepper"] == "exponential Euler"


def test_a_given_hierarchy_keeps_its_mixed_indices():
    assert md.estimate(heat(), 0.01, **HERE).to_dict()["diagonal"]
    result = md.estimate(heat(hierarchy={"steps": 8}), 0.01, **HERE)
    assert {(1, 0), (0, 1), (1, 1)} <= {tuple(row["index"]) for row in result.indices}


@pytest.mark.parametrize("is_alone", [True, False])
@pytest.mark.parametrize(
    ("field", "tol"),
    [({"statistic": "cdf", "levels": [0.5]}, 0.05), ({"phi": "cos(u)"}, 0.03)],
    ids=["distribution", "not zero on the wall"],
)
def test_a_field_with_a_slow_tail_gets_many_modes_without_many_steps(field, tol, is_alone):
    energy = {} if is_alone else {"energy": {"kind": "integral", "phi": "u^2", "tol": 0.005}}
    problem = md.Problem(
        final_time=0.5,
        drift={"f": "3 * u + 1"},
        noise={"variances": "1 / k"},
        quantities={"field": field} | energy,
    )
    result = md.estimate(problem, tol, max_work=3e7, **HERE)
    assert (result.converged, result.to_dict()["diagonal"]) == (True, False)


def test_the_papers_schedules_and_rates_keep_the_papers_scheme():
    result = md.estimate(heat(), 0.1, schedule="a-priori", **HERE).to_dict()
    assert (result["stepper"], result["diagonal"]) == ("exponential Euler", False)
    for order, name in ((None, "exponential Euler"), (2, "ETD-RK2")):
        assert md.rates(heat(), (2, 2), 16, order=order, **HERE).to_dict()["stepper"] == name


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--order", "3"], "Use one of: 1, 2, 4"),
        (["--order", "0"], "order"),
        (["--order", "2", "--schedule", "a-priori"], "the paper's schedules"),
    ],
)
def test_a_bad_order_is_refused(capsys, tmp_path, options, words):
    given = [str(CASES / "paper-linear.toml"), "--tol", "0.1", "--out", str(tmp_path / "run")]
    assert invoke(["run", *given, *options]) == 2
    assert words in capsys.readouterr().err


def test_an_own_solver_has_no_order():
    with pytest.raises(md.InputError, match="its own steps"):
        md.estimate(md.Solver(lambda _, random: random.normal()), 0.1, order=2, **HERE)
