"""Steps carried out on whole NumPy arrays, on the same noise as in the kernels.

It serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels.entry import normals, parameters
from mimc_dist.spde.kernels.records.sobol import sobol_numbers
from mimc_dist.spde.model import quantity as quantities
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme import stages as named
from mimc_dist.spde.scheme.blas import on_one_thread
from mimc_dist.spde.scheme.bridge import bridge, reflection
from mimc_dist.spde.scheme.stages import Part, Stage, noise_name
from mimc_dist.spde.scheme.step import Coupled, Readings, Solution, Step, Term
from mimc_dist.spde.scheme.truncation import decay_integral

_REDUCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "entries": lambda values: values,
    "squares": np.square,
    "sum": lambda values: values.sum(axis=1, keepdims=True),
    "sum_of_squares": lambda values: (values**2).sum(axis=1, keepdims=True),
    "largest": lambda values: values.max(axis=1, keepdims=True),
}
#: Sample paths are drawn so many coefficients at a time.
_AT_ONCE = 2**18


class State:
    """Some samples of one solution, `taken` steps on, and what stages have computed of them."""

    def __init__(
        self, step: Step, x: Floats, drawn: Floats, taken: int = 0, y: Floats | None = None
    ) -> None:
        """`drawn` holds their random parameters: (samples, parameters)."""
        self.step, self.taken, self.x, self.y = step, taken, x, x if y is None else y
        self._drawn, axes = drawn, (1,) * step.equation.basis.dimensions
        self._known = {tree.random_name(j): p.reshape(-1, *axes) for j, p in enumerate(drawn.T)}
        self._known |= {tree.field_name(j): x[:, j :: step.fields] for j in range(step.fields)}
        self._known |= {named.STATE: x, named.CONTROLLED: self.y}

    @classmethod
    def at_the_start(cls, step: Step, z: Floats, drawn: Floats) -> State:
        x = step.truncation.start_mean + step.truncation.spectrum.start_std * z[:, : step.size]
        state = cls(step, x, drawn)
        return cls(step, x + state.term(step.start), drawn) if step.start else state

    def _sum(self, parts: list[Part]) -> Floats:
        nothing = np.zeros((len(self.x), self.step.modes))
        return sum((weights * self._known[source] for source, weights in parts), nothing)

    def _run(self, stages: list[Stage]) -> None:
        for stage in stages:
            self._known[stage.target] = self._result(stage)

    def _result(self, stage: Stage) -> Floats:
        grid, known, count = self.step.truncation.grid, self._known, len(self.x)
        match stage:
            case named.ToValues(_, parts, differentiating):
                return differentiating.to_values(self._sum(parts))
            case named.Evaluate(_, program, 0):
                return np.broadcast_to(program(known, self.taken), (count, *grid.shape))
            case named.Evaluate(_, program, points):
                flat = {name: values.reshape(count, -1) for name, values in known.items()}
                return np.broadcast_to(program(flat), (count, points))
            case named.AverageInCells(_, program, offsets, moved):
                u, rises = known[moved], grid.rises(known[moved])
                total = sum(program(known | {moved: u + offset * rises}) for offset in offsets)
                return np.broadcast_to(np.divide(total, len(offsets)), (count, *grid.shape))
            case named.Project(_, source):
                return grid.to_coefficients(known[source])
            case named.Combine(_, parts):
                return self._sum(parts)
            case named.ToPoints(_, source, where, matrix):
                return np.asarray(known[source][:, where] @ matrix.T)

    def term(self, term: Term) -> Floats:
        self._run(term.stages)
        return np.stack([self._sum(parts) for parts in term.parts], axis=2).reshape(self.x.shape)

    @cached_property
    def drift(self) -> Floats:
        step = self.step
        total = step.slope * self.x + step.truncation.forcing
        if step.drift:
            total += self.term(step.drift)
        if step.on_coefficients:
            total += step.on_coefficients(self.x)
        return total

    def noise(self, xi: Floats, *, is_whole: bool = True) -> Floats:
        _ = self.drift  # Its stages leave values on the grid that those of the noise use.
        step, x = self.step, self.x
        if step.noise:
            self._known[named.WHOLE] = np.array(float(is_whole))
            self._known |= {noise_name(j): xi[:, j :: step.fields] for j in range(step.fields)}
            return self.term(step.noise)
        factor = np.ones_like(x)
        for shift, formula, weights in step.responses:
            shifted = np.zeros_like(x)
            shifted[:, : step.modes - shift] = x[:, shift:]
            factor += weights * formula(u=shifted)
        total = factor * xi
        for shift, slope, weights in step.milstein_terms if is_whole else ():
            count = len(weights)
            product = xi[:, :count] * xi[:, shift:] - (0.0 if shift else step.spread**2)
            slopes = tree.evaluate(slope, {"u": x[:, shift:]})
            total[:, :count] += weights * slopes * factor[:, shift:] * product
        return total

    def advanced(self, xi: Floats, length: float | None = None) -> State:
        """After a whole step, or a shorter one of that `length`."""
        step, x, f, y = self.step, self.x, self.drift, None
        decay, phi, rates = step.decay, step.phi, step.truncation.spectrum.eigenvalues
        arrival = step.arrival
        if length is not None:
            decay, phi = np.exp(-rates * length), decay_integral(rates, length)
            arrival = step.truncation.arrival(length)
        if step.control is not None:
            y = decay * self.y + phi * (f + step.control * (self.y - x))
        x = decay * x + phi * f + arrival * self.noise(xi[:, : step.size], is_whole=length is None)
        return State(step, x, self._drawn, self.taken + 1, y)

    def read(self, name: str) -> Floats:
        """A quantity's values: (samples, size), or what a function of the coefficients gives."""
        quantity, gauge = self.step.equation.gauged[name], self.step.gauges[name]
        if quantity.psi:
            total = np.array(quantity.psi(self.x[:, quantity.observed(self.step.fields)]), float)
        else:
            self._run(gauge.stages)
            total = np.zeros((len(self.x), gauge.size))
            for reduction, source, where, weight in gauge.readings:
                values = _REDUCTIONS[reduction](
                    self._known[source].reshape(len(total), -1)[:, where]
                )
                total[:, : values.shape[1]] += weight * values
            total = total if gauge.readout is None else total @ gauge.readout.T
        limit = self.step.equation.limit if self.taken == self.step.count else np.inf
        total[~(abs(self.x) < limit).all(axis=1)] = np.nan
        return total


def _normals(coupled: Coupled, finest: Step, samples: range, key: int) -> Iterator[Floats]:
    """The start's, and then each step's: (samples, size)."""
    size, padded = finest.size, finest.size + finest.size % 2
    if not coupled.is_quasi_random:
        return (normals(samples, key, j * padded, size) for j in range(1 + finest.count))
    z = normals(samples, key, 0, (1 + finest.count) * padded).T.reshape(-1, padded, len(samples))
    path, first = bridge(finest, coupled.slope), len(coupled.equation.laws)
    z[path.rows, path.columns] = sobol_numbers(samples, key, first + np.arange(len(path.rows)))
    for firsts, middles, rotation in path.splits:
        (earlier, later), width = rotation.T[..., None], len(rotation)
        c, b = z[firsts, :width], z[middles, :width]
        z[firsts, :width], z[middles, :width] = earlier * c + later * b, later * c - earlier * b
    return iter(z[:, :size].swapaxes(1, 2))


def _with_twins(finest: Step, each: Iterator[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Each step's normals, and those of the antithetic path."""
    (p, q), glimpsed = reflection(finest).T, {glimpse.step // 2 for glimpse in finest.glimpses()}
    for pair, (first, second) in enumerate(zip(each, each, strict=True)):
        yield first, first if pair in glimpsed else p * first + q * second
        yield second, second if pair in glimpsed else q * first - p * second


def _evolve(
    coupled: Coupled, steps: list[Step], samples: range, key: int
) -> Iterator[tuple[int, State, float | None]]:
    """Each solution's position, and its state: after every step, or at the time that is given."""
    finest, equation = steps[0], steps[0].equation
    spectrum, each = finest.truncation.spectrum, _normals(coupled, finest, samples, key)
    earlier, drawn = next(each), parameters(equation, samples, key, coupled.is_quasi_random)
    has_twins = any(step.is_mirrored for step in steps)
    both_paths = _with_twins(finest, each) if has_twins else ((z, z) for z in each)
    states = [State.at_the_start(step, earlier, drawn) for step in steps]
    yield from ((j, state, None) for j, state in enumerate(states))
    waiting = list(zip(finest.glimpses(), equation.times, strict=True))[::-1]
    for taken, (z, mirrored) in enumerate(both_paths):
        is_late = [taken % (finest.count // step.count) for step in steps]
        while waiting and waiting[-1][0].step == taken:
            (_, length), time = waiting.pop()
            rates = finest.truncation.noise_rates
            part = np.sqrt(spectrum.variances * decay_integral(2 * rates, length)) * z
            both = np.exp(-rates * length) * earlier + part
            for j, state in enumerate(states):
                yield (
                    j,
                    state.advanced(both if is_late[j] else part, length + is_late[j] * finest.tau),
                    time,
                )
        xi = finest.spread * z
        for j, step in enumerate(steps):
            if step.count == finest.count or is_late[j]:
                own = finest.spread * mirrored if step.is_mirrored else xi
                own = finest.noise_decay * earlier + xi if is_late[j] else own
                states[j] = states[j].advanced(own)
                yield j, states[j], None
        earlier = xi


@on_one_thread()
def read(coupled: Coupled, samples: range, key: int) -> Readings:
    steps, gauged = coupled.steps(), coupled.equation.gauged
    found: dict[str, list[list[Floats]]] = {name: [[] for _ in steps] for name in gauged}
    with np.errstate(all="ignore"):
        for j, state, time in _evolve(coupled, steps, samples, key):
            step, taken = state.step, state.taken
            for name, quantity in gauged.items():
                kept, is_last = found[name][j], quantity.time == "final" and taken == step.count
                if time in quantity.request.times or (time is None and is_last):
                    kept.append(state.read(name))
                elif time is None and quantity.time == "max":
                    kept[:] = [np.max([*kept, state.read(name)], axis=0)]
                elif time is None and quantity.time == "integral":
                    weight = step.tau * (1 if 0 < taken < step.count else 0.5)
                    kept[:] = [sum(kept) + weight * state.read(name)]
    return {
        name: [(s, np.stack(kept, axis=1)) for s, kept in zip(coupled.solutions, each, strict=True)]
        for name, each in found.items()
    }


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> Floats:
    """The coefficients of `count` solutions at every step: (count, steps + 1, modes x fields)."""
    alone = Coupled(equation.observing(quantities.STATE), (Solution(1, steps, modes),))
    (step,) = alone.steps()
    found, rows = np.empty((count, steps + 1, step.size)), max(_AT_ONCE // step.size, 8)
    with np.errstate(all="ignore"):
        for first in range(0, count, rows):
            for _, state, _ in _evolve(alone, [step], range(first, min(first + rows, count)), key):
                found[first : first + rows, state.taken] = state.x
    return found
