"""The same scheme on whole NumPy arrays, on the same noise.

It serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from collections.abc import Iterator

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula.tree import OPERATIONS
from mimc_dist.spde.equation import Equation
from mimc_dist.spde.kernels.entry import normals
from mimc_dist.spde.truncation import Solution, Truncation, truncate

_, _tame = OPERATIONS["tame"]


def drift(truncation: Truncation, x: Floats, taming_step: float | None = None) -> Floats:
    """P_N F(x) for coefficients (samples, modes), tamed for a step of that length if given."""
    equation = truncation.equation
    if equation.affine_drift:
        return equation.affine_drift[0] * x + truncation.forcing
    total = np.zeros_like(x) + truncation.forcing
    if truncation.drift:
        grid = truncation.grid
        u = grid.to_values(x)
        f = truncation.drift(u)
        total += grid.to_coefficients(_tame(f, u, 1 / taming_step) if taming_step else f)
    if equation.coefficient_drift:
        f = equation.coefficient_drift(x)
        if taming_step:
            size, bound = np.linalg.norm(f, axis=1), (1 + np.linalg.norm(x, axis=1)) / taming_step
            f = f * (bound / np.maximum(size, bound))[:, None]
        total += f
    return total


class _Stepper:
    """One solution: its coefficients x, and y, which is x less its control variate."""

    def __init__(self, equation: Equation, solution: Solution, slope: float | None, z: Floats):
        self.truncation = truncation = truncate(equation, solution.modes)
        self.equation, self.solution, self.slope = equation, solution, slope
        self.tau = equation.final_time / solution.steps
        self.decay, self.phi, _ = truncation.step(self.tau)
        self.x = self.y = (
            truncation.start_mean + truncation.spectrum.start_std * z[:, : solution.modes]
        )

    def advance(self, increment: Floats) -> None:
        equation, x, modes = self.equation, self.x, self.solution.modes
        factor = np.ones_like(x)
        terms = zip(equation.noise_terms, self.truncation.spectrum.coefficients, strict=True)
        for term, zeta in terms:
            shifted = np.zeros_like(x)
            shifted[:, : max(modes - term.shift, 0)] = x[:, term.shift :]
            factor += zeta * term.response(u=shifted)
        f = drift(self.truncation, x, self.tau if equation.taming else None)
        self.x = self.decay * x + self.phi * f + factor * increment[:, :modes]
        if self.slope is None:
            self.y = self.x
        else:
            self.y = self.decay * self.y + self.phi * (f + self.slope * (self.y - x))

    def observe(self) -> Floats:
        quantity, readout = self.equation.quantity, self.truncation.readout
        if quantity.psi:
            return np.asarray(quantity.psi(self.x))
        if quantity.polynomial:
            linear = 0.0 if readout is None else self.y @ readout[0]
            return np.asarray(quantity.polynomial.square * (self.x**2).sum(axis=1) + linear)
        if self.truncation.phi:
            grid, offsets = self.truncation.grid, quantity.offsets(self.solution.modes)
            u = grid.to_values(self.x)
            rises = grid.rises(u) if offsets.any() else 0.0
            values = sum(self.truncation.phi(u + offset * rises) for offset in offsets)
            return np.asarray(grid.cell / len(offsets) * np.reshape(values, (len(u), -1)).sum(1))
        return self.y if readout is None else self.y @ readout.T


def _evolve(
    equation: Equation,
    solutions: tuple[Solution, ...],
    slope: float | None,
    samples: range,
    key: int,
) -> Iterator[tuple[_Stepper, int]]:
    """Yield each solution, and the steps that it has taken, at every one of its times."""
    _, steps, modes = solutions[0]
    padded = modes + modes % 2
    decay, _, spread = truncate(equation, modes).step(equation.final_time / steps)
    earlier = normals(samples, key, 0, modes)
    steppers = [_Stepper(equation, solution, slope, earlier) for solution in solutions]
    yield from ((stepper, 0) for stepper in steppers)
    for step in range(1, steps + 1):
        increment = spread * normals(samples, key, step * padded, modes)
        for stepper in steppers:
            stride = steps // stepper.solution.steps
            if step % stride == 0:
                stepper.advance(increment if stride == 1 else decay * earlier + increment)
                yield stepper, step // stride
        earlier = increment


def signed_sum(
    equation: Equation,
    solutions: tuple[Solution, ...],
    slope: float | None,
    samples: range,
    key: int,
) -> Floats:
    """(samples,) or (samples, outputs)."""
    total, quantity = None, equation.quantity
    with np.errstate(all="ignore"):
        for stepper, taken in _evolve(equation, solutions, slope, samples, key):
            sign, steps, modes = stepper.solution
            if not (quantity.over_time or taken == steps):
                continue
            weight = stepper.tau * (1 if 0 < taken < steps else 0.5) if quantity.over_time else 1
            value = sign * weight * stepper.observe()
            value[~np.isfinite(stepper.x).all(axis=1)] = np.nan
            if quantity.kind == "field":
                value = np.pad(value, ((0, 0), (0, solutions[0].modes - modes)))
            if total is not None and value.shape != total.shape:
                raise InputError("quantity.psi: its result's shape must not depend on the modes.")
            total = value if total is None else total + value
    assert total is not None
    return total


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> Floats:
    """The coefficients of `count` solutions at every step: (count, steps + 1, modes)."""
    with np.errstate(all="ignore"):
        states = _evolve(equation, (Solution(1, steps, modes),), None, range(count), key)
        return np.stack([stepper.x for stepper, _ in states], axis=1)
