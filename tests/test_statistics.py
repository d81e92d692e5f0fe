"""Several quantities, their statistics, tolerances and intervals, against independent answers."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
from execution_support import saved_work, started, until
from generated_problems import generated
from known_answers import allowed, ou_variance
from scipy import stats
from statistic_problems import (
    STATISTIC_KINDS,
    coverage_of,
    error_of,
    generated_statistics,
    statistics_case,
)
from support import CASES, FIXTURES, MIMC, all_bits, case
from threadpoolctl import threadpool_limits
from wider_problems import generated_wider

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.estimator.sample_store import SampleStore

HERE = {"seed": 1, "workers": 0}
NAMES = ["heat-statistics", "first-passage"]
K = np.arange(1, 20_000)
ENERGY = {"kind": "integral", "phi": "u^2"}
#: Of the heat equation below, at its end.
VARIANCES = ou_variance((np.pi * K) ** 2 - 2, 1)


def heat(**keys):
    return md.Problem(final_time=1, drift={"f": "2 * u"}, noise={"variances": 1}, **keys)


def assert_right(asked, **options):
    result = md.estimate(asked.problem, **HERE, **options)
    assert result.converged
    assert not result.warnings
    for name, value in asked.values.items():
        assert result[name].rmse <= result[name].tol
        assert error_of(result[name], value) < allowed(1), name


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_case(name):
    assert_right(statistics_case(name))


@pytest.mark.parametrize("seed", range(len(STATISTIC_KINDS)))
def test_a_generated_problem(seed):
    assert_right(generated_statistics(seed))


@pytest.mark.long
@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize("seed", range(len(STATISTIC_KINDS)))
def test_the_other_methods(seed, method):
    assert_right(generated_statistics(seed), method=method)


def test_a_field_whose_differences_have_heavy_tails_does_not_take_noise_for_bias():
    assert_right(generated_statistics(13), max_work=5e7)


def test_a_variance_beside_a_far_larger_mean():
    problem = heat(
        quantity={"kind": "points", "at": 0.5, "phi": "1e7 + u", "statistic": "variance"}
    )
    result = md.estimate(problem, 4e-3, **HERE)
    assert abs(result.estimate[0] - 2 * VARIANCES[::2].sum()) < allowed(1) * 4e-3


@pytest.mark.parametrize(
    "asked",
    [
        {"kind": "field", "levels": 8.9},
        {"kind": "points", "at": 0.3, "levels": 8.9},
        {"kind": "integral", "phi": "u > 8.9", "levels": 0.5},
        {"kind": "max", "phi": "u > 8.9", "levels": 0.5},
        {"kind": "points", "at": 0.3, "phi": "u > 8.9", "time": "integral", "levels": 0},
    ],
    ids=lambda asked: f"{asked['kind']} {asked.get('phi', 'u')}",
)
@pytest.mark.long
def test_a_threshold_that_only_fine_solutions_pass(asked):
    """The solution of u' = u^2 reaches 9, and Euler's steps stay far below."""
    problem = md.Problem(
        final_time=1,
        space={"basis": "cosine"},
        drift={"f": "u^2"},
        noise={"variances": "1e-10 * (k == 1)"},
        initial={"function": 0.9},
        quantity=asked | {"statistic": "cdf"},
    )
    result = md.estimate(problem, 0.05, **HERE)
    assert result.converged
    assert np.linalg.norm(result.estimate) < allowed(1) * 0.05


def test_a_guarded_comparison_may_be_undefined_elsewhere():
    asked = {"kind": "points", "at": 0.5, "phi": "where(u > 0, log(u) > -1, 0)"}
    chance = stats.norm.sf(np.exp(-1), scale=np.sqrt(2 * VARIANCES[::2].sum()))
    assert error_of(md.estimate(heat(quantity=asked), 0.04, **HERE), [chance]) < allowed(1)


def test_a_distribution_rises_and_gives_quantiles():
    levels, spread = (
        np.linspace(-1.5, 1.5, 61),
        np.sqrt((8 / (np.pi * K) ** 2 * VARIANCES)[::2].sum()),
    )
    asked = {"kind": "integral", "phi": "u", "statistic": "cdf", "levels": levels}
    result = md.estimate(heat(quantity=asked), 5e-3, **HERE)
    for curve in (result.estimate, *result.interval):
        assert (np.diff(curve, prepend=0, append=1) >= 0).all()
    chances = [0.1, 0.5, 0.95]
    reached = stats.norm.cdf(result.quantile(chances), scale=spread)
    assert reached == pytest.approx(chances, abs=2 * allowed(1) * 5e-3)
    assert result.to_dict()["quantiles"]["0.5"] == result.quantile(0.5)
    narrow = md.estimate(heat(quantity=asked | {"levels": [0, 0.1]}), 0.03, **HERE)
    assert np.isnan(narrow.quantile([0.05, 0.95])).all()
    assert narrow.to_dict()["quantiles"]["0.05"] is None


def test_a_relative_tolerance_and_the_looser_of_two(monkeypatch):
    plans, begin = [], SampleStore.begin
    monkeypatch.setattr(
        SampleStore, "begin", lambda self, plan: (plans.append(plan), begin(self, plan))
    )
    asked = {"a": ENERGY, "b": ENERGY | {"rel_tol": "2%", "tol": 1e-9}, "c": ENERGY | {"tol": 0.01}}
    result = md.estimate(heat(quantities=asked), rel_tol=0.01, **HERE)
    assert result.converged
    # A slow machine would take a plan for the tighter one as a reason to give up.
    assert max(plan.certain_work for plan in plans) < 10 * result.work
    tols = [0.01 * result["a"].estimate, 0.02 * result["b"].estimate, 0.01]
    assert [result[name].tol for name in result] == pytest.approx(tols)
    assert all(error_of(result[name], VARIANCES.sum()) < allowed(1) for name in result)


@pytest.mark.parametrize(
    "subject",
    [
        lambda: case("paper-linear"),
        lambda: heat(quantity={"kind": "integral", "phi": "u^3"}),
        lambda: heat(quantity={"kind": "points", "at": 0.3, "phi": "sin(u)"}),
        lambda: heat(quantity={"kind": "integral", "phi": "u"}),
        lambda: md.Solver(lambda index, random: 2.0 ** -index[0]),
        lambda: md.Solver(lambda index, random: random.normal(), vectorised=True),
    ],
)
def test_a_relative_tolerance_on_zero_ends_early(subject):
    result = md.estimate(subject(), rel_tol=1e-3, **HERE)
    assert result.status == "near_zero"
    assert "absolute" in result.warnings[-1]
    assert np.linalg.norm(result.estimate) <= allowed(1) * result.rmse


def test_a_small_mean_is_not_taken_for_zero():
    solver = md.Solver(lambda index, random: 0.03 + random.normal(), vectorised=True)
    result = md.estimate(solver, rel_tol=0.1, **HERE)
    assert result.converged
    assert error_of(result, 0.03) < allowed(1)


def test_a_budget_needs_no_tolerance(tmp_path, capsys):
    command = ["run", str(CASES / "white-noise-heat.toml"), "--workers=0", "--seed=1", "--json"]
    assert invoke([*command, "--max-work=3e6", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["status"], found["tol"], found["warnings"]) == ("max_work", None, [])
    assert 2.5e6 < found["work"] <= 3e6
    assert md.resume(tmp_path, workers=0).work == found["work"]
    assert md.resume(tmp_path, max_work=2e7, workers=0).rmse < found["rmse"] / 1.5
    assert md.resume(tmp_path, tol=1e-3, workers=0).converged


@pytest.mark.long
def test_a_spent_budget_is_not_spent_again_unasked(tmp_path):
    first = md.estimate(heat(quantity=ENERGY), max_time=0.3, out=tmp_path / "run", **HERE)
    assert md.resume(first.folder, workers=0).work == first.work
    assert invoke(["report", str(first.folder), "--csv", str(tmp_path / "a.csv")]) == 0
    assert (tmp_path / "a.csv").read_text() == f"estimate\n{first.estimate}\n"
    assert md.resume(first.folder, max_time=1, workers=0).work > first.work


def test_quantities_share_a_budget():
    asked = {"a": ENERGY | {"tol": 0.01}, "b": {"kind": "max"}, "c": {"statistic": "variance"}}
    result = md.estimate(heat(quantities=asked), max_work=1e7, **HERE)
    assert 7e6 < result.work <= 1e7
    assert result["a"].rmse < 0.01
    assert (result.tol, result["b"].tol) == (None, None)


def test_a_higher_confidence_widens_the_interval_and_draws_nothing(tmp_path):
    usual = md.estimate(heat(quantity=ENERGY), 3e-3, out=tmp_path, **HERE)
    surer = md.resume(tmp_path, confidence=0.999, workers=0)
    assert (surer.work, surer.estimate) == (usual.work, usual.estimate)
    for result in (usual, surer):
        low, high = (np.array(result.interval) - result.estimate - result.bias) / result.std_error
        assert stats.norm.cdf(high) - stats.norm.cdf(low) == pytest.approx(
            result.confidence, abs=2e-4
        )


def test_a_quantitys_own_tolerance_is_tightened_in_its_folder(tmp_path):
    loose = md.estimate(statistics_case("first-passage").problem, out=tmp_path, **HERE)
    with pytest.raises(md.InputError, match="would change nothing"):
        md.resume(tmp_path, tol=1e-3)
    file = tmp_path / "problem.toml"
    tighter = 0.8 * loose["safe"].rmse
    file.write_text(file.read_text().replace("tol = 0.01", f"tol = {tighter}"))
    tight = md.resume(tmp_path, workers=0)
    assert tight["safe"].rmse <= tight["safe"].tol == tighter
    file.write_text(file.read_text().replace("0.5, 1.0", "0.6, 1.0"))
    with pytest.raises(md.InputError, match="edited"):
        md.resume(tmp_path)


@pytest.mark.long
def test_the_same_bits_on_workers(client):
    problem = generated_statistics(1).problem
    assert all_bits(md.estimate(problem, seed=1, client=client)) == all_bits(
        md.estimate(problem, **HERE)
    )


@pytest.mark.long
@pytest.mark.long
def test_the_same_bits_whatever_threads_numpy_has():
    def estimated(threads):
        problem = md.Problem(
            final_time=0.3,
            space={"lengths": [1, 1]},
            noise={"variances": "1 / k"},
            quantity={"statistic": "cdf", "levels": [0, 0.1]},
            hierarchy={"modes": 64},
        )
        with threadpool_limits(threads):
            return md.estimate(problem, 0.2, max_work=2e7, **HERE).estimate.tobytes()

    assert estimated(1) == estimated(2)


@pytest.mark.faults
def test_the_same_bits_after_a_kill(tmp_path):
    file, folder = CASES / "statistics" / "heat-statistics.toml", tmp_path / "run"
    with started([*MIMC, "run", file, "--seed=1", "--workers=0", "--out", folder], tmp_path):
        until(lambda: saved_work(folder) > 1e5)
    assert md.open_run(folder).status == "stopped"
    assert all_bits(md.resume(folder, workers=2)) == all_bits(md.estimate(md.load(file), **HERE))


def test_format_2_resumes_to_the_known_answers(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v2", tmp_path / "run")
    stored, result = md.open_run(folder), md.resume(folder, workers=0)
    assert (stored.status, result.status) == ("max_work", "converged")
    values = statistics_case("heat-statistics").values
    assert all(error_of(result[name], values[name]) < allowed(1) for name in ("energy", "law"))


def test_format_2_resumes_its_scrambles_to_the_known_answer(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v2-scrambles", tmp_path / "run")
    stored, result = md.open_run(folder), md.resume(folder, workers=0)
    assert (stored.status, result.status) == ("max_work", "converged")
    assert "quasi_random" in result.to_dict()["reductions"]
    assert error_of(result, statistics_case("heat-statistics").values["energy"][-1]) < allowed(1)


def test_memory_grows_with_the_result_and_not_with_times_x_modes():
    def peak(count):
        asked = ENERGY | {"time": np.linspace(0.003, 1, count)}
        problem = heat(quantity=asked, hierarchy={"steps": 4, "modes": 2**13})
        tracemalloc.start()
        md.rates(problem, (1, 1), 8, **HERE)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)
    assert peak(100) - peak(4) < 96 * 2**14 * 8 / 4


def named_solver(**options):
    def solve(index, random):
        value = 1 + 2.0 ** -index[0] / 10 + random.normal(2) * [1, 2]
        return {"pair": value, "first": value[..., 0], "law": value[..., 1]}

    return md.Solver(solve, **options)


@pytest.mark.parametrize(("method", "vectorised"), [("mimc", False), ("mimc", True), ("mc", True)])
def test_a_users_own_solver_has_names_and_statistics(method, vectorised):
    asked = {
        "pair": {"statistic": "variance", "rel_tol": 0.03},
        "first": {},
        "law": {"statistic": "cdf", "levels": [-1, 2], "tol": 0.02},
    }
    solver = named_solver(vectorised=vectorised, quantities=asked)
    result = md.estimate(solver, 0.03, method=method, **HERE)
    values = {"pair": [1, 4], "first": 1, "law": stats.norm.cdf([-1, 2], 1, 2)}
    assert result.converged
    assert all(error_of(result[name], value) < allowed(1) for name, value in values.items())


def test_names_need_not_be_announced_and_a_statistic_cannot_change(tmp_path):
    result = md.estimate(named_solver(vectorised=True), 0.05, out=tmp_path, **HERE)
    assert error_of(result["pair"], [1, 1]) < allowed(1)
    asked = {"pair": {}, "first": {"statistic": "variance"}, "law": {}}
    with pytest.raises(md.InputError, match="statistics"):
        md.resume(tmp_path, named_solver(vectorised=True, quantities=asked), tol=0.03, workers=0)
    assert md.resume(tmp_path, named_solver(vectorised=True), tol=0.03, workers=0).converged


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda: named_solver(quantities={"pair": {}}), "just those names"),
        (lambda: named_solver(quantities={"pair": {"tolerance": 1}}), "unknown key"),
        (lambda: named_solver(quantities={"law": {"statistic": "cdf"}}), "levels"),
        (lambda: named_solver(norm=np.linalg.norm), "Leave out `norm`"),
        (lambda: md.Solver(lambda index, random: {3: 1.0}), "cannot be a name"),
        (lambda: md.Solver(lambda index, random: {}), "from 1 to 32"),
        (lambda: md.Solver(lambda index, random: {f"q{index[0]}": 1.0}), "never change"),
        (lambda: md.Solver(lambda index, random: np.zeros(2**22 + 1)), "the limit is"),
    ],
)
def test_a_solvers_mistakes(solver, message):
    with pytest.raises(md.MimcError, match=message):
        md.estimate(solver(), 0.1, **HERE)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quantity": {"time": [0.5, 2]}}, "between 0 and final_time"),
        ({"quantity": {"time": [0.5, 0.2]}}, "rising order"),
        ({"quantity": {"time": "maximum"}}, "final, integral, max"),
        ({"quantity": {"time": np.linspace(0, 1, 1025)}}, "1 to 1024"),
        ({"quantity": {"statistic": "cdf"}}, "levels: it is missing"),
        ({"quantity": {"levels": [1]}}, "would ignore it"),
        ({"quantity": {"statistic": "varience"}}, "variance"),
        ({"quantity": {"kind": "spectrum"}}, "modes: it is missing"),
        ({"quantity": {"kind": "points", "at": 0.5, "phi": "u_x"}}, "no values at points"),
        ({"quantity": {"tol": -1}}, "quantity.tol"),
        ({"quantity": {"rel_tol": 5}}, "0.01 for 1%"),
        ({"quantity": {}, "quantities": {"a": {}}}, "beside"),
        ({"quantities": {"kind": "max"}}, "table with a name"),
        ({"quantities": {"a\nb": {}}}, "cannot be a name"),
        ({"quantities": {"a.b": {"tolerance": 1}}}, "tolerance: unknown key.*rel_tol"),
        ({"quantities": {f"q{j}": {} for j in range(33)}}, "1 to 32"),
        (
            {"quantity": {"kind": "spectrum", "modes": 2**14, "time": np.linspace(0, 1, 200)}},
            "limit",
        ),
    ],
)
def test_a_mistake_in_a_quantity(keys, message):
    with pytest.raises(md.InputError, match=message):
        heat(**keys)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (md.estimate, "'b' has none"),
        (lambda p: md.estimate(p, 1, confidence=95), "0.95 for 95%"),
        (lambda p: md.estimate(p, 1, schedule="a-priori"), "mean of one"),
        (lambda p: md.estimate(heat(), rel_tol=0.1, schedule="a-priori"), "absolute"),
        (lambda p: md.rates(p, (1, 1), 8), "one quantity"),
        (lambda p: md.compare(heat(quantity={"tol": 1}), [0.1]), "overrule"),
    ],
)
def test_a_mistake_in_the_settings(call, message):
    with pytest.raises(md.InputError, match=message):
        call(heat(quantities={"a": {"tol": 1}, "b": {}}))


def test_rates_of_a_distribution_telescope():
    asked = ENERGY | {"statistic": "cdf", "levels": [0.05, 0.1], "time": [0.3, 1]}
    assert md.rates(heat(quantity=asked), (2, 2), 1001, **HERE).telescoping["ok"]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.study
@pytest.mark.parametrize("name", NAMES)
def test_study_of_the_cases(name):
    problem, values = statistics_case(name)
    results = [md.estimate(problem, seed=seed, workers=0) for seed in range(20)]
    work, alone = np.mean([result.work for result in results]), []
    print(f"\n{name}: work {work:.2e}")
    for key, value in values.items():
        own = problem.replace(quantities={other: None for other in values if other != key})
        alone.append(np.mean([md.estimate(own, seed=seed, workers=0).work for seed in range(10)]))
        error = rms([error_of(result[key], value) for result in results])
        print(f"{key}: RMS error / tol {error:.2f}, work alone {alone[-1]:.2e}")
        assert error < allowed(20)
    assert all(result.converged and not result.warnings for result in results)
    assert work < 1.5 * max(alone)


@pytest.mark.study
def test_study_of_generated_problems_and_their_intervals():
    """The method was developed on seeds below 1000."""
    found = {}
    for seed in range(1000, 1240):
        problem, values = generated_statistics(seed)
        result = md.estimate(problem, seed=seed, workers=0)
        kind = STATISTIC_KINDS[seed % len(STATISTIC_KINDS)].__name__
        found.setdefault(kind, []).extend((result[name], value) for name, value in values.items())
    for seed in range(2000, 2100):
        for kind, known in (("one mean", generated(seed)), ("wider", generated_wider(seed))):
            result = md.estimate(known.problem, known.tol, seed=seed, workers=0)
            found.setdefault(kind, []).append(
                (result, np.reshape(known.value, np.ndim(result.estimate) * [-1]))
            )
    found["all"] = [pair for pairs in found.values() for pair in pairs]
    for kind, pairs in found.items():
        error, doubted = rms([error_of(*p) for p in pairs]), sum(bool(r.warnings) for r, _ in pairs)
        covered, width = np.mean([coverage_of(*pair) for pair in pairs], axis=0)
        print(
            f"\n{kind}: {len(pairs)}, error {error:.2f}, {covered:.3f} ±{width:.2f}, {doubted} warn"
        )
    assert all(result.converged for result, _ in found["all"])
    assert error < 1
    assert covered >= 0.93
    assert width < 3
