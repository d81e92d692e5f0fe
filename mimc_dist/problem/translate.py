"""From a checked statement to the solver's equation."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.spelling import FormulaError
from mimc_dist.problem.on_coefficients import OnCoefficients
from mimc_dist.problem.schema import POINTWISE_NOISE, Multiplicative, Statement
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.equation import Equation, NoiseTerm
from mimc_dist.spde.model.field import points_in
from mimc_dist.spde.model.quantity import KINDS, STATISTICS, Quantity

_MODE = ("k", "w", "lambda")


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
    given, kind = statement.quantity, KINDS[statement.quantity.kind]
    readers: dict[str, Callable[[str, Any], object]] = {
        "phi": lambda key, phi: _read(key, phi, pointwise),
        "at": lambda key, at: points_in(basis, at, key),
        "psi": lambda key, psi: _on_coefficients(key, psi, statement),
    }
    for key in readers:
        if getattr(given, key) is None and key == kind.needs:
            raise InputError(
                f'quantity.{key}: it is missing, and kind = "{given.kind}" needs it. Add it.'
            )
        if getattr(given, key) is not None and key != kind.needs:
            user = next(name for name, each in KINDS.items() if each.needs == key)
            raise InputError(
                f'quantity.{key}: kind = "{given.kind}" would ignore it. '
                f'Set kind = "{user}", or remove {key}.'
            )
    value = kind.needs and readers[kind.needs](f"quantity.{kind.needs}", getattr(given, kind.needs))
    over_time, statistic = given.time == "integral", STATISTICS[given.statistic or "mean"]
    quantity = Quantity(**kind.parts(value, basis), over_time=over_time, statistic=statistic)
    if statistic and quantity.is_field:
        raise InputError('quantity.statistic: a field has only its mean. Set kind = "points".')
    return quantity


def _noise_term(term: Multiplicative, key: str = "noise.multiplicative") -> NoiseTerm:
    zeta = _read(f"{key}.coefficient", term.coefficient, (*_MODE, "mu"))
    return NoiseTerm(term.shift, zeta, _read(f"{key}.response", term.response, ("u",)))


def translate(statement: Statement) -> Equation:
    space, drift = statement.space, statement.drift
    noise, initial = statement.noise, statement.initial
    basis = Basis(space.basis, tuple(space.lengths))
    position = COORDINATES[: basis.dimensions]
    pointwise = ("u", *position)
    start = initial.function
    return Equation(
        final_time=statement.final_time,
        basis=basis,
        eigenvalues=_read("space.eigenvalues", space.eigenvalues, ("k", "w")),
        variances=_read("noise.variances", noise.variances, _MODE),
        noise_terms=tuple(map(_noise_term, noise.multiplicative)),
        drift=None if drift.f is None else _read("drift.f", drift.f, pointwise),
        coefficient_drift=_on_coefficients("drift.coefficients", drift.coefficients, statement),
        taming=drift.taming,
        start=None if start is None else _read("initial.function", start, position),
        start_mean=_read("initial.mean", initial.mean, _MODE),
        start_std=_read("initial.std", initial.std, _MODE),
        quantity=_quantity(statement, basis, pointwise),
    )
