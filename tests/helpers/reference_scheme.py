"""The exponential integrator in plain NumPy: the statement of what the kernels must compute.

Nothing here is fast. Transforms are dense matrices, and every solution is found on its own.
"""

import numpy as np

from mimc_dist.formula.tree import U
from mimc_dist.spde.kernels.entry_points import normals
from mimc_dist.spde.model.caches import Memo
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.pointwise import Clock, on_grid


def integral_of_decay(rate, time):
    """The integral of exp(-rate s) over [0, time]."""
    return np.where(rate != 0, -np.expm1(-rate * time) / np.where(rate != 0, rate, 1), time)


class Quadrature:
    """The modes at the points of the grid that belongs to this many of them."""

    def __init__(self, basis, modes):
        grid = Grid(basis, modes)
        at = {name: np.broadcast_to(x, grid.shape).ravel() for name, x in grid.positions.items()}
        self.modes = basis.values(modes, np.column_stack(list(at.values())))
        self.grid, self.shape, self.cell = grid, grid.shape, basis.volume / len(self.modes)
        self.is_periodic = basis.kind == "fourier"

    def seen(self, formula):
        """With its functions of position averaged over each cell."""
        program = on_grid(formula.tree, self.grid, Memo(), Clock(1, 1))
        return lambda u: program({U: u}) + 0 * u

    def values(self, pointwise, x):
        return pointwise((x @ self.modes.T).reshape(-1, *self.shape)).reshape(len(x), -1)

    def integral(self, pointwise, x, parts):
        """Each cell is read at `parts` values, spread evenly over u's limited change across it."""
        u = (x @ self.modes.T).reshape(-1, *self.shape)
        squares = 0
        for axis in range(1, u.ndim):
            ends = [(int(j == axis),) * 2 for j in range(u.ndim)]
            slopes = np.diff(np.pad(u, ends, "wrap" if self.is_periodic else "edge"), axis=axis)
            left, right = np.delete(slopes, -1, axis), np.delete(slopes, 0, axis)
            squares = squares + (left * right > 0) * np.minimum(left**2, right**2)
        offsets = np.linspace(-0.5, 0.5, 2 * parts + 1)[1::2]
        values = np.mean([pointwise(u + offset * np.sqrt(squares)) for offset in offsets], axis=0)
        return self.cell * values.reshape(len(x), -1).sum(axis=1)

    def coefficients(self, values):
        return values @ self.modes / (self.modes**2).sum(axis=0)


def solve(equation, start, noise, slope=None):
    """The quantity of one solution.

    start: (samples, modes) standard normals.
    noise: (steps, samples, modes), the integrals of exp(-lambda (t_next - s)) sqrt(mu) dB(s).
    """
    steps, _, modes = noise.shape
    tau, spectrum = equation.final_time / steps, equation.spectrum(modes)
    decay, phi = np.exp(-spectrum.eigenvalues * tau), integral_of_decay(spectrum.eigenvalues, tau)
    grid, projected = Quadrature(equation.basis, modes), truncate(equation, modes)

    (field,), (quantity,) = equation.fields, equation.quantities.values()

    def drift(x):
        if equation.is_affine:
            return equation.affine_slope * x + projected.forcing
        f, bound = grid.values(grid.seen(field.drift), x), (1 + abs(x @ grid.modes.T)) / tau
        return (
            grid.coefficients(np.clip(f, -bound, bound) if field.taming else f) + projected.forcing
        )

    def psi(x):
        if quantity.phi:
            if quantity.polynomial:  # exactly, by Parseval's identity
                linear = x @ projected.projected(quantity.polynomial.linear, equation.basis)
                return quantity.polynomial.square * (x**2).sum(axis=1) + linear
            return grid.integral(
                grid.seen(quantity.phi), x, min(modes, 64) if quantity.jumps else 1
            )
        return x if quantity.is_field else x @ equation.basis.values(modes, quantity.points).T

    x = projected.start_mean + spectrum.start_std * start
    control = np.zeros_like(x)
    history = [psi(x)]
    for increment in noise:
        factor = 1
        for term, zeta in zip(equation.noise_terms, spectrum.coefficients, strict=True):
            shifted = np.pad(x, ((0, 0), (0, term.shift)))[:, term.shift :]
            factor = factor + zeta * term.response(u=shifted)
        x = decay * x + phi * drift(x) + factor * increment
        if slope is not None:
            control = (decay + slope * phi) * control + factor * increment
        history.append(psi(x - control))
    return np.trapezoid(history, dx=tau, axis=0) if quantity.time == "integral" else history[-1]


def signed_sum(equation, solutions, slope, samples, key):
    """A mixed difference, on the noise that the kernels draw for `key`."""
    _, steps, modes, _ = solutions[0]
    tau, spectrum, stride = equation.final_time / steps, equation.spectrum(modes), modes + modes % 2
    start, *z = (normals(samples, key, step * stride, modes) for step in range(steps + 1))
    fine = np.sqrt(spectrum.variances * integral_of_decay(2 * spectrum.eigenvalues, tau)) * z
    total = 0
    for sign, own_steps, own_modes, _ in solutions:
        noise = fine
        if own_steps < steps:
            noise = np.exp(-spectrum.eigenvalues * tau) * fine[0::2] + fine[1::2]
        value = solve(equation, start[:, :own_modes], noise[..., :own_modes], slope)
        if equation.quantities[""].is_field:
            value = np.pad(value, ((0, 0), (0, modes - own_modes)))
        total = total + sign * value
    return total
