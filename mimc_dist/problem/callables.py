"""Checks of a problem's callables, whose mistakes would otherwise give a wrong answer silently."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.basis import AXIS_SQUARES, COORDINATES
from mimc_dist.spde.model.covariance import SpectralDensity
from mimc_dist.spde.model.equation import Equation

#: For each formula's key: its tree or, if untraced, its values at fixed arguments; None on failure.
Behaviour = list[tuple[str, Node | Floats | None]]

_ROWS = 7
_ELEMENTWISE = (
    "its value at one point depends on the other points, or on chance. It must act elementwise; "
    "for a mean or a norm of the solution, write a function of the coefficients instead"
)
_ROWWISE = (
    "its result for one sample depends on the other samples, or on chance. It is given an array "
    "(samples, modes): sum with axis=1, and pick a mode with c[:, 0]"
)


def try_callables(equation: Equation) -> Behaviour:
    """Probe the callables, refuse any that mixes samples, and return a record of their values."""
    rng = np.random.default_rng(0)
    k = np.arange(1.0, _ROWS + 1)
    probes = {"u": rng.uniform(-1, 1, _ROWS), "k": k, "w": 3 * k, "lambda": k**2, "mu": 1 / k}
    probes |= dict.fromkeys(AXIS_SQUARES, 3 * k**2)
    probes["t"] = rng.uniform(0, equation.final_time, _ROWS)
    for name, length in zip(COORDINATES, equation.basis.lengths, strict=False):
        probes[name] = rng.uniform(0, length, _ROWS)
    found: Behaviour = []
    for formula in _formulas(equation):
        details = (each.detail for each in formula.tree.walk())
        covariances = [each.q for each in details if isinstance(each, SpectralDensity)]
        if formula.is_traced and not any(q.has("call") for q in covariances):
            found.append((formula.key, formula.tree))
        else:
            local = Formula(formula.key, equation.at_a_point(formula.tree))
            at_points = partial(_at_points, local, probes)
            found.append((formula.key, _tried(formula.key, at_points, _ELEMENTWISE)))
    for function in (equation.coefficient_drift, *(q.psi for q in equation.quantities.values())):
        if isinstance(function, FunctionOfModes):
            for modes in (function.least_modes, 2 * function.least_modes):
                at_states = partial(_at_states, function, rng.uniform(-1, 1, (_ROWS, modes)))
                found.append((function.key, _tried(function.key, at_states, _ROWWISE)))
    return found


def check_unchanged(before: Behaviour, now: Behaviour) -> None:
    """Refuse a callable whose probe values differ from those when its problem was made."""
    for (key, earlier), (_, later) in zip(before, now, strict=True):
        if not _same(earlier, later):
            raise InputError(
                f"{key}: the callable gives other values than when the problem was made, so a "
                "variable that it uses has changed. Make the Problem again, or in a loop bind "
                "the value, as in lambda u, a=a: a * u."
            )


def _formulas(equation: Equation) -> list[Formula]:
    formulas: list[Formula | None] = [*equation.phis]
    formulas += [f for term in equation.noise_terms for f in (term.coefficient, term.response)]
    formulas += [series.variances for series in equation.noises]
    for field in equation.fields:
        formulas += [field.eigenvalues, field.variances, field.drift, field.g, *field.gs]
        formulas += [field.start, field.start_mean, field.start_std]
    return [formula for formula in formulas if formula]


def _tried(key: str, evaluate: Callable[[slice], Floats | None], fault: str) -> Floats | None:
    whole = evaluate(slice(None))
    if whole is not None:
        for rows in (slice(0, 2), slice(2, None)):
            if not _same(evaluate(rows), whole[rows]):
                raise InputError(f"{key}: {fault}.")
    return whole


def _same(a: Node | Floats | None, b: Node | Floats | None) -> bool:
    """Whether two results agree, up to the rounding that depends on a matrix product's size."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return type(a) is type(b) and bool(a == b)
    slack = 1e-6 * np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, 0, slack, equal_nan=True)


def _at_points(formula: Formula, probes: dict[str, Floats], rows: slice) -> Floats | None:
    with suppress(InputError):  # A table of values need not reach the probes.
        return formula(**{name: values[rows] for name, values in probes.items()})
    return None


def _at_states(function: Callable[[Floats], Floats], states: Floats, rows: slice) -> Floats:
    return function(states[rows])


@dataclass(frozen=True)
class FunctionOfModes:
    """A wrapper of a user's function of coefficients (samples, modes), which explains failures.

    The function never sees fewer than `least_modes`: pilots and sample paths that have fewer are
    padded with zero coefficients.
    """

    key: str
    function: Callable[[Floats], Any]
    least_modes: int
    is_drift: bool

    def __call__(self, states: Floats) -> Floats:
        count, modes = states.shape
        given = np.zeros((count, max(modes, self.least_modes)))
        given[:, :modes] = states
        context = f"{self.key}: given coefficients of shape {given.shape} (samples, modes), it"
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(given)).astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(
                f"{context} failed with {type(error).__name__}: {error}. It must return real "
                "numbers for any number of samples and of modes. If it reads more than "
                f"{given.shape[1]} modes, set hierarchy.modes to as many as it reads."
            ) from error
        fits = result.shape == given.shape if self.is_drift else result.shape[:1] == (count,)
        if not fits or result.ndim > 2:
            wanted = "that same shape" if self.is_drift else "(samples,) or (samples, outputs)"
            raise InputError(f"{context} returned shape {result.shape}. It must return {wanted}.")
        return result[:, :modes] if self.is_drift else result
