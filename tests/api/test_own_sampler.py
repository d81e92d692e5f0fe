"""A user's own solver or sampler: known answers, and faults that say where they happened."""

import importlib
import math
import re
import threading

import numpy as np
import pytest
from support import bits

import mimc_dist as md

CURVE = np.exp(np.linspace(0, 1, 20))


def product(index, random):
    """Its mean tends to 1, from a bias of about 4^-level in each direction."""
    return math.prod(1 + 0.1 * random.normal() * 2.0**-level - 0.3 * 4.0**-level for level in index)


def curve(index, random):
    return (CURVE + random.normal(20)) * (1 + 4.0 ** -index[0])


def maximum(values):
    return np.abs(values).max()


def weighted(values):
    return np.sqrt(np.linspace(0, 10, 20) @ values**2)


class Geometric(md.Sampler):
    """The means sum to 2."""

    directions = 1

    def cost(self, index):
        return 2 ** index[0]

    def sample(self, index, samples, rng):
        return 2.0 ** -index[0] * (1 + rng.standard_normal(len(samples)))


def rms_error(sampler, exact, tol, norm=np.linalg.norm, seeds=12, **options):
    results = [md.estimate(sampler, tol, seed=seed, workers=0, **options) for seed in range(seeds)]
    assert all(result.converged for result in results)
    return math.sqrt(np.mean([norm(result.estimate - exact) ** 2 for result in results]))


#: The RMS of 12 errors has a relative standard deviation of 1 / sqrt(24) at most. Allow three.
ALLOWANCE = 1 + 3 / math.sqrt(24)


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_every_method_meets_the_tolerance(method):
    solver = md.Solver(product, 2, vectorised=True)
    assert rms_error(solver, 1, 0.01, method=method) < ALLOWANCE * 0.01


@pytest.mark.parametrize("directions", [1, 3, 4])
def test_any_number_of_directions(directions):
    result = md.estimate(md.Solver(product, directions, vectorised=True), 0.1, seed=1, workers=0)
    assert result.converged
    assert abs(result.estimate - 1) < 3 * result.rmse
    assert {len(row["index"]) for row in result.indices} == {directions}


@pytest.mark.parametrize(("norm", "tol"), [(None, 0.3), (maximum, 0.1), (weighted, 0.5)])
def test_the_tolerance_of_an_array_is_in_the_users_norm(norm, tol):
    solver = md.Solver(curve, vectorised=True, norm=norm)
    error = rms_error(solver, CURVE, tol, norm or np.linalg.norm, quasi_random=False)
    assert 0.3 * tol < error < ALLOWANCE * tol


def test_one_sample_at_a_time_is_the_same_as_vectorised():
    one, many = (
        md.estimate(md.Solver(curve, vectorised=vectorised), 1, seed=1, workers=0)
        for vectorised in (False, True)
    )
    assert one.estimate == pytest.approx(many.estimate, rel=1e-12)


def test_a_sampler_needs_no_base_class():
    class Duck:
        directions, weak_rates = 1, np.array([1.0])
        cost, sample = Geometric.cost, Geometric.sample

    assert rms_error(Duck(), 2, 0.05) < ALLOWANCE * 0.05


def test_a_closure_gives_the_same_bits_on_workers(client):
    scale = 3.0
    solver = md.Solver(lambda index, random: scale * product(index, random), 2, vectorised=True)
    there, here = (
        md.estimate(solver, 0.02, seed=1, **k) for k in ({"client": client}, {"workers": 0})
    )
    assert bits(there) == bits(here)


def test_a_function_in_a_module_that_the_workers_cannot_import(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(
        "def exact(): return 7.0\ndef solve(index, random): return exact() + 0 * random.normal()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    solver = md.Solver(importlib.import_module("only_here").solve, vectorised=True)
    assert md.estimate(solver, 0.5, client=client).estimate == 7


def test_resuming_needs_the_same_sampler_again(tmp_path):
    first = md.estimate(Geometric(), 0.1, seed=1, workers=0, out=tmp_path / "run")
    with pytest.raises(md.InputError, match="Name that again"):
        md.resume(first.folder, tol=0.01, workers=0)
    with pytest.raises(md.InputError, match="Give the same one"):
        md.resume(first.folder, md.Solver(product, vectorised=True), tol=0.01, workers=0)
    second = md.resume(first.folder, Geometric(), tol=0.01, workers=0)
    assert second.converged
    assert abs(second.estimate - 2) < 3 * 0.01


def test_a_finest_level_that_leaves_too_much_bias_is_reported():
    solver = md.Solver(lambda index, random: 1 - 2.0 ** -index[0], max_index=4)
    result = md.estimate(solver, 1e-3, workers=0)
    assert not result.converged
    assert result.rmse >= 0.9 * abs(result.estimate - 1)


def test_studies_of_a_solver():
    solver = md.Solver(product, vectorised=True)
    study = md.rates(solver, 6, 1e4, seed=1, workers=0)
    # The differences are 0.9 * 4^-l - 0.1 * 2^-l * normal.
    exact = [math.hypot(0.9 * 4.0**-level, 0.1 * 2.0**-level) for level in range(1, 7)]
    assert [row["rms"] for row in study.indices[1:]] == pytest.approx(exact, rel=4 / math.sqrt(2e4))
    assert study.telescoping["ok"]
    comparison = md.compare(solver, [0.02, 0.01], methods="mc", reference=1, seed=1, workers=0)
    assert all(run["error"] < 3 * run["tol"] for run in comparison.runs)
    assert repr(study).startswith("product: ")
    assert "MC (adaptive)" in repr(comparison)


class Faulty(Geometric):
    def __init__(self, spoil):
        self.spoil = spoil

    def sample(self, index, samples, rng):
        values = super().sample(index, samples, rng)
        return self.spoil(values, np.array(samples)) if index == (2,) else values


def at_level_2(fault, **options):
    return md.Solver(lambda index, random: fault() if index == (2,) else random.normal(), **options)


FAULTS = [
    (Faulty(lambda v, n: {}["key"]), r"samples \d+ to \d+: .*KeyError: 'key'"),
    (Faulty(lambda v, n: v[1:]), r"samples \d+ to \d+: .*returned shape"),
    (Faulty(lambda v, n: np.stack([v, v], axis=1)), r"samples? \d+.*shape"),
    (Faulty(lambda v, n: None), r"samples \d+ to \d+: .*None"),
    (Faulty(lambda v, n: np.where(n == 3, np.nan, v)), "sample 3: .*NaN"),
    (at_level_2(lambda: 1 / 0), r"sample \d+: .*ZeroDivisionError.*test_own_sampler.py"),
    (at_level_2(lambda: math.inf), r"sample \d+: .*inf"),
    (at_level_2(lambda: [1, 2]), r"sample \d+: .*shape \(2,\)"),
    (at_level_2(lambda: 1j), r"sample \d+: .*real numbers"),
    (at_level_2(lambda: 1.0, vectorised=True), r"samples \d+ to \d+: .*random.count"),
]


@pytest.mark.parametrize(("sampler", "message"), FAULTS)
def test_a_fault_names_the_index_the_sample_and_the_cause(sampler, message):
    with pytest.raises(md.SamplingError, match=rf"index \([23],\), {message}"):
        md.estimate(sampler, 0.1, seed=1, workers=0)


def test_faults_on_workers_and_on_the_way_to_them(client):
    with pytest.raises(md.SamplingError, match=r"index \(2,\), sample 3: .*NaN"):
        md.estimate(FAULTS[4][0], 0.1, client=client)
    with pytest.raises(md.InputError, match=r"sample 0 of index \(0,\).*lock"):
        md.estimate(Faulty(threading.Lock()), 0.1, client=client)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: product, "Solver(function)"),
        (lambda: Geometric, "an instance"),
        (lambda: md.Solver(lambda index: 1), "solve(index, random)"),
        (lambda: md.Solver(product, -1), "directions"),
        (lambda: md.Solver(product, 2, max_index=5), "max_index"),
        (lambda: md.Solver(product, weak_rates=[-1]), "weak_rates"),
        (lambda: md.Solver(product, cost=lambda index: index[0]), "cost: it is 0"),
        (lambda: md.Solver(product, cost=lambda index: [1, 2][index[0]]), "cost: at index (2,)"),
        (lambda: md.Solver(curve, norm="max"), "norm: it is not callable"),
        (lambda: md.Solver(curve, norm=np.max), "not a norm"),
        (lambda: md.Solver(curve, norm=lambda v: v @ v), "not a norm"),
    ],
)
def test_a_badly_stated_solver_is_refused(make, message):
    with pytest.raises(md.InputError, match=re.escape(message)):
        md.estimate(make(), 0.5, workers=0)


def test_mixed_differences_alone_do_not_serve_plain_monte_carlo():
    with pytest.raises(md.InputError, match="write it as a Solver"):
        md.estimate(Geometric(), 0.1, method="mc", workers=0)
