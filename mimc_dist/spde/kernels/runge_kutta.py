"""The kernel for a multi-stage exponential Runge-Kutta step, as `spde/steppers.py` defines it.

One-stage methods use `stepping.advance` instead, unless each sample has its own eigenvalues.
A whole step's weights otherwise come from the propagator.
A dense-output step's are computed on the fly, so that no memory grows as output times x modes.
"""

import math

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.elementary import exp, expm1, horner, series
from mimc_dist.spde.kernels.layout import RUNGE_KUTTA
from mimc_dist.spde.kernels.simd import Lanes, Numbers, Record, Rows, absolute, numbers, rows, where
from mimc_dist.spde.kernels.stepping import run_calls
from mimc_dist.spde.steppers import MIDPOINT

_runge_kutta = simd.record_at(RUNGE_KUTTA)
_PHI_3 = series(lambda n: 1 / math.factorial(n + 3), -1, 1, 14)
#: A stage's lines of weights are for the state, the noise, the bridge, and from here on the drifts.
_FIRST_DRIFT = 3


@inlined
def _phis(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The functions phi_1 to phi_3: down from a series near 0, and up from expm1 elsewhere."""
    is_near, near = absolute(z) < 1.0, horner(_PHI_3, z)
    first = where(is_near, 1.0 + z * (0.5 + z * near), expm1(z) / z)
    second = where(is_near, 0.5 + z * near, (first - 1.0) / z)
    return first, second, where(is_near, near, (second - 0.5) / z)


@merged
def _tabulate(rk: Record, out: Rows, length: float, bridge_sign: float) -> None:
    """Fill in the stage weights of a step of this `length`, as `Propagator.stage_weights` does.

    A dense-output step has no bridge. One step without it keeps the weak order.
    """
    groups = rk.groups
    for group in range(groups):
        rate, whole = -length * rows(rk.rates)[group], -length * rows(rk.noise_rates)[group]
        scale = simd.sqrt(_phis(2.0 * (rate - whole))[0]) / _phis(2.0 * whole)[0]
        line, tableau = out + group, numbers(rk.tableau)
        for i in range(rk.count):
            node = tableau[0]
            share = scale * node * _phis(2.0 * node * whole)[0]
            line[0], line[groups] = exp(node * rate), exp((1.0 - node) * whole) * share
            line[2 * groups] = share * (bridge_sign if node == MIDPOINT else 0.0)
            first, second, third = _phis(node * rate)
            for j in range(i + 1):
                w = tableau + (1 + 3 * j)
                weight = w[0] * first + w[1] * second + w[2] * third
                line[(_FIRST_DRIFT + j) * groups] = node * length * weight
            line, tableau = line + (_FIRST_DRIFT + rk.count) * groups, tableau + (4 + 3 * i)


@inlined
def _combined(kept: Rows, weights: Numbers, padded: int, stage: int, drift: Lanes) -> Lanes:
    """Keep one mode's latest `drift`, and return its weighted sum with the start and the rest."""
    kept[1 + stage] = drift
    total = weights[0] * kept[0] + weights[(_FIRST_DRIFT + stage) * padded] * drift
    for j in range(stage):
        total += weights[(_FIRST_DRIFT + j) * padded] * kept[1 + j]
    return total


def take_stages(address: int, is_whole: int, step: int) -> None:
    """Take a Runge-Kutta step of state x and controlled state y, given x's drift and the noise."""
    rk = _runge_kutta(address, 0)
    if not is_whole:
        _tabulate(rk, rows(rk.short_weights), rk.length, 0.0)
    _take_stages(rk, numbers(rk.weights if is_whole else rk.short_weights), is_whole, step)


def take_sample_stages(address: int, is_whole: int, step: int) -> None:
    """Take the same step where each sample has its own eigenvalues, and so its own weights."""
    rk = _runge_kutta(address, 0)
    weights = rows(rk.weights if is_whole else rk.short_weights)
    if not (is_whole and step):
        _tabulate(rk, weights, rk.tau if is_whole else rk.length, is_whole * rk.bridge_sign)
    _take_stages(rk, weights, is_whole, step)


@merged
def _take_stages(rk: Record, weights: Numbers | Rows, is_whole: int, step: int) -> None:
    x, y, drift, noise = rows(rk.x), rows(rk.y), rows(rk.drift), rows(rk.noise)
    factor, forcing, slope, control = numbers(rk.factors), numbers(rk.forcing), rk.slope, rk.control
    size, padded, count, controlled = rk.size, rk.padded, rk.count, rk.x != rk.y
    tableau, share = numbers(rk.tableau), 1.0 if is_whole else rk.length / rk.tau
    for stage in range(count):
        if stage:
            rows(rk.elapsed)[0] = share * tableau[0]
            run_calls(rk.drifting, noise, step)
            rows(rk.elapsed)[0], tableau = 0.0, tableau + (1 + 3 * stage)
        xs, ys = rows(rk.xs), rows(rk.ys)
        for k in range(size):
            old, w = x[k], weights + k
            f = slope * old + factor[k] * drift[k] + forcing[k]
            if controlled:
                if not stage:
                    ys[0] = y[k]
                y[k] = _combined(ys, w, padded, stage, f + control * (y[k] - old))
            if not stage:
                xs[0] = old
            xi = w[padded] * noise[k] + w[2 * padded] * noise[size + k]
            x[k] = _combined(xs, w, padded, stage, f) + xi
            xs, ys = xs + (1 + count), ys + (1 + count)
        weights = weights + (_FIRST_DRIFT + count) * padded
