"""Lays out the steps of a signed sum of coupled solutions as records, and runs the kernels."""

import threading
from collections import OrderedDict
from functools import lru_cache

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels import entry
from mimc_dist.spde.kernels.layout import (
    BRIDGE,
    DIFFERENCE,
    GLIMPSE,
    MILSTEIN,
    MODE,
    RESPONSE,
    SOLUTION,
    WIDTH,
    aligned_rows,
)
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import Inputs, assemble
from mimc_dist.spde.kernels.records.outputs import Outputs
from mimc_dist.spde.kernels.records.sobol import Sobol
from mimc_dist.spde.kernels.records.stages import ROW_BYTES, Calls, Workspace
from mimc_dist.spde.scheme.bridge import Bridge, bridge, reflection
from mimc_dist.spde.scheme.step import Coupled, Glimpse, Readings, Step

#: What each thread may keep of earlier differences, besides the one in use.
_KEPT_BYTES, _KEPT = 48 * 2**20, 256
#: A glimpse takes ratios of 1 - exp(-lambda t), so a zero eigenvalue becomes this. It needs so many
#: spare rows for each of a state's.
_NO_RATE, _GLIMPSE_ROWS = 1e-100, 6
_thread = threading.local()


def _has_simple_noise(step: Step) -> bool:
    """At most one term, linear in the solution, which the step handles in the same pass."""
    return [response.formula.tree for response in step.responses] in ([], [tree.name("u")])


@lru_cache(maxsize=8)
def load_routines(coupled: Coupled) -> None:
    """Those that such solutions call. No others are compiled."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    _Difference(coupled)


def read(coupled: Coupled, samples: range, key: int) -> Readings:
    # Records hold scratch memory, so threads must not share them.
    kept: OrderedDict[Coupled, _Difference] = _thread.__dict__.setdefault("kept", OrderedDict())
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
    return outputs.readings(entry.differences(address, outputs.count, coupled, drawn, key)[skip:])


class _Difference:
    def __init__(self, coupled: Coupled) -> None:
        self.arena = arena = Arena()
        self.sobol: Sobol | None = None
        steps = coupled.steps()
        finest, size, truncation = steps[0], steps[0].size, steps[0].truncation
        self._space, self._finest = Workspace(arena, steps), finest
        self.outputs, is_simple = Outputs(self._space, steps), _has_simple_noise(finest)
        padded = size + size % 2
        noise_steps = finest.count if coupled.is_quasi_random else 2 * max(1, 32 // padded)
        solutions = [self._solution(step) for step in sorted(steps, key=lambda step: -step.count)]
        record: dict[str, float] = {
            "steps": finest.count,
            "size": size,
            "padded": padded,
            "noise_steps": noise_steps,
            "noise": arena.rows((1 + noise_steps) * padded),
            "decay": arena.keep(finest.noise_decay),
            "solution_count": len(solutions),
            "solutions": arena.records(SOLUTION, solutions),
            "parameter_count": len(finest.equation.laws),
            "parameters": self._space.parameters,
            "limit": finest.equation.limit,
            "whole": self._space.whole,
            "random_start": bool(truncation.spectrum.start_std.any()),
            "start_std": arena.keep(truncation.spectrum.start_std),
            "controlled": finest.control is not None,
            "scratch": 0 if is_simple else self._space.rows("response"),
            "source": 0 if is_simple else self._space.rows("source"),
            "sums": self.outputs.address,
            "sum_count": self.outputs.rows,
            "outputs": self.outputs.count,
            "closing": self.outputs.closing(Calls(self._space, finest, 0, 0, finest.spread)),
            "draw_normals": routine("draw_normals").address,
            "run_program": 0 if is_simple else routine("run_program").address,
        }
        if any(step.is_mirrored for step in steps):
            record["reflection"] = arena.keep(reflection(finest))
            record["mirrored"] = arena.rows(2 * padded)
        if coupled.is_quasi_random:
            path = bridge(finest, coupled.slope)
            record["bridge"] = self._bridge(path, padded, 0 if record["random_start"] else padded)
            record["draw_path"] = routine("draw_path").address
        self.address = arena.records(DIFFERENCE, [record | self._glimpses()])

    def _bridge(self, path: Bridge, padded: int, first: int) -> int:
        arena, finest, splits = self.arena, self._finest, [np.zeros((0, 3), int)]
        dimensions = len(finest.equation.laws) + np.arange(len(path.rows))
        self.sobol = Sobol(dimensions, path.rows * padded + path.columns)
        arena.bytes += self.sobol.arena.bytes
        for firsts, middles, rotation in path.splits:
            tables = np.full(len(firsts), arena.keep(rotation))
            splits.append(np.column_stack([firsts * padded, middles * padded, tables]))
        record: dict[str, float] = {
            "first": first,
            "count": 0 if path.is_whole else (1 + finest.count) * padded - first,
            "split_count": finest.count - 1,
            "width": path.columns.max(initial=-1) + 1,
            "splits": arena.keep(np.concatenate(splits), np.int64),
            "sobol": self.sobol.address,
        }
        record |= {name: routine(name).address for name in ("draw_normals", "draw_sobol")}
        return arena.records(BRIDGE, [record])

    def _glimpses(self) -> dict[str, float]:
        arena, finest = self.arena, self._finest
        glimpses = [each._asdict() for each in (*finest.glimpses(), Glimpse(-1, 0.0))]
        record: dict[str, float] = {"glimpses": arena.records(GLIMPSE, glimpses)}
        if finest.equation.times:
            truncation = finest.truncation
            given = {
                "rates": truncation.spectrum.eigenvalues,
                "noise_rates": truncation.noise_rates,
            }
            for name, values in given.items():
                rates = aligned_rows(finest.size // WIDTH + 1)
                rates.flat[: finest.size] = np.where(abs(values) < _NO_RATE, _NO_RATE, values)
                record[name] = arena.keep(rates)
            record["spare"] = arena.rows(_GLIMPSE_ROWS * finest.size)
            record["take_glimpse"] = routine("take_glimpse").address
        return record

    def _solution(self, step: Step) -> dict[str, float]:
        # Coefficients beyond N are 0, so x ends in as many rows of zeros as a shift can reach.
        arena, shift = self.arena, max((response.shift for response in step.responses), default=0)
        x = arena.rows(step.size + shift)
        y = x if step.control is None else arena.rows(step.size)
        # The fine step's, even for a coarse solution: its z sums two fine increments.
        spread = self._finest.spread[: step.size]
        calls = Calls(self._space, step, x, y, spread)
        record = {
            "size": step.size,
            "stride": self._finest.count // step.count,
            "is_mirrored": step.is_mirrored,
            "tau": step.tau,
            "x": x,
            "y": y,
            "start_mean": arena.keep(step.truncation.start_mean),
        }
        if step.start:
            calls.run(step.start.stages)
            calls.store(step.start, x, adds=True)
            record["starting"] = calls.take()
        record |= self.outputs.lists(step, calls)
        record["drift"], kick = calls.term(step.drift, "drift") if step.drift else (0, 0.0)
        record["kicks"], amplitude = calls.term(step.noise, "kicks") if step.noise else (0, spread)
        record["stepping"] = calls.take() if step.drift or step.noise else 0
        record["table"] = arena.keep(_mode_table(step, kick, step.arrival * amplitude), MODE)
        record |= self._milstein(step, x, spread) if step.milstein_terms else {}
        return record | ({"shift": shift} if _has_simple_noise(step) else self._responses(step, x))

    def _responses(self, step: Step, x: int) -> dict[str, float]:
        records: list[dict[str, float]] = []
        for shift, formula, weights in step.responses:
            program = self._response(formula.tree, x + shift * ROW_BYTES, step.size)
            records.append({"program": program, "weights": self.arena.keep(weights)})
        return {"response_count": len(records), "responses": self.arena.records(RESPONSE, records)}

    def _response(self, node: tree.Node, x: int, count: int) -> int:
        return assemble(self.arena, node, Inputs({"u": x}), self._space.rows("response"), count)

    def _milstein(self, step: Step, x: int, spread: Floats) -> dict[str, float]:
        arena, records = self.arena, list[dict[str, float]]()
        squares = np.divide(step.spread, spread, out=np.zeros(step.size), where=spread > 0) ** 2
        for shift, slope, weights in sorted(step.milstein_terms, key=lambda term: term.shift):
            count, means = len(weights), squares * (not shift)
            records.append({"count": count, "shift": shift, "means": arena.keep(means)})
            records[-1]["weights"] = arena.keep(weights * spread[:count])
            if slope != tree.ONE:
                records[-1]["program"] = self._response(slope, x + shift * ROW_BYTES, count)
        milstein, terms = arena.records(MILSTEIN, records), arena.rows(step.size)
        return {"milstein_count": len(records), "milstein": milstein, "terms": terms}


def _mode_table(step: Step, kick: Floats | float, amplitude: Floats | float) -> np.ndarray:
    """All that is linear in the step, folded into a few numbers for each mode."""
    decay, phi, control = step.decay, step.phi, step.control or 0.0
    table = np.zeros(step.size, MODE)
    table["gain"], table["y_gain"] = decay + step.slope * phi, decay + control * phi
    table["y_leak"], table["forcing"] = (step.slope - control) * phi, phi * step.truncation.forcing
    table["kick"], table["amplitude"] = phi * kick, amplitude
    zeta = sum(response.weights for response in step.responses) if _has_simple_noise(step) else 1.0
    table["coupling"] = table["amplitude"] * zeta
    return table
