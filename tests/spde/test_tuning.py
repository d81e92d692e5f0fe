"""Each choice of the tuning, on a problem for which it can be worked out by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import equation_of

import mimc_dist as md
from mimc_dist.spde.tuning.blow_up_restart import fallback
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.data_scales import find_data_scales
from mimc_dist.spde.tuning.drift_slopes import DriftSlopes, measure_slopes, stable_steps
from mimc_dist.spde.tuning.pilots import Pilots, Trajectories
from mimc_dist.spde.tuning.regularity import regularity
from mimc_dist.spde.tuning.tune import tune

ALL = dict.fromkeys(("control_variate", "antithetic", "milstein", "quasi_random"), True)
ENERGY = {"kind": "integral", "phi": "u^2"}


def equation(f=None, variances="k^-2", g=None, **keys):
    tables = {"final_time": 1, "drift": {"f": f}, "noise": {"variances": variances, "g": g}}
    return equation_of(md.Problem(**tables | keys))


@pytest.mark.parametrize(
    ("eigenvalues", "variances", "nu", "noise_rate"),
    [("w^2", 1, 2, 1), ("k^(4/3)", "k^-1.01", 4 / 3, 4 / 3 + 0.01), ("w^4", "k", 4, 2)],
)
def test_the_exponents_are_those_of_the_formulas(eigenvalues, variances, nu, noise_rate):
    """The variance beyond N modes is the sum of mu / lambda, and kappa is its rate over nu."""
    found = regularity(equation(variances=variances, space={"eigenvalues": eigenvalues}))
    assert found == pytest.approx((noise_rate / nu, nu, noise_rate), abs=2e-3)


@pytest.mark.parametrize(("slope", "steps"), [(1, 2), (16, 16), (17, 32), (900, 1024)])
def test_stable_steps_take_half_of_the_interval_of_stability(slope, steps):
    undamped, slopes = equation("sin(u)", space={"basis": "cosine"}), DriftSlopes(0, slope, slope)
    assert stable_steps(undamped, slopes) == steps
    wider = replace(undamped, stepper=undamped.stepper._replace(stability=4))
    assert stable_steps(wider, slopes) == max(steps // 2, 2)


def test_the_slopes_about_a_uniform_state_are_the_derivatives_there():
    uniform = equation("-u^3", g="u^2", space={"basis": "cosine"}, initial={"function": 2})
    slopes = measure_slopes(uniform, Trajectories.at_the_start(uniform, 8, 400), 64)
    assert slopes[:3] == pytest.approx((-12, 12, 12), rel=1e-3)
    assert slopes.noise == pytest.approx(16, rel=0.25)  # four standard errors of 400 draws


@pytest.mark.parametrize(
    "keys",
    [
        {"variances": "k == 300"},
        {"variances": 0, "f": "u + sin(300 * pi * x)"},
        {"variances": 0, "f": "sin(u)", "initial": {"function": "sin(300 * pi * x)"}},
    ],
)
def test_data_in_one_high_mode_are_found(keys):
    scales = find_data_scales(equation(**keys, space={"eigenvalues": "1e-6 * w^2"}), 0.0)
    assert scales.isolated_mode == 300
    assert 300 <= scales.modes <= 600


def test_a_forcing_that_swings_is_followed_in_time():
    assert 200 <= tune(equation("cos(200 * pi * t)")).resolved_steps <= 1024


def test_a_pattern_is_resolved_up_to_its_wavenumber():
    """The growth rate w^2 - w^4 peaks at w^2 = 1/2, which on this box is mode 46."""
    space = {"basis": "cosine", "lengths": 200, "eigenvalues": "w^4"}
    tuning = tune(equation("laplace(u^3 - u)", "1e-8 * (k > 1)", final_time=20, space=space))
    assert tuning.resolved_modes >= 46
    assert tuning.modes > 64  # the last mode that grows


def test_the_control_variate_takes_the_slope_of_an_affine_drift_and_only_for_a_linear_quantity():
    assert tune(equation("3 * u + x"), **ALL).slope == 3
    assert tune(equation("3 * u + x", quantity=ENERGY), **ALL).slope is None
    assert tune(equation("3 * u + x")).slope is None


def test_a_reduction_is_used_only_where_it_is_allowed_and_can_help():
    geometric = equation(
        g="u",
        variances="k == 1",
        initial={"function": 1},
        quantity=ENERGY,
        space={"basis": "cosine"},
    )
    assert tune(geometric, **ALL).reductions == ["antithetic", "milstein", "quasi_random"]
    assert tune(geometric).reductions == []
    assert "milstein" not in tune(equation("sin(u)"), **ALL).reductions
    assert tune(equation("sin(u) + 1", variances=0), **ALL).reductions == []


@pytest.mark.parametrize(
    ("start", "is_filtered"), [("x < 0.5", True), ("1", True), ("x * (1 - x)", False)]
)
def test_a_start_is_filtered_if_it_jumps_inside_or_at_a_wall(start, is_filtered):
    peak = {"kind": "max", "time": "max"}
    tuning = tune(equation("sin(u)", initial={"function": start}, quantity=peak))
    assert (bool(tuning.filtered), bool(tuning.filtered_starts)) == (is_filtered, is_filtered)


@pytest.mark.parametrize(
    ("g", "is_late"), [("x < 0.1", True), ("sqrt(abs(u))", True), ("1 + u", False), (2, False)]
)
def test_noise_is_damped_late_if_its_factor_may_be_narrow(g, is_late):
    assert bool(tune(equation(g=g)).late_damped) == is_late


def test_a_given_level_is_kept_and_an_unstable_one_gets_a_note():
    tuning = tune(equation("-500 * sin(u)"), steps=4, modes=6)
    assert (tuning.steps, tuning.modes) == (4, 6)
    assert tuning.stable[0] >= 256
    assert "looks unstable" in tuning.notes[0]


@pytest.mark.parametrize("budget", [0, 1e4, 1e6])
def test_pilots_keep_to_their_budget(budget):
    assert tune(equation("u - u^3"), budget=budget, **ALL).work <= budget
    assert (Pilots(budget).trajectories(equation("u - u^3"), 64, 16) is None) == (budget < 1e6)


def test_the_tuning_is_repeatable_and_survives_json():
    first, second = (tune(equation("u - u^3", g="x"), **ALL).stored() for _ in range(2))
    assert first == second
    assert {"tone", "damped_on_arrival"} <= first.keys()
    stored = json.loads(json.dumps(first))
    assert json.loads(json.dumps(Tuning.restore(stored).stored())) == stored


def test_fallbacks_refine_then_tame_and_then_end():
    cubic, tried = equation("-u^3"), [Tuning(2, 4)]
    while onward := fallback(cubic, tried[-1]):
        tried.append(onward)
    assert np.diff(np.log2([(each.steps, each.modes) for each in tried]), axis=0).min() >= 1
    assert [each.taming for each in tried] == [False, False, True, True]
