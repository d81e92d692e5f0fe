"""Pointwise noise, derivatives, systems, time and parameters, against independent answers."""

import json

import numpy as np
import pytest
from galerkin import Galerkin
from generated_problems import axis_functions
from known_answers import Known, allowed
from support import CASES, ROOT, distance
from wider_problems import WIDER_KINDS, generated_wider

import mimc_dist as md

WIDER = json.loads((CASES / "wider" / "expected.json").read_text())


def wider(name):
    entry = WIDER[name]
    return Known(md.load(CASES / "wider" / f"{name}.toml"), entry["tol"], entry["value"])


def example(name):
    return md.load(ROOT / "examples" / f"{name}.toml")


def errors_of(known, seeds, loosened=1, **options):
    """(Each true error over the tolerance, the results.)"""
    problem, tol = known.problem, loosened * known.tol
    results = [md.estimate(problem, tol, seed=s, workers=0, **options) for s in range(seeds)]
    return np.array([distance(each.estimate, known.value) / tol for each in results]), results


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def assert_right(known, seeds=1, **options):
    errors, results = errors_of(known, seeds, **options)
    assert all(result.converged and not result.warnings for result in results)
    assert rms(errors) < allowed(seeds)


@pytest.mark.parametrize(("method", "loosened"), [("mimc", 2), ("mlmc", 3), ("mc", 8)])
@pytest.mark.parametrize("name", WIDER)
@pytest.mark.long
def test_a_case(name, method, loosened):
    assert_right(wider(name), method=method, loosened=loosened)


@pytest.mark.parametrize("seed", range(2 * len(WIDER_KINDS)))
@pytest.mark.long
def test_a_generated_problem(seed):
    assert_right(generated_wider(seed))


@pytest.mark.long
@pytest.mark.parametrize("opaque", [lambda u: u, np.array], ids=["traced", "on arrays"])
def test_callables_serve_for_every_new_formula(opaque):
    def problem_estimand(f, g, phi, start):
        return md.Problem(
            final_time=0.5,
            parameters={"nu": 0.2, "a": {"uniform": [1, 2]}},
            space={"eigenvalues": lambda w, nu: nu * w**2},
            noise={"calculus": "stratonovich"},
            fields={
                "u": {"f": f, "g": g, "variances": "k^-4", "initial": start},
                "v": {"f": "u - v"},
            },
            quantity={"kind": "integral", "phi": phi},
        )

    formulas = problem_estimand(
        "a * v - u * u_x + t", "nu * sin(u)", "v * u_x^2", "a * sin(pi * x)"
    )
    callables = problem_estimand(
        lambda u, u_x, v, t, a: a * opaque(v) - u * u_x + t,
        lambda u, nu: nu * np.sin(opaque(u)),
        lambda v, u_x: opaque(v) * u_x**2,
        lambda x, a: opaque(a) * np.sin(np.pi * x),
    )
    one, other = (
        md.rates(each.replace(hierarchy={"steps": 8, "modes": 128}), (0, 0), 16, seed=1, workers=0)
        for each in (formulas, callables)
    )
    # A function of position is averaged over each cell only if it was traced.
    slack = 1e-4 if opaque is np.array else 1e-12
    assert one.indices[0]["mean_norm"] == pytest.approx(other.indices[0]["mean_norm"], rel=slack)
    assert md.estimate(callables, 0.05, seed=1, workers=0).converged


def anderson():
    on = Galerkin("fourier", [1], 9)
    (u,) = on.solve(lambda _, u: [-0.1 * on.w2 * u], [1], 0.5)
    return u @ u


def nagumo():
    on = Galerkin("cosine", [20], 64)

    def rate(_, c):
        u = c @ on.modes
        return [-on.w2 * c + on.project(u * (1 - u) * (u - 0.25))]

    (u,) = on.solve(rate, [1 / (1 + np.exp((on.x[0] - 6) / np.sqrt(2)))], 8)
    return on.integral(u @ on.modes)


def burgers():
    on = Galerkin("sine", [1], 64)

    def rate(_, c):
        return [-0.05 * on.w2 * c - on.project((c @ on.modes) * (c @ on.dx))]

    return on.solve(rate, [np.sin(np.pi * on.x[0])], 0.5)[0]


def kpz():
    on = Galerkin("fourier", [4], 65)

    def rate(_, c):
        return [-0.1 * on.w2 * c + on.project(0.25 * (c @ on.dx) ** 2)]

    return on.integral(on.solve(rate, [np.cos(np.pi * on.x[0] / 2)], 1)[0] @ on.modes) / 4


def kuramoto_sivashinsky():
    on = Galerkin("fourier", [22], 49)

    def rate(_, c):
        return [(on.w2 - on.w2**2) * c - on.project((c @ on.modes) * (c @ on.dx))]

    angle = 2 * np.pi * on.x[0] / 22
    (u,) = on.solve(rate, [np.cos(angle) * (1 + np.sin(angle))], 10)
    return u @ u / 22


def cahn_hilliard():
    on = Galerkin("cosine", [1, 1], 10)

    def rate(_, c):
        return [(on.w2 - 0.04 * on.w2**2) * c - on.w2 * on.project((c @ on.modes) ** 3)]

    (u,) = on.solve(rate, [0.3 * np.cos(np.pi * on.x[0])], 0.1)
    return u @ u


def swift_hohenberg():
    on = Galerkin("fourier", [8 * np.pi], 49)

    def rate(_, c):
        return [(0.3 - (1 - on.w2) ** 2) * c - on.project((c @ on.modes) ** 3)]

    (u,) = on.solve(rate, [0.3 * np.exp(-((on.x[0] - 4 * np.pi) ** 2) / 4)], 10)
    return u @ u / (8 * np.pi)


def fitzhugh_nagumo():
    on = Galerkin("cosine", [30], 64)

    def rate(_, c, w):
        v = c @ on.modes
        return [-on.w2 * c + on.project(v * (1 - v) * (v - 0.1)) - w, 0.01 * (c - 2 * w)]

    return on.solve(rate, [np.exp(-(on.x[0] ** 2) / 16), 0], 20)[0]


def neural_field():
    """With the convolution as an integral, against the kernel whose transform the file gives."""
    on = Galerkin("fourier", [10], 65)
    gap = (on.x[0][:, None] - on.x[0] + 5) % 10 - 5
    images = np.array([gap - 10, gap, gap + 10])
    kernel = 2 * np.sqrt(2 / np.pi) * np.exp(-2 * images**2)
    kernel = (kernel - 0.75 / np.sqrt(np.pi) * np.exp(-(images**2) / 4)).sum(axis=0) * on.cell

    def rate(t, c):
        firing = 1 / (1 + np.exp(-8 * (c @ on.modes - 0.3)))
        return [on.project(kernel @ firing + 0.5 * np.exp(-((on.x[0] - 5) ** 2)) * (t < 1)) - c]

    return on.solve(rate, [0], 1, 4)[0]


def navier_stokes():
    on = Galerkin("fourier", [2 * np.pi] * 2, 15)
    inverse, (x, y) = 1 / np.where(on.w2 > 0, on.w2, np.inf), on.x

    def rate(_, q):
        along_x, along_y = (inverse * q) @ on.dy, -(inverse * q) @ on.dx
        return [-0.1 * on.w2 * q - on.project(along_x * (q @ on.dx) + along_y * (q @ on.dy))]

    (q,) = on.solve(rate, [np.cos(x) + np.sin(2 * y) + np.cos(x + y) / 2], 2)
    return inverse @ q**2 / 2


SILENT = {"noise": {"variances": 0}}
NOISE_FREE = {
    anderson: SILENT,
    nagumo: SILENT,
    burgers: SILENT,
    kpz: SILENT,
    kuramoto_sivashinsky: SILENT,
    cahn_hilliard: SILENT,
    swift_hohenberg: SILENT,
    fitzhugh_nagumo: SILENT,
    neural_field: SILENT | {"parameters": {"threshold": 0.3}},
    navier_stokes: SILENT,
}


def name_of(solve):
    return solve.__name__.replace("_", "-")


@pytest.mark.parametrize("solve", NOISE_FREE, ids=name_of)
@pytest.mark.long
def test_an_example_without_its_noise_agrees_with_scipy(solve):
    problem, value = example(name_of(solve)).replace(**NOISE_FREE[solve]), solve()
    errors, (result,) = errors_of(Known(problem, 1e-3 * np.linalg.norm(value), value), 1)
    assert result.converged
    assert errors[0] < 1


@pytest.mark.parametrize("name", [name_of(solve) for solve in NOISE_FREE])
@pytest.mark.long
def test_an_example_has_paths_and_rates(name, tmp_path):
    paths = md.sample_paths(example(name), 2, seed=1)
    paths.to_csv(
        tmp_path / "paths.csv", points=[[0.5] * (1 + ("stokes" in name or "cahn" in name))]
    )
    header = (tmp_path / "paths.csv").read_text().splitlines()[0]
    assert header.endswith("v_1,v_2,w_1,w_2" if len(paths.fields) > 1 else "path_1,path_2")
    assert abs(paths.coefficients[0, -1] - paths.coefficients[1, -1]).max() > 1e-4
    study = md.rates(example(name), (2, 2), 200, seed=1, workers=0)
    assert study.telescoping["ok"]
    assert study.theory is None


def test_a_systems_paths_are_its_fields_own():
    start = {"initial": "sin(pi * x)"}
    fields = {"a": start, "b": start | {"eigenvalues": 0, "f": "1 + 0 * a"}}
    paths = md.sample_paths(md.Problem(final_time=0.1, fields=fields), modes=256, seed=1)
    assert paths.evaluate([0.5])[0, -1, 0] == pytest.approx(np.exp(-0.1 * np.pi**2))
    assert paths.evaluate([0.5], "b")[0, -1, 0] == pytest.approx(1.1, abs=1e-3)
    assert paths.fields["b"][0, 0] @ axis_functions(
        "sine", 1, 256, np.array([0.5])
    ) == pytest.approx(1)


def test_a_run_says_so_where_fine_and_coarse_paths_part():
    chaos = example("kuramoto-sivashinsky").replace(final_time=300)
    result = md.estimate(chaos, 1e-3, seed=1, workers=0, method="mlmc", max_work=1.5e8)
    assert result.status == "max_work"
    assert "fine and coarse paths part" in result.warnings[-1]


@pytest.mark.study
@pytest.mark.parametrize("name", WIDER)
def test_study_of_the_wider_cases(name):
    for method, loosened in (("mimc", 1), ("mlmc", 3)):
        errors, results = errors_of(wider(name), 20, loosened, method=method)
        work, seconds = np.mean([(result.work, result.seconds) for result in results], axis=0)
        print(f"\n{name}, {method}: RMS error / tol {rms(errors):.2f}, {work:.1e}, {seconds:.1f} s")
        assert all(result.converged and not result.warnings for result in results)
        assert rms(errors) < allowed(20)


@pytest.mark.study
def test_study_of_generated_wider_problems():
    """The scheme was developed on seeds below 1000."""
    fresh, found = range(1000, 1100), []
    for seed in fresh:
        errors, results = errors_of(generated_wider(seed), 4)
        found.append((rms(errors), sum(not r.converged or bool(r.warnings) for r in results)))
    errors, doubted = np.array(found).T
    for j, kind in enumerate(WIDER_KINDS):
        part = errors[j :: len(WIDER_KINDS)]
        print(f"\n{kind.__name__}: RMS error / tol {rms(part):.2f}, worst {part.max():.2f}")
    print(f"all: {rms(errors):.2f}, and {doubted.sum():.0f} of {4 * len(fresh)} runs in doubt")
    assert rms(errors) < 1
    assert errors.max() < allowed(4)
    assert doubted.sum() < 0.05 * 4 * len(fresh)


def stationary_energy(paths=400, time=700, tau=0.02):
    """Of the example's chaos, with its standard error: a long average, by a second-order scheme."""
    rng, points = np.random.default_rng(1), 64
    w = 2 * np.pi / 22 * np.arange(21)
    rate = (w**2 - w**4)[1:] * tau
    decay, first, second = np.exp(rate), np.expm1(rate) / rate, (np.expm1(rate) - rate) / rate**2
    spread = 0.1 * np.sqrt(tau * np.expm1(2 * rate) / (2 * rate) / (2 * 22))

    def push(c):
        u = np.fft.irfft(np.pad(c, ((0, 0), (1, 0))), points, norm="forward")
        return -0.5j * tau * w[1:] * np.fft.rfft(u * u, norm="forward")[:, 1:21]

    c, energies = np.zeros((paths, 20), complex), []
    c[:, :2] = 0.5, -0.25j
    for _ in range(round(time / tau)):
        now = push(c)
        c = decay * c + first * now + spread * (rng.standard_normal((paths, 20, 2)) @ [1, 1j])
        c += second * (push(c) - now)
        energies.append(2 * (abs(c) ** 2).sum(axis=1))
    means = np.mean(energies[round(150 / tau) :], axis=0)
    return means.mean(), means.std() / np.sqrt(paths)


@pytest.mark.study
def test_study_of_a_long_chaotic_run():
    value, error = stationary_energy()
    known = Known(example("kuramoto-sivashinsky").replace(final_time=200), 0.06, value)
    print(f"\nstationary energy {value:.3f} +- {error:.3f}")
    for method in ("mimc", "mlmc"):
        errors, results = errors_of(known, 5, method=method)
        seconds = np.mean([result.seconds for result in results])
        print(f"{method}: RMS error / tol {rms(errors):.2f}, {seconds:.0f} s")
        assert all(result.converged for result in results)
        assert rms(errors) < allowed(5)
