"""Steps carried out on whole NumPy arrays, on the same noise as in the kernels.

It serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.spde.kernels.entry import normals, parameters
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.stages import Evaluate, Part, Project, Stage, ToValues, noise_name
from mimc_dist.spde.scheme.step import Coupled, Solution, Step, Term


class State:
    """Some samples of one solution, `taken` steps on, and what stages have computed of them."""

    def __init__(self, step: Step, x: Floats, drawn: Floats, taken: int = 0) -> None:
        """`drawn` holds their random parameters: (samples, parameters)."""
        self.step, self.taken, self.x, self.y = step, taken, x, x
        axes = (1,) * step.equation.basis.dimensions
        self._drawn = {tree.random_name(j): p.reshape(-1, *axes) for j, p in enumerate(drawn.T)}
        self._known = self._of(x)

    @classmethod
    def at_the_start(cls, step: Step, z: Floats, drawn: Floats) -> "State":
        x = step.truncation.start_mean + step.truncation.spectrum.start_std * z[:, : step.size]
        state = cls(step, x, drawn)
        return cls(step, x + state.term(step.start), drawn) if step.start else state

    def _of(self, x: Floats) -> dict[str, Floats]:
        fields = self.step.fields
        return {tree.field_name(j): x[:, j::fields] for j in range(fields)} | self._drawn

    def _sum(self, parts: list[Part]) -> Floats:
        nothing = np.zeros((len(self.x), self.step.modes))
        return sum((weights * self._known[source] for source, weights in parts), nothing)

    def _run(self, stages: list[Stage]) -> None:
        for stage in stages:
            grid = self.step.truncation.grid
            match stage:
                case ToValues(target, parts, differentiating):
                    self._known[target] = differentiating.to_values(self._sum(parts))
                case Evaluate(target, program):
                    values = program(self._known, self.taken)
                    self._known[target] = np.broadcast_to(values, (len(self.x), *grid.shape))
                case Project(target, source):
                    self._known[target] = grid.to_coefficients(self._known[source])

    def term(self, term: Term) -> Floats:
        self._run(term.stages)
        return np.stack([self._sum(parts) for parts in term.parts], axis=2).reshape(self.x.shape)

    def drift(self) -> Floats:
        step = self.step
        total = step.slope * self.x + step.truncation.forcing
        if step.drift:
            total += self.term(step.drift)
        if step.on_coefficients:
            total += step.on_coefficients(self.x)
        return total

    def noise(self, xi: Floats) -> Floats:
        """It must follow `drift`."""
        step, x = self.step, self.x
        if step.noise:
            self._known |= {noise_name(j): xi[:, j :: step.fields] for j in range(step.fields)}
            return self.term(step.noise)
        factor = np.ones_like(x)
        for shift, formula, weights in step.responses:
            shifted = np.zeros_like(x)
            shifted[:, : step.modes - shift] = x[:, shift:]
            factor += weights * formula(u=shifted)
        return factor * xi

    def advance(self, xi: Floats) -> None:
        step, x, f = self.step, self.x, self.drift()
        self.x = step.decay * x + step.phi * f + self.noise(xi[:, : step.size])
        if step.control is None:
            self.y = self.x
        else:
            self.y = step.decay * self.y + step.phi * (f + step.control * (self.y - x))
        self.taken, self._known = self.taken + 1, self._of(self.x)

    def observe(self, quantity: Quantity) -> Floats:
        step, readout = self.step, self.step.truncation.readout
        x, y = self.x[:, step.observed], self.y[:, step.observed]
        if quantity.psi or quantity.is_field:
            return np.asarray(quantity.psi(x)) if quantity.psi else y
        total = np.zeros((len(x), 1)) if readout is None else y @ readout.T
        if step.square:
            total[:, 0] += step.square * (x**2).sum(axis=1)
        if step.integrand:
            (stages, phi, offsets, moved), grid = step.integrand, step.truncation.grid
            self._run(stages)
            places: Iterable[dict[str, Floats]] = [self._known]
            if moved:
                u, rises = self._known[moved], grid.rises(self._known[moved])
                places = (self._known | {moved: u + offset * rises} for offset in offsets)
            values = np.broadcast_to(sum(phi(place) for place in places), (len(x), *grid.shape))
            total[:, 0] += grid.cell / len(offsets) * values.reshape(len(x), -1).sum(axis=1)
        return total


def _evolve(steps: list[Step], samples: range, key: int) -> Iterator[State]:
    """Yield each solution at every one of its times."""
    finest = steps[0]
    padded = finest.size + finest.size % 2
    earlier = normals(samples, key, 0, finest.size)
    drawn = parameters(finest.equation.laws, samples, key)
    states = [State.at_the_start(step, earlier, drawn) for step in steps]
    yield from states
    for taken in range(1, finest.count + 1):
        xi = finest.spread * normals(samples, key, taken * padded, finest.size)
        for state in states:
            stride = finest.count // state.step.count
            if taken % stride == 0:
                state.advance(xi if stride == 1 else finest.decay * earlier + xi)
                yield state
        earlier = xi


def signed_sum(coupled: Coupled, samples: range, key: int) -> Floats:
    """(samples, outputs), or whatever shape a function of the coefficients gives."""
    total, quantity = None, coupled.equation.quantity
    with np.errstate(all="ignore"):
        for state in _evolve(coupled.steps(), samples, key):
            step, taken = state.step, state.taken
            if not (quantity.over_time or taken == step.count):
                continue
            weight = step.tau * (1 if 0 < taken < step.count else 0.5) if quantity.over_time else 1
            value = step.sign * weight * state.observe(quantity)
            value[~np.isfinite(state.x).all(axis=1)] = np.nan
            if quantity.is_field:
                longest = value.shape[1] // step.modes * coupled.solutions[0].modes
                value = np.pad(value, ((0, 0), (0, longest - value.shape[1])))
            if total is not None and value.shape != total.shape:
                raise InputError("quantity.psi: its result's shape must not depend on the modes.")
            total = value if total is None else total + value
    assert total is not None
    return total


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> Floats:
    """The coefficients of `count` solutions at every step: (count, steps + 1, modes x fields)."""
    with np.errstate(all="ignore"):
        step = Step(
            replace(equation, quantity=Quantity(field=None)), Solution(1, steps, modes), None
        )
        return np.stack([state.x for state in _evolve([step], range(count), key)], axis=1)
