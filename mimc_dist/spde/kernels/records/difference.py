"""Lays out the steps of a signed sum of coupled solutions as records, and runs the kernels."""

import math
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
from mimc_dist.spde.kernels.records.assembler import assemble
from mimc_dist.spde.kernels.records.grid import GridRecord, lay_out_grid
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.pointwise import Pointwise
from mimc_dist.spde.scheme.step import Coupled, Solution, Step

#: What each thread may keep of earlier differences, besides the one in use.
_KEPT_BYTES, _KEPT = 48 * 2**20, 256
_thread = threading.local()


def _has_simple_noise(step: Step) -> bool:
    """At most one term, linear in the solution, which the step handles in the same pass."""
    return [response.formula.tree for response in step.responses] in ([], [tree.name("u")])


@lru_cache(maxsize=8)
def load_routines(equation: Equation) -> dict[str, int]:
    """The addresses of those that this equation calls. No others are compiled."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    names, step = ["draw_normals"], Step(equation, Solution(1, 1, 1), None)
    if step.needs_grid:
        names += ["run_program", "to_values", "to_coefficients"]
    elif not _has_simple_noise(step):
        names += ["run_program"]
    return {name: routine(name).address for name in names}


def signed_sum(coupled: Coupled, samples: range, key: int) -> Floats:
    """(samples, outputs)."""
    # Records hold scratch memory, so threads must not share them.
    kept: OrderedDict[Coupled, _Difference] = _thread.__dict__.setdefault("kept", OrderedDict())
    if (difference := kept.pop(coupled, None)) is None:
        while sum(each.arena.bytes for each in kept.values()) > _KEPT_BYTES or len(kept) > _KEPT:
            kept.popitem(last=False)
        difference = _Difference(coupled.equation, coupled.steps())
    kept[coupled] = difference
    return entry.differences(difference.address, difference.outputs, samples, key)


class _Difference:
    def __init__(self, equation: Equation, steps: list[Step]) -> None:
        self.arena = arena = Arena()
        finest, modes, truncation = steps[0], steps[0].modes, steps[0].truncation
        self._grids = self._lay_out_grids(steps) if finest.needs_grid else {}
        is_field, readout = equation.quantity.is_field, truncation.readout
        self.outputs = modes if is_field else 1 if readout is None else len(readout)
        padded = modes + modes % 2
        noise_steps = 2 * max(1, 32 // padded)
        linear = arena.rows(modes if is_field or readout is not None else 0)
        solutions = [self._solution(step, finest) for step in sorted(steps, key=lambda s: -s.count)]
        record: dict[str, float] = {
            "steps": finest.count,
            "modes": modes,
            "padded": padded,
            "noise_steps": noise_steps,
            "noise": arena.rows(noise_steps * padded),
            "decay": arena.keep(finest.decay),
            "solution_count": len(solutions),
            "solutions": arena.records(SOLUTION, solutions),
            "random_start": bool(truncation.spectrum.start_std.any()),
            "start_mean": arena.keep(truncation.start_mean),
            "start_std": arena.keep(truncation.spectrum.start_std),
            "controlled": finest.control is not None,
            "drift": arena.rows(modes),
            "source": arena.rows(0 if _has_simple_noise(finest) else modes),
            "over_time": equation.quantity.over_time,
            "square": finest.square,
            "scalar": arena.rows(1),
            "has_linear": is_field or readout is not None,
            "linear": linear,
            "readout": 0 if readout is None else arena.matrix(readout),
            "outputs": self.outputs,
            "output": linear if is_field else arena.rows(self.outputs),
        }
        self.address = arena.records(DIFFERENCE, [record | load_routines(equation)])

    def _lay_out_grids(self, steps: list[Step]) -> dict[int, GridRecord]:
        grids = {step.modes: step.truncation.grid for step in steps}
        points = max(math.prod(grid.shape) for grid in grids.values())
        front, back = self.arena.rows(points), self.arena.rows(points)
        return {modes: lay_out_grid(self.arena, grid, front, back) for modes, grid in grids.items()}

    def _solution(self, step: Step, finest: Step) -> dict[str, float]:
        arena = self.arena
        # Coefficients beyond N are 0, so x ends in as many rows of zeros as a shift can reach.
        shift = max((response.shift for response in step.responses), default=0)
        x = arena.rows(step.modes + shift)
        record = {
            "sign": step.sign,
            "modes": step.modes,
            "stride": finest.count // step.count,
            "tau": step.tau,
            "x": x,
            "y": x if step.control is None else arena.rows(step.modes),
            "table": arena.keep(_mode_table(step, finest), MODE),
            "grid": self._grids[step.modes].address if step.needs_grid else 0,
            "drift": self._program(step, step.drift.pointwise),
            "phi": self._program(step, step.integrand),
        }
        if _has_simple_noise(step):
            record["shift"] = shift
        else:
            responses: list[dict[str, float]] = [
                {"shift": k, "program": assemble(arena, f.tree, {}), "weights": arena.keep(weights)}
                for k, f, weights in step.responses
                if f.tree
            ]
            record["response_count"] = len(responses)
            record["responses"] = arena.records(RESPONSE, responses)
        if step.integrand:
            grid, order = step.integrand.grid, self._grids[step.modes].order
            record["parts"], record["offsets"] = len(step.offsets), arena.keep(step.offsets)
            record["part_size"] = grid.cell / len(step.offsets)
            if step.offsets.any():
                neighbours = np.argsort(order)[grid.neighbours[order]]
                record["neighbours"] = arena.keep(neighbours, np.int64)
                record["rises"] = arena.rows(len(order))
        return record

    def _program(self, step: Step, f: Pointwise | None) -> int:
        if f is None:
            return 0
        shape, order = f.grid.shape, self._grids[step.modes].order
        columns = {name: np.broadcast_to(t, shape).ravel()[order] for name, t in f.tables.items()}
        return assemble(self.arena, f.program, columns)


def _mode_table(step: Step, finest: Step) -> np.ndarray:
    """All that is linear in the step, folded into a few numbers for each mode."""
    decay, phi, drift, control = step.decay, step.phi, step.drift, step.control or 0.0
    table = np.zeros(step.modes, MODE)
    table["gain"], table["y_gain"] = decay + drift.slope * phi, decay + control * phi
    table["y_leak"], table["forcing"] = (drift.slope - control) * phi, phi * drift.forcing
    if drift.pointwise:
        table["kick"] = phi * drift.pointwise.grid.cell * drift.pointwise.grid.weights
    # The fine step's, even for a coarse solution: its z sums two fine increments.
    table["amplitude"] = finest.spread[: step.modes]
    zeta = sum(response.weights for response in step.responses) if _has_simple_noise(step) else 1.0
    table["coupling"] = table["amplitude"] * zeta
    return table
