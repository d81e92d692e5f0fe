"""Lays out the steps of a signed sum of coupled solutions as records, and runs the kernels."""

import threading
from collections import OrderedDict
from functools import lru_cache

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.kernels import entry
from mimc_dist.spde.kernels.layout import (
    DIFFERENCE,
    GLIMPSE,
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
from mimc_dist.spde.kernels.records.stages import ROW_BYTES, Calls, Workspace
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import Coupled, Glimpse, Readings, Solution, Step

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
def load_routines(equation: Equation) -> None:
    """Those that this equation calls. No others are compiled."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    _Difference([Step(equation, Solution(1, 1, 1), None)])


def read(coupled: Coupled, samples: range, key: int) -> Readings:
    # Records hold scratch memory, so threads must not share them.
    kept: OrderedDict[Coupled, _Difference] = _thread.__dict__.setdefault("kept", OrderedDict())
    if (difference := kept.pop(coupled, None)) is None:
        while sum(each.arena.bytes for each in kept.values()) > _KEPT_BYTES or len(kept) > _KEPT:
            kept.popitem(last=False)
        difference = _Difference(coupled.steps())
    kept[coupled] = difference
    outputs, laws = difference.outputs, coupled.equation.laws
    return outputs.readings(
        entry.differences(difference.address, outputs.count, laws, samples, key)
    )


class _Difference:
    def __init__(self, steps: list[Step]) -> None:
        self.arena = arena = Arena()
        finest, size, truncation = steps[0], steps[0].size, steps[0].truncation
        self._space, self._finest = Workspace(arena, steps), finest
        self.outputs, is_simple = Outputs(self._space, steps), _has_simple_noise(finest)
        padded = size + size % 2
        noise_steps = 2 * max(1, 32 // padded)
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
            "sums": self.outputs.address,
            "sum_count": self.outputs.rows,
            "outputs": self.outputs.count,
            "closing": self.outputs.closing(Calls(self._space, finest, 0, 0, finest.spread)),
            "draw_normals": routine("draw_normals").address,
            "run_program": 0 if is_simple else routine("run_program").address,
        }
        self.address = arena.records(DIFFERENCE, [record | self._glimpses()])

    def _glimpses(self) -> dict[str, float]:
        arena, finest = self.arena, self._finest
        glimpses = [each._asdict() for each in (*finest.glimpses(), Glimpse(-1, 0.0))]
        record: dict[str, float] = {"glimpses": arena.records(GLIMPSE, glimpses)}
        if finest.equation.times:
            rates, eigenvalues = (
                aligned_rows(finest.size // WIDTH + 1),
                finest.truncation.spectrum.eigenvalues,
            )
            rates.flat[: finest.size] = np.where(abs(eigenvalues) < _NO_RATE, _NO_RATE, eigenvalues)
            record |= {"rates": arena.keep(rates), "spare": arena.rows(_GLIMPSE_ROWS * finest.size)}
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
            "tau": step.tau,
            "x": x,
            "y": y,
        }
        if step.start:
            calls.run(step.start.stages)
            calls.store(step.start, x, adds=True)
            record["starting"] = calls.take()
        record |= self.outputs.lists(step, calls)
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
