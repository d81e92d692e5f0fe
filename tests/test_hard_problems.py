"""Fronts, thresholds, two wells and heavy tails: "converged" is true, or owns up to its doubt."""

import json
import shutil

import numpy as np
import pytest
from generated_problems import KINDS, generated
from known_answers import Known, assert_right, believed, rms, runs
from scipy import stats
from support import CASES, FIXTURES, equation_of

import mimc_dist as md
from mimc_dist.spde.scheme.grid import Grid

HARD = json.loads((CASES / "hard" / "expected.json").read_text())
SURE = [name for name, entry in HARD.items() if not entry.get("may_doubt")]


def hard(name):
    return Known(md.load(CASES / "hard" / f"{name}.toml"), HARD[name]["tol"], HARD[name]["value"])


@pytest.mark.parametrize("name", SURE)
def test_a_hard_case_is_right_and_gives_no_warning(name):
    assert_right(hard(name), 2, method=HARD[name].get("method", "mimc"))


@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize("name", ["fisher-front", "hot-zone", "well-weak"])
@pytest.mark.long
def test_so_are_the_other_methods(name, method):
    assert_right(hard(name), 1, method=method)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(170, id="a rare threshold in 2D"),
        pytest.param(329, id="coarse grids that blow up on short steps"),
        *(pytest.param(seed, id=kind.__name__) for seed, kind in enumerate(KINDS)),
    ],
)
@pytest.mark.long
def test_a_generated_problem(seed):
    assert_right(generated(seed), 2)


@pytest.mark.long
def test_doubt_is_in_the_first_line():
    results, _ = runs(hard("one-geometric"), 3)
    assert not believed(results).any()
    doubtful = next(result for result in results if result.converged)
    assert "converged, but in doubt" in repr(doubtful).splitlines()[0]
    assert "converged, but in doubt" in doubtful._repr_html_()
    assert "doubt" not in repr(runs(hard("hot-zone"), 1)[0][0])


@pytest.mark.long
def test_a_tail_with_no_end_in_sight_ends_the_run():
    (result,), _ = runs(hard("lognormal-mode"), 1)
    assert result.status == "heavy_tails"
    assert "huge samples" in repr(result).splitlines()[0]
    assert "kurtosis" in result.warnings[-1]


def test_a_run_stored_with_whole_cells_resumes_with_whole_cells(tmp_path):
    """A sample of `u > c` is then a whole number of cells, and another scheme's would not be."""
    folder = shutil.copytree(FIXTURES / "run-v1-threshold", tmp_path / "run")
    stored = md.open_run(folder).indices[0]
    origin = md.resume(folder, tol=HARD["threshold-tail"]["tol"], workers=0).indices[0]
    assert origin["samples"] > stored["samples"]
    cells = Grid(equation_of(hard("threshold-tail").problem).basis, origin["modes"]).cell
    counted = origin["mean_norm"] * origin["samples"] / cells
    assert counted == pytest.approx(round(counted), abs=1e-6)
    assert counted > 0


def pinned_front(index, random):
    """Nothing moves, and so steps make no error, until level 2 in space."""
    moving = index[1] >= 2
    return moving * (1 - 4.0 ** -index[1]) * (1 - 2.0 ** -(index[0] + 1)) + 1e-3 * random.normal()


def stray_path(index, random):
    """One path in 200 ends in the other well."""
    return 1 - 2 * (random.uniform() < 0.005) + 0.01 * random.normal() + 0.01 * 2.0 ** -index[0]


def rare_event(_, random):
    return random.normal() > 3.2


@pytest.mark.parametrize(
    ("solve", "directions", "tol", "value", "method"),
    [
        (pinned_front, 2, 0.02, 1, "mimc"),
        (stray_path, 1, 0.003, 0.99, "mc"),
        (rare_event, 1, 2e-4, stats.norm.sf(3.2), "mc"),
    ],
)
@pytest.mark.long
def test_a_users_own_solver(solve, directions, tol, value, method):
    assert_right(Known(md.Solver(solve, directions, vectorised=True), tol, value), 8, method=method)


@pytest.mark.parametrize("method", ["mimc", "mc"])
@pytest.mark.long
def test_an_own_solvers_heavy_tail_is_not_believed(method):
    """The mean is 1, and half of it comes from paths rarer than one in 30,000."""
    solver = md.Solver(lambda _, random: np.exp(4 * random.normal() - 8), vectorised=True)
    results, errors = runs(Known(solver, 0.1, 1), 8, method=method)
    assert (errors[believed(results)] < 3).all()
    assert not believed(results).all()


@pytest.mark.long
def test_a_graded_tail_at_the_coarsest_index_does_not_excuse_those_of_finer_ones():
    """A run that ends this early has not seen the tail, and is 2 to 4 tolerances low."""
    results, _ = runs(hard("one-geometric"), 100, max_work=1.5e7)
    assert not believed(results).any()


@pytest.mark.study
@pytest.mark.parametrize("name", HARD)
def test_study_of_the_hard_cases(name):
    results, errors = runs(hard(name), 20, method=HARD[name].get("method", "mimc"))
    trusted, seconds = believed(results), np.mean([result.seconds for result in results])
    print(
        f"\n{name}: {trusted.sum()} of 20 converge with no warning, "
        f"at RMS error / tol {rms(errors[trusted]):.2f}; {seconds:.1f} s"
    )
    assert trusted.all() or name not in SURE
    assert rms(errors[trusted]) < 1.3


#: The estimator was developed on lower seeds. After any change made to pass these, move on.
FRESH = range(1250, 1500)


@pytest.mark.study
def test_study_of_generated_problems():
    seeds, errors, trusted = 6, [], []
    for seed in FRESH:
        results, each = runs(generated(seed), seeds)
        errors.append(each)
        trusted.append(believed(results))
    errors, trusted = np.array(errors), np.array(trusted)
    silent = np.array([rms(each[mask]) for each, mask in zip(errors, trusted, strict=True)])
    parts = {kind.__name__: np.array(FRESH) % len(KINDS) == j for j, kind in enumerate(KINDS)}
    for name, part in (parts | {"all": slice(None)}).items():
        print(
            f"\n{name}: RMS error / tol {rms(errors[part]):.2f}, worst problem "
            f"{silent[part].max():.2f}, {1 - trusted[part].mean():.1%} of runs in doubt"
        )
    assert rms(errors) < 1
    assert silent.max() < 2, f"problem {FRESH[silent.argmax()]}"
    assert 1 - trusted.mean() < 0.05
