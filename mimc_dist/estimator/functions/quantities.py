"""Each quantity's samples, from the outputs of a run: as they are, or as functions of means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.functions import fields
from mimc_dist.estimator.functions.delta_method import (
    gain_of,
    inheriting,
    linearised,
    perturbed,
    slopes_of,
)
from mimc_dist.estimator.functions.quantiles import quantiles_of
from mimc_dist.estimator.functions.sampled import Cause, Residual, Sampled, Threshold
from mimc_dist.estimator.samples import request as kinds
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.request import Elementwise, Output, QuantityRequest
from mimc_dist.estimator.samples.sketch import selected
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.estimator.schedule import Measured

#: An estimate within this many errors of zero cannot be told from it.
LOST = 3.0
#: The relative tolerance that such a denominator is refined toward.
_OF_A_DENOMINATOR = 0.2
#: The bias of a formula that has no value.
_UNKNOWN = 1e30
_RESIDUALS: dict[Cause, tuple[type[kinds.ResidualOutput], ...]] = {
    "step": (kinds.StepError,),
    "start": (kinds.Drift, kinds.FromAbove, kinds.FromBelow),
}


class QuantitySamples:
    """The samples of any quantity on one index set. `bare` makes them of a name and its moments."""

    def __init__(
        self,
        outputs: Mapping[Index, Mapping[Output, Moments]],
        bare: Callable[[str, Measured], Sampled],
    ) -> None:
        self._outputs, self._bare, self._made = outputs, bare, dict[str, Sampled]()

    def output(self, key: Output) -> Measured:
        return {index: each[key] for index, each in self._outputs.items() if key in each}

    def of(self, name: str) -> Sampled:
        if name not in self._made:
            own = self._bare(name, self.output(name))
            made = self._derived(own) if own.request.formula else self._finished(own)
            self._made[name] = replace(made, name=name)
        return self._made[name]

    def _finished(self, own: Sampled) -> Sampled:
        """A sampled quantity's statistic, from the mean that is sampled for it."""
        name, request, crossing = own.name, own.request, own.spec.crossing
        thresholds, residuals = [], []
        for kind, at in ((kinds.CdfVariable, request.levels), (kinds.ThresholdGap, [0.0])):
            if values := self.output(kind(name)):
                thresholds.append(Threshold(values, at, crossing))
                crossing = 0.0  # Only the last comparison's crossings change a sample whole.
        for cause, outputs in _RESIDUALS.items():
            if measured := list(filter(None, (self.output(kind(name)) for kind in outputs))):
                residuals.append(Residual(cause, name, max(map(own.clear_size, measured))))
        own = replace(own, thresholds=tuple(thresholds), residuals=tuple(residuals))
        if request.is_quantile:
            return quantiles_of(own)
        if not (transform := STATISTICS[request.statistic].transform):
            return own
        if not request.derivative:
            return _Function([own], request).of(lambda means: transform.function(means[0]))
        inner = self._bare(name, self.output(kinds.Undifferentiated(name)))
        return _Function([own, inner], request).of(lambda m: m[0] * transform.slope(m[1]))

    def _derived(self, own: Sampled) -> Sampled:
        formula = own.request.formula
        assert formula
        function = _Function([self.of(name) for name in formula.inputs], own.request, own.name)
        result = function.of(formula.guarded)
        pole = result.pole or next(filter(None, map(function.lost, formula.poles)), None)
        if function.is_defined(formula.strict, is_strictly=bool(pole)):
            return replace(result, pole=pole)
        undefined = Residual("undefined", own.name, _UNKNOWN)
        return replace(result, pole=pole, residuals=(*result.residuals, undefined))


class _Function:
    """The inputs of a function with this `request`, with one shape and on one grid."""

    def __init__(
        self, sources: Sequence[Sampled], request: QuantityRequest, name: str = ""
    ) -> None:
        self._sources, self._request = sources, request
        spectral = [each for each in sources if each.request.transforms]
        self._modes = modes = max(map(fields.grid_modes, spectral), default=0)
        inputs = [fields.on_the_grid(s, modes) if s.request.transforms else s for s in sources]
        self._inputs = _broadcast(inputs, request, name) if request.formula else inputs

    def of(self, g: Elementwise) -> Sampled:
        """The linearised samples of `g`."""
        (value, slopes), modes = slopes_of(g, self._inputs), self._modes
        changes = np.array([s * each.errors for s, each in zip(slopes, self._inputs, strict=True)])
        changes = fields.projection(self._request, modes)(changes) if modes else changes
        gains = map(gain_of, changes, self._sources)
        sources = list(zip(gains, self._sources, strict=True))
        result = inheriting(linearised(value, slopes, self._inputs), self._request, sources)
        return fields.as_coefficients(result, modes) if modes else result

    @np.errstate(all="ignore")
    def is_defined(self, g: Elementwise, *, is_strictly: bool) -> bool:
        """Whether `g` is finite at the estimates or, unless `is_strictly`, within their errors."""
        is_finite = np.isfinite(g([each.value for each in self._inputs]))
        is_near = np.isfinite(g(perturbed(self._inputs))).any(axis=0) & (not is_strictly)
        return bool((is_finite | is_near).all())

    def lost(self, pole: Elementwise) -> Sampled | None:
        """The entry of a denominator that is nearest to zero, if it cannot be told from that."""
        value, slopes = slopes_of(pole, self._inputs)
        whole = linearised(value, slopes, self._inputs)
        at = int(np.argmin(abs(value) / (whole.errors + 1e-300)))
        entry = whole.changed(partial(selected, select=lambda a: a.reshape(len(a), -1)[:, at]))
        pairs = zip(slopes, self._inputs, self._sources, strict=True)
        sources = [(gain_of((s * each.errors).flat[at], own), own) for s, each, own in pairs]
        entry = inheriting(entry, QuantityRequest(rel_tol=_OF_A_DENOMINATOR), sources)
        entry = replace(entry, spec=replace(entry.spec, spectral=False), residuals=(), pole=None)
        return entry if abs(entry.value) <= LOST * entry.errors else None


def _broadcast(inputs: Sequence[Sampled], request: QuantityRequest, name: str) -> list[Sampled]:
    """The inputs with the result's axes (times, its own, levels). One number serves any shape."""

    def own_axes(each: Sampled) -> tuple[int, ...]:
        shape, given = each.measured[each.spec.origin].mean.shape, each.request
        if given.is_matrix:
            return shape
        return shape[bool(given.times) : len(shape) - bool(given.levels)]

    def whole(own: tuple[int, ...], given: QuantityRequest) -> tuple[int, ...]:
        times = (len(given.times) or 1,) * bool(request.times and not request.is_matrix)
        return *times, *own, *(len(given.levels) or 1,) * bool(request.levels)

    shapes = {each.name: own_axes(each) for each in inputs}
    widest = max(shapes.values(), key=lambda shape: (np.prod(shape), len(shape)))
    if any(shape != widest and np.prod(shape) > 1 for shape in shapes.values()):
        listed = ", and ".join(f"{key} has shape {shape}" for key, shape in shapes.items())
        raise InputError(f"derived.{name}: {listed}. Combine like shapes, or one with a number.")

    def spread(each: Sampled, rows: Floats) -> Floats:
        own = widest if shapes[each.name] == widest else (1,) * len(widest)
        shaped = rows.reshape(len(rows), *whole(own, each.request))
        return np.broadcast_to(shaped, (len(rows), *whole(widest, request)))

    return [each.changed(partial(selected, select=partial(spread, each))) for each in inputs]
