"""The scheme for the wider equations in plain NumPy, with dense matrices and no formulas.

A test writes its equation by hand, as functions of a `Level` and of each field's coefficients.
"""

from functools import reduce

import numpy as np
from reference_scheme import integral_of_decay

from mimc_dist.spde.kernels.entry import normals, parameters
from mimc_dist.spde.scheme.grid import Grid


class Level:
    """One solution's grid and steps. `t` is the middle of the step, and `p` the parameters."""

    def __init__(self, equation, steps, modes, drawn):
        self.basis, self.tau, self.p = (
            equation.basis,
            equation.final_time / steps,
            drawn.T[..., None],
        )
        self.factors, self.w = self.basis.modes(modes)
        grid = Grid(self.basis, modes, equation.is_dealiased)
        self.x = [np.broadcast_to(x, grid.shape).ravel() for x in grid.positions.values()]
        self.cell, self.t = self.basis.volume / len(self.x[0]), 0.0
        spectrum = equation.spectrum(modes)
        self.rates, self.mu = (each.reshape(modes, -1).T for each in spectrum[:2])
        self.phi = integral_of_decay(self.rates, self.tau)

    def modes(self, along=""):
        """(modes, points). A derivative turns a wave on by a quarter of its period."""
        columns = []
        for axis, factors in enumerate(self.factors.T):
            waves, order = self.basis.waves(axis, factors.max() + 1), along.count("xyz"[axis])
            halves, is_sine, height = (each[factors, None] for each in waves)
            w = np.pi * halves / self.basis.lengths[axis]
            angle = w * self.x[axis] + np.pi / 2 * (order - is_sine)
            columns.append(height * w**order * np.cos(angle))
        return reduce(np.multiply, columns)

    def values(self, coefficients, along=""):
        return coefficients @ self.modes(along)

    def project(self, values):
        modes = self.modes()
        return values @ modes.T / (modes**2).sum(axis=1)


def signed_sum(coupled, samples, key, *, start, drift, noise, observe):
    """`start`, `drift` and `noise` give a list with each field's coefficients."""
    equation, solutions, slope = coupled
    (_, steps, modes), fields = solutions[0], len(equation.fields)
    drawn, size = parameters(equation.laws, samples, key), modes * fields
    z = [normals(samples, key, n * (size + size % 2), size) for n in range(1, steps + 1)]
    z = np.reshape(z, (steps, len(samples), modes, fields)).transpose(0, 3, 1, 2)
    finest = Level(equation, steps, modes, drawn)
    fine = np.sqrt(finest.mu * integral_of_decay(2 * finest.rates, finest.tau))[:, None] * z
    total = 0
    for sign, own_steps, own_modes in solutions:
        on, increments = Level(equation, own_steps, own_modes, drawn), fine
        if own_steps < steps:
            increments = np.exp(-finest.rates * finest.tau)[:, None] * fine[0::2] + fine[1::2]
        decay, phi = np.exp(-on.rates * on.tau)[:, None], on.phi[:, None]
        x = np.array([each + np.zeros((len(samples), own_modes)) for each in start(on)])
        control, history = 0 * x, [observe(on, *x)]
        for n, xi in enumerate(increments[..., :own_modes]):
            on.t = (n + 0.5) * on.tau
            kick = np.array(noise(on, *x, *xi))
            x = decay * x + phi * np.array(drift(on, *x)) + kick
            control = control if slope is None else (decay + slope * phi) * control + kick
            history.append(observe(on, *(x - control)))
        value = (
            np.trapezoid(history, dx=on.tau, axis=0) if equation.quantity.over_time else history[-1]
        )
        if equation.quantity.is_field:
            value = np.pad(value, ((0, 0), (0, modes - own_modes)))
        total = total + sign * value
    return total
