"""An equation as a hierarchy: index (l1, l2) has M0 2^l1 steps and N0 2^l2 modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.moments import Moments
from mimc_dist.hierarchies import Hierarchy, Term, differences
from mimc_dist.spde.kernels.entry import central_sums
from mimc_dist.spde.kernels.layout import WIDTH
from mimc_dist.spde.kernels.records.difference import load_routines
from mimc_dist.spde.model.equation import MAX_MODES, MAX_STEPS, Equation
from mimc_dist.spde.scheme.step import Coupled, Solution
from mimc_dist.spde.solving import signed_sum
from mimc_dist.spde.tuning.regularity import Regularity
from mimc_dist.spde.tuning.tune import Tuning

#: Entries in the matrix that evaluates the modes at a quantity's points.
MAX_READOUT = 2**24
#: A formula in t keeps a number for each step, and a dealiased grid this many times the memory.
_MOST_TIMED_STEPS, _DEALIASING = 2**22, 4
#: Samples x steps x modes that take a core about a tenth of a second.
_SPARE_WORK = 2**24


@dataclass(frozen=True)
class Levels:
    """`modes_rate` is the number of times that the modes double from one level to the next."""

    equation: Equation
    tuning: Tuning
    regularity: Regularity
    modes_rate: float = 1.0

    def hierarchy(self) -> Hierarchy:
        return Hierarchy(
            lattice=self._lattice(),
            direction_names=("time", "space"),
            sample=differences(self.signed_sum),
            signed_sum=self.signed_sum,
            moments=_moments,
            advice=blow_up_advice(self.equation, self.tuning),
            resolution=self._resolution,
            prepare=partial(load_routines, self.equation) if self.equation.is_traced else None,
            balanced=self._balanced,
        )

    def _lattice(self) -> Lattice:
        equation, quantity, resolved_at = self.equation, self.equation.quantity, self._resolved_at()
        # The scheme is of weak order 1, and a mean feels the variance of the missing modes unless
        # everything is linear.
        space_rate = min(max(self.regularity.noise_rate, 0.25), 2.0)
        if equation.affine_drift and equation.is_the_papers and quantity.is_linear:
            space_rate = 3.0 if quantity.is_field else 2.0  # A number can also change its sign.
        if quantity.jumps:  # The place of a jump is known only to a cell.
            space_rate = min(space_rate, 1 / equation.basis.dimensions)
        beyond = math.log2(self.tuning.isolated_mode / self._size(resolved_at)[1]) / self.modes_rate
        return Lattice(
            directions=2,
            cost=self.cost,
            allows=self._allows,
            blocks=self.blocks,
            weak_rates=(1.0, self.modes_rate * space_rate),
            resolved_at=resolved_at,
            spectral=quantity.is_field,
            smooth=equation.is_smooth,
            deterministic=not equation.is_random,
            hidden=self._hidden,
            pilot_levels=max(Lattice.pilot_levels, math.ceil(beyond) + 1),
            jumps=(1,) if quantity.jumps else (),
            scale=self.tuning.scale,
            spare=_SPARE_WORK,
        )

    def _resolved_at(self) -> Index:
        tuning = self.tuning
        return (
            max(0, math.ceil(math.log2(tuning.resolved_steps / tuning.steps))),
            max(0, math.ceil(math.log2(tuning.resolved_modes / tuning.modes) / self.modes_rate)),
        )

    def _balanced(self) -> Hierarchy:
        # It starts where all is resolved: crossing one direction's blind levels would drag the
        # other direction along.
        steps, modes = self._size(self._resolved_at())
        tuning = replace(self.tuning, steps=steps, modes=modes)
        return replace(self, tuning=tuning, modes_rate=self.regularity.balance).hierarchy()

    def _size(self, index: Index) -> tuple[int, int]:
        modes = round(self.tuning.modes * 2 ** (index[1] * self.modes_rate))
        return self.tuning.steps << index[0], modes

    def _resolution(self, index: Index) -> dict[str, int]:
        return dict(zip(("steps", "modes"), self._size(index), strict=True))

    def signed_sum(self, terms: Sequence[Term], samples: range, rng: np.random.Generator) -> Floats:
        solutions = tuple(Solution(sign, *self._size(index)) for sign, index in terms)
        key = int(rng.integers(-(2**63), 2**63))
        return signed_sum(Coupled(self.equation, solutions, self.tuning.slope), samples, key)

    def cost(self, index: Index) -> float:
        return math.prod(self._size(index)) * len(self.equation.fields)

    def _allows(self, index: Index) -> bool:
        steps, modes = self._size(index)
        points = self.equation.quantity.points
        readout = 0 if points is None else modes * len(points)
        most_steps = _MOST_TIMED_STEPS if self.equation.depends_on_time else MAX_STEPS
        size = (
            modes * len(self.equation.fields) * (_DEALIASING if self.equation.is_dealiased else 1)
        )
        return steps <= most_steps and size <= MAX_MODES and readout <= MAX_READOUT

    def blocks(self, index: Index) -> Blocks:
        """From a few microseconds of work, for pilots, to a few milliseconds and megabytes."""
        steps, modes = self._size(index)
        modes, points = modes * len(self.equation.fields), self.equation.quantity.points
        fitting = 2**19 // max(modes, 0 if points is None else len(points))
        if not self.equation.is_traced:
            steps, fitting = 1, fitting // 8  # NumPy needs long arrays at every step

        def taking(work: int) -> int:
            return 1 << max(min(work // (steps * modes), fitting), 8).bit_length() - 1

        return Blocks(smallest=taking(2**11), efficient=taking(2**20), largest=taking(2**23))

    def _hidden(self, index: Index) -> tuple[Index, float] | None:
        """A mode that relaxes many times in a step misses a share coupling / lambda of itself.

        Under pointwise noise, what it stirs up in all the other modes is missed too. Halving such
        a step changes nothing, so those errors show only once lambda tau nears 1.
        """
        equation, tuning = self.equation, self.tuning
        if index[0] or not tuning.coupling:
            return None
        first = np.array([self._size((0, index[1] - 1))[1] + 1.0])
        spectrum = equation.spectrum_at(first, equation.basis.weyl(first))
        rate = float(spectrum.eigenvalues.max())
        if (steps := rate * equation.final_time / tuning.steps) <= 2:
            return None
        stirring = tuning.noise_slope * float(spectrum.variances.max()) / equation.basis.volume
        share = tuning.coupling / rate + stirring * equation.final_time
        return (math.ceil(math.log2(steps)), index[1]), min(share, 1.0)


def _moments(values: Floats) -> Moments:
    return Moments.of(values) if len(values) % WIDTH else Moments(len(values), central_sums(values))


def blow_up_advice(equation: Equation, tuning: Tuning) -> str:
    key = "drift.taming" if equation.fields[0].variances.key.startswith("noise") else "taming"
    is_tamed = all(field.taming for field in equation.fields)
    cure = "" if is_tamed else f"set {key} = true if the drift grows fast; "
    advice = (
        "The solution blew up, or left the range where a formula is defined. To mend that, "
        f"{cure}raise hierarchy.steps if the drift is stiff; and check that the equation "
        "itself has a finite solution up to final_time."
    )
    return " ".join([advice, *tuning.warnings])
