"""From a checked statement to the solver's equation."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.problem.on_coefficients import OnCoefficients
from mimc_dist.problem.schema import POINTWISE_NOISE, Statement
from mimc_dist.spde.basis import COORDINATES, Basis
from mimc_dist.spde.equation import Equation, NoiseTerm, Quantity
from mimc_dist.spde.field import points_in

_MODE = ("k", "w", "lambda")
#: The key that each kind of quantity needs, and that no other may have.
NEEDS = {"integral": "phi", "points": "at", "coefficients": "psi"}


def _means_pointwise_noise(key: str, given: object) -> bool:
    """Whether a formula that could not be read was an attempt at g(u(x)) dW."""
    foreign = "[xyz]" if key.endswith("response") else "[uxyz]" if "noise" in key else "dW"
    return isinstance(given, str) and bool(re.search(rf"\b(?:dW|{foreign})\b", given))


def _read(key: str, given: object, variables: Sequence[str]) -> Formula:
    try:
        return Formula.read(key, given, variables)
    except FormulaError as error:
        reason = str(error)
        if _means_pointwise_noise(key, given):
            reason = f"{reason.rstrip('?')}; {POINTWISE_NOISE}"
        shown = f" = {given[:80]!r}" if isinstance(given, str) else ""
        raise InputError(
            f"{key}{shown}: {reason.rstrip('.')}{'' if reason[-1] == '?' else '.'}"
        ) from None


def _on_coefficients(
    key: str, function: Callable[..., Any] | None, statement: Statement
) -> OnCoefficients | None:
    if function is None:
        return None
    return OnCoefficients(key, function, statement.hierarchy.modes or 4, key.startswith("drift"))


def _quantity(statement: Statement, basis: Basis, pointwise: Sequence[str]) -> Quantity:
    given = statement.quantity
    for kind, key in NEEDS.items():
        if getattr(given, key) is None and given.kind == kind:
            raise InputError(
                f'quantity.{key}: it is missing, and kind = "{kind}" needs it. Add it.'
            )
        if getattr(given, key) is not None and given.kind != kind:
            raise InputError(
                f'quantity.{key}: kind = "{given.kind}" would ignore it. '
                f'Set kind = "{kind}", or remove {key}.'
            )
    points = None if given.at is None else points_in(basis, given.at, "quantity.at")
    phi = None if given.phi is None else _read("quantity.phi", given.phi, pointwise)
    psi = _on_coefficients("quantity.psi", given.psi, statement)
    return Quantity(given.kind, given.time == "integral", phi, points, psi)


def translate(statement: Statement) -> Equation:
    space, drift, noise, initial = (
        statement.space,
        statement.drift,
        statement.noise,
        statement.initial,
    )
    basis = Basis(space.basis, tuple(space.lengths))
    position = COORDINATES[: basis.dimensions]
    pointwise = ("u", *position)
    start = initial.function
    return Equation(
        final_time=statement.final_time,
        basis=basis,
        eigenvalues=_read("space.eigenvalues", space.eigenvalues, ("k", "w")),
        variances=_read("noise.variances", noise.variances, _MODE),
        noise_terms=tuple(
            NoiseTerm(
                term.shift,
                _read("noise.multiplicative.coefficient", term.coefficient, (*_MODE, "mu")),
                _read("noise.multiplicative.response", term.response, ("u",)),
            )
            for term in noise.multiplicative
        ),
        drift=None if drift.f is None else _read("drift.f", drift.f, pointwise),
        coefficient_drift=_on_coefficients("drift.coefficients", drift.coefficients, statement),
        taming=drift.taming,
        start=None if start is None else _read("initial.function", start, position),
        start_mean=_read("initial.mean", initial.mean, _MODE),
        start_std=_read("initial.std", initial.std, _MODE),
        quantity=_quantity(statement, basis, pointwise),
    )
