"""Errors that begin far beyond the first levels, and problems that make a plain scheme fail."""

import json
import subprocess

import numpy as np
import pytest
from known_answers import Known, assert_right, believed, ou_variance, rms, runs
from scipy.integrate import solve_ivp
from scipy.special import dawsn
from support import CASES, MIMC, distance

import mimc_dist as md
from mimc_dist.formula.parse import parse
from mimc_dist.spde.scheme.quadrature import interval_means

MISSES = json.loads((CASES / "misses" / "expected.json").read_text())
SLOW = ("spinodal", "turing", "spill", "far", "sensor", "strat", "lognormal", "local")
HERE = {"seed": 1, "workers": 0}


def miss(name):
    entry = MISSES[name]
    return Known(md.load(CASES / "misses" / f"{name}.toml"), entry["tol"], entry["value"])


def fault(name):
    return md.load(CASES / "faults" / f"{name}.toml")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * name.startswith(SLOW))
        for name in MISSES
        if name != "super-bm-sparse"
    ],
)
def test_a_case_is_right_and_gives_no_warning(name):
    assert_right(miss(name), 1, method=MISSES[name].get("method", "mimc"))


@pytest.mark.parametrize("method", ["mlmc", "mc"])
@pytest.mark.parametrize(
    "name",
    [
        *("turing-1d-about-one", "sensor-peak-long", "cooling-rod-peak", "wall-curvature"),
        *("immobile-field-at-wall", "local-noise-strip-loose", "sir-peak", "strat-sqrt-low"),
    ],
)
@pytest.mark.long
def test_so_are_the_other_methods(name, method):
    problem, tol, value, _ = miss(name)
    assert_right(Known(problem, 2 * tol, value), 1, method=method)


@pytest.mark.long
def test_a_root_under_white_noise_that_reaches_zero_ends_in_doubt():
    (result,), _ = runs(miss("super-bm-sparse"), 1)
    assert result.status == "unreachable"
    assert "converge too slowly" in result.warnings[0]


def test_noise_beyond_every_mode_that_is_searched_gets_a_warning():
    problem = miss("far-noise").problem.replace(noise={"variances": "k == 500000"})
    (warning,) = md.estimate(problem, 0.02, **HERE).warnings
    assert warning.startswith("noise.variances varies on a scale too fine to be found")


def test_the_maximum_of_a_hot_square_is_its_start():
    problem = md.Problem(
        final_time=0.1,
        space={"lengths": [1, 1]},
        noise={"variances": 0},
        initial={"function": "(abs(x - 0.5) < 0.25) * (abs(y - 0.5) < 0.25)"},
        quantity={"kind": "max", "time": "max"},
    )
    assert_right(Known(problem, 0.005, 1.0), 1)


def test_a_field_that_does_not_diffuse_keeps_its_values_on_the_walls_and_in_a_corner():
    points = np.array([[0, 0], [1, 0.5], [0.5, 0.5]])
    problem = md.Problem(
        final_time=1,
        space={"lengths": [1, 1]},
        fields={"u": {"eigenvalues": 0, "f": "-u", "initial": "1 + x - y / 2"}},
        quantity={"kind": "points", "at": points},
    )
    assert_right(Known(problem, 0.01, (1 + points @ [1, -0.5]) / np.e), 1)


@pytest.mark.long
def test_noise_in_a_small_patch_of_a_plate():
    """One Brownian motion times g: mode k has the variance of g's coefficient g_k."""
    k = np.arange(200)
    along = np.where(k, 2, 1) * np.pi * 0.03**2 * np.exp(-((np.pi * k * 0.03) ** 2) / 2)
    squares = np.outer(*(along * np.cos(np.pi * k * at) ** 2 for at in (0.3, 0.6)))
    energy = (squares * ou_variance(np.pi**2 * np.add.outer(k**2, k**2), 1.0)).sum()
    problem = md.Problem(
        final_time=1,
        space={"basis": "neumann", "lengths": [1, 1]},
        noise={"variances": "k == 1", "g": "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 0.03^2)"},
        quantity={"kind": "integral", "phi": "u^2"},
    )
    assert_right(Known(problem, 0.01 * energy, energy), 1)


@pytest.mark.long
def test_the_ripples_of_a_jump_do_not_seed_an_unstable_state():
    """The answer comes from finite volumes, extrapolated."""

    def invaded(cells):
        h = 100 / cells

        def rate(_, u):
            return np.diff(np.pad(u, 1, "edge"), 2) / h**2 + u * (1 - u)

        start = 1.0 * ((np.arange(cells) + 0.5) * h < 5)
        return h * solve_ivp(rate, (0, 20), start, rtol=1e-8, atol=1e-14).y[:, -1].sum()

    problem = md.Problem(
        final_time=20,
        space={"basis": "neumann", "lengths": [100]},
        drift={"f": "u * (1 - u)"},
        noise={"variances": 0},
        initial={"function": "x < 5"},
        quantity={"kind": "integral", "phi": "u"},
    )
    assert_right(Known(problem, 0.3, (4 * invaded(800) - invaded(400)) / 3), 1)


@pytest.mark.long
def test_a_wave_that_long_steps_amplify():
    assert_right(Known(fault("cut-off-wave"), 6e-4, 0.0467), 1)


def test_a_root_is_read_as_if_it_were_guarded():
    plain = fault("square-root-noise")
    typed = plain.replace(noise={"g": "0.5*sqrt(max(u, 0))"})
    first, second = (md.estimate(each, rel_tol=0.02, **HERE) for each in (plain, typed))
    assert believed([first, second]).all()
    assert first.estimate == second.estimate


def test_a_solution_that_really_leaves_the_domain_of_its_root_is_in_doubt():
    problem = md.Problem(final_time=1, drift={"f": "-sqrt(u)"}, noise={"variances": "k^-2"})
    (warning,) = md.estimate(problem, 0.02, **HERE).warnings
    assert "drift.f: the solution leaves the range where its root is defined" in warning
    assert not md.estimate(problem.replace(drift={"f": "-sqrt(max(u, 0))"}), 0.02, **HERE).warnings


def test_the_stratonovich_correction_of_a_root_has_its_limit_at_zero():
    """In Ito's form the drift is 1/4, so a solution that starts at 0 is B^2 / 4."""
    problem = md.Problem(
        final_time=1,
        space={"basis": "neumann"},
        noise={"variances": "k == 1", "g": "sqrt(u)", "calculus": "stratonovich"},
        quantity={"kind": "points", "at": [0.5]},
    )
    assert_right(Known(problem, 0.005, [0.25]), 1)


def test_a_logarithm_that_only_a_probe_would_take_below_zero():
    """log u is an Ornstein-Uhlenbeck process, about -1/8."""
    problem = md.Problem(
        final_time=2,
        space={"basis": "neumann"},
        drift={"f": "-u * log(u)"},
        noise={"variances": "k == 1", "g": "u / 2"},
        initial={"function": 0.01},
        quantity={"kind": "integral", "phi": "log(u)"},
    )
    assert_right(Known(problem, 0.01, np.log(0.01) * np.exp(-2) + np.expm1(-2) / 8), 1)


def decayed(start, end, rate, time):
    """The solution at `time` of u' = -rate u + 1 between `start` and `end`, from 0."""
    return (np.exp(-rate * (time - end)) - np.exp(-rate * (time - start))) / rate


@pytest.mark.parametrize(
    ("f", "time", "tol", "value"),
    [
        ("(t > 60) * (t < 61)", 3600, 1e-4, decayed(60, 61, 1 / 3600, 3600)),
        ("1e7 * (t > 0.3) * (t < 0.3 + 1e-7)", 1, 1e-3, 1e7 * decayed(0.3, 0.3 + 1e-7, 1, 1)),
        ("t < 0.7", 1, 1e-7, decayed(0, 0.7, 1, 1)),
        ("1 / sqrt(t)", 1, 1e-4, 2 * dawsn(1)),
    ],
)
def test_a_source_that_jumps_or_is_singular_in_time(f, time, tol, value):
    problem = md.Problem(
        final_time=time,
        space={"basis": "neumann", "eigenvalues": f"1 / {time} + w^2"},
        noise={"variances": 0},
        drift={"f": f},
        quantity={"kind": "integral", "phi": "u"},
    )
    assert_right(Known(problem, tol, value), 1)


@pytest.mark.parametrize("period", [np.inf, 1])
def test_means_over_intervals_hold_the_whole_of_a_narrow_strip(period):
    strip = parse("(x > 0.30001) * (x < 0.300012)", ["x"])
    means = interval_means(strip, (np.arange(100) + 0.5) / 100 + (period == 1), 0.01, period)
    np.testing.assert_allclose(means, 2e-4 * (np.arange(100) == 30), rtol=1e-6)


@pytest.mark.parametrize("speed", [0.255, 0.921])
def test_a_periodic_maximum_next_to_a_point_of_every_coarse_grid(speed):
    problem = md.Problem(
        final_time=1,
        space={"basis": "periodic", "eigenvalues": "0.01 * w^2"},
        noise={"variances": 0},
        drift={"f": f"-{speed} * u_x"},
        initial={"function": "cos(2 * pi * x)"},
        quantity={"kind": "max"},
    )
    assert_right(Known(problem, 1e-5, np.exp(-0.04 * np.pi**2)), 1)


@pytest.mark.parametrize("f", ["-u_x - 0.3 * u", lambda u, u_x: -np.array(u_x) - 0.3 * u])
@pytest.mark.long
def test_a_maximum_over_time_next_to_a_step_of_every_coarse_level(f):
    """A plume passes the sensor at t = 0.5662, and 9/16 is the nearest step up to 128 of them."""
    t = np.linspace(0.5, 0.6, 100_001)
    width = 1 + 80 * 0.02 * t
    truth = (np.exp(-20 * (0.6 - t) ** 2 / width - 0.3 * t) / np.sqrt(width)).max()
    problem = md.Problem(
        final_time=1,
        space={"basis": "periodic", "lengths": [3], "eigenvalues": "0.02 * w^2"},
        drift={"f": f},
        noise={"variances": 0},
        initial={"function": "exp(-20 * (x - 1)^2)"},
        quantity={"kind": "points", "at": [1.6], "time": "max"},
    )
    assert_right(Known(problem, 1e-5, truth), 1)


def test_steps_that_leap_over_a_steep_drift_are_not_taken_for_stable():
    """Near u = 0 the slope is -20. Eight steps jump past that, to where it is slight again."""
    problem = md.Problem(
        equation="du = (0.05 * u_xx - u / (0.05 + u) + 0.8 * x) dt",
        final_time=2,
        space={"basis": "neumann"},
        initial={"u": 1},
    )
    result = md.estimate(problem, 1e-4, **HERE)
    assert result.converged
    assert 20 * 2 / result.to_dict()["hierarchy"]["steps"] < 2


def test_a_tabulated_source_is_not_refined_without_end():
    grid = np.linspace(0, 1, 201)
    problem = md.Problem(
        final_time=0.1,
        drift={"f": lambda u, x: np.interp(x, grid, np.sin(np.pi * grid))},
        noise={"variances": 1},
        quantity={"kind": "points", "at": [0.5]},
    )
    assert_right(Known(problem, 6e-4, [-np.expm1(-(np.pi**2) / 10) / np.pi**2]), 1, max_work=1e7)


@pytest.mark.parametrize(
    ("patch", "dimensions", "size", "tol"),
    [
        ("abs(x - 0.5) < 0.0001", 1, 0.0002, 1e-4),
        ("(abs(x - 0.5) < 0.0632) * (abs(y - 0.5) < 0.0632)", 2, 0.1264**2, 1e-3),
        ("(x - 0.4)^2 + (y - 0.5)^2 < 0.03^2", 2, np.pi * 0.03**2, 1e-3),
        ("(x < 0.302) * (y < 0.302) * (z < 0.302)", 3, 0.302**3, 5e-3),
    ],
)
def test_a_patch_has_its_own_size_and_not_that_of_whole_cells(patch, dimensions, size, tol):
    problem = md.Problem(
        equation=f"du = (0.01 * laplace(u) + ({patch}) / {size}) dt",
        final_time=1,
        space={"basis": "neumann", "lengths": [1] * dimensions},
        quantity={"kind": "integral", "phi": "u"},
    )
    result = md.estimate(problem, tol, **HERE)
    assert abs(result.estimate - 1) < tol
    assert not any("could be integrated only" in text for text in result.warnings)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_quadrature_error_is_judged_in_proportion(scale):
    problem = md.Problem(
        final_time=0.01,
        space={"basis": "neumann", "lengths": [1, 1]},
        noise={"variances": 0},
        initial={"function": f"{scale} * (x < 0.3141)"},
        quantity={"kind": "integral", "phi": f"u / {scale}"},
    )
    assert not md.estimate(problem, 1e-2, **HERE).warnings
    assert "could be integrated only" in md.estimate(problem, 1e-8, **HERE).warnings[0]


@pytest.mark.study
@pytest.mark.parametrize("name", MISSES)
def test_study_from_the_command_on_a_cluster(name, tmp_path):
    entry, results = MISSES[name], []
    for seed in range(12):
        options = {"tol": entry["tol"], "seed": seed, "method": entry.get("method", "mimc")}
        options |= {"workers": 2, "out": tmp_path / str(seed), "dashboard-address": "127.0.0.1:0"}
        command = [*MIMC, "run", CASES / "misses" / f"{name}.toml"]
        command += [f"--{key}={value}" for key, value in options.items()]
        subprocess.run(command, capture_output=True, check=False)
        results.append(md.open_run(options["out"]))
    errors = np.array([distance(each.estimate, entry["value"]) / entry["tol"] for each in results])
    trusted, seconds = believed(results), np.mean([result.seconds for result in results])
    print(
        f"\n{name}: {trusted.sum()} of 12 converge with no warning, "
        f"at RMS error / tol {rms(errors[trusted]):.2f}; {seconds:.1f} s"
    )
    assert trusted.all() or entry.get("may_doubt")
    assert rms(errors[trusted]) < 1.3
