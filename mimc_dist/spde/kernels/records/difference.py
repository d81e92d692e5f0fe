"""Lays out the steps of a signed sum of coupled solutions as records, and runs the kernels."""

import threading
from collections import OrderedDict
from functools import lru_cache

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels import entry
from mimc_dist.spde.kernels.layout import DIFFERENCE, MODE, RESPONSE, SOLUTION
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena
from mimc_dist.spde.kernels.records.assembler import Inputs, assemble
from mimc_dist.spde.kernels.records.stages import ROW_BYTES, Calls, Workspace
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import Coupled, Integrand, Solution, Step

#: What each thread may keep of earlier differences, besides the one in use.
_KEPT_BYTES, _KEPT = 48 * 2**20, 256
_thread = threading.local()


def _has_simple_noise(step: Step) -> bool:
    """At most one term, linear in the solution, which the step handles in the same pass."""
    return [response.formula.tree for response in step.responses] in ([], [tree.name("u")])


@lru_cache(maxsize=8)
def load_routines(equation: Equation) -> None:
    """Those that this equation calls. No others are compiled."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    _Difference([Step(equation, Solution(1, 1, 1), None)])


def signed_sum(coupled: Coupled, samples: range, key: int) -> Floats:
    """(samples, outputs)."""
    # Records hold scratch memory, so threads must not share them.
    kept: OrderedDict[Coupled, _Difference] = _thread.__dict__.setdefault("kept", OrderedDict())
    if (difference := kept.pop(coupled, None)) is None:
        while sum(each.arena.bytes for each in kept.values()) > _KEPT_BYTES or len(kept) > _KEPT:
            kept.popitem(last=False)
        difference = _Difference(coupled.steps())
    kept[coupled] = difference
    laws = coupled.equation.laws
    return entry.differences(difference.address, difference.outputs, laws, samples, key)


class _Difference:
    def __init__(self, steps: list[Step]) -> None:
        self.arena = arena = Arena()
        finest, size, truncation = steps[0], steps[0].size, steps[0].truncation
        quantity, readout = finest.equation.quantity, truncation.readout
        self._space, self._finest = Workspace(arena, steps), finest
        is_simple, observed = _has_simple_noise(finest), len(range(size)[finest.observed])
        self.outputs = observed if quantity.is_field else 1 if readout is None else len(readout)
        padded, has_linear = size + size % 2, quantity.is_field or readout is not None
        noise_steps, linear = 2 * max(1, 32 // padded), arena.rows(observed * has_linear)
        solutions = [self._solution(step) for step in sorted(steps, key=lambda step: -step.count)]
        record: dict[str, float] = {
            "steps": finest.count,
            "size": size,
            "padded": padded,
            "noise_steps": noise_steps,
            "noise": arena.rows(noise_steps * padded),
            "decay": arena.keep(finest.decay),
            "solution_count": len(solutions),
            "solutions": arena.records(SOLUTION, solutions),
            "parameter_count": len(finest.equation.laws),
            "parameters": self._space.parameters,
            "random_start": bool(truncation.spectrum.start_std.any()),
            "start_mean": arena.keep(truncation.start_mean),
            "start_std": arena.keep(truncation.spectrum.start_std),
            "controlled": finest.control is not None,
            "scratch": 0 if is_simple else self._space.rows("response"),
            "source": 0 if is_simple else self._space.rows("source"),
            "over_time": quantity.over_time,
            "observed": observed,
            "first": finest.observed.start,
            "spacing": finest.observed.step,
            "square": finest.square,
            "scalar": arena.rows(1),
            "has_linear": has_linear,
            "linear": linear,
            "readout": 0 if readout is None else arena.matrix(readout),
            "outputs": self.outputs,
            "output": linear if quantity.is_field else arena.rows(self.outputs),
            "draw_normals": routine("draw_normals").address,
            "run_program": 0
            if is_simple and not finest.integrand
            else routine("run_program").address,
        }
        self.address = arena.records(DIFFERENCE, [record])

    def _solution(self, step: Step) -> dict[str, float]:
        # Coefficients beyond N are 0, so x ends in as many rows of zeros as a shift can reach.
        arena, shift = self.arena, max((response.shift for response in step.responses), default=0)
        x = arena.rows(step.size + shift)
        # The fine step's, even for a coarse solution: its z sums two fine increments.
        spread = self._finest.spread[: step.size]
        calls = Calls(self._space, step, x, spread)
        record = {
            "sign": step.sign,
            "size": step.size,
            "observed": len(range(step.size)[step.observed]),
            "stride": self._finest.count // step.count,
            "tau": step.tau,
            "x": x,
            "y": x if step.control is None else arena.rows(step.size),
        }
        if step.start:
            calls.run(step.start.stages)
            calls.store(step.start, x, adds=True)
            record["starting"] = calls.take()
        if step.integrand:
            record |= self._integrand(step, step.integrand, calls)
        record["drift"], kick = calls.term(step.drift, "drift") if step.drift else (0, 0.0)
        record["kicks"], amplitude = calls.term(step.noise, "kicks") if step.noise else (0, spread)
        record["stepping"] = calls.take() if step.drift or step.noise else 0
        record["table"] = arena.keep(_mode_table(step, kick, amplitude), MODE)
        return record | ({"shift": shift} if _has_simple_noise(step) else self._responses(step, x))

    def _responses(self, step: Step, x: int) -> dict[str, float]:
        records: list[dict[str, float]] = []
        for shift, formula, weights in step.responses:
            inputs, result = Inputs({"u": x + shift * ROW_BYTES}), self._space.rows("response")
            program = assemble(self.arena, formula.tree, inputs, result, step.size)
            records.append({"program": program, "weights": self.arena.keep(weights)})
        return {"response_count": len(records), "responses": self.arena.records(RESPONSE, records)}

    def _integrand(self, step: Step, integrand: Integrand, calls: Calls) -> dict[str, float]:
        (stages, program, offsets, moved), grid = integrand, step.truncation.grid
        space, order = self._space, self._space.grid(grid).order
        calls.run(stages)
        record = {
            "observing": calls.take(),
            "phi": calls.program(program, "v phi", moved),
            "values": space.rows("v phi"),
            "points": len(order),
            "parts": len(offsets),
            "offsets": self.arena.keep(offsets),
            "part_size": grid.cell / len(offsets),
        }
        if moved:
            neighbours = self.arena.keep(np.argsort(order)[grid.neighbours[order]], np.int64)
            record |= {"u": space.rows(moved), "rises": space.rows("v rises")}
            record |= {"neighbours": neighbours, "dimensions": len(grid.axes)}
        return record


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
