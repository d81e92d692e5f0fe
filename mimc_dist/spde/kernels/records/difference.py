"""The compiled back end: a signed sum of coupled solutions, laid out as records for the kernels."""

import threading
from collections import OrderedDict
from functools import cached_property, lru_cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.tree import U
from mimc_dist.spde.kernels import entry_points, layout
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import FormulaInputs, assemble
from mimc_dist.spde.kernels.records.blocks import BlockDifference
from mimc_dist.spde.kernels.records.calls import ROW_BYTES, CallList, Workspace
from mimc_dist.spde.kernels.records.outputs import OutputBuffers
from mimc_dist.spde.kernels.records.sobol import SobolGenerator
from mimc_dist.spde.scheme.brownian_bridge import BrownianBridge, bridge, leading_inputs
from mimc_dist.spde.scheme.propagator import Propagator
from mimc_dist.spde.scheme.step import CoupledSolutions, DenseOutput, EquationTerm, Readings, Step
from mimc_dist.spde.steppers import MAX_PHI

#: The most bytes, and the most differences, in each thread's cache, besides the one in use.
_KEPT_BYTES, _KEPT = 48 * 2**20, 256
#: `_NO_RATE` replaces a zero eigenvalue, as dense output takes ratios of 1 - exp(-lambda t).
#: `_DENSE_ROWS` is the scratch rows that dense output needs for each row of a state.
_NO_RATE, _DENSE_ROWS = 1e-100, 6
_thread = threading.local()


def _has_simple_noise(step: Step) -> bool:
    """Whether the noise has at most one modal term, linear in x, so the fused loop applies it."""
    return [response.formula.tree for response in step.responses] in ([], [tree.name(U)])


@lru_cache(maxsize=64)
def load_routines(coupled: CoupledSolutions) -> None:
    """Load, or compile, only the kernel routines that the `coupled` solutions call."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    _Difference(coupled)


def read(coupled: CoupledSolutions, samples: range, key: int) -> Readings:
    # Records hold scratch memory, so threads must not share them.
    kept = _thread.__dict__.setdefault("kept", OrderedDict[CoupledSolutions, _Difference]())
    if (difference := kept.pop(coupled, None)) is None:
        while sum(each.arena.bytes for each in kept.values()) > _KEPT_BYTES or len(kept) > _KEPT:
            kept.popitem(last=False)
        difference = _Difference(coupled)
    kept[coupled] = difference
    address, outputs, skip = difference.address, difference.outputs, 0
    if difference.sobol:  # whose scrambles each have their own lane
        difference.sobol.scramble(key, samples)
        skip = samples.start % WIDTH
    drawn = range(samples.start - skip, samples.stop)
    values = entry_points.differences(
        address, outputs.count, difference.truncation, drawn, key, coupled.is_quasi_random
    )
    return difference.outputs.readings(values[skip:])  # type: ignore[no-any-return]


class _Difference:
    """The records of one signed sum of solutions, with their scratch memory."""

    def __init__(self, coupled: CoupledSolutions) -> None:
        self.arena = arena = Arena()
        self.sobol: SobolGenerator | None = None
        steps = coupled.steps()
        finest, truncation = steps[0], steps[0].truncation
        self.truncation = truncation
        self._space, self._finest = Workspace(arena, steps), finest
        self.outputs, is_simple = OutputBuffers(self._space, steps), _has_simple_noise(finest)
        padded, normals = finest.padded, finest.normals
        noise_steps = finest.count if coupled.is_quasi_random else 2 * max(1, 32 // padded)
        has_midpoints = finest.equation.stepper.has_midpoint_noise and finest.noise_std.any()
        self._midpoints = arena.rows(2 * padded) if has_midpoints else 0
        antithetic = arena.rows(2 * padded) if any(step.is_antithetic for step in steps) else 0
        self._blocks = BlockDifference(self._space) if finest.equation.has_blocks else None
        solutions = [self._solution(step) for step in sorted(steps, key=lambda step: -step.count)]
        noise = arena.rows((1 + noise_steps) * padded)
        record: dict[str, float] = {"steps": finest.count, "padded": padded, "noise": noise}
        record |= {"noise_steps": noise_steps, "midpoints": self._midpoints}
        record["antithetic"] = antithetic
        if isinstance(normals, Propagator):
            record |= self._coupling(normals, bool(antithetic))
        elif self._blocks:
            coupling = self._blocks.coupling(antithetic, self._midpoints)
            record["coupling"] = arena.keep(coupling, np.int64)
        record["solutions"] = arena.records(layout.SOLUTION, solutions)
        record |= {"solution_count": len(solutions), "controlled": finest.control is not None}
        record["parameter_count"] = truncation.inputs
        record |= {"parameters": self._space.parameters, "whole": self._space.whole}
        start_std, outputs = truncation.spectrum.start_std, self.outputs
        record |= {"random_start": bool(start_std.any()), "start_std": arena.keep(start_std)}
        record |= {"sums": outputs.address, "sum_count": outputs.rows, "outputs": outputs.count}
        record["closing"] = outputs.closing(CallList(self._space, finest, 0, 0))
        record |= {"limit": finest.equation.limit, "draw_normals": routine("draw_normals").address}
        if not is_simple:
            record["scratch"], record["source"] = map(self._space.rows, ("response", "source"))
            record["run_program"] = routine("run_program").address
        if coupled.is_quasi_random:
            path = bridge(finest, coupled)
            if self._blocks and "coupling" in record:
                record["bisecting"] = self._blocks.bisections(path, noise)
                path = path._replace(splits=[])
            record["bridge"] = self._bridge(path, padded, 0 if record["random_start"] else padded)
            record["draw_path"] = routine("draw_path").address
        self.address = arena.records(layout.DIFFERENCE, [record | self._dense_outputs()])

    def _coupling(self, normals: Propagator, is_antithetic: bool) -> dict[str, float]:
        """The DIFFERENCE fields by which the time loop couples normals that are diagonal."""
        keep, tau = self.arena.keep, self._finest.tau
        record: dict[str, float] = {"size": len(normals.rates)}
        record["decay"] = keep(normals.noise_decay(tau))
        record["reflection"] = keep(normals.reflection(tau)[0].T) if is_antithetic else 0
        record["coarse_bridge"] = keep(normals.coarse_bridge(tau).T) if self._midpoints else 0
        return record

    def _bridge(self, path: BrownianBridge, padded: int, first: int) -> int:
        arena, finest, splits = self.arena, self._finest, [np.zeros((0, 3), int)]
        dimensions = leading_inputs(finest.equation) + np.arange(len(path.rows))
        self.sobol = SobolGenerator(dimensions, path.rows * padded + path.columns)
        arena.bytes += self.sobol.arena.bytes
        for firsts, middles, rotation in path.splits:
            tables = np.full(len(firsts), arena.keep(np.asarray(rotation)[0].T))
            splits.append(np.column_stack([firsts * padded, middles * padded, tables]))
        record: dict[str, float] = {
            "first": first,
            "count": 0 if path.is_whole else (1 + finest.count) * padded - first,
            "split_count": sum(map(len, splits)),
            "width": path.width,
            "splits": arena.keep(np.concatenate(splits), np.int64),
            "sobol": self.sobol.address,
        }
        record |= {name: routine(name).address for name in ("draw_normals", "draw_sobol")}
        return arena.records(layout.BRIDGE, [record])

    def _dense_outputs(self) -> dict[str, float]:
        arena, finest = self.arena, self._finest
        dense_outputs = [each._asdict() for each in (*finest.dense_outputs(), DenseOutput(-1, 0.0))]
        bridge = arena.rows(finest.padded) if any(own["is_bridged"] for own in dense_outputs) else 0
        lists = self._blocks.dense_outputs(bridge) if self._blocks else ()
        for each, calls in zip(dense_outputs, lists, strict=False):
            each["calls"] = calls
        record = dict[str, float](dense_outputs=arena.records(layout.DENSE_OUTPUT, dense_outputs))
        record["output_bridge"] = bridge
        if finest.equation.times and self._blocks:
            record["take_dense_output"] = routine("take_listed_output").address
        elif finest.equation.times and isinstance(finest.normals, Propagator):
            record |= self._rates
            record["normal_rates"] = self._in_lanes(finest.normals.noise_rates)
            record["longest"] = longest = max(finest.size, finest.padded)
            record["spare"] = arena.rows(_DENSE_ROWS * longest)
            record["take_dense_output"] = routine("take_dense_output").address
        return record

    @cached_property
    def _rates(self) -> dict[str, float]:
        """The addresses of the propagator's decay rates, stored with a mode in each SIMD lane."""
        linear = self._finest.truncation.diagonal
        return {name: self._in_lanes(getattr(linear, name)) for name in ("rates", "noise_rates")}

    def _in_lanes(self, values: Floats) -> int:
        rates = aligned_rows(len(values) // WIDTH + 1)
        rates.flat[: len(values)] = np.where(abs(values) < _NO_RATE, _NO_RATE, values)
        return self.arena.keep(rates)

    def _solution(self, step: Step) -> dict[str, float]:
        # Coefficients beyond N are 0, so x ends in as many rows of zeros as a shift can reach.
        arena, shift = self.arena, max((response.shift for response in step.responses), default=0)
        x = arena.rows(step.size + shift)
        y = x if step.control is None else arena.rows(step.size)
        # The fine step's, even for a coarse solution: its z sums two fine increments.
        noise_std, calls = self._finest.noise_std[: step.size], CallList(self._space, step, x, y)
        has_stages = bool(step.weights[1:] or step.rates)
        record: dict[str, float] = {"size": step.size, "x": x, "y": y, "tau": step.tau}
        record |= {"stride": self._finest.count // step.count, "is_antithetic": step.is_antithetic}
        record["start_mean"] = arena.keep(step.truncation.start_mean)
        calls.run(step.preparation)
        if step.start:
            calls.run(step.start.operations)
            calls.store(step.start, x, adds=True)
        rates = self._sample_rates(step, step.rates, calls) if step.rates else None
        record["starting"] = calls.take() if step.preparation or step.start or rates else 0
        record |= self.outputs.lists(step, calls)
        listed = self.outputs.listed(step, calls)
        if self._blocks:
            return record | {"stepping": self._blocks.add(step, calls, x, self._midpoints, listed)}
        own = [{"calls": float(at), "slots": arena.keep(slots, np.int64)} for at, slots in listed]
        record |= {"listed": arena.records(layout.LISTED, own), "listed_count": len(listed)}
        record["drift"], drift_weight = calls.term(step.drift, "drift") if step.drift else (0, 0.0)
        record["drifting"] = calls.take() if step.drift or has_stages else 0
        if has_stages:
            record["runge_kutta"] = self._runge_kutta(step, record, drift_weight, rates)
        term = calls.term(step.noise, "noise_term") if step.noise else (0, noise_std)
        record["noise_term"], amplitude = term
        record["diffusing"] = calls.take() if step.noise else 0
        table = _mode_table(
            step, drift_weight, amplitude * (1 if has_stages else step.late_damping)
        )
        record["table"] = arena.keep(table, layout.MODE)
        record |= self._milstein(step, x, noise_std) if step.milstein_terms else {}
        return record | ({"shift": shift} if _has_simple_noise(step) else self._responses(step, x))

    def _sample_rates(self, step: Step, term: EquationTerm, calls: CallList) -> dict[str, float]:
        """The RUNGE_KUTTA fields for a solution in which each sample has its own eigenvalues."""
        arena, count = self.arena, len(step.weights)
        noise_rates, rates = aligned_rows(step.size), arena.rows(step.size)
        noise_rates[:] = step.truncation.diagonal.noise_rates[:, None]
        calls.run(term.operations)
        calls.store(term, rates)
        tables = ("weights", "short_weights")[: 1 + bool(step.equation.times)]
        record: dict[str, float] = {
            key: arena.rows(count * (3 + count) * step.size) for key in tables
        }
        record |= {"rates": rates, "noise_rates": arena.keep(noise_rates)}
        record |= {
            "groups": step.size,
            "padded": step.size,
            "bridge_sign": (-1) ** step.is_antithetic,
        }
        return record | {"take_stages": routine("take_sample_stages").address}

    def _runge_kutta(
        self,
        step: Step,
        solution: dict[str, float],
        factor: Floats | float,
        sample_rates: dict[str, float] | None,
    ) -> int:
        arena, count, groups = self.arena, len(step.weights), step.size // WIDTH + 1
        weights, tableau = np.zeros((count, 3 + count, groups * WIDTH)), list[float]()
        for i, (node, rows) in enumerate(step.equation.stepper.stages):
            decay, share, of_bridge, of_drifts = map(np.asarray, step.weights[i])
            of_bridge = -of_bridge if step.is_antithetic else of_bridge
            weights[i, : 4 + i, : step.size] = decay, share, of_bridge, *of_drifts
            tableau += [node, *(w for row in rows for w in (*row, 0, 0)[:MAX_PHI])]
        arrays = {"weights": weights, "tableau": tableau, "forcing": step.truncation.forcing}
        arrays["factors"] = factor * np.ones(step.size)
        states = {"noise": 2, "xs": 1 + count, "ys": (1 + count) * (step.control is not None)}
        record = {key: solution[key] for key in ("size", "x", "y", "drifting")}
        record |= {key: arena.keep(each) for key, each in arrays.items()}  # type: ignore[arg-type]
        record |= {key: self._space.rows(key, number) for key, number in states.items()}
        if step.equation.times:
            record |= {"short_weights": arena.rows(weights.size // WIDTH), **self._rates}
        record |= {"count": count, "padded": groups * WIDTH, "groups": groups, "slope": step.slope}
        record |= {"drift": solution["drift"] or solution["x"]}
        record |= {"control": step.control or 0.0, "tau": step.tau, "elapsed": self._space.elapsed}
        record |= sample_rates or {"take_stages": routine("take_stages").address}
        return arena.records(layout.RUNGE_KUTTA, [record])

    def _responses(self, step: Step, x: int) -> dict[str, float]:
        records: list[dict[str, float]] = []
        for shift, formula, weights in step.responses:
            program = self._response(formula.tree, x + shift * ROW_BYTES, step.size)
            records.append({"program": program, "weights": self.arena.keep(weights)})
        address = self.arena.records(layout.RESPONSE, records)
        return {"response_count": len(records), "responses": address}

    def _response(self, node: tree.Node, x: int, count: int) -> int:
        inputs = FormulaInputs({U: x})
        return assemble(self.arena, node, inputs, self._space.rows("response"), count)

    def _milstein(self, step: Step, x: int, noise_std: Floats) -> dict[str, float]:
        arena, records = self.arena, list[dict[str, float]]()
        ratios = np.divide(step.noise_std, noise_std, out=np.zeros(step.size), where=noise_std > 0)
        squares = ratios**2
        for shift, slope, weights in sorted(step.milstein_terms, key=lambda term: term.shift):
            count, means = len(weights), squares * (not shift)
            records.append({"count": count, "shift": shift, "means": arena.keep(means)})
            records[-1]["weights"] = arena.keep(weights * noise_std[:count])
            if slope != tree.ONE:
                records[-1]["program"] = self._response(slope, x + shift * ROW_BYTES, count)
        milstein, terms = arena.records(layout.MILSTEIN, records), arena.rows(step.size)
        return {"milstein_count": len(records), "milstein": milstein, "terms": terms}


def _mode_table(step: Step, drift_weight: Floats | float, amplitude: Floats | float) -> np.ndarray:
    """The per-mode coefficients of an exponential Euler step, as `layout.MODE` records."""
    (decay, phi), control = map(np.asarray, (step.weights[-1].state, step.phi)), step.control or 0.0
    table = np.zeros(step.size, layout.MODE)
    table["gain"], table["y_gain"] = decay + step.slope * phi, decay + control * phi
    table["y_leak"], table["forcing"] = (step.slope - control) * phi, phi * step.truncation.forcing
    table["drift_weight"], table["amplitude"] = phi * drift_weight, amplitude
    zeta = sum(response.weights for response in step.responses) if _has_simple_noise(step) else 1.0
    table["coupling"] = table["amplitude"] * zeta
    return table
