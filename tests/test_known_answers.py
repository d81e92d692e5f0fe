"""True errors against the tolerance. `make accuracy` runs the long study, and prints its table."""

import math

import numpy as np
import pytest
from known_answers import NAMES, allowed, known
from support import distance

import mimc_dist as md
from mimc_dist.estimator.hierarchy_spec import HierarchySpec

PAPER = ["paper-nonlinear", "paper-linear", "linear-mean"]


def runs(name, seeds, looser=1, **options):
    """(RMS of the true error over the tolerance, the results)."""
    problem, tol, value, uncertainty = known(name)
    results = [
        md.estimate(problem, looser * tol, seed=s, workers=0, **options) for s in range(seeds)
    ]
    assert {result.status for result in results} == {"converged"}
    square = np.mean([distance(result.estimate, value) ** 2 for result in results])
    return math.sqrt(square) / math.hypot(looser * tol, uncertainty), results


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.long
def test_the_papers_equations_meet_the_tolerance_without_waste(name):
    ratio, results = runs(name, 20)
    assert ratio < 1.3
    # Only a run that its pilot levels settle may be far inside the tolerance.
    finest = max(max(row["index"]) for result in results for row in result.indices)
    assert ratio > 0.2 or finest == HierarchySpec.pilot_levels


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * name.endswith("untraced"))
        for name in NAMES
        if name not in PAPER
    ],
)
@pytest.mark.long
def test_every_other_problem(name):
    assert runs(name, 2)[0] < allowed(2)


@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize(
    "name",
    [*PAPER, "linear-energy-over-time", "heat-2d", "allen-cahn", "start-in-mode-70", "three-tones"],
)
@pytest.mark.long
def test_the_other_methods(name, method):
    assert runs(name, 3, looser=4, method=method)[0] < allowed(3)


def test_a_drift_that_rarely_strikes_is_not_cancelled_away():
    """With a control variate nearly every sample is 0. The mean is Kolmogorov's equation's."""
    problem = md.Problem(
        final_time=1,
        space={"basis": "cosine", "eigenvalues": "1 + w^2"},
        drift={"f": "-5 * max(u - 2.1, 0)"},
        noise={"variances": "k == 1"},
        quantity={"kind": "integral", "phi": "u"},
    )
    for seed in range(3):
        result = md.estimate(problem, 1e-5, seed=seed, workers=0, max_work=3e7)
        assert abs(result.estimate + 9.5e-5) < 4 * result.rmse


def test_a_feature_beyond_the_first_modes_is_found_or_owned_up_to():
    def estimate(waves):
        problem = md.Problem(
            final_time=1e-6,
            space={"basis": "fourier", "lengths": [1, 1]},
            noise={"variances": 0},
            initial={"function": f"1 + cos({2 * waves} * pi * x)"},
            quantity={"kind": "integral", "phi": "u^2"},
        )
        return md.estimate(problem, 1e-2, seed=1, workers=0)

    exact = 1 + math.exp(-2e-6 * (160 * math.pi) ** 2) / 2
    assert estimate(80).estimate == pytest.approx(exact, abs=1e-2)
    assert "too fine to be found" in estimate(300).warnings[0]


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "seeds", "options"),
    [
        *((name, 60, {}) for name in NAMES),
        *((name, 20, {"control_variate": False}) for name in PAPER),
        *((name, 20, {"method": "mlmc", "looser": 2}) for name in NAMES[:8]),
        *((name, 20, {"method": "mc", "looser": 4}) for name in NAMES[:8]),
    ],
    ids=str,
)
def test_study(name, seeds, options):
    ratio, results = runs(name, seeds, **options)
    work, seconds = (np.mean([getattr(r, key) for r in results]) for key in ("work", "seconds"))
    print(f"\n{name} {options}: RMS error / tol {ratio:.2f}, work {work:.1e}, {seconds:.2f} s")
    assert ratio < (1.3 if seeds > 20 else allowed(seeds))
