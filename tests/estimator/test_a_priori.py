"""The paper's schedules and its rate experiment, against its formulas."""

import math

import numpy as np
import pytest
from known_answers import known
from support import EXPECTED, case, distance, equation_of

import mimc_dist as md
from mimc_dist.estimator.error.rate_fit import PiecewiseRateFit, fit_two_planes
from mimc_dist.estimator.hierarchy_spec import box
from mimc_dist.estimator.schedules import a_priori
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates
from mimc_dist.spde.tuning.regularity import regularity


@pytest.mark.parametrize(
    ("name", "kappa", "nu"),
    [
        ("paper-linear", 1, 4 / 3),
        ("paper-nonlinear", 1, 4 / 3),
        ("white-noise-heat", 1 / 2, 2),
        ("heat-2d", 1, 1),
        ("fractional", 0.6 / 1.6, 1.6),
    ],
)
def test_kappa_and_nu_are_inferred(name, kappa, nu):
    found = regularity(equation_of(known(name).problem))
    assert (found.kappa, found.nu) == pytest.approx((kappa, nu), abs=2e-3)


def test_the_index_set_and_counts_are_those_of_the_papers_experiments():
    counts = a_priori.mimc_counts(TheoreticalRates(1, 4 / 3), 2**-7, [], reduced=False)
    assert set(counts) == {(a, b) for a, b in box((20, 20)) if 15 * a + 19 * b <= 30 * 7}
    shape = [count * 2 ** (a + b * (1 + 4 / 3) / 2) for (a, b), count in counts.items()]
    assert shape == pytest.approx([shape[0]] * len(shape))


def work(theory, method, bits, reduced=False):
    """With whole samples, each of which costs steps x modes."""
    if method == "mimc":
        counts = a_priori.mimc_counts(theory, 2.0**-bits, [], reduced=reduced)
        return sum(math.ceil(n) * 2.0 ** sum(index) for index, n in counts.items())
    counts = (a_priori.mlmc_counts if method == "mlmc" else a_priori.mc_counts)(
        theory, 2.0**-bits, 0
    )
    growth = 1 + min(theory.kappa, 1) / (theory.kappa * theory.nu)
    return sum(math.ceil(n) * 2 ** (growth * index[0]) for index, n in counts.items())


@pytest.mark.parametrize(
    ("theory", "method", "exponent"),
    [  # worked out by hand from the theorems
        (TheoreticalRates(1, 4 / 3), "mimc", 2),
        (TheoreticalRates(1, 1), "mimc", 2),
        (TheoreticalRates(1, 2 / 3), "mimc", 3),
        (TheoreticalRates(1, 2 / 3, (1, 2 / 3)), "mimc", 2.5),
        (TheoreticalRates(0.5, 2), "mimc", 3),
        (TheoreticalRates(0.75, 2), "mimc", 2),
        (TheoreticalRates(0.4, 2), "mimc", 2 + 1.4 / 0.8),
        (TheoreticalRates(1, 4 / 3), "mlmc", 3.5),
        (TheoreticalRates(1, 2, (1, 2)), "mlmc", 2.5),
        (TheoreticalRates(0.5, 2), "mlmc", 6),
        (TheoreticalRates(1, 2), "mc", 5),
    ],
)
def test_work_grows_at_the_theorems_rates(theory, method, exponent):
    assert theory.cost_exponent(method) == pytest.approx(exponent)
    slope = math.log2(work(theory, method, 80) / work(theory, method, 40)) / 40
    # Doubling log(1 / tol) multiplies the theorems' logarithms by at most 2^(4 + 2u).
    assert exponent - 0.02 < slope < exponent + (2 + exponent) / 40 + 0.02


def test_mimc_falls_ever_further_below_mlmc_and_reduced_below_that():
    theory = TheoreticalRates(1, 10 / 9)
    ratios = [work(theory, "mlmc", bits) / work(theory, "mimc", bits) for bits in range(3, 14)]
    assert (np.diff(ratios) > 0).all()
    assert work(theory, "mimc", 8, reduced=True) < work(theory, "mimc", 8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "tol", "method", "schedule"),
    [
        ("paper-linear", 2**-5, "mimc", "a-priori"),
        ("paper-linear", 2**-5, "mimc", "reduced"),
        ("paper-nonlinear", 2**-5, "mimc", "a-priori"),
        ("linear-mean", 2**-4, "mlmc", "a-priori"),
        ("linear-mean", 2**-3, "mc", "a-priori"),
        ("white-noise-heat", 2**-5, "mimc", "a-priori"),
    ],
)
def test_a_priori_runs_report_an_honest_error(name, tol, method, schedule):
    result = md.estimate(case(name), tol, seed=1, workers=0, method=method, schedule=schedule)
    assert result.status == ("converged" if result.rmse <= tol else "completed")
    assert distance(result.estimate, EXPECTED[name]["value"]) < 4 * result.rmse < 40 * tol
    assert result.to_dict()["theory"]["cost_exponent"] >= 2
    assert result.to_dict()["control_variate"] is None


def test_overrides_reach_the_schedule():
    options = {"seed": 1, "workers": 0, "schedule": "a-priori"}
    usual = md.estimate(case("paper-linear"), 2**-4, **options)
    bold = md.estimate(case("paper-linear"), 2**-4, weak_rates=(1, 2), nu=2, **options)
    assert max(row["index"] for row in usual.indices) == [8, 0]
    assert max(row["index"] for row in bold.indices) == [4, 0]
    assert bold.to_dict()["theory"]["nu"] == 2


def test_two_planes_are_recovered_from_their_own_surface():
    planes = PiecewiseRateFit(0.9, 1.5, 3.2, 1.0, -1.3)
    assert fit_two_planes({i: planes(i) for i in box((8, 8))}) == pytest.approx(planes, abs=1e-6)


@pytest.mark.long
def test_the_linear_equation_has_the_rates_of_the_theory():
    study = md.rates(case("paper-linear"), (6, 6), 4000, seed=1, workers=0)
    # On the exact e_F these first levels give 0.94, 1.40 and 2.69. Sampling adds about 0.05.
    fitted = [study.fit[f"beta{j}"] for j in (1, 2, 3)]
    assert fitted == pytest.approx([1, 4 / 3, 8 / 3], abs=0.25)
    assert all(row["rms"] <= row["bound"] * (1 + 1e-6) for row in study.indices if row["bound"])
    assert study.telescoping["ok"]


def test_the_telescoping_check_can_fail():
    class Sloppy(md.Solver):
        def _signed_sum(self, terms, *draws):  # The coarse solution is not the fine one's.
            return super()._signed_sum(terms, *draws) + 0.5 * (len(terms) - 1)

    sloppy = Sloppy(lambda _, random: random.normal(), vectorised=True)
    assert not md.rates(sloppy, (3,), 1000, seed=1, workers=0).telescoping["ok"]
