"""Galerkin's equations with dense matrices, for SciPy to solve where there is no noise."""

from functools import reduce

import numpy as np
from generated_problems import midpoints
from known_answers import squared_wavenumbers
from scipy.integrate import solve_ivp


class Galerkin:
    """`count` functions of each axis, and a quadrature on four times as many points."""

    def __init__(self, basis, lengths, count):
        self.basis, self.lengths, self.count = basis, lengths, count
        self.axes = [midpoints(length, 4 * count) for length in lengths]
        self.x = [each.ravel() for each in np.meshgrid(*self.axes, indexing="ij")]
        self.cell = np.prod(lengths) / len(self.x[0])
        self.w2 = squared_wavenumbers(basis, lengths, count)
        self.modes, self.dx, self.dy = (self._matrix(axis) for axis in (None, 0, 1))

    def _matrix(self, differentiated):
        j, factors = np.arange(self.count)[:, None], []
        halves = {"sine": j + 1, "cosine": j, "fourier": 2 * ((j + 1) // 2)}[self.basis]
        is_sine = {"sine": True, "cosine": False, "fourier": (j % 2 == 0) & (j > 0)}[self.basis]
        for axis, (length, x) in enumerate(zip(self.lengths, self.axes, strict=True)):
            w, order = np.pi * halves / length, int(axis == differentiated)
            wave = w**order * np.cos(w * x + np.pi / 2 * (order - is_sine))
            factors.append(np.sqrt((1 + (halves > 0)) / length) * wave)
        return reduce(np.kron, factors)

    def project(self, values):
        return self.cell * self.modes @ values

    def integral(self, values):
        return self.cell * values.sum()

    def solve(self, rate, starts, *times):
        """`rate(t, *fields)` gives each field's. It may jump at each of the `times`."""
        state = np.concatenate([self.project(start + 0 * self.x[0]) for start in starts])
        for span in zip((0, *times), times, strict=False):
            state = solve_ivp(
                lambda t, c: np.concatenate(rate(t, *np.split(c, len(starts)))),
                span,
                state,
                method="LSODA",
                rtol=1e-8,
                atol=1e-10,
            ).y[:, -1]
        return np.split(state, len(starts))
