"""Ratios, quantiles, passages, equilibria and derivatives, against answers that are known."""

import csv
import json
import math

import numpy as np
import pytest
from execution_support import saved_work, started, until
from known_answers import allowed, rms
from question_problems import (
    NO_SPACE,
    QUESTION_KINDS,
    Rod,
    covers,
    error_of,
    generated_question,
    passed_by,
)
from scipy import stats
from support import CASES, MIMC, all_bits

import mimc_dist as md

QUESTIONS = CASES / "questions"
EXPECTED = json.loads((QUESTIONS / "expected.json").read_text())
HERE = {"seed": 1, "workers": 0}
ROD = Rod(nu=0.1, c=0.5, sigma=0.3, a=1.0, length=1.0, end=1.0, decay=2.0)
MIDDLE = {"kind": "points", "at": [0.5]}


def case(name):
    return md.load(QUESTIONS / f"{name}.toml")


def sde(equation, **keys):
    return md.Problem(equation=equation, **{"final_time": 1} | NO_SPACE | keys)


def assert_right(subject, values, **options):
    result = md.estimate(subject, **HERE | options)
    assert (result.status, result.warnings) == ("converged", [])
    for name, value in values.items():
        assert result[name].rmse <= result[name].tol
        assert error_of(result[name], value) < allowed(1), name
    return result


@pytest.mark.long
@pytest.mark.parametrize("name", EXPECTED)
def test_a_case(name):
    assert_right(case(name), EXPECTED[name]["quantities"])


@pytest.mark.long
@pytest.mark.parametrize("method", ["mimc", "mlmc"])
@pytest.mark.parametrize("seed", range(2 * len(QUESTION_KINDS)))
def test_a_generated_question(seed, method):
    problem, value = generated_question(seed)
    assert_right(problem, {"q": value}, method=method)


@pytest.mark.study
@pytest.mark.parametrize("name", EXPECTED)
def test_study_of_a_question_case(name):
    results = [md.estimate(case(name), seed=seed, workers=0) for seed in range(20)]
    values = EXPECTED[name]["quantities"].items()
    errors = {key: rms([error_of(each[key], value) for each in results]) for key, value in values}
    seconds = np.mean([result.seconds for result in results])
    print(f"\n{name}: {seconds:.1f} s;", *(f"{key} {error:.2f}" for key, error in errors.items()))
    assert all(result.converged and not result.warnings for result in results)
    assert max(errors.values()) < allowed(len(results))


@pytest.mark.study
@pytest.mark.parametrize("kind", QUESTION_KINDS)
def test_study_of_generated_questions(kind):
    """Each run is of another problem. The methods were developed on seeds below 1000."""
    count, errors, held = len(QUESTION_KINDS), [], []
    for seed in range(200 * count + QUESTION_KINDS.index(kind), 400 * count, count):
        problem, value = generated_question(seed)
        result = md.estimate(problem, seed=seed, workers=0, max_work=4e9)
        held.append(covers(result["q"], value))
        errors += [error_of(result["q"], value)] * (result.converged and not result.warnings)
    print(f"\n{kind.__name__}: RMS error / tol {rms(errors):.2f}, worst {max(errors):.2f}, covered "
          f"{np.mean(held):.1%}, {len(held) - len(errors)} of {len(held)} in doubt")  # fmt: skip
    assert np.mean(held) >= 0.93
    assert rms(errors) < allowed(len(errors))
    assert len(errors) >= 0.95 * len(held)


@pytest.fixture(scope="module")
def all_kinds():
    """A problem with each kind of answer, its true values, and its result."""
    law, times = ROD.law(0.5, 1), [0.5, 1]
    quantities = {
        "mean": MIDDLE,
        "spread": MIDDLE | {"statistic": "std", "tol": 0.01},
        "high": MIDDLE | {"statistic": "quantile", "levels": [0.5, 0.9], "tol": 0.03},
        "memory": MIDDLE | {"statistic": "covariance", "time": times, "tol": 0.005},
        "by_a": MIDDLE | {"derivative": "a", "tol": 0.01},
        "late": MIDDLE | {"time": {"average": times}, "tol": 0.02},
    }
    rate = ROD.rates[0]
    values = {
        "spread": law.std(),
        "high": law.ppf([0.5, 0.9]),
        "memory": [[ROD.covariance(0.5, s, 0.5, t) for t in times] for s in times],
        "by_a": law.mean(),
        "late": 2 * (math.exp(-rate / 2) - math.exp(-rate)) / rate,
        "signal": law.mean() / law.std(),
    }
    problem = ROD.problem(quantities, derived={"signal": {"formula": "mean / spread", "tol": 0.1}})
    return problem, values, assert_right(problem, values)


def test_each_kind_is_exported_on_its_own_axes(all_kinds, tmp_path):
    *_, result = all_kinds
    result.to_csv(tmp_path / "all.csv")
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert {row["quantity"] for row in rows} == set(result.quantities)
    (corner,) = (row for row in rows if (row["row_t"], row["column_t"]) == ("0.5", "1.0"))
    assert float(corner["estimate"]) == result["memory"].estimate[0, 1]
    data = result.to_xarray()
    assert data["high"].sel(level=0.9).item() == result["high"].estimate[0, 1]
    assert data["memory"].dims == ("row", "column")
    assert (data["by_a"].derivative, data["signal"].formula) == ("a", "mean / spread")
    assert all(name in str(result) for name in result.quantities)


@pytest.mark.long
def test_the_same_bits_on_workers(all_kinds, client):
    problem, _, result = all_kinds
    assert all_bits(md.estimate(problem, seed=1, client=client)) == all_bits(result)


@pytest.mark.faults
@pytest.mark.parametrize("name", ["heat-questions", "equilibrium"])
def test_the_same_bits_after_a_kill(name, tmp_path):
    file, folder = QUESTIONS / f"{name}.toml", tmp_path / "run"
    with started([*MIMC, "run", file, "--seed=1", "--workers=0", "--out", folder], tmp_path):
        until(lambda: saved_work(folder) > 1e5)
    assert md.open_run(folder).status == "stopped"
    assert all_bits(md.resume(folder, workers=2)) == all_bits(md.estimate(case(name), **HERE))


def test_a_derived_error_allows_for_correlation():
    """The two differ by a constant, however uncertain each is."""
    quantities = {"a": {"phi": "u^4"}, "b": {"phi": "u^4 + 1"}}
    problem = sde("du = dW", quantities=quantities, derived={"gap": {"formula": "b - a"}})
    result = assert_right(problem, {"gap": 1}, tol=None, rel_tol=0.5)
    assert result["gap"].std_error < 1e-9 * result["a"].std_error


def test_a_function_of_fields_is_taken_point_by_point():
    quantities = {"m": {}, "s": {"statistic": "std", "tol": 0.01}}
    problem = ROD.problem(quantities, derived={"top": {"formula": "m + 2 * s", "tol": 0.02}})
    result, x = assert_right(problem, {}), (np.arange(50) + 0.5) / 50
    laws = [ROD.law(each, 1) for each in x]
    wanted = {"s": [w.std() for w in laws], "top": [w.mean() + 2 * w.std() for w in laws]}
    for name, values in wanted.items():
        assert rms(result[name].evaluate(x) - values) < allowed(1) * result[name].tol


@pytest.mark.parametrize("denominator", ["u^3 - u^2 + 1", "u > 10"])
def test_a_denominator_of_zero_ends_the_run_early(denominator):
    quantities = {"a": {"phi": "u^2"}, "b": {"phi": denominator}}
    problem = sde("du = dW", quantities=quantities, derived={"r": {"formula": "a / b", "tol": 0.1}})
    result = md.estimate(problem, **HERE)
    assert result.status == "near_zero"
    assert "cannot be told from zero" in result.warnings[0]


def test_a_formula_with_no_value_says_so():
    derived = {"r": {"formula": "sqrt(a - 5)", "tol": 0.1}}
    result = md.estimate(sde("du = dW", quantities={"a": {"phi": "u^2"}}, derived=derived), **HERE)
    assert result.status == "unreachable"
    assert "no finite value" in result.warnings[0]


def test_a_quantile_at_an_atom_is_that_atom():
    asked = {"phi": "max(u, 0)", "statistic": "quantile", "levels": [0.25, 0.75], "tol": 0.03}
    result = assert_right(sde("du = dW", quantities={"q": asked}), {"q": [0, stats.norm.ppf(0.75)]})
    assert result["q"].estimate[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.long
def test_a_passage_under_weak_noise_is_not_late():
    """Coarse steps would all give the mean time of a crossing, 1 + 0.2^2 / 2, and so agree."""
    asked = {"q": {"phi": "u > 1", "time": "first", "tol": 0.004}}
    problem = sde("du = dt + 0.2 dW", final_time=3, quantities=asked)
    errors = [error_of(assert_right(problem, {}, seed=seed)["q"], 1) for seed in range(6)]
    assert rms(errors) < allowed(len(errors))


def test_a_passage_says_what_share_never_passed(tmp_path):
    asked = {"phi": "u > 1", "time": "first"}
    result = md.estimate(sde("du = dt + 0.5 dW", quantity=asked), 0.01, **HERE)
    # No tolerance holds for the share, but its levels are those of a time whose spread is 0.25.
    assert result.never_passed == pytest.approx(1 - passed_by(1, 1, 0.5, 1), abs=0.08)
    assert "never passed" in str(result)
    result.to_csv(tmp_path / "time.csv")
    (row,) = csv.DictReader((tmp_path / "time.csv").read_text().splitlines())
    assert float(row["never_passed"]) == result.never_passed


@pytest.mark.parametrize(
    ("keys", "asked", "value"),
    [
        ({}, {"phi": "u > p"}, -stats.norm.pdf(1)),
        ({}, {"phi": "p * u", "statistic": "cdf", "levels": [1]}, -stats.norm.pdf(1)),
        ({"final_time": "p"}, {"statistic": "std"}, 0.5),
        ({"initial": {"u": "p^2"}}, {"phi": "u^2"}, 4),
        ({"parameters": {"p": 1, "r": {"normal": [0, "p"]}}}, {"phi": "(u + r)^2"}, 2),
    ],
)
def test_a_derivative_finds_its_parameter_wherever_it_stands(keys, asked, value):
    quantities = {"q": asked | {"derivative": "p", "tol": 0.02}}
    problem = sde("du = dW", **{"parameters": {"p": 1}} | keys, quantities=quantities)
    assert_right(problem, {"q": value})


def test_a_derivative_resumes_from_its_folder_alone(tmp_path):
    problem = ROD.problem({"q": {"kind": "integral", "phi": "u", "derivative": "c"}})
    md.estimate(problem, 0.02, out=tmp_path, **HERE)
    result = md.resume(tmp_path, tol=1e-3, workers=0)
    assert result.converged
    assert error_of(result["q"], -2 / np.pi * math.exp(-ROD.rates[0])) < allowed(1)


@pytest.mark.long
def test_a_derivative_counts_the_paths_that_change_their_basin():
    """Each path ends at 0 or 1, where its own derivative is 0. The mean is 1 - a."""
    keys = {"initial": {"u": "u0"}, "parameters": {"a": 0.4, "u0": {"uniform": [0, 1]}}}
    asked = {"q": {"derivative": "a", "tol": 0.05}}
    problem = sde("du = 4 * u * (1 - u) * (u - a) dt", final_time=30, quantities=asked, **keys)
    for seed in range(4):
        assert_right(problem, {"q": -1}, seed=seed)


def test_a_derivative_by_a_frequency_keeps_its_short_step():
    keys = {"parameters": {"p": 10}, "quantities": {"q": {"derivative": "p", "tol": 0.05}}}
    problem = sde("du = p * cos(p * t) dt + 0.1 dW", final_time=20, **keys)
    assert_right(problem, {"q": 20 * math.cos(200)})


def at_equilibrium(equation, phi, tol=0.03, **keys):
    asked = {"q": {"phi": phi, "time": "stationary", "tol": tol}}
    return md.Problem(equation=equation, **NO_SPACE, quantities=asked, **keys)


FOLLOWS = "du = (v - u) dt + dW; dv = "
#: The mean of u^2 under the density exp(-u^4).
QUARTIC = math.gamma(3 / 4) / math.gamma(1 / 4)
EQUILIBRIA = {
    "a slow field": (FOLLOWS + "0.01 * (1 - v) dt", "u", {}, 1),
    "a slow field that is flat at first": (FOLLOWS + "1e-3 * (1 - v^3) dt", "u", {}, 1),
    "a slow field that starts small": (FOLLOWS + "0.1 * v * (1 - v) dt", "u", {"v": 1e-3}, 1),
    "a slow noise": (FOLLOWS + "-1e-3 * v^3 dt + 0.01 dB", "u^2", {}, 0.5 + QUARTIC / 5**0.5),
    "an event that comes late": (FOLLOWS + "0.01 * (10 - v) dt", "u > 10", {}, 0.5),
    "a field that is not felt": ("du = -u dt + dW; dv = (1 + u) dt", "u^2", {}, 0.5),
    "a drift that jumps at the start": ("du = -sign(u) dt + dW", "abs(u)", {}, 0.5),
    "a drift that is flat at the start": ("du = -u^3 dt + dW", "u^2", {}, QUARTIC * 2**0.5),
}


@pytest.mark.long
@pytest.mark.parametrize("name", EQUILIBRIA)
def test_a_burn_in_is_as_long_as_it_must_be(name):
    equation, phi, initial, value = EQUILIBRIA[name]
    assert_right(at_equilibrium(equation, phi, initial=initial), {"q": value})


@pytest.mark.parametrize("equation", ["du = 1e-3 dW", FOLLOWS + "1e-9 * (1 - v^3) dt"])
def test_a_gap_below_the_tolerance_that_never_closes_is_told(equation):
    result = md.estimate(at_equilibrium(equation, "u^2"), **HERE)
    assert any("has not been forgotten" in each for each in result.warnings)


def test_a_stationary_covariance():
    x = np.array([0.25, 0.5, 0.9])
    asked = {"kind": "points", "at": x, "time": "stationary", "statistic": "covariance"}
    value = np.minimum.outer(x, x) * (1 - np.maximum.outer(x, x)) / 2
    problem = md.Problem(equation="du = u_xx dt + dW", quantities={"q": asked})
    assert_right(problem, {"q": value}, tol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"equation": "du = dW", **NO_SPACE},
        {"equation": "du = (u - u^3) dt + 0.1 dW", "initial": {"u": 1}, **NO_SPACE},
        {"equation": "du = u_xx dt", "initial": {"u": "x"}, "space": {"basis": "neumann"}},
    ],
    ids=["no law", "two wells", "a conserved mass"],
)
def test_a_start_that_is_not_forgotten_ends_in_doubt(keys):
    quantity = {"phi": "u^2 + u", "time": "stationary"} | ({} if "dW" in str(keys) else MIDDLE)
    result = md.estimate(md.Problem(**keys, quantity=quantity), 0.02, **HERE)
    assert result.status == "unreachable"
    assert "has not been forgotten" in result.warnings[0]


def normal_pair(index, random):
    """In the limit, normal with means 1 and 2, variances 1 and 2, and covariance 1."""
    z = random.normal(2)
    pair = np.cumsum(z, axis=-1) + np.array([1, 2]) + 4.0 ** -index[0] * z
    return {"first": pair[..., 0], "spread": pair[..., 1], "high": pair[..., 0], "both": pair}


@pytest.mark.parametrize("method", ["mimc", "mc"])
def test_a_users_own_solver_has_the_same_functions_of_means(method, tmp_path):
    asked = {
        "first": {},
        "spread": {"statistic": "std", "tol": 0.03},
        "high": {"statistic": "quantile", "levels": [0.9], "tol": 0.06},
        "both": {"statistic": "covariance", "tol": 0.06},
    }
    derived = {"ratio": {"formula": "first / spread", "tol": 0.03}}
    solver = md.Solver(normal_pair, vectorised=True, quantities=asked, derived=derived)
    values = {"spread": 2**0.5, "high": stats.norm.ppf(0.9, 1), "both": [[1, 1], [1, 2]]}
    assert_right(solver, values | {"ratio": 2**-0.5}, method=method, out=tmp_path)
    assert md.resume(tmp_path, solver, workers=0).converged


def test_knots_that_miss_a_quantile_are_moved(tmp_path):
    """The pilots see the first three levels, and the law moves only after those."""

    def late(index, random):
        return {"q": random.normal() + 100 * (1 - 0.25 ** max(index[0] - 2, 0))}

    asked = {"q": {"statistic": "quantile", "levels": [0.5], "tol": 0.2}}
    assert_right(md.Solver(late, vectorised=True, quantities=asked), {"q": 100}, out=tmp_path)
    assert (tmp_path / "abandoned" / "0").is_dir()


TWO = {"a": {"kind": "points", "at": [0.2, 0.5]}, "b": {"kind": "points", "at": [0.2, 0.4, 0.6]}}
QUANTILE = MIDDLE | {"statistic": "quantile", "levels": [0.5]}


def formulas(**each):
    return {"quantities": TWO, "derived": {name: {"formula": f} for name, f in each.items()}}


REFUSED = {
    "an unknown name": (formulas(r="a / c2"), "derived.r.formula", "c2"),
    "a cycle": (formulas(r="a + s", s="2 * r"), "cycle", "->"),
    "mismatched shapes": (formulas(r="a / b"), "derived.r", "2 numbers", "3 numbers"),
    "a comparison": (formulas(r="a > 1"), "jumps"),
    "a name twice": (formulas(a="b"), "that name too"),
    "an unknown parameter": ({"quantity": {"derivative": "mu"}}, "quantity.derivative", "mu"),
    "a random parameter": (
        {"quantity": {"derivative": "nu"}, "parameters": {"nu": {"uniform": [1, 2]}}},
        "random",
    ),
    "the edge of a parameter's range": (
        {"equation": "du = u_xx dt + sqrt(nu - 1) dW", "quantity": {"derivative": "nu"}},
        "both sides",
    ),
    "a quantile's derivative": ({"quantity": QUANTILE | {"derivative": "nu"}}, "cdf"),
    "a field's quantile": ({"quantity": {"statistic": "quantile", "levels": [0.5]}}, "points"),
    "a level of 1": ({"quantity": QUANTILE | {"levels": [0.5, 1]}}, "levels", "between 0 and 1"),
    "a forcing in time": (
        {"equation": "du = (u_xx + sin(t)) dt + dW", "quantity": {"time": "stationary"}},
        "does not depend on time",
    ),
    "a wall in time": (
        {"boundary": "u = t at x = 0", "quantity": {"time": "stationary"}},
        "does not depend on time",
    ),
    "a large covariance": (
        {"quantity": MIDDLE | {"statistic": "covariance", "time": np.linspace(0.1, 1, 257)}},
        "256",
    ),
    "a window backwards": ({"quantity": {"time": {"average": [0.5, 0.2]}}}, "earlier end first"),
    "a window beyond the end": ({"quantity": {"time": {"average": [0, 2]}}}, "final_time"),
    "a passage to an equality": (
        {"quantity": MIDDLE | {"phi": "u == 1", "time": "first"}},
        "steps over",
    ),
    "a median": ({"quantity": MIDDLE | {"statistic": "median"}}, "levels = [0.5]"),
    "a passage with no condition": ({"quantity": MIDDLE | {"time": "first"}}, "condition"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_is_refused_with_its_cause(name):
    keys, *words = REFUSED[name]
    plain = {"equation": "du = nu * u_xx dt + dW", "final_time": 1, "parameters": {"nu": 1}}
    with pytest.raises(md.InputError) as caught:
        md.estimate(md.Problem(**plain | keys), 0.1, **HERE)
    assert all(word in str(caught.value) for word in words), caught.value
