"""A field's samples on a grid, where functions of it are taken, and back as coefficients."""

from dataclasses import replace
from functools import partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.functions.sampled import Residual, Sampled
from mimc_dist.estimator.hierarchy_spec import CheckKey
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.estimator.samples.sketch import LinearMap, mapped, selected, shifted

#: A grid holds this many times the modes of its fields, and at least that many.
_MARGIN, _FEWEST_MODES = 2, 1024


def grid_modes(field: Sampled) -> int:
    """The modes of a grid for functions of a field. Its checks may have more, which are dropped."""
    own = (m for key, m in field.measured.items() if not isinstance(key, CheckKey))
    modes = max(each.mean.shape[bool(field.request.times)] for each in own)
    return field.grid_modes or max(_MARGIN * modes, _FEWEST_MODES)


def _along_modes(linear: LinearMap, request: QuantityRequest) -> LinearMap:
    axis = 1 + bool(request.times)
    return lambda rows: np.moveaxis(linear(np.moveaxis(rows, axis, -1)), -1, axis)


def on_the_grid(field: Sampled, modes: int) -> Sampled:
    transforms = field.request.transforms
    assert transforms
    linear = _along_modes(partial(transforms.to_values, modes=modes), field.request)
    known, measured = np.asarray(transforms.known_values(modes)), {}
    for index, moments in field.measured.items():
        values = mapped(moments, linear)
        measured[index] = shifted(values, known) if field.is_a_solution(index) else values
    spec, request = replace(field.spec, spectral=False), replace(field.request, known=None)
    return replace(field, measured=measured, spec=spec, request=request)


def projection(request: QuantityRequest, modes: int) -> LinearMap:
    assert request.transforms
    return _along_modes(partial(request.transforms.to_coefficients, modes=modes), request)


def as_coefficients(values: Sampled, modes: int) -> Sampled:
    """The field with these values. What lies beyond its modes is judged by their finer half."""
    field = values.changed(partial(mapped, linear=projection(values.request, modes)))
    field = replace(field, spec=replace(field.spec, spectral=True), grid_modes=modes)

    def finer_half(rows: Floats) -> Floats:
        return rows[..., modes // 2 :]

    tail = field.changed(partial(selected, select=_along_modes(finer_half, field.request)))
    residual = Residual("grid", field.name, field.clear_size(tail.measured))
    return replace(field, residuals=(*field.residuals, residual))
