"""One new entry in one table gives a stepper, a basis, a quantity, a statistic or a queue."""

from dataclasses import replace

import numpy as np
import pytest
from known_answers import ou_variance
from scipy import stats
from support import posix_only

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.common.bases import BASES, BasisFamily
from mimc_dist.estimator.samples.statistics import STATISTICS, Statistic
from mimc_dist.execution.queues.systems import SYSTEMS
from mimc_dist.spde.model.quantity import KINDS, QuantityKind
from mimc_dist.spde.steppers import STEPPERS, RungeKuttaStage, Stepper

#: An error beyond this many tolerances comes once in 10,000 runs.
BOUND = 4
K = np.arange(1, 20_000)[:, None]
#: The third-order method of Cox and Matthews.
ETD_RK3 = Stepper(
    (
        RungeKuttaStage(0.5, ((1,),)),
        RungeKuttaStage(1, ((-1,), (2,))),
        RungeKuttaStage(1, ((1, -3, 4), (0, 4, -8), (0, -1, 4))),
    ),
    order=3,
    weak_order=2,
    stability=2.5,
)


def assert_estimates(problem, tol, truth, **options):
    result = md.estimate(problem, tol, seed=1, workers=0, **options)
    assert result.converged
    assert np.linalg.norm(result.estimate - truth) < BOUND * tol
    return result


def assert_shown(result, words):
    assert words in repr(result)
    assert words in md.report(result.folder).read_text(encoding="utf-8")


def heat(**quantity):
    """The variance of mode k at the end is ou_variance((pi k)^2 - 2, 1)."""
    return md.Problem(final_time=1, drift={"f": "2 * u"}, noise={"variances": 1}, quantity=quantity)


@pytest.mark.parametrize("f", ["8 * u", "8 * u + 0 * sin(u)", lambda u: 8 * np.array(u)])
@pytest.mark.long
def test_a_time_stepper(monkeypatch, tmp_path, f):
    """In both back ends, with dense output. A run that began without it goes on without it."""
    times, rates = [0.3, 1], (np.pi * K) ** 2 - 8
    problem = heat(kind="integral", phi="u^2", time=times).replace(drift={"f": f})
    truth = [ou_variance(rates, time).sum() for time in times]
    before = assert_estimates(problem, 4e-3, truth, order=1, out=tmp_path / "before")
    monkeypatch.setitem(STEPPERS, "ETD-RK3", ETD_RK3)
    after = assert_estimates(problem, 4e-3, truth, order=3, out=tmp_path / "after")
    assert_shown(after, "ETD-RK3")
    assert max(row["steps"] for row in after.indices) < max(row["steps"] for row in before.indices)
    assert_shown(md.resume(before.folder, problem, tol=3e-3, workers=0), "exponential Euler")


@pytest.mark.parametrize("f", ["2 * u", "2 * u + 0 * sin(u)", lambda u: 2 * np.array(u)])
def test_a_basis_with_one_wall_of_each_kind(monkeypatch, tmp_path, f):
    """By the exact drift, on the kernels' grid and on NumPy's; the start has to be projected."""
    monkeypatch.setitem(
        BASES, "mixed", BasisFamily(lambda j: (j + 0.5, j >= 0), "Dirichlet-Neumann")
    )
    problem = md.Problem(
        final_time=0.3,
        space={"basis": "mixed"},
        drift={"f": f},
        noise={"variances": "1 / k"},
        initial={"function": "x"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    w = np.pi * (K - 0.5)
    means = np.sqrt(2) * np.sin(w) / w**2 * np.exp(0.3 * (2 - w**2))
    truth = (means**2 + ou_variance(w**2 - 2, 0.3) / K).sum()
    assert_shown(assert_estimates(problem, 5e-3, truth, out=tmp_path), "Dirichlet-Neumann")


@pytest.mark.parametrize(
    ("name", "waves"),
    [
        ("quarter", lambda j: (j + 0.5, j < 0)),
        ("antiperiodic", lambda j: (j // 2 * 2 + 1, j % 2 == 1)),
    ],
)
def test_the_kernels_grid_is_right_for_a_new_basis(monkeypatch, name, waves):
    monkeypatch.setitem(BASES, name, BasisFamily(waves, name))
    problem = heat(kind="integral", phi="x * exp(u)").replace(space={"basis": name})
    halves, is_sine = waves(K[:2000] - 1)
    x = (np.arange(400) + 0.5) / 400
    squares = 2 * np.where(is_sine, np.sin(np.pi * halves * x), np.cos(np.pi * halves * x)) ** 2
    variance = (squares * ou_variance((np.pi * halves) ** 2 - 2, 1)).sum(axis=0)
    assert_estimates(problem, 4e-3, (x * np.exp(variance / 2)).mean())


def test_a_quantity(monkeypatch):
    lowest = QuantityKind((), lambda: {"form": "coefficients", "psi": lambda x: x[:, :2] ** 2})
    monkeypatch.setitem(KINDS, "lowest", lowest)
    assert_estimates(heat(kind="lowest"), 1e-3, ou_variance((np.pi * K[:2, 0]) ** 2 - 2, 1))


@pytest.mark.parametrize("method", ["mimc", "mlmc"])
def test_a_statistic(monkeypatch, method):
    monkeypatch.setitem(STATISTICS, "square", Statistic(lambda values, _: values**2))
    monkeypatch.setitem(STATISTICS, "above", Statistic(lambda values, _: 1.0 * (values > 0.3)))
    variances = ou_variance((np.pi * K) ** 2 - 2, 1)
    at_points = (2 * np.sin(np.pi * K * [0.2, 0.5]) ** 2 * variances).sum(axis=0)
    problem = heat(kind="points", at=[0.2, 0.5], statistic="square")
    assert_estimates(problem, 4e-3, at_points, method=method)
    spread = np.sqrt((8 * (K % 2) / (np.pi * K) ** 2 * variances).sum())
    problem = heat(kind="integral", phi="u + 0.1", statistic="above")
    assert_estimates(problem, 4e-3, stats.norm.sf(0.2 / spread), method=method)


@posix_only
def test_a_queue(monkeypatch, tmp_path, capsys):
    moab = replace(SYSTEMS["pbs"], name="Moab", submit_command="msub", job_class="MoabJob")
    monkeypatch.setitem(SYSTEMS, "moab", moab)
    profile = tmp_path / "moab.toml"
    profile.write_text('system = "moab"\ncores = 2\nmemory = "4GB"\nwalltime = "90m"\nmax_jobs = 3')
    assert invoke(["cluster", "script", str(profile)]) == 0
    assert "#PBS -l walltime=01:30:00" in capsys.readouterr().out
    assert invoke(["cluster", "check", str(profile)]) == 2
    assert "profile for Moab, but msub is not on the PATH" in capsys.readouterr().err
