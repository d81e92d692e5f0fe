"""The NumPy back end: time steps on whole arrays, on the same noise as in the kernels.

This back end serves what the kernels cannot: callables that could not be traced, functions of the
coefficients, and whole sample paths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.request import UNNAMED, Output
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import FieldSymbol, RandomField, RandomParameter, Symbol, U
from mimc_dist.spde.kernels.entry_points import normals, parameters
from mimc_dist.spde.kernels.layout import MIDPOINTS_AT, OUTPUTS_AT
from mimc_dist.spde.kernels.records.sobol import sobol_numbers
from mimc_dist.spde.model import quantity as quantities
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.field_values import KnownLifting, SpectralField
from mimc_dist.spde.scheme import operations as named
from mimc_dist.spde.scheme.blas_threads import on_one_thread
from mimc_dist.spde.scheme.block_propagator import BlockPropagator
from mimc_dist.spde.scheme.brownian_bridge import bridge, leading_inputs
from mimc_dist.spde.scheme.grid import Grid
from mimc_dist.spde.scheme.operations import Operation, Summand
from mimc_dist.spde.scheme.over_time import OverTime
from mimc_dist.spde.scheme.pointwise import ELAPSED, PointwiseFormula
from mimc_dist.spde.scheme.propagator import Propagator, StageWeights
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


@dataclass
class _SampleConstants:
    """What a batch of samples keeps from step to step: its random inputs, and what they give."""

    drawn: Floats
    known: dict[Symbol, Floats]
    flow: Propagator | BlockPropagator = field(init=False)
    weights: list[StageWeights] = field(init=False)


class SolutionState:
    """A batch of samples of one solution after `taken` steps, with the random inputs `drawn`.

    An `earlier` state of the same samples saves working out again what no step changes.
    """

    def __init__(
        self,
        step: Step,
        x: Floats,
        drawn: Floats,
        taken: int = 0,
        y: Floats | None = None,
        earlier: SolutionState | None = None,
    ) -> None:
        self.step, self.taken, self.x, self.y = step, taken, x, x if y is None else y
        self.sample: _SampleConstants = earlier.sample if earlier else _SampleConstants(drawn, {})
        self._known: dict[Symbol, Floats] = {named.STATE: x, named.CONTROLLED: self.y}
        self._known |= {FieldSymbol(j): x[:, j :: step.fields] for j in range(step.fields)}
        #: The share of a step that a stage has gone.
        self.elapsed = np.zeros(1)
        self._known |= {ELAPSED: self.elapsed, **self.sample.known}
        if not earlier:
            self._prepare()

    def _prepare(self) -> None:
        step, drawn, known = self.step, self.sample.drawn, self._known
        inputs: dict[Symbol, Floats] = {}
        for j in range(len(step.equation.distributions)):
            inputs[RandomParameter(j)] = drawn[:, j : j + 1]
        for name in map(RandomField, range(len(step.equation.random_fields))):
            inputs[name] = drawn[:, step.truncation.inputs_of(name)]
        known |= inputs
        self._run(step.preparation, 0)
        lasting = named.SampleValues | named.SampleValue
        self.sample.known |= inputs | {n: v for n, v in known.items() if isinstance(n, lasting)}
        self.sample.flow, self.sample.weights = step.propagator, step.weights
        if step.rates:
            self.sample.flow = step.truncation.diagonal._replace(rates=self.term(step.rates))
            self.sample.weights = self.sample.flow.stage_weights(step.equation.stepper, step.tau)

    @classmethod
    def at_the_start(cls, step: Step, z: Floats, drawn: Floats) -> SolutionState:
        start_std = step.truncation.spectrum.start_std
        x = np.tile(step.truncation.start_mean, (len(z), 1))
        state = cls(step, x + start_std * z[:, : step.size] if start_std.any() else x, drawn)
        return (
            cls(step, state.x + state.term(step.start), drawn, 0, None, state)
            if step.start
            else state
        )

    def _sum(self, parts: list[Summand], count: int = 0) -> Floats:
        """The sum of `parts`, with zeros up to `count` coefficients."""
        total = np.zeros((len(self.x), max(count, *(len(part.weights) for part in parts), 0)))
        for source, weights, factor in parts:
            term = weights * self._known[source]
            total[:, : len(weights)] += term * self._known[factor] if factor else term
        return total

    def _run(self, operations: list[Operation], now: int) -> None:
        for each in operations:
            self._known[each.target] = self._result(each, now)

    def _result(self, operation: Operation, now: int) -> Floats:
        """An operation's result: (samples, *grid) for values on a grid, else (samples, count)."""
        known, count = self._known, len(self.x)
        match operation:
            case named.ToValues(_, parts, grid):
                return grid.to_values(self._sum(parts, len(grid.places)))
            case named.Evaluate(_, program, None, points):
                return np.broadcast_to(program(known, now), (count, points))
            case named.Evaluate(_, program, Grid() as grid):
                return np.broadcast_to(program(self._inputs(program), now), (count, *grid.shape))
            case named.AverageInCells(_, program, offsets, moved):
                grid, given = self.step.truncation.grid, self._inputs(program)
                u, slopes = known[moved], grid.minmod_slopes(known[moved])
                total = sum(program(given | {moved: u + at * slopes}, now) for at in offsets)
                return np.broadcast_to(np.divide(total, len(offsets)), (count, *grid.shape))
            case named.Reduce(_, source, reduction, weight):
                return weight * _REDUCTIONS[reduction](known[source].reshape(count, -1))
            case named.Project(_, source, onto):
                return onto.to_coefficients(known[source])
            case named.Combine(_, parts):
                return self._sum(parts, 0 if parts else self.step.modes)
            case named.ToPoints(_, source, where, matrix):
                return np.asarray(known[source][:, where] @ matrix.T)
        raise AssertionError(operation)

    def _inputs(self, program: PointwiseFormula) -> dict[Symbol, Floats]:
        """What is known, with each number that is uniform in space shaped to meet the grid."""
        shape = (-1, *[1] * self.step.equation.basis.dimensions)
        uniform = (
            n for n in program.node.names if isinstance(n, RandomParameter | named.UniformValue)
        )
        return self._known | {name: self._known[name].reshape(shape) for name in uniform}

    def term(self, term: EquationTerm) -> Floats:
        self._run(term.operations, self.taken)
        sums = [self._sum(parts, self.step.modes) for parts in term.parts]
        return np.stack(sums, axis=2).reshape(self.x.shape)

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
        """The noise term. With blocks it is the exact noise's normals, and then P(g dW)."""
        _ = self.drift  # Its operations leave values on the grid that those of the noise use.
        step, x = self.step, self.x
        self._known[named.WHOLE] = np.array(float(is_whole))
        self._known |= {noise: xi[:, at] for noise, at in step.truncation.channels.items()}
        if step.equation.has_blocks:
            exact = xi[:, : step.size] if step.equation.additive_noises else 0 * x
            return np.hstack([exact, self.term(step.noise) if step.noise else 0 * x])
        if step.noise:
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
        weights = self.sample.weights
        if length is not None:
            weights = self.sample.flow.stage_weights(step.equation.stepper, length)
        noise = self.noise(xi, is_whole=length is None)
        within = np.zeros(noise.shape[1]) if bridge is None else self.noise(bridge, is_whole=False)
        part, rows = 1.0 if length is None else length / step.tau, step.equation.stepper.stages
        for (decay, share, of_bridge, of_drifts), row in zip(weights, rows, strict=True):
            x, y = decay * self.x, None if control is None else decay * self.y
            for weight, stage in zip(of_drifts, stages, strict=True):
                x += weight * stage.drift
                if y is not None:
                    y += weight * (stage.drift + (control or 0.0) * (stage.y - stage.x))
            x += share * noise + of_bridge * within
            stages.append(SolutionState(step, x, self.sample.drawn, self.taken, y, self))
            stages[-1].elapsed[:] = 0.0 if row is rows[-1] else part * row.node
        stages[-1].taken += 1
        return stages[-1]

    def read(self, name: Output, now: int = 0) -> Floats:
        """A quantity's values at its time number `now`: (samples, size), or what `psi` gives."""
        quantity, observable = self.step.equation.outputs[name], self.step.observables[name]
        if quantity.psi:
            total = np.array(quantity.psi(self.x[:, quantity.observed(self.step.fields)]), float)
        else:
            # Quantities that are read at every step share results, which no other may overwrite.
            shared = dict(self._known)
            self._run(observable.operations, now)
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
    size, padded = len(finest.noise_std), finest.padded
    if not coupled.is_quasi_random:
        return (normals(samples, key, j * padded, size) for j in range(1 + finest.count))
    z = normals(samples, key, 0, (1 + finest.count) * padded).T.reshape(-1, padded, len(samples))
    path, first = bridge(finest, coupled), leading_inputs(coupled.equation)
    z[path.rows, path.columns] = sobol_numbers(samples, key, first + np.arange(len(path.rows)))
    z = z.swapaxes(1, 2)
    leading = z[..., : path.width]
    for firsts, middles, rotation in path.splits:
        c, b = leading[firsts], leading[middles]
        leading[firsts], leading[middles] = (whole * c + own * b for whole, own in rotation)
    return iter(z[..., :size])


def _with_antithetic(finest: Step, each: Iterator[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Yield each time step's normals, paired with the antithetic path's normals."""
    reflection = finest.normals.reflection(finest.tau)
    dense_pairs = {dense.step // 2 for dense in finest.dense_outputs()}
    for pair, (first, second) in enumerate(zip(each, each, strict=True)):
        for own, (p, q) in zip((first, second), reflection, strict=True):
            yield own, own if pair in dense_pairs else p * first + q * second


def _midpoints(
    finest: Step, samples: range, key: int
) -> Callable[[int, Floats], tuple[Floats, Floats] | None]:
    """A function from each step in turn, and its normals, to the fine and the coarse bridge."""
    weights = finest.normals.coarse_bridge(finest.tau)
    *of_steps, of_bridges = (finest.noise_std * each for each in weights)
    coarse = np.zeros(1)

    def bridges(taken: int, z: Floats) -> tuple[Floats, Floats] | None:
        nonlocal coarse
        if not finest.equation.stepper.has_midpoint_noise:
            return None
        b = normals(samples, key, MIDPOINTS_AT + taken * finest.padded, len(finest.noise_std))
        coarse = taken % 2 * coarse + of_steps[taken % 2] * z + of_bridges * b
        return finest.noise_std * b, coarse

    return bridges


def _evolve(
    coupled: CoupledSolutions, steps: list[Step], samples: range, key: int
) -> Iterator[tuple[int, SolutionState, float | None]]:
    """Yield (solution number, state, time) after each step (time None) and at output times."""
    finest, equation = steps[0], steps[0].equation
    linear, each = finest.normals, _normals(coupled, finest, samples, key)
    earlier, drawn = (
        next(each),
        parameters(finest.truncation, samples, key, coupled.is_quasi_random),
    )
    columns = [step.truncation.columns_in(finest.truncation) for step in steps]
    has_antithetic = any(step.is_antithetic for step in steps)
    both_paths = _with_antithetic(finest, each) if has_antithetic else ((z, z) for z in each)
    states = [SolutionState.at_the_start(step, earlier, drawn) for step in steps]
    yield from ((j, state, None) for j, state in enumerate(states))
    decay, latest = linear.joined(finest.tau, finest.tau)
    waiting = list(zip(finest.dense_outputs(), equation.times, strict=True))[::-1]
    midpoints = _midpoints(finest, samples, key)
    for taken, (z, antithetic) in enumerate(both_paths):
        is_late = [taken % (finest.count // step.count) for step in steps]
        while waiting and waiting[-1][0].step == taken:
            at = OUTPUTS_AT + (len(equation.times) - len(waiting)) * finest.padded
            (_, length, is_bridged), time = waiting.pop()
            part = z
            if is_bridged:
                of_step, of_bridge = linear.rotation(length, finest.tau - length)[0]
                part = of_step * z + of_bridge * normals(samples, key, at, z.shape[1])
            part = np.sqrt(linear.variance(length)) * part
            of_earlier, of_part = linear.joined(finest.tau, length)
            both = of_earlier * earlier + of_part * part
            for j, state in enumerate(states):
                own, since = (both, length + finest.tau) if is_late[j] else (part, length)
                yield j, state.advanced(own[:, columns[j]], since), time
        xi, bridges = finest.noise_std * z, midpoints(taken, z)
        for j, step in enumerate(steps):
            if step.count == finest.count or is_late[j]:
                own = finest.noise_std * antithetic if step.is_antithetic else xi
                own = decay * earlier + latest * xi if is_late[j] else own
                within = bridges and (-1) ** step.is_antithetic * bridges[is_late[j]][:, columns[j]]
                states[j] = states[j].advanced(own[:, columns[j]], bridge=within)
                yield j, states[j], None
        earlier = xi


@on_one_thread()
def read(coupled: CoupledSolutions, samples: range, key: int) -> Readings:
    steps, outputs = coupled.steps(), coupled.equation.outputs
    found = {name: [OverTime(each, step) for step in steps] for name, each in outputs.items()}
    with np.errstate(all="ignore"):
        for j, state, time in _evolve(coupled, steps, samples, key):
            for name, each in found.items():
                each[j].note(partial(state.read, name), state.taken, time)
    stacked = {name: [np.stack(own.kept, axis=1) for own in each] for name, each in found.items()}
    return {name: [*zip(coupled.solutions, each, strict=True)] for name, each in stacked.items()}


def paths(equation: Equation, steps: int, modes: int, count: int, key: int) -> list[SpectralField]:
    """Each field of `count` solutions at every step: coefficients (count, steps + 1, modes)."""
    value = partial(quantities.Quantity, **quantities.KINDS["value"].parts(), time="max")
    amplitudes = (term.amplitude for each in equation.fields for term in each.lifting)
    watched = {str(j): value(phi=Formula("", each)) for j, each in enumerate(amplitudes)}
    observed = replace(equation, quantities=watched or {UNNAMED: quantities.STATE})
    alone = CoupledSolutions(observed, (Resolution(1, steps, modes),))
    (step,) = alone.steps()
    found, rows = (
        np.empty((count, steps + 1, step.size + len(watched))),
        max(_AT_ONCE // step.size, 8),
    )
    with np.errstate(all="ignore"):
        for first in range(0, count, rows):
            for _, state, _ in _evolve(alone, [step], range(first, min(first + rows, count)), key):
                read = [state.read(name, state.taken) for name in watched]
                found[first : first + rows, state.taken] = np.hstack([state.x, *read])
    fields, first = [], step.size
    for j, each in enumerate(equation.fields):
        own, last = found[..., j : step.size : step.fields], first + len(each.lifting)
        lifting = KnownLifting(tuple(term.shape for term in each.lifting), found[..., first:last])
        own += lifting.coefficients(modes) if each.lifting else 0
        fields.append(SpectralField(each.basis, own, lifting if each.lifting else None))
        first = last
    return fields
