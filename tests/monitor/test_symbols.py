"""Results say what they are: in symbols, and in pictures."""

import os
import subprocess

import numpy as np
import pytest
from support import CASES, MIMC

import mimc_dist as md
from mimc_dist.monitor.equation_text import equations
from mimc_dist.monitor.matplotlib_export import sheet_of
from mimc_dist.monitor.quantity_text import quantities
from mimc_dist.problem.problem import problem_estimand


def problem(**keys):
    return md.Problem(**{"final_time": 1, "noise": {"variances": "k^-2"}} | keys)


def keys_of(**keys):
    return problem_estimand(problem(**keys)).label()["problem"]


@pytest.mark.parametrize(
    ("keys", "written"),
    [
        ({}, ["du = Δu dt + dW"]),
        ({"drift": {"f": "-u^3 + u^2.5"}}, ["du = (Δu - u³ + u^2.5) dt + dW"]),
        ({"drift": {"f": "u > 0"}}, ["du = (Δu + (u > 0)) dt + dW"]),
        ({"drift": {"f": np.sin}}, ["du = (Δu + f(u)) dt + dW"]),
        ({"space": {"eigenvalues": "1e-2 * w**2"}}, ["du = 1e-2 Δu dt + dW"]),
        ({"space": {"eigenvalues": "1 + 2 * w^2"}}, ["du = (-multiplier(1 + 2 * w², u)) dt + dW"]),
        ({"space": {"eigenvalues": "3 * w^4"}}, ["du = (-3 Δ²u) dt + dW"]),
        ({"space": {"eigenvalues": "w * w^2"}}, ["du = (-multiplier(w * w², u)) dt + dW"]),
        ({"space": {"eigenvalues": "k^2"}}, ["du = (-A u) dt + dW"]),
        (
            {"noise": {"variances": "k^-4", "g": "1 + u", "calculus": "stratonovich"}},
            ["du = Δu dt + (1 + u) ∘ dW"],
        ),
        (
            {"noise": {}, "fields": {"a": {"variances": 1}, "b": {"eigenvalues": 0, "f": "a"}}},
            ["da = Δa dt + dW", "db = a dt"],
        ),
    ],
)
def test_the_equation(keys, written):
    assert equations(keys_of(**keys)) == written


@pytest.mark.parametrize(
    ("table", "written"),
    [
        ({"kind": "integral", "phi": "u^2"}, "E ∫ u(1)² dx"),
        ({"kind": "integral", "phi": "u_x^2 - u"}, "E ∫ (u_x(1)² - u(1)) dx"),
        ({"kind": "integral", "phi": "u", "time": "integral"}, "E ∫ ∫ u(t) dx dt, over 0 < t < 1"),
        ({"phi": "u > 1"}, "P(u(1) > 1), as a function of x"),
        ({"phi": "2 * (u > 1)"}, "E 2 * (u(1) > 1), as a function of x"),
        ({"statistic": "variance"}, "Var u(1), as a function of x"),
        ({"kind": "points", "at": 0.5, "time": [0.5, 1]}, "E u(t), at x = 0.5, at t = 0.5, 1"),
        (
            {"kind": "max", "time": "max", "statistic": "cdf", "levels": [1, 2]},
            "P(max over t ≤ 1 of max over x of u(t) ≤ a), for a = 1, 2",
        ),
    ],
)
def test_the_quantity(table, written):
    assert quantities(keys_of(quantity=table)) == {"": written}


def test_the_terminal_the_notebook_and_the_report_open_with_them(tmp_path, capsys):
    energy = problem(quantity={"kind": "integral", "phi": "u^2"})
    result = md.estimate(energy, 0.1, seed=1, workers=0, out=tmp_path, progress=True)
    assert capsys.readouterr().err.splitlines()[:2] == ["du = Δu dt + dW", "E ∫ u(1)² dx"]
    report = md.report(tmp_path).read_text("utf-8")
    for text in (repr(result), result._repr_html_(), report[report.index("<h1>") :]):
        assert text.index("du = Δu dt + dW") < text.index("E ∫ u(1)² dx") < text.index("RMS")


def test_levels_show_their_steps_and_modes_and_fuller_cells_are_darker():
    result = md.estimate(problem(hierarchy={"steps": 3, "modes": 5}), 0.01, seed=1, workers=0)
    figure = result.plot().figures["samples"]
    assert figure.xaxis[0].major_label_overrides[2] == "2\n(12)"
    assert figure.yaxis[0].major_label_overrides[1] == "1 (10)"
    palette = figure.right[0].color_mapper.palette
    assert sum(bytes.fromhex(palette[0][1:])) > sum(bytes.fromhex(palette[-1][1:]))


def test_a_rates_study_defines_its_terms_and_bounds_a_mean_that_is_lost_in_noise():
    odd = problem(drift={"f": "sin(u)"})  # Every true mean is zero.
    text = repr(md.rates(odd, (2, 2), 100, seed=1, workers=0))
    assert "the paper calls e_F" in text
    assert "2^-(beta3 l2)" in text
    assert "0.000e+00" not in text
    assert text.count(" < ") >= 7


@pytest.mark.long
def test_compiling_is_mentioned_only_when_it_happens(tmp_path):
    command = [*MIMC, "run", CASES / "white-noise-heat.toml", "--tol", "0.1", "--workers", "0"]
    how = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    logs = [subprocess.run(command, capture_output=True, check=True, **how).stderr for _ in "12"]
    assert [log.lower().count("compil") for log in logs] == [1, 0]


def decaying(**keys):
    """With no noise, so that u = exp(-t) sin(pi x), times sin(pi y / 2) on a rectangle."""
    line = {"space": {"eigenvalues": 1}, "initial": {"function": "sin(pi * x)"}}
    return problem(noise={"variances": 0}, **line | keys)


def test_an_image_has_the_curve_of_the_answer():
    figure = md.estimate(decaying(), 1e-3, seed=1, workers=0).plot().figures["estimate"]
    x, y = sheet_of([], [figure]).axes[0].lines[0].get_data()
    assert y == pytest.approx(np.sin(np.pi * x) / np.e, abs=1e-3)


@pytest.mark.parametrize("is_line", [True, False])
def test_an_image_of_a_path_has_its_axes_the_right_way_round(is_line):
    box = {"space": {"eigenvalues": 1, "lengths": [1, 2]}}
    box |= {"initial": {"function": "sin(2 * pi * x) * sin(pi * y / 2)"}}
    figure = md.sample_paths(decaying(**{} if is_line else box), seed=1).plot().figures["u"]
    (image,) = sheet_of([], [figure]).axes[0].images
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    x = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
    up = np.linspace(low, high, 2 * values.shape[0] + 1)[1::2, None]
    on_line = np.exp(-up) * np.sin(np.pi * x)
    in_box = np.sin(2 * np.pi * x) * np.sin(np.pi * up / 2) / np.e
    assert image.origin == "lower"
    assert np.allclose(values, on_line if is_line else in_box, atol=1e-4)


@pytest.mark.parametrize(
    ("suffix", "start"), [("PNG", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_names_stay_text_in_an_image(tmp_path, suffix, start):
    named = {r"$\nonsense{$ <b>": {"kind": "spectrum", "modes": 3}, "one": {"kind": "max"}}
    result = md.estimate(problem(quantities=named), 0.2, seed=1, workers=0)
    result.plot().save(tmp_path / f"a.{suffix}")
    assert (tmp_path / f"a.{suffix}").read_bytes().startswith(start)


@pytest.mark.long
def test_every_kind_of_study_can_be_saved_as_an_image(tmp_path):
    scaled = problem(parameters={"a": 1}, drift={"f": "a"}, quantity={"kind": "max"})
    how = {"seed": 1, "workers": 0}
    for study in (
        md.sweep(scaled, {"a": [1, 2]}, 0.1, **how),
        md.rates(scaled, (2, 2), 20, **how),
        md.compare(scaled, [0.2, 0.1], reference=0.2, **how),
    ):
        study.plot().save(tmp_path / "a.svg")
        assert "line2d" in (tmp_path / "a.svg").read_text()
