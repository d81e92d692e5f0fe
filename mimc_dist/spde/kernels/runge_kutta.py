"""The kernel for a multi-stage exponential Runge-Kutta step, as `spde/steppers.py` defines it.

One-stage methods use `stepping.advance` instead. A whole step's weights come from the propagator.
A dense-output step's are computed on the fly, so that no memory grows as output times x modes.
"""

import math

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.elementary import exp, expm1, horner, series
from mimc_dist.spde.kernels.layout import RUNGE_KUTTA, WIDTH
from mimc_dist.spde.kernels.simd import Lanes, Record, absolute, numbers, rows, where
from mimc_dist.spde.kernels.stepping import run_calls

_runge_kutta = simd.record_at(RUNGE_KUTTA)
_PHI_3 = series(lambda n: 1 / math.factorial(n + 3), -1, 1, 14)


@inlined
def _phis(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The functions phi_1 to phi_3: down from a series near 0, and up from expm1 elsewhere."""
    is_near, near = absolute(z) < 1.0, horner(_PHI_3, z)
    first = where(is_near, 1.0 + z * (0.5 + z * near), expm1(z) / z)
    second = where(is_near, 0.5 + z * near, (first - 1.0) / z)
    return first, second, where(is_near, near, (second - 0.5) / z)


@merged
def _tabulate(rk: Record) -> None:
    """Fill in the stage weights of a dense-output step, with a mode in each SIMD lane."""
    groups, tableau = rk.padded // WIDTH, numbers(rk.tableau)
    for i in range(rk.count):
        node, out = tableau[0], rows(rk.short_weights) + i * (2 + rk.count) * groups
        for group in range(groups):
            z = -node * rk.length * rows(rk.rates)[group]
            whole = -rk.length * rows(rk.noise_rates)[group]
            share = node * _phis(2.0 * node * whole)[0] / _phis(2.0 * whole)[0]
            out[group], out[groups + group] = exp(z), exp((1.0 - node) * whole) * share
            first, second, third = _phis(z)
            for j in range(i + 1):
                w = tableau + (1 + 3 * j)
                weight = w[0] * first + w[1] * second + w[2] * third
                out[(2 + j) * groups + group] = node * rk.length * weight
        tableau = tableau + (4 + 3 * i)


def take_stages(address: int, is_whole: int, step: int) -> None:
    """Take a Runge-Kutta step of state x and controlled state y, given x's drift and the noise."""
    rk = _runge_kutta(address, 0)
    x, y, drift, noise = rows(rk.x), rows(rk.y), rows(rk.drift), rows(rk.noise)
    factor, forcing, slope, control = numbers(rk.factors), numbers(rk.forcing), rk.slope, rk.control
    size, padded, controlled = rk.size, rk.padded, rk.x != rk.y
    weights = numbers(rk.weights if is_whole else rk.short_weights)
    if not is_whole:
        _tabulate(rk)
    for j in range(rk.count):
        if j:
            run_calls(rk.drifting, noise, step)
        for i in range(j, rk.count):  # Each drift is added at once to all the stages that use it.
            decay = weights + i * (2 + rk.count) * padded
            share, weight = decay + padded, decay + (2 + j) * padded
            u, v = rows(rk.xs) + i * size, rows(rk.ys) + i * size
            for k in range(size):
                f = slope * x[k] + factor[k] * drift[k] + forcing[k]
                u[k] = (u[k] if j else decay[k] * x[k] + share[k] * noise[k]) + weight[k] * f
                if controlled:
                    f += control * (y[k] - x[k])
                    v[k] = (v[k] if j else decay[k] * y[k]) + weight[k] * f
        for k in range(size):
            y[k] = rows(rk.ys)[j * size + k]
            x[k] = rows(rk.xs)[j * size + k]  # last, since y may be x itself
