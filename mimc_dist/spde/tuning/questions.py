"""The tuning of a run with quantiles, derivatives or stationary quantities, and its revisions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.knots import MOST_RETUNINGS, Knots
from mimc_dist.estimator.samples.request import CdfVariable
from mimc_dist.spde.ensemble import Ensemble, Moved, at_length, ensemble_of
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sums
from mimc_dist.spde.tuning.burn_in import find_burn_in
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.difference_steps import SHORT, choose_step
from mimc_dist.spde.tuning.pilots import PILOT_KEY, Pilots

#: The most work of these pilots.
MOST_PILOT_WORK = 2**28
#: The most samples, and work, of the pilots for knots; and the samples of the finer ones.
_SAMPLES, _WORK, _FINE_SAMPLES = 2048, 2**22, 32
#: The finer ones have up to this many times the steps and the modes.
_FINER = 8
#: The most modes and steps of a pilot that are asked for only to resolve the problem's scales.
_MOST_SEEN = 256
_LINGERS = (
    "The start has not been forgotten in any time that pilots could reach: paths from other starts "
    "keep a gap in a stationary quantity. A field may be far slower than the rest, or have no "
    "stationary law, and the error estimate leaves that out. Ask for a time average instead."
)
_NOTES = {
    "knots": "The quantiles were not where pilot samples put them",
    "step": "A derivative's step was too long for the tolerance",
    "start": "The start was not yet forgotten",
}


@dataclass(frozen=True)
class Questions:
    """A problem's equation at any values of the `parameters` that it has derivatives by."""

    moved: Moved
    parameters: Mapping[str, float]

    def _only(self, equation: Equation, keeps: Callable[..., bool]) -> Equation:
        return replace(
            equation, quantities={n: q for n, q in equation.quantities.items() if keeps(q)}
        )

    def typical(self, horizon: float | None) -> Equation:
        """The equation that stands for the whole ensemble. No term of it vanishes by chance."""
        equation = self.moved({p: SHORT * (abs(v) or 1.0) for p, v in self.parameters.items()})
        return at_length(equation, horizon) if horizon else equation

    def tuned(self, tune: Callable[[Equation], Tuning], budget: float, seconds: float) -> Tuning:
        pilots, equation, burn_in = (
            Pilots(min(budget, MOST_PILOT_WORK), seconds),
            self.typical(None),
            None,
        )
        if (stationary := self._only(equation, lambda q: q.is_stationary)).quantities:
            burn_in = find_burn_in(stationary, pilots)
            is_alone = len(stationary.quantities) == len(equation.quantities)
            horizon = max(burn_in.horizon, equation.final_time * (not is_alone))
            equation = self.typical(horizon)
        tuning = tune(equation)
        if burn_in:
            tuning = replace(
                tuning,
                horizon=horizon,
                start_offsets=burn_in.offsets,
                forgets=burn_in.forgets,
                warnings=[*tuning.warnings, *[_LINGERS] * burn_in.lingers],
            )
        steps = max(tuning.steps, min(tuning.resolved_steps, _MOST_SEEN))
        modes = max(tuning.modes, min(tuning.resolved_modes, _MOST_SEEN))
        size = Resolution(1, steps << (math.ceil(math.log2(modes / tuning.modes))), modes)
        differences = {}
        for name, value in self.parameters.items():
            moved = cache(partial(self._differentiated, tuning, name))
            differences[name] = list(choose_step(moved, value, pilots, size))
        tuning = replace(tuning, differences=differences)
        quantiles = [name for name, q in equation.quantities.items() if q.request.is_quantile]
        knots = {name: self._knots(tuning, name, size, pilots).stored() for name in quantiles}
        return replace(tuning, knots=knots, work=tuning.work + pilots.work)

    def _solved(self, tuning: Tuning, equation: Equation) -> Equation:
        """The equation as it is solved, up to the horizon if all its quantities are stationary."""
        is_long = tuning.horizon and all(q.is_stationary for q in equation.quantities.values())
        equation = tuning.applied_to(equation)
        return at_length(equation, tuning.horizon or 0.0) if is_long else equation

    def _differentiated(self, tuning: Tuning, name: str, move: float) -> Equation:
        equation = self.moved({name: move} if move else {})
        return self._solved(tuning, self._only(equation, lambda q: q.request.derivative == name))

    def _knots(self, tuning: Tuning, name: str, size: Resolution, pilots: Pilots) -> Knots:
        whole = self.moved({})
        quantity = whole.quantities[name]
        equation = self._solved(tuning, replace(whole, quantities={name: quantity}))
        (quantity,) = equation.quantities.values()
        cost = size.steps * size.modes * len(equation.fields)
        count = min(max(_WORK // max(cost, quantity.entries(1)), _FINE_SAMPLES), _SAMPLES)

        def drawn(count: int, *solutions: Resolution) -> Floats:
            pilots.work += count * cost * (solutions[0].steps // size.steps) ** 2
            found = signed_sums(CoupledSolutions(equation, solutions), range(count), PILOT_KEY)
            return found[CdfVariable(name)]

        coarse, gap, finer = drawn(count, size), np.zeros(()), size
        while (
            finer.steps < _FINER * size.steps and _FINE_SAMPLES * finer.steps * finer.modes < _WORK
        ):
            modes = 2 * finer.modes if equation.allows(2 * finer.modes) else finer.modes
            coarser, finer = finer._replace(sign=-1), Resolution(1, 2 * finer.steps, modes)
            gap = gap + drawn(_FINE_SAMPLES, finer, coarser)
        gaps = np.broadcast_to(gap, coarse[:_FINE_SAMPLES].shape)
        coarse, gaps = (np.nan_to_num(each, posinf=0, neginf=0) for each in (coarse, gaps))
        return Knots.guessed(coarse, gaps, quantity.request.levels)

    def solved(self, tuning: Tuning) -> tuple[Equation, Ensemble | None]:
        """The tuned equation, and the ensemble that it stands for if there are several."""
        knots = {name: Knots.restore(each).places for name, each in tuning.knots.items()}

        def ready(equation: Equation) -> Equation:
            own = {
                name: replace(q, request=replace(q.request, knots=knots.get(name)))
                for name, q in equation.quantities.items()
            }
            return tuning.applied_to(replace(equation, quantities=own))

        equation = ready(self.typical(tuning.horizon))
        if not (tuning.differences or tuning.horizon):
            return equation, None
        rest = tuning.differences, tuning.horizon, tuning.start_offsets
        return equation, ensemble_of(lambda moves: ready(self.moved(moves)), *rest)

    def retuned(self, tuning: Tuning, cause: str, name: str, found: Floats | None) -> Tuning | None:
        """A tuning with less of a quantity's residual bias; None if none is worth a restart."""
        if cause not in _NOTES or tuning.retunings.count(cause) >= MOST_RETUNINGS:
            return None
        tuning = replace(tuning, retunings=[*tuning.retunings, cause])
        if found is not None:
            knots = Knots.restore(tuning.knots[name]).around(found).stored()
            return replace(tuning, knots={**tuning.knots, name: knots})
        if cause == "step":
            by = self.moved({}).quantities[name].request.derivative or ""
            shorter = [tuning.differences[by][0] / 2, True]
            return replace(tuning, differences={**tuning.differences, by: shorter})
        longer = {key: 2 * getattr(tuning, key) for key in ("horizon", "steps", "resolved_steps")}
        return replace(tuning, **longer) if tuning.forgets else None


def retuning_notes(tuning: Tuning) -> list[str]:
    """The notes that tell of these restarts."""
    return [
        f"{_NOTES[cause]}, so the run began again." for cause in dict.fromkeys(tuning.retunings)
    ]
