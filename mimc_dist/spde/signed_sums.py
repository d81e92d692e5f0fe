"""The signed sum of coupled solutions' quantities, by the compiled or the NumPy back end."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.moments import padded_sum
from mimc_dist.estimator.samples.request import (
    UNNAMED,
    CdfVariable,
    Drift,
    NeverPassed,
    Output,
    ThresholdGap,
)
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.galerkin import constant_part, truncate
from mimc_dist.spde.scheme.step import CoupledSolutions, Readings, Resolution

Backend = Callable[[CoupledSolutions, range, int], Readings]
#: A passage within this share of the final time is one that never happened.
_AT_THE_END = 1e-12


def signed_sums(
    coupled: CoupledSolutions, samples: range, key: int, backend: Backend | None = None
) -> dict[Output, Floats]:
    """Each output's signed sum over the solutions: (samples, times, its own axes, levels)."""
    equation, found = coupled.equation, dict[Output, Floats]()
    backend = backend or (difference.read if equation.is_traced else numpy_backend.read)
    fewest = max(STATISTICS[each.request.statistic].fewest for each in equation.outputs.values())
    enough = range(samples.start, max(samples.stop, samples.start + fewest))
    for name, readings in backend(coupled, enough, key).items():
        quantity = equation.outputs[name]
        values = [(solution, _shaped(quantity, read)) for solution, read in readings]
        if quantity.psi and len({own.shape for _, own in values}) > 1:
            raise InputError(
                "quantity.psi: its result's shape must not depend on the modes. If it returns "
                "some of the first modes, set hierarchy.modes to as many as it reads."
            )
        constant = constant_part(equation, quantity)
        if quantity.is_summed:
            total, signs = _summed(values), sum(each.sign for each in coupled.solutions)
            found[name] = total + constant * signs if np.any(constant) else total
            continue
        values = [(solution, own + constant) for solution, own in values]
        if quantity.time == "first":
            end = equation.final_time
            values = [(s, np.where(own > end * (1 - _AT_THE_END), end, own)) for s, own in values]
            axis = (1,) * quantity.is_field
            never = [(s, np.mean(own == end, axis=axis)) for s, own in values]
            found |= {NeverPassed(name): _summed(never)} if isinstance(name, str) else {}
        if quantity.request.levels and not quantity.is_field:
            found[CdfVariable(str(name))] = _summed(values)
        found[name] = _summed([(s, _sampled(quantity, coupled, s, own)) for s, own in values])
    for name in [name for name in found if isinstance(name, ThresholdGap)]:
        # A formula may guard a comparison that is undefined in places.
        found[name] = np.nan_to_num(found[name], posinf=0, neginf=0)
    return {name: values[: len(samples)] for name, values in _pooled(equation, found).items()}


def _pooled(equation: Equation, found: dict[Output, Floats]) -> dict[Output, Floats]:
    """The outputs, with those of stationary quantities averaged over their times."""
    for name, quantity in equation.quantities.items():
        if quantity.pooled > 1:
            early, late = (half.mean(axis=1) for half in np.split(found[name], 2, axis=1))
            found |= {name: (early + late) / 2, Drift(name): late - early}
            # The spread of a value at one time tells how often it crosses a threshold.
            watched = (kind(name) for kind in (CdfVariable, ThresholdGap))
            found |= {key: found[key][:, -1] for key in watched if key in found}
    return found


def signed_sum(
    coupled: CoupledSolutions, samples: range, key: int, backend: Backend | None = None
) -> Floats:
    """The signed sum over coupled solutions, for an equation with one unnamed quantity."""
    return signed_sums(coupled, samples, key, backend)[UNNAMED]


def _shaped(quantity: Quantity, values: Floats) -> Floats:
    """A quantity's values, without the time or entry axis where the quantity has none."""
    is_a_number = quantity.form in ("integral", "max") or quantity.request.kind == "value"
    values = values[..., 0] if is_a_number else values
    return values if quantity.request.times else values[:, 0]


def _sampled(
    quantity: Quantity, coupled: CoupledSolutions, solution: Resolution, values: Floats
) -> Floats:
    sampled = partial(quantity.request.sampled, is_scrambled=coupled.is_quasi_random)
    with np.errstate(all="ignore"):
        if quantity.pooled > 1:
            values = np.stack([sampled(each) for each in values.swapaxes(0, 1)], axis=1)
        else:
            values = sampled(values)
    if not quantity.is_on_grid:
        return values
    equation, axis = coupled.equation, 1 + bool(quantity.request.times)
    grid = truncate(equation, solution.modes).grid_of(equation.basis_of(quantity))
    values = np.moveaxis(values, axis, -1)
    coefficients = grid.to_coefficients(values.reshape(-1, *grid.shape))
    return np.moveaxis(coefficients.reshape(*values.shape[:-1], -1), -1, axis)


def _summed(terms: list[tuple[Resolution, Floats]]) -> Floats:
    if len(terms) == 1 and terms[0][0].sign == 1:
        return terms[0][1]
    with np.errstate(invalid="ignore"):
        return padded_sum([solution.sign * values for solution, values in terms])
