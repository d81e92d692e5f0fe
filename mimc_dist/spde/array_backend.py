"""Steps carried out on whole NumPy arrays, on the same noise as in the kernels.

It serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.spde.kernels.entry import normals
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import Coupled, Drift, Solution, Step


def apply_drift(drift: Drift, x: Floats) -> Floats:
    """F(x) for coefficients (samples, modes)."""
    total = drift.slope * x + drift.forcing
    if f := drift.pointwise:
        total += f.grid.to_coefficients(f(f.grid.to_values(x)))
    if drift.on_coefficients:
        total += drift.on_coefficients(x)
    return total


class _State:
    def __init__(self, step: Step, z: Floats) -> None:
        self.step, start = step, step.truncation
        self.x = self.y = start.start_mean + start.spectrum.start_std * z[:, : step.modes]

    def advance(self, xi: Floats) -> None:
        step, x = self.step, self.x
        factor = np.ones_like(x)
        for shift, formula, weights in step.responses:
            shifted = np.zeros_like(x)
            shifted[:, : step.modes - shift] = x[:, shift:]
            factor += weights * formula(u=shifted)
        f = apply_drift(step.drift, x)
        self.x = step.decay * x + step.phi * f + factor * xi[:, : step.modes]
        if step.control is None:
            self.y = self.x
        else:
            self.y = step.decay * self.y + step.phi * (f + step.control * (self.y - x))

    def observe(self, quantity: Quantity) -> Floats:
        step, readout = self.step, self.step.truncation.readout
        if quantity.psi or quantity.is_field:
            return np.asarray(quantity.psi(self.x)) if quantity.psi else self.y
        total = np.zeros((len(self.x), 1)) if readout is None else self.y @ readout.T
        if step.square:
            total[:, 0] += step.square * (self.x**2).sum(axis=1)
        if phi := step.integrand:
            u = phi.grid.to_values(self.x)
            rises = phi.grid.rises(u) if step.offsets.any() else 0.0
            values = np.reshape(sum(phi(u + at * rises) for at in step.offsets), (len(u), -1))
            total[:, 0] += phi.grid.cell / len(step.offsets) * values.sum(axis=1)
        return total


def _evolve(steps: list[Step], samples: range, key: int) -> Iterator[tuple[_State, int]]:
    """Yield each solution, and the steps that it has taken, at every one of its times."""
    finest = steps[0]
    padded = finest.modes + finest.modes % 2
    earlier = normals(samples, key, 0, finest.modes)
    states = [_State(step, earlier) for step in steps]
    yield from ((state, 0) for state in states)
    for taken in range(1, finest.count + 1):
        xi = finest.spread * normals(samples, key, taken * padded, finest.modes)
        for state in states:
            stride = finest.count // state.step.count
            if taken % stride == 0:
                state.advance(xi if stride == 1 else finest.decay * earlier + xi)
                yield state, taken // stride
        earlier = xi


def signed_sum(coupled: Coupled, samples: range, key: int) -> Floats:
    """(samples, outputs), or whatever shape a function of the coefficients gives."""
    total, quantity = None, coupled.equation.quantity
    with np.errstate(all="ignore"):
        for state, taken in _evolve(coupled.steps(), samples, key):
            step = state.step
            if not (quantity.over_time or taken == step.count):
                continue
            weight = step.tau * (1 if 0 < taken < step.count else 0.5) if quantity.over_time else 1
            value = step.sign * weight * state.observe(quantity)
            value[~np.isfinite(state.x).all(axis=1)] = np.nan
            if quantity.is_field:
                value = np.pad(value, ((0, 0), (0, coupled.solutions[0].modes - step.modes)))
            if total is not None and value.shape != total.shape:
                raise InputError("quantity.psi: its result's shape must not depend on the modes.")
            total = value if total is None else total + value
    assert total is not None
    return total


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> Floats:
    """The coefficients of `count` solutions at every step: (count, steps + 1, modes)."""
    with np.errstate(all="ignore"):
        step = Step(replace(equation, quantity=Quantity()), Solution(1, steps, modes), None)
        return np.stack([state.x for state, _ in _evolve([step], range(count), key)], axis=1)
