"""Lays out a signed sum of coupled solutions as a job for the kernels, and runs it."""

import math
import threading
from collections import OrderedDict

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.spde.arena import Arena
from mimc_dist.spde.assembler import assemble
from mimc_dist.spde.equation import Equation
from mimc_dist.spde.kernels import entry
from mimc_dist.spde.kernels.layout import JOB, MODE, RESPONSE, SOLUTION
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.pointwise import Pointwise
from mimc_dist.spde.transform_plan import Plan, plan_transforms
from mimc_dist.spde.truncation import Solution, Truncation, truncate

#: What each thread may keep of earlier jobs, besides the one in use.
_KEPT_BYTES = 48 * 2**20
_thread = threading.local()


def is_compilable(equation: Equation) -> bool:
    """Whether every function of the solution is a formula, or a callable that could be traced."""
    formulas = [equation.drift, equation.quantity.phi, *(t.response for t in equation.noise_terms)]
    on_coefficients = equation.coefficient_drift or equation.quantity.psi
    return not on_coefficients and all(formula.tree for formula in formulas if formula)


def _needs_grid(equation: Equation) -> bool:
    quantity = equation.quantity
    return not equation.affine_drift or bool(quantity.phi and not quantity.polynomial)


def _has_simple_noise(equation: Equation) -> bool:
    """At most one term, linear in the solution, which the step handles in the same pass."""
    terms = equation.noise_terms
    return len(terms) < 2 and all(term.response.tree == tree.name("u") for term in terms)


def load_routines(equation: Equation) -> dict[str, int]:
    """The addresses of those that this equation calls. No others are compiled."""
    for name in ("sample_differences", "central_sums"):  # called from Python, not by address
        routine(name)
    names = ["draw_normals"]
    if _needs_grid(equation):
        names += ["run_program", "to_values", "to_coefficients"]
    elif not _has_simple_noise(equation):
        names += ["run_program"]
    return {name: routine(name).address for name in names}


def signed_sum(
    equation: Equation,
    solutions: tuple[Solution, ...],
    slope: float | None,
    samples: range,
    key: int,
) -> Floats:
    """(samples, outputs). `slope` is the control variate's, or None for none."""
    # Jobs hold scratch memory, so threads must not share them.
    jobs: OrderedDict[object, _Job] = _thread.__dict__.setdefault("jobs", OrderedDict())
    recipe = (equation, solutions, slope)
    job = jobs.pop(recipe, None)
    if job is None:
        while sum(kept.arena.bytes for kept in jobs.values()) > _KEPT_BYTES or len(jobs) > 256:
            jobs.popitem(last=False)
        job = _Job(*recipe)
    jobs[recipe] = job
    return entry.differences(job.address, job.outputs, samples, key)


class _Job:
    def __init__(
        self, equation: Equation, solutions: tuple[Solution, ...], slope: float | None
    ) -> None:
        self.equation, self.slope, self.arena = equation, slope, Arena()
        _, self.steps, modes = solutions[0]
        arena, finest, quantity = self.arena, truncate(equation, modes), equation.quantity
        self.decay, _, self.spread = finest.step(equation.final_time / self.steps)
        self.plans = self._plan_grids({solution.modes for solution in solutions})
        self.is_simple = _has_simple_noise(equation)
        is_field, readout = quantity.kind == "field", finest.readout
        self.outputs = modes if is_field else 1 if readout is None else len(readout)
        padded = modes + modes % 2
        noise_steps = 2 * max(1, 32 // padded)
        linear = arena.rows(modes if is_field or readout is not None else 0)
        in_order = sorted(solutions, key=lambda solution: -solution.steps)
        job: dict[str, float] = {
            "steps": self.steps,
            "modes": modes,
            "padded": padded,
            "noise_steps": noise_steps,
            "noise": arena.rows(noise_steps * padded),
            "decay": arena.keep(self.decay),
            "solution_count": len(solutions),
            "solutions": arena.records(SOLUTION, [self._solution(each) for each in in_order]),
            "random_start": bool(finest.spectrum.start_std.any()),
            "start_mean": arena.keep(finest.start_mean),
            "start_std": arena.keep(finest.spectrum.start_std),
            "controlled": slope is not None,
            "drift": arena.rows(modes),
            "source": arena.rows(0 if self.is_simple else modes),
            "over_time": quantity.over_time,
            "square": quantity.polynomial.square if quantity.polynomial else 0.0,
            "scalar": arena.rows(1),
            "has_linear": is_field or readout is not None,
            "linear": linear,
            "readout": 0 if readout is None else arena.matrix(readout),
            "outputs": self.outputs,
            "output": linear if is_field else arena.rows(self.outputs),
        }
        self.address = arena.records(JOB, [job | load_routines(equation)])

    def _plan_grids(self, sizes: set[int]) -> dict[int, Plan]:
        if not _needs_grid(self.equation):
            return {}
        grids = {modes: truncate(self.equation, modes).grid for modes in sizes}
        points = max(math.prod(grid.shape) for grid in grids.values())
        front, back = self.arena.rows(points), self.arena.rows(points)
        return {modes: plan_transforms(self.arena, grids[modes], front, back) for modes in sizes}

    def _solution(self, solution: Solution) -> dict[str, float]:
        equation, arena, modes = self.equation, self.arena, solution.modes
        truncation, tau = truncate(equation, modes), equation.final_time / solution.steps
        # Coefficients beyond N are 0, so x ends in as many rows of zeros as a shift can reach.
        shifts = [min(term.shift, modes) for term in equation.noise_terms]
        x = arena.rows(modes + max(shifts, default=0))
        record = {
            "sign": solution.sign,
            "modes": modes,
            "stride": self.steps // solution.steps,
            "tau": tau,
            "x": x,
            "y": x if self.slope is None else arena.rows(modes),
            "table": arena.keep(self._table(truncation, tau), MODE),
        }
        if self.is_simple:
            record["shift"] = max(shifts, default=0)
        else:
            record["response_count"] = len(shifts)
            record["responses"] = self._responses(truncation, shifts)
        if plan := self.plans.get(modes):
            record["grid"] = plan.address
            if not equation.quantity.polynomial and truncation.phi:
                record["phi"] = self._program(truncation, truncation.phi)
                offsets = equation.quantity.offsets(modes)
                record["parts"], record["offsets"] = len(offsets), arena.keep(offsets)
                record["part_size"] = truncation.grid.cell / len(offsets)
                if offsets.any():
                    neighbours = np.argsort(plan.order)[truncation.grid.neighbours[plan.order]]
                    record["neighbours"] = arena.keep(neighbours, np.int64)
                    record["rises"] = arena.rows(len(plan.order))
            if not equation.affine_drift and truncation.drift:
                taming_step = tau if equation.taming else None
                record["drift"] = self._program(truncation, truncation.drift, taming_step)
        return record

    def _program(
        self, truncation: Truncation, f: Pointwise, taming_step: float | None = None
    ) -> int:
        node = f.formula.tree
        assert node is not None
        if taming_step:
            node = tree.apply("tame", node, tree.name("u"), tree.number(1 / taming_step))
        shape, order = truncation.grid.shape, self.plans[truncation.modes].order
        columns = {name: np.broadcast_to(t, shape).ravel()[order] for name, t in f.tables.items()}
        return assemble(self.arena, node, columns)

    def _responses(self, truncation: Truncation, shifts: list[int]) -> int:
        terms = zip(
            self.equation.noise_terms, shifts, truncation.spectrum.coefficients, strict=True
        )
        records: list[dict[str, float]] = [
            {
                "shift": shift,
                "program": assemble(self.arena, term.response.tree, {}),
                "weights": self.arena.keep(zeta),
            }
            for term, shift, zeta in terms
            if term.response.tree
        ]
        return self.arena.records(RESPONSE, records)

    def _table(self, truncation: Truncation, tau: float) -> np.ndarray:
        decay, phi, _ = truncation.step(tau)
        affine, slope = self.equation.affine_drift, self.slope or 0.0
        own_slope = affine[0] if affine else 0.0
        zeta = sum(truncation.spectrum.coefficients) if self.is_simple else 1.0
        table = np.zeros(truncation.modes, MODE)
        table["gain"], table["y_gain"] = decay + own_slope * phi, decay + slope * phi
        table["y_leak"] = (own_slope - slope) * phi
        table["kick"] = 0.0 if affine else phi * truncation.grid.cell * truncation.grid.weights
        table["forcing"] = phi * truncation.forcing
        # The fine step's, even for a coarse solution: its z sums two fine increments.
        table["amplitude"] = self.spread[: truncation.modes]
        table["coupling"] = table["amplitude"] * zeta
        return table
