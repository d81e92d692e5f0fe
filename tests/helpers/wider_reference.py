"""The scheme for the wider equations in plain NumPy, with dense matrices and no formulas.

A test writes its equation by hand, as functions of a `Level` and of each field's coefficients.
"""

from functools import reduce

import numpy as np
from reference_scheme import integral_of_decay

from mimc_dist.spde.kernels.entry_points import normals, parameters
from mimc_dist.spde.scheme.galerkin import truncate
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


def solved(coupled, samples, key, *, start, drift, noise):
    """Each solution's sign and `Level`; and its fields at every step, and at each listed time.

    `start`, `drift` and `noise` give a list with each field's coefficients.
    """
    equation, solutions, slope, *_ = coupled
    (_, steps, modes, _), fields = solutions[0], len(equation.fields)
    drawn, size = parameters(truncate(equation, modes), samples, key, False), modes * fields
    z = [normals(samples, key, n * (size + size % 2), size) for n in range(1, steps + 1)]
    z = np.reshape(z, (steps, len(samples), modes, fields)).transpose(0, 3, 1, 2)
    finest = Level(equation, steps, modes, drawn)
    fine = np.sqrt(finest.mu * integral_of_decay(2 * finest.rates, finest.tau))[:, None] * z
    for sign, own_steps, own_modes, _ in solutions:
        on, stride = Level(equation, own_steps, own_modes, drawn), steps // own_steps

        def increment(n, length):
            """The noise over the first `length` of the solution's step n."""
            late = length > finest.tau * (1 + 1e-12)
            rest = length - late * finest.tau
            spread = np.sqrt(finest.mu * integral_of_decay(2 * finest.rates, rest))[:, None]
            earlier = late * np.exp(-finest.rates * rest)[:, None] * fine[n * stride]  # noqa: B023
            return (earlier + spread * z[n * stride + late])[..., :own_modes]  # noqa: B023

        def stepped(on, n, x, control, length):
            on.t = (n + 0.5) * on.tau
            decay = np.exp(-on.rates * length)[:, None]
            phi = integral_of_decay(on.rates, length)[:, None]
            kick = np.array(noise(on, *x, *increment(n, length)))
            control = control if slope is None else (decay + slope * phi) * control + kick
            return decay * x + phi * np.array(drift(on, *x)) + kick, control

        x = np.array([each + np.zeros((len(samples), own_modes)) for each in start(on)])
        history, listed = [(x, 0 * x)], []
        for n in range(own_steps):
            history.append(stepped(on, n, *history[-1], on.tau))
        for time in equation.times:
            n = max(int(np.ceil(time / on.tau)) - 1, 0)
            listed.append(stepped(on, n, *history[n], time - n * on.tau))
        yield sign, on, *([x - control for x, control in each] for each in (history, listed))


def signed_sum(coupled, samples, key, *, observe, **terms):
    (quantity,), total = coupled.equation.quantities.values(), 0
    for sign, on, states, _ in solved(coupled, samples, key, **terms):
        history = [observe(on, *state) for state in states]
        is_integral = quantity.time == "integral"
        value = np.trapezoid(history, dx=on.tau, axis=0) if is_integral else history[-1]
        if quantity.is_field:
            value = np.pad(value, ((0, 0), (0, coupled.solutions[0].modes - value.shape[1])))
        total = total + sign * value
    return total
