"""Every kind of quantity, time and statistic, on both back ends, against the plain scheme."""

import numpy as np
import pytest
import wider_reference
from scipy.interpolate import make_interp_spline
from support import equation_of

import mimc_dist as md
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sums

SAMPLES, KEY = range(3, 14), 20261223
#: The start, a time in each half of a coarse step, two in one step, a step's end, and the end.
TIMES = [0, 0.013, 0.071, 0.072, 0.2, 0.3]
LEVELS = [-0.2, 0.1, 0.6]
AT = np.array([[0.1, 0.5], [0.7, 0.2], [1.3, 0.9]])
TERMS = {
    "start": lambda on: [1 / np.arange(1, len(on.w) + 1) ** 2],
    "drift": lambda on, u: [on.project(np.sin(on.values(u)))],
    "noise": lambda on, u, xi: [on.project((1 + on.values(u) / 4) * on.values(xi))],
}


def at_points(on, u, along=None):
    """A derivative comes from a difference."""
    points = AT[:, : on.basis.dimensions]
    if along is None:
        return u @ on.basis.values(len(on.w), points).T
    nudge = 1e-5 * np.eye(on.basis.dimensions)[along]
    return (
        u @ np.subtract(*(on.basis.values(len(on.w), points + s * nudge) for s in (1, -1))).T / 2e-5
    )


#: The keys, and the value at one time; for a field, on the grid.
KINDS = {
    "field": ({"kind": "field"}, lambda on, u: on.values(u)),
    "map": ({"kind": "field", "phi": "u > 0.3"}, lambda on, u: 1.0 * (on.values(u) > 0.3)),
    "square": (
        {"kind": "integral", "phi": "u^2 + 2"},
        lambda on, u: (u**2).sum(axis=1) + 2 * on.basis.volume,
    ),
    "cube": (
        {"kind": "integral", "phi": "u^3"},
        lambda on, u: on.cell * (on.values(u) ** 3).sum(axis=1),
    ),
    "points": ({"kind": "points"}, at_points),
    "flux": (
        {"kind": "points", "phi": "x * u * u_x"},
        lambda on, u: AT[:, 0] * at_points(on, u) * at_points(on, u, 0),
    ),
    "peak": ({"kind": "max", "phi": "-u^2"}, lambda on, u: (-(on.values(u) ** 2)).max(axis=1)),
    "spectrum": (
        {"kind": "spectrum", "modes": 9},
        lambda on, u: np.pad(u, ((0, 0), (0, 9)))[:, :9] ** 2,
    ),
    "power": (
        {"kind": "spectrum", "modes": 3, "phi": "u^2"},
        lambda on, u: on.project(on.values(u) ** 2)[:, :3] ** 2,
    ),
}


def coupled_for(quantities, basis, lengths, slope=None):
    at = {"at": AT[:, : len(lengths)]}
    problem = md.Problem(
        final_time=0.3,
        space={"basis": basis, "lengths": lengths, "eigenvalues": "0.3 * w^2"},
        drift={"f": "sin(u)"},
        noise={"variances": "(1 + w^2 / 9)^-3", "g": "1 + u / 4"},
        initial={"mean": "k^-2"},
        quantities={
            name: q | (at if q["kind"] == "points" else {}) for name, q in quantities.items()
        },
    )
    corners = [(1, 6, 12), (-1, 6, 6), (-1, 3, 12), (1, 3, 6)]
    return CoupledSolutions(
        equation_of(problem), tuple(Resolution(*each) for each in corners), slope
    )


def jackknife(values):
    count, whole = len(values), values.var(axis=0, ddof=1)
    others = [np.delete(values, j, axis=0).var(axis=0, ddof=1) for j in range(count)]
    return count * whole - (count - 1) * np.array(others)


def highest_parabola(history):
    """The maximum over axis 1 of the parabolas through each three neighbours."""
    fit, found = np.linalg.inv(np.vander([-1, 0, 1])), history.max(axis=1)
    for first in range(history.shape[1] - 2):
        a, b, c = np.tensordot(fit, history[:, first : first + 3], (1, 1))
        at = np.divide(-b, 2 * a, out=np.zeros_like(a), where=a != 0).clip(-1, 1)
        found = np.maximum(found, a * at**2 + b * at + c)
    return found


def by_hand(solutions, kind, time, statistic):
    (keys, observe), total = KINDS[kind], 0
    for sign, on, steps, listed in solutions:
        history = np.stack([observe(on, *x) for x in (listed if time == TIMES else steps)], axis=1)
        over = {"final": history[:, -1], "integral": np.trapezoid(history, dx=on.tau, axis=1)}
        is_exact = statistic == "cdf" or ">" in keys.get("phi", "")
        over["max"] = history.max(axis=1) if is_exact else highest_parabola(history)
        value = history if time == TIMES else over[time]
        value = jackknife(value) if statistic == "variance" else value
        value = (
            np.array([1.0 * (value <= level) for level in LEVELS]) if statistic == "cdf" else value
        )
        if keys["kind"] == "field":
            value = on.project(value)
            value = np.pad(value, [(0, 0)] * (value.ndim - 1) + [(0, 12 - value.shape[-1])])
        total = total + sign * (np.moveaxis(value, 0, -1) if statistic == "cdf" else value)
    return total


@pytest.mark.parametrize("statistic", ["mean", "variance", "cdf"])
@pytest.mark.parametrize(
    ("basis", "lengths"), [("sine", [1.5]), ("fourier", [2.0]), ("cosine", [2.0, 1.0])]
)
@pytest.mark.parametrize(
    "times", [["final", "integral", "max"], [TIMES, "max"]], ids=["words", "list"]
)
def test_all_kinds_at_once(statistic, basis, lengths, times):
    more = {"statistic": statistic} | ({"levels": LEVELS} if statistic == "cdf" else {})
    asked = {f"{kind} {j}": (kind, time) for kind in KINDS for j, time in enumerate(times)}
    tables = {name: KINDS[kind][0] | more | {"time": time} for name, (kind, time) in asked.items()}
    coupled = coupled_for(tables, basis, lengths)
    solutions = list(wider_reference.solved(coupled, SAMPLES, KEY, **TERMS))
    for backend in (difference, numpy_backend):
        found = signed_sums(coupled, SAMPLES, KEY, backend.read)
        for name, (kind, time) in asked.items():
            expected = by_hand(solutions, kind, time, statistic)
            assert found[name].shape == expected.shape, name
            slack = 1e-6 if kind == "flux" else 1e-11
            np.testing.assert_allclose(found[name], expected, rtol=0, atol=slack, err_msg=name)


def first_time_above(level, history, tau):
    """Where the broken line through one path's values first comes near enough to the level."""
    halves, mean_square = np.diff(history, 2) ** 2 / 2, 0
    for j, value in enumerate(history):
        if j > 2:
            mean_square += (halves[j - 3] - mean_square) / min(j - 2, 8)
        if value > (nearer := level - 0.5826 * np.sqrt(mean_square)):
            is_at_once = not j or history[j - 1] > nearer
            ends = tau * max(j - 1, 0), tau * j
            return ends[0] if is_at_once else np.interp(nearer, history[j - 1 : j + 1], ends)
    return tau * (len(history) - 1)


@pytest.mark.parametrize(("basis", "lengths"), [("sine", [1.5]), ("cosine", [2.0, 1.0])])
def test_windows_and_passages_follow_the_broken_line_through_the_steps(basis, lengths):
    low, high = 0.04, 0.23
    tables = {
        "window": {"kind": "points", "time": {"average": [low, high]}},
        "passage": {"kind": "points", "phi": "u < 0.5", "time": "first"},
    }
    coupled, window, passage = coupled_for(tables, basis, lengths), 0, 0
    for sign, on, steps, _ in wider_reference.solved(coupled, SAMPLES, KEY, **TERMS):
        history = np.stack([at_points(on, *x) for x in steps], axis=-1)
        line = make_interp_spline(on.tau * np.arange(len(steps)), history, k=1, axis=-1)
        window += sign * line.integrate(low, high) / (high - low)
        passage += sign * np.apply_along_axis(
            lambda path, tau: float(first_time_above(-0.5, -path, tau)), -1, history, on.tau
        )
    assert np.count_nonzero(abs(passage) > 1e-6) > 3
    for backend in (difference, numpy_backend):
        found = signed_sums(coupled, SAMPLES, KEY, backend.read)
        np.testing.assert_allclose(found["window"], window, rtol=0, atol=1e-11)
        np.testing.assert_allclose(found["passage"], passage, rtol=0, atol=1e-11)


@pytest.mark.parametrize("backend", [difference, numpy_backend])
def test_times_in_different_steps_have_their_joint_law(backend):
    """The constant mode is an Ornstein-Uhlenbeck process, whose steps are exact."""
    times, count = np.array([0.1, 0.3, 0.9]), 20_000
    quantity = {"kind": "integral", "phi": "u", "time": times, "statistic": "covariance"}
    keys = {"space": {"basis": "cosine", "eigenvalues": "2 + w^2"}, "noise": {"variances": "4"}}
    equation = equation_of(md.Problem(final_time=1, quantity=quantity, **keys))
    coupled = CoupledSolutions(equation, (Resolution(1, 4, 1),))
    found = signed_sums(coupled, range(count), KEY, backend.read)[""]
    exact = np.exp(-2 * abs(times - times[:, None])) - np.exp(-2 * (times + times[:, None]))
    assert (abs(found.mean(axis=0) - exact) < 4.5 * found.std(axis=0) / np.sqrt(count)).all()


def test_only_linear_means_get_the_control_variate():
    tables = {
        "mean": {"kind": "points", "time": TIMES},
        "spread": {"kind": "points", "time": TIMES, "statistic": "variance"},
        "highest": {"kind": "points", "time": "max"},
    }
    coupled = coupled_for(tables, "cosine", [1.5], slope=0.7)
    with_it, without = (
        list(wider_reference.solved(each, SAMPLES, KEY, **TERMS))
        for each in (coupled, coupled._replace(control=None))
    )
    expected = {
        "mean": by_hand(with_it, "points", TIMES, "mean"),
        "spread": by_hand(without, "points", TIMES, "variance"),
        "highest": by_hand(without, "points", "max", "mean"),
    }
    for backend in (difference, numpy_backend):
        for name, found in signed_sums(coupled, SAMPLES, KEY, backend.read).items():
            np.testing.assert_allclose(found, expected[name], rtol=0, atol=1e-11)


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_a_time_between_steps_has_the_whole_variance_of_a_rough_path(steps):
    """With no drift the scheme's law is exact, at any time and in the stiffest modes too."""
    times, count = np.array([0.01, 0.13, 0.26]), 20_000
    quantity = {"kind": "spectrum", "modes": 16, "time": times}
    equation = equation_of(md.Problem(final_time=0.3, noise={"variances": 1}, quantity=quantity))
    coarse = CoupledSolutions(equation, (Resolution(0, 2 * steps, 16), Resolution(1, steps, 16)))
    rates = (np.pi * np.arange(1, 17)) ** 2
    exact = -np.expm1(-2 * rates * times[:, None]) / (2 * rates)
    found = signed_sums(coarse, range(count), KEY)[""].mean(axis=0)
    assert abs(found / exact - 1).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("keys", [{"kind": "max"}, {"kind": "integral", "time": "max"}])
def test_a_maximum_does_not_hide_a_value_that_is_undefined(keys):
    coupled = coupled_for(
        {"a": keys | {"phi": "log(u - 0.2)", "statistic": "cdf", "levels": 0}}, "sine", [1]
    )
    for backend in (difference, numpy_backend):
        assert np.isnan(signed_sums(coupled, SAMPLES, KEY, backend.read)["a"]).all()
