"""An equation as a hierarchy: index (l1, l2) has M0 2^l1 steps and N0 2^l2 modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimand.hierarchy import (
    Hierarchy,
    Samples,
    SignedIndex,
    differences,
    first_direction,
)
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.spde.ensemble import Ensemble
from mimc_dist.spde.kernels.entry_points import central_sums
from mimc_dist.spde.kernels.layout import WIDTH
from mimc_dist.spde.kernels.records.difference import load_routines
from mimc_dist.spde.model.blocks import field_groups
from mimc_dist.spde.model.equation import MAX_MODES, MAX_STEPS, Equation
from mimc_dist.spde.model.quantity import MAX_ENTRIES, WATCHED_POINTS, Quantity
from mimc_dist.spde.refinement import Refinement
from mimc_dist.spde.scheme.blas_threads import on_one_thread
from mimc_dist.spde.scheme.block_spectrum import MOST_PHASE, frequencies, mode_rates
from mimc_dist.spde.scheme.brownian_bridge import suits_sobol
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sums
from mimc_dist.spde.tuning.blow_up_restart import blow_up_advice
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.regularity import Regularity, weak_rates

#: The most entries in the matrices that evaluate the modes at the quantities' points.
MAX_READOUT = 2**24
#: The memory factor of a quantity that is stored for each coupled solution, rather than summed.
_APART = 4
#: The most steps if a formula in t must be tabulated at each; a dealiased grid's memory factor.
_MOST_TIMED_STEPS, _DEALIASING = 2**22, 4
#: Samples x steps x modes that take a core about a tenth of a second: in the kernels, and in NumPy.
_SPARE_WORK, _SPARE_IN_NUMPY = 2**24, 2**21
#: The most normals in one block of QMC paths, which the NumPy back end holds all at once.
_MOST_NORMALS = 2**22
#: The most weights in one matrix of blocks, times one more than the output times.
_MOST_WEIGHTS = 2**20
#: The functions along an axis at which a dense transform takes about as long as an FFT.
_AS_FAST_AS_AN_FFT = 64
_DOUBLING = Refinement()


@dataclass(frozen=True)
class ResolutionLevels:
    """An equation's grid of resolutions, with what the estimator must know of them."""

    equation: Equation
    tuning: Tuning
    regularity: Regularity
    refinement: Refinement = _DOUBLING
    #: The equations that are solved in place of `equation`, which then only describes them.
    ensemble: Ensemble | None = None
    is_sketched: bool = False

    @property
    def _solves(self) -> int:
        """The number of equations that are solved for each sample."""
        return len(self.ensemble.members) if self.ensemble else 1

    def hierarchy(self) -> Hierarchy:
        whole = Hierarchy(
            spec=self._spec(),
            direction_names=("time", "space"),
            sample=differences(self.signed_sum),
            signed_sum=self.signed_sum,
            moments=_moments,
            advice=blow_up_advice(self.equation, self.tuning),
            resolution=self._resolution,
            prepare=self._load_routines if self.equation.is_traced else None,
            during_a_run=on_one_thread,
            balanced=self._balanced,
            is_diagonal=self.tuning.modes_rate is not None,
            levels=self._levels,
        )
        return whole if self.equation.basis.has_space else first_direction(whole)

    def _spec(self) -> HierarchySpec:
        equation, resolved_at = self.equation, self._resolved_at()
        beyond = math.log2(self.tuning.isolated_mode / self._size(resolved_at)[1])
        beyond /= self.refinement.modes_rate
        traits = {name: self._traits(name) for name in equation.quantities}
        return HierarchySpec(
            directions=2,
            cost=self.cost,
            allows=self._allows,
            blocks=self.blocks,
            resolved_at=resolved_at,
            audit_index=self._index_with(*self.tuning.own_scales or (1, 1)),
            deterministic=not equation.is_random,
            is_black_box=False,
            hidden=self._hidden,
            extrapolates=self.tuning.extrapolates,
            converges_slowly=self.tuning.converges_slowly,
            pilot_levels=max(HierarchySpec.pilot_levels, math.ceil(beyond) + 1),
            spare=(_SPARE_WORK if equation.is_traced else _SPARE_IN_NUMPY) / self.tuning.step_cost,
            traits=traits,
            is_sketched=self.is_sketched,
            **traits.get(UNNAMED, {"spectral": any(each["spectral"] for each in traits.values())}),
        )

    def _traits(self, name: str) -> dict[str, Any]:
        quantity = self.equation.quantities[name]
        # The time of a jump is known only to a step.
        is_in_steps = quantity.form in ("points", "max") and quantity.time in ("integral", "first")
        is_in_steps &= quantity.jumps
        is_sharp = quantity.form in ("points", "max") or bool(quantity.request.levels)
        time_rate, space_rate = weak_rates(self.equation, self.regularity, quantity)
        # With an affine drift, the control variate cancels whatever the noise does.
        is_cancelled = self.equation.is_affine and self.tuning.slope is not None
        is_cancelled &= quantity.is_linear and not self.equation.most_inputs(1)
        # The change in a sample when one of its values crosses a threshold.
        jump = quantity.request.values_in[1] / 2 if quantity.time == "first" else 1.0
        if by := quantity.request.derivative:
            jump /= 2 * self.tuning.differences[by][0]
        crossing = self.equation.basis.volume / WATCHED_POINTS if quantity.is_field else is_sharp
        return {
            "weak_rates": (time_rate, self.refinement.modes_rate * space_rate),
            "spectral": quantity.is_field,
            "smooth": self.equation.is_smooth(quantity) or is_cancelled,
            "shows_paths": quantity.is_polynomial,
            "jumps": is_in_steps or quantity.is_in_cells,
            "crossing": crossing * jump**2,
            "scale": self.tuning.scales.get(name, 0.0),
            "probability_norm": self._probability_norm(quantity) * jump,
        }

    def _probability_norm(self, quantity: Quantity) -> float:
        """The norm of an all-ones result, if the quantity is a random probability; else 0."""
        request = quantity.request
        if not (request.is_probability and self.equation.is_random):
            return 0.0
        own = math.sqrt(self.equation.basis.volume) if quantity.is_field else 1.0
        return own * math.sqrt(quantity.entries(1) / quantity.pooled)

    def _resolved_at(self) -> Index:
        return self._index_with(self.tuning.resolved_steps, self.tuning.resolved_modes)

    def _index_with(self, steps: int, modes: int) -> Index:
        """The coarsest index with at least `steps` time steps and `modes` modes."""
        ratios = steps / self.tuning.steps, max(modes, 1) / self.tuning.modes
        return self.refinement.index_with(*map(math.log2, ratios))

    def _balanced(self) -> Hierarchy:
        """The tuning's diagonal; or else MLMC's, which starts at the coarsest resolved level."""
        resolved = self._resolved_at()
        if (rate := self.tuning.modes_rate) is not None:
            refinement = Refinement.through(resolved, rate, self.tuning.modes)
            return replace(self, refinement=refinement).hierarchy()
        steps, modes = self._size(resolved)
        tuning = replace(self.tuning, steps=steps, modes=modes)
        refinement = Refinement(modes_rate=self.regularity.balance)
        return replace(self, tuning=tuning, refinement=refinement).hierarchy()

    def _levels(self, index: Index) -> Index:
        return tuple(map(math.ceil, self.refinement.doublings(index)))

    def _size(self, index: Index) -> tuple[int, int]:
        in_time, in_space = self.refinement.doublings(index)
        return self.tuning.steps << in_time, round(self.tuning.modes * 2**in_space)

    def _resolution(self, index: Index) -> dict[str, int]:
        return dict(zip(("steps", "modes"), self._size(index), strict=True))

    def signed_sum(
        self, terms: Sequence[SignedIndex], samples: range, rng: Generator, scramble: int | None
    ) -> Samples:
        key = int(rng.integers(-(2**63), 2**63)) if scramble is None else scramble
        solve = self.ensemble.signed_sums if self.ensemble else signed_sums
        sums = solve(self._coupled(terms, scramble is not None), samples, key)
        return sums[UNNAMED] if sums.keys() == {UNNAMED} else sums

    def _coupled(self, terms: Sequence[SignedIndex], is_scrambled: bool) -> CoupledSolutions:
        tuning, solutions = self.tuning, tuple(Resolution(s, *self._size(at)) for s, at in terms)
        scheme = tuning.slope, tuning.milstein, is_scrambled, tuning.typical_slope
        coupled = CoupledSolutions(self.equation, solutions, *scheme)
        return coupled.antithetic() if tuning.antithetic[len(terms) > 2] else coupled

    def _load_routines(self) -> None:
        coupled = self._coupled([SignedIndex(1, (0, 0))], self.tuning.quasi_random)
        for each in self.ensemble.each(coupled) if self.ensemble else [coupled]:
            load_routines(each)

    def cost(self, index: Index) -> float:
        steps, modes = self._size(index)
        return steps * modes * len(self.equation.fields) * self._density(modes) * self._solves

    def _density(self, modes: int) -> int:
        """How many times an FFT's time the dense transforms of a Robin wall take, at least 1."""
        equation = self.equation
        if equation.is_affine and not (equation.noises or equation.fields[0].gs):
            return 1
        dense = max(each.dense_functions(min(modes, MAX_MODES)) for each in equation.bases)
        return max(dense // _AS_FAST_AS_AN_FFT, 1)

    def _allows(self, index: Index) -> bool:
        steps, modes = self._size(index)
        quantities = self.equation.quantities.values()
        readout = modes * sum(len(each.points) for each in quantities if each.points is not None)
        if sum(each.entries(modes) for each in quantities) > MAX_ENTRIES:
            return False
        most_steps = _MOST_TIMED_STEPS if self.equation.depends_on_time else MAX_STEPS
        size = modes * len(self.equation.fields) * _DEALIASING**self.equation.is_dealiased
        is_small = max(size, modes * self.equation.share // _DEALIASING) <= MAX_MODES
        fits = steps <= most_steps and is_small and readout <= MAX_READOUT
        return fits and self.equation.allows(modes) and self._allows_blocks(modes)

    def _allows_blocks(self, modes: int) -> bool:
        """Whether the blocks' matrices fit in memory, and their phases in double precision."""
        if not (equation := self.equation).has_blocks:
            return True
        weights = sum(len(group.fields) ** 2 * group.modes for group in field_groups(equation))
        phase = frequencies(equation, np.array([float(modes)])).max() * equation.final_time
        return phase <= MOST_PHASE and modes * weights * (1 + len(equation.times)) <= _MOST_WEIGHTS

    def blocks(self, index: Index) -> BlockSizes:
        """The sample block sizes at `index`: small at first, then as time and memory allow."""
        steps, modes = self._size(index)
        is_scrambled = self.tuning.quasi_random and suits_sobol(self.equation, steps, modes)
        outputs = self.equation.outputs.values()
        kept = sum(each.entries(modes) * (1 if each.is_summed else _APART) for each in outputs)
        density, kept = (
            self._density(modes) * self._solves,
            max(kept, self.equation.most_inputs(modes)),
        )
        modes *= len(self.equation.fields)
        fitting = 2**19 // max(modes, kept)
        if not self.equation.is_traced:  # NumPy needs long arrays at every step.
            whole_paths = _MOST_NORMALS // (steps * modes) if is_scrambled else fitting
            steps, fitting = 1, min(fitting // 8, whole_paths)

        def taking(work: int) -> int:
            samples = int(work / self.tuning.step_cost / density) // (steps * modes)
            return 1 << max(min(samples, fitting), 8).bit_length() - 1

        return BlockSizes(taking(2**11), taking(2**20), taking(2**23), is_scrambled=is_scrambled)

    def _hidden(self, index: Index) -> tuple[Index, float] | None:
        """The index where stiff modes' time error first shows, and its size over `index`'s mean.

        A mode that relaxes many times in a step misses a share coupling / lambda of itself, and of
        what it stirs up under pointwise noise. One that turns many times misses as much over its
        whole life. Halving the step does nothing until lambda tau ~ 1.
        """
        equation, tuning = self.equation, self.tuning
        if index[0] or not (tuning.coupling or equation.stiff_error):
            return None
        first = np.array([self._size((0, index[1] - 1))[1] + 1.0])
        spectrum = equation.spectrum_at(first)
        decay, speed, *_ = mode_rates(equation, first)
        if (steps := speed.max() * equation.final_time / tuning.steps) <= 2:
            return None
        stirring = tuning.noise_slope * float(spectrum.variances.max()) / equation.basis.volume
        lifetime = 1 / max(decay[speed.argmax()], 1 / equation.final_time)
        share = tuning.coupling * lifetime + stirring * equation.final_time
        share += equation.stiff_error
        return (math.ceil(math.log2(steps)), index[1]), min(share, 1.0)


def _moments(values: Floats) -> Moments:
    if len(values) % WIDTH:
        return Moments.of(values)
    sums = central_sums(values.reshape(len(values), -1))
    return Moments(len(values), sums.reshape(4, *values.shape[1:]))
