"""The NumPy back end: time steps on whole arrays, on the same noise as in the kernels.

This back end serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.request import Output
from mimc_dist.formula import tree
from mimc_dist.formula.tree import FieldSymbol, RandomParameter, Symbol, U
from mimc_dist.spde.kernels.entry_points import normals, parameters
from mimc_dist.spde.kernels.layout import MIDPOINTS_AT
from mimc_dist.spde.kernels.records.sobol import sobol_numbers
from mimc_dist.spde.model import quantity as quantities
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.normal_form import WienerIncrement
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.blas_threads import on_one_thread
from mimc_dist.spde.scheme.brownian_bridge import bridge
from mimc_dist.spde.scheme.operations import Operation, Summand
from mimc_dist.spde.scheme.step import CoupledSolutions, EquationTerm, Readings, Resolution, Step

_REDUCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "entries": lambda values: values,
    "squares": np.square,
    "sum": lambda values: values.sum(axis=1, keepdims=True),
    "sum_of_squares": lambda values: (values**2).sum(axis=1, keepdims=True),
    "largest": lambda values: values.max(axis=1, keepdims=True),
}
#: Sample paths are drawn in batches of about this many coefficients (paths x state size).
_AT_ONCE = 2**18


class SolutionState:
    """A batch of samples of one solution after `taken` steps, with random parameters `drawn`."""

    def __init__(
        self, step: Step, x: Floats, drawn: Floats, taken: int = 0, y: Floats | None = None
    ) -> None:
        self.step, self.taken, self.x, self.y = step, taken, x, x if y is None else y
        self._drawn, axes = drawn, (1,) * step.equation.basis.dimensions
        self._known: dict[Symbol, Floats] = {named.STATE: x, named.CONTROLLED: self.y}
        self._known |= {RandomParameter(j): p.reshape(-1, *axes) for j, p in enumerate(drawn.T)}
        self._known |= {FieldSymbol(j): x[:, j :: step.fields] for j in range(step.fields)}

    @classmethod
    def at_the_start(cls, step: Step, z: Floats, drawn: Floats) -> SolutionState:
        x = step.truncation.start_mean + step.truncation.spectrum.start_std * z[:, : step.size]
        state = cls(step, x, drawn)
        return cls(step, x + state.term(step.start), drawn) if step.start else state

    def _sum(self, parts: list[Summand]) -> Floats:
        nothing = np.zeros((len(self.x), self.step.modes))
        return sum((weights * self._known[source] for source, weights in parts), nothing)

    def _run(self, operations: list[Operation]) -> None:
        for each in operations:
            self._known[each.target] = self._result(each)

    def _result(self, operation: Operation) -> Floats:
        grid, known, count = self.step.truncation.grid, self._known, len(self.x)
        match operation:
            case named.ToValues(_, parts, differentiating):
                return differentiating.to_values(self._sum(parts))
            case named.Evaluate(_, program, 0):
                return np.broadcast_to(program(known, self.taken), (count, *grid.shape))
            case named.Evaluate(_, program, points):
                flat = {name: values.reshape(count, -1) for name, values in known.items()}
                return np.broadcast_to(program(flat), (count, points))
            case named.AverageInCells(_, program, offsets, moved):
                u, minmod_slopes = known[moved], grid.minmod_slopes(known[moved])
                total = sum(program(known | {moved: u + at * minmod_slopes}) for at in offsets)
                return np.broadcast_to(np.divide(total, len(offsets)), (count, *grid.shape))
            case named.Project(_, source, onto):
                return onto.to_coefficients(known[source])
            case named.Combine(_, parts):
                return self._sum(parts)
            case named.ToPoints(_, source, where, matrix):
                return np.asarray(known[source][:, where] @ matrix.T)

    def term(self, term: EquationTerm) -> Floats:
        self._run(term.operations)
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
        _ = self.drift  # Its operations leave values on the grid that those of the noise use.
        step, x = self.step, self.x
        if step.noise:
            self._known[named.WHOLE] = np.array(float(is_whole))
            self._known |= {WienerIncrement(j): xi[:, j :: step.fields] for j in range(step.fields)}
            return self.term(step.noise)
        factor = np.ones_like(x)
        for shift, formula, weights in step.responses:
            shifted = np.zeros_like(x)
            shifted[:, : step.modes - shift] = x[:, shift:]
            factor += weights * formula(u=shifted)
        total = factor * xi
        for shift, slope, weights in step.milstein_terms if is_whole else ():
            count = len(weights)
            product = xi[:, :count] * xi[:, shift:] - (0.0 if shift else step.noise_std**2)
            slopes = tree.evaluate(slope, {U: x[:, shift:]})
            total[:, :count] += weights * slopes * factor[:, shift:] * product
        return total

    def advanced(
        self, xi: Floats, length: float | None = None, bridge: Floats | None = None
    ) -> SolutionState:
        """The state after a whole step, or after a shorter one of that `length`.

        `bridge` is the normal b of the step's midpoint, times the standard deviation of xi.
        """
        step, stages, control = self.step, [self], self.step.control
        weights, damping = step.weights, step.late_damping
        if length is not None:
            weights = step.propagator.stage_weights(step.equation.stepper, length)
            damping = step.propagator.late_damping(length)
        noise = self.noise(xi[:, : step.size], is_whole=length is None)
        within = 0.0 if bridge is None else self.noise(bridge[:, : step.size], is_whole=False)
        for decay, share, of_bridge, of_drifts in weights:
            x, y = decay * self.x, None if control is None else decay * self.y
            for weight, stage in zip(of_drifts, stages, strict=True):
                x += weight * stage.drift
                if y is not None:
                    y += weight * (stage.drift + (control or 0.0) * (stage.y - stage.x))
            x += share * damping * noise + of_bridge * damping * within
            stages.append(SolutionState(step, x, self._drawn, self.taken, y))
        stages[-1].taken += 1
        return stages[-1]

    def read(self, name: Output) -> Floats:
        """A quantity's values: (samples, size), or what a function of the coefficients gives."""
        quantity, observable = self.step.equation.outputs[name], self.step.observables[name]
        if quantity.psi:
            total = np.array(quantity.psi(self.x[:, quantity.observed(self.step.fields)]), float)
        else:
            # Quantities that are read at every step share results, which no other may overwrite.
            shared = dict(self._known)
            self._run(observable.operations)
            total = np.zeros((len(self.x), observable.size))
            for reduction, source, where, weight in observable.readings:
                rows = self._known[source].reshape(len(total), -1)
                values = _REDUCTIONS[reduction](rows[:, where])
                total[:, : values.shape[1]] += weight * values
            self._known = self._known if quantity.is_read_at_every_step else shared
            total = total if observable.readout is None else total @ observable.readout.T
        limit = self.step.equation.limit if self.taken == self.step.count else np.inf
        total[~(abs(self.x) < limit).all(axis=1)] = np.nan
        return total


def _normals(coupled: CoupledSolutions, finest: Step, samples: range, key: int) -> Iterator[Floats]:
    """Yield the normals (samples, size) of the initial condition, then of each time step."""
    size, padded = finest.size, finest.size + finest.size % 2
    if not coupled.is_quasi_random:
        return (normals(samples, key, j * padded, size) for j in range(1 + finest.count))
    z = normals(samples, key, 0, (1 + finest.count) * padded).T.reshape(-1, padded, len(samples))
    path, first = bridge(finest, coupled.slope), len(coupled.equation.distributions)
    z[path.rows, path.columns] = sobol_numbers(samples, key, first + np.arange(len(path.rows)))
    for firsts, middles, rotation in path.splits:
        (earlier, later), width = rotation.T[..., None], len(rotation)
        c, b = z[firsts, :width], z[middles, :width]
        z[firsts, :width], z[middles, :width] = earlier * c + later * b, later * c - earlier * b
    return iter(z[:, :size].swapaxes(1, 2))


def _with_antithetic(finest: Step, each: Iterator[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Yield each time step's normals, paired with the antithetic path's normals."""
    p, q = finest.propagator.reflection(finest.tau).T
    dense_pairs = {dense.step // 2 for dense in finest.dense_outputs()}
    for pair, (first, second) in enumerate(zip(each, each, strict=True)):
        yield first, first if pair in dense_pairs else p * first + q * second
        yield second, second if pair in dense_pairs else q * first - p * second


def _midpoints(
    finest: Step, samples: range, key: int
) -> Callable[[int, Floats], tuple[Floats, Floats] | None]:
    """A function from each step in turn, and its normals, to the fine and the coarse bridge."""
    *of_steps, of_bridges = finest.noise_std * finest.propagator.coarse_bridge(finest.tau).T
    padded, coarse = finest.size + finest.size % 2, np.zeros(1)

    def bridges(taken: int, z: Floats) -> tuple[Floats, Floats] | None:
        nonlocal coarse
        if not finest.equation.stepper.has_midpoint_noise:
            return None
        b = normals(samples, key, MIDPOINTS_AT + taken * padded, finest.size)
        coarse = taken % 2 * coarse + of_steps[taken % 2] * z + of_bridges * b
        return finest.noise_std * b, coarse

    return bridges


def _evolve(
    coupled: CoupledSolutions, steps: list[Step], samples: range, key: int
) -> Iterator[tuple[int, SolutionState, float | None]]:
    """Yield (solution number, state, time) after each step (time None) and at output times."""
    finest, equation = steps[0], steps[0].equation
    linear, each = finest.propagator, _normals(coupled, finest, samples, key)
    earlier, drawn = next(each), parameters(equation, samples, key, coupled.is_quasi_random)
    has_antithetic = any(step.is_antithetic for step in steps)
    both_paths = _with_antithetic(finest, each) if has_antithetic else ((z, z) for z in each)
    states = [SolutionState.at_the_start(step, earlier, drawn) for step in steps]
    yield from ((j, state, None) for j, state in enumerate(states))
    decay = linear.noise_decay(finest.tau)
    waiting = list(zip(finest.dense_outputs(), equation.times, strict=True))[::-1]
    midpoints = _midpoints(finest, samples, key)
    for taken, (z, antithetic) in enumerate(both_paths):
        is_late = [taken % (finest.count // step.count) for step in steps]
        while waiting and waiting[-1][0].step == taken:
            (_, length), time = waiting.pop()
            part = np.sqrt(linear.variance(length)) * z
            both = linear.noise_decay(length) * earlier + part
            for j, state in enumerate(states):
                own, since = (both, length + finest.tau) if is_late[j] else (part, length)
                yield j, state.advanced(own, since), time
        xi, bridges = finest.noise_std * z, midpoints(taken, z)
        for j, step in enumerate(steps):
            if step.count == finest.count or is_late[j]:
                own = finest.noise_std * antithetic if step.is_antithetic else xi
                own = decay * earlier + xi if is_late[j] else own
                within = bridges and (-1) ** step.is_antithetic * bridges[is_late[j]]
                states[j] = states[j].advanced(own, bridge=within)
                yield j, states[j], None
        earlier = xi


@on_one_thread()
def read(coupled: CoupledSolutions, samples: range, key: int) -> Readings:
    steps, outputs = coupled.steps(), coupled.equation.outputs
    found: dict[Output, list[list[Floats]]] = {name: [[] for _ in steps] for name in outputs}
    with np.errstate(all="ignore"):
        for j, state, time in _evolve(coupled, steps, samples, key):
            step, taken = state.step, state.taken
            for name, quantity in outputs.items():
                kept, is_last = found[name][j], quantity.time == "final" and taken == step.count
                if time in quantity.request.times or (time is None and is_last):
                    kept.append(state.read(name))
                elif time is None and quantity.time == "max":
                    kept[:] = [np.max([*kept, state.read(name)], axis=0)]
                elif time is None and quantity.time == "integral":
                    weight = step.tau * (1 if 0 < taken < step.count else 0.5)
                    kept[:] = [sum(kept) + weight * state.read(name)]
    stacked = {name: [np.stack(kept, axis=1) for kept in each] for name, each in found.items()}
    return {name: [*zip(coupled.solutions, each, strict=True)] for name, each in stacked.items()}


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> Floats:
    """The coefficients of `count` solutions at every step: (count, steps + 1, modes x fields)."""
    alone = CoupledSolutions(equation.observing(quantities.STATE), (Resolution(1, steps, modes),))
    (step,) = alone.steps()
    found, rows = np.empty((count, steps + 1, step.size)), max(_AT_ONCE // step.size, 8)
    with np.errstate(all="ignore"):
        for first in range(0, count, rows):
            for _, state, _ in _evolve(alone, [step], range(first, min(first + rows, count)), key):
                found[first : first + rows, state.taken] = state.x
    return found
