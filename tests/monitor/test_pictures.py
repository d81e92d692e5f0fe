"""Matplotlib figures for a paper: their labels, their shapes, and the user's own axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import mimc_dist as md

HERE = {"seed": 1, "workers": 0}
LONG = " + ".join(f"{j}e-9 * sin({j} * u)" for j in range(1, 9))


def plot_of(equation="du = 0.1 * laplace(u) dt", lengths=(1,), **keys):
    keys = {"initial": {"u": "sin(pi * x)"}, "space": {"lengths": list(lengths)}} | keys
    return md.estimate(md.Problem(equation=equation, final_time=1, **keys), 0.02, **HERE).plot()


def test_an_axis_names_its_quantity_and_the_curve_is_the_estimate():
    (axes,) = plot_of(quantity={"phi": "u^2"}).figure().axes
    x, y = axes.lines[0].get_data()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "E u(1)²")
    assert y == pytest.approx(np.exp(-0.2 * np.pi**2) * np.sin(np.pi * x) ** 2, abs=0.02)


def test_a_long_equation_stays_out_of_the_title():
    assert "Δu" in plot_of().figure().get_suptitle()
    title = plot_of(f"du = (0.1 * u_xx + {LONG}) dt").figure().get_suptitle()
    assert "sin" not in title
    assert "\n" not in title


@pytest.mark.parametrize("lengths", [(1, 1), (2, 1)])
def test_a_box_keeps_its_shape(lengths):
    sheet = plot_of(lengths=lengths, initial={"u": "sin(pi * x) * sin(pi * y)"}).figure()
    sheet.draw_without_rendering()
    box = sheet.axes[0].get_window_extent()
    assert box.width / box.height == pytest.approx(lengths[0] / lengths[1], rel=0.01)


def test_a_figure_is_drawn_into_the_users_own_axes():
    plot, (left, right) = plot_of(), Figure().subplots(1, 2)
    assert plot.draw(right) is right
    assert (len(left.lines), len(right.lines)) == (0, 1)
    assert plot.draw(left, "error").get_yscale() == "log"
    with pytest.raises(md.InputError, match=r"cannot be drawn.*estimate"):
        plot.draw(left, "answer")
