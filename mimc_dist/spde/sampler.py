"""An equation behind the sampler protocol: index (l1, l2) has M0 2^l1 steps and N0 2^l2 modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.moments import Moments
from mimc_dist.hierarchies import Family, Term
from mimc_dist.spde import array_scheme, compiled_scheme
from mimc_dist.spde.equation import MAX_MODES, MAX_STEPS, Equation
from mimc_dist.spde.kernels.entry import central_sums
from mimc_dist.spde.kernels.layout import WIDTH
from mimc_dist.spde.regularity import Regularity
from mimc_dist.spde.truncation import Solution, constant_part

#: Entries in the matrix that evaluates the modes at a quantity's points.
MAX_READOUT = 2**24
#: Samples x steps x modes that take a core about a tenth of a second.
_SPARE_WORK = 2**24


@dataclass(frozen=True)
class Tuning:
    """What is settled before a run, and stored with it."""

    steps: int
    modes: int
    #: The control variate's slope c, or None for no control variate.
    slope: float | None = None
    #: The resolution below which small differences prove nothing.
    resolved_steps: int = 1
    resolved_modes: int = 1
    #: Samples x steps x modes spent on choosing these.
    work: int = 0
    warnings: Sequence[str] = ()
    #: The rate at which the drift and the multiplicative noise act.
    coupling: float = 0.0
    #: The last mode in which the data sound after a silence. Pilots go at least that far.
    tone: int = 1
    #: The root mean square of the quantity without its control variate, where it has one.
    scale: float = 0.0
    #: See `Quantity`.
    sub_cells: bool = False


def signed_sum(
    equation: Equation,
    solutions: tuple[Solution, ...],
    slope: float | None,
    samples: range,
    key: int,
) -> Floats:
    """Samples of the solutions' signed quantities: (samples,) or (samples, outputs)."""
    if not compiled_scheme.is_compilable(equation):
        values = array_scheme.signed_sum(equation, solutions, slope, samples, key)
    else:
        values = compiled_scheme.signed_sum(equation, solutions, slope, samples, key)
        values = values[:, 0] if equation.quantity.kind == "integral" else values
    constant = constant_part(equation) if len(solutions) == 1 else 0.0
    return values + constant if constant else values


class SpdeSampler(Family):
    """`modes_rate` is the number of times that the modes double from one level to the next."""

    directions = 2

    def __init__(
        self, equation: Equation, tuning: Tuning, regularity: Regularity, modes_rate: float = 1.0
    ) -> None:
        if equation.quantity.jumps and not tuning.sub_cells:
            equation = replace(equation, quantity=replace(equation.quantity, sub_cells=False))
        self.equation, self.tuning, self.regularity = equation, tuning, regularity
        self.modes_rate = modes_rate
        self._spectral = equation.quantity.kind == "field"
        self._smooth, self._deterministic = equation.is_smooth, not equation.is_random
        self._scale, self._spare_work = tuning.scale, _SPARE_WORK
        # The scheme is of weak order 1, and a mean feels the variance of the missing modes unless
        # everything is linear.
        space_rate = min(max(regularity.noise_rate, 0.25), 2.0)
        if equation.affine_drift and equation.quantity.is_linear:
            space_rate = 3.0 if self._spectral else 2.0  # A number can also fall by changing sign.
        if equation.quantity.jumps:  # The place of a jump is known only to a cell.
            self._jumps, space_rate = (1,), min(space_rate, 1 / equation.basis.dimensions)
        self.weak_rates = (1.0, modes_rate * space_rate)
        self.resolved_at = (
            max(0, math.ceil(math.log2(tuning.resolved_steps / tuning.steps))),
            max(0, math.ceil(math.log2(tuning.resolved_modes / tuning.modes) / modes_rate)),
        )
        beyond = math.log2(tuning.tone / self._size(self.resolved_at)[1]) / modes_rate
        self._pilot_levels = max(self._pilot_levels, math.ceil(beyond) + 1)

    def _balanced(self) -> SpdeSampler:
        # It starts where all is resolved: crossing one direction's blind levels would drag the
        # other direction along.
        steps, modes = self._size(self.resolved_at or (0, 0))
        tuning = replace(self.tuning, steps=steps, modes=modes)
        return SpdeSampler(self.equation, tuning, self.regularity, self.regularity.balance)

    def _size(self, index: Index) -> tuple[int, int]:
        modes = round(self.tuning.modes * 2 ** (index[1] * self.modes_rate))
        return self.tuning.steps << index[0], modes

    def _signed_sum(
        self, terms: Sequence[Term], samples: range, rng: np.random.Generator
    ) -> Floats:
        solutions = tuple(Solution(sign, *self._size(index)) for sign, index in terms)
        key = int(rng.integers(-(2**63), 2**63))
        return signed_sum(self.equation, solutions, self.tuning.slope, samples, key)

    def cost(self, index: Index) -> float:
        return math.prod(self._size(index))

    def allows(self, index: Index) -> bool:
        steps, modes = self._size(index)
        points = self.equation.quantity.points
        readout = 0 if points is None else modes * len(points)
        return steps <= MAX_STEPS and modes <= MAX_MODES and readout <= MAX_READOUT

    def _blocks(self, index: Index) -> Blocks:
        """From a few microseconds of work, for pilots, to a few milliseconds and megabytes."""
        steps, modes = self._size(index)
        points = self.equation.quantity.points
        held = 2**19 // max(modes, 0 if points is None else len(points))
        if not compiled_scheme.is_compilable(self.equation):
            steps, held = 1, held // 8  # NumPy needs long arrays at every step

        def taking(work: int) -> int:
            return 1 << max(min(work // (steps * modes), held), 8).bit_length() - 1

        return Blocks(smallest=taking(2**11), efficient=taking(2**20), largest=taking(2**23))

    def _hidden(self, index: Index) -> tuple[Index, float] | None:
        """A mode that relaxes many times in a step misses a share coupling / lambda of itself.

        Halving such a step changes nothing, so that error shows only once lambda tau nears 1.
        """
        if index[0] or not self.tuning.coupling:
            return None
        first = np.array([self._size((0, index[1] - 1))[1] + 1.0])
        rate = float(
            self.equation.spectrum_at(first, self.equation.basis.weyl(first)).eigenvalues[0]
        )
        steps = rate * self.equation.final_time / self.tuning.steps
        if steps <= 2:
            return None
        return (math.ceil(math.log2(steps)), index[1]), min(self.tuning.coupling / rate, 1.0)

    def _moments(self, values: Floats) -> Moments:
        if len(values) % WIDTH:
            return super()._moments(values)
        return Moments(len(values), central_sums(values))

    def _resolution(self, index: Index) -> dict[str, int]:
        return dict(zip(("steps", "modes"), self._size(index), strict=True))

    def _direction_names(self) -> tuple[str, ...]:
        return "time", "space"

    def _prepare(self) -> None:
        if compiled_scheme.is_compilable(self.equation):
            compiled_scheme.load_routines(self.equation)

    def _non_finite_advice(self) -> str:
        cure = "" if self.equation.taming else "set drift.taming = true if the drift grows fast; "
        advice = (
            "The solution blew up, or left the range where a formula is defined. To mend that, "
            f"{cure}raise hierarchy.steps if the drift is stiff; and check that the equation "
            "itself has a finite solution up to final_time."
        )
        return " ".join([advice, *self.tuning.warnings])
