"""True errors against the tolerance. `make accuracy` runs the long study, and prints its table."""

import math

import numpy as np
import pytest
from known_answers import NAMES, known
from scipy import stats
from support import distance

import mimc_dist as md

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


def allowed(seeds):
    """What the RMS of this many normal errors of size 1 exceeds once in 10,000 times."""
    return math.sqrt(stats.chi2.isf(1e-4, seeds) / seeds)


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_equations_meet_the_tolerance_without_waste(name):
    assert 0.2 < runs(name, 20)[0] < 1.3


@pytest.mark.parametrize("name", [name for name in NAMES if name not in PAPER])
def test_every_other_problem(name):
    assert runs(name, 2)[0] < allowed(2)


@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize(
    "name", [*PAPER, "linear-energy-over-time", "heat-2d", "allen-cahn", "start-in-mode-70"]
)
def test_the_other_methods(name, method):
    assert runs(name, 3, looser=4, method=method)[0] < allowed(3)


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
