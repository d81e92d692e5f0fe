"""The translation of a problem's quantities of interest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mimc_dist.common.errors import InputError, noted
from mimc_dist.estimand.quantity_options import check_covariance, request_of
from mimc_dist.formula import tree
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.parse import suggest
from mimc_dist.formula.tree import FieldSymbol
from mimc_dist.problem.callables import FunctionOfModes
from mimc_dist.problem.linear_part import with_literal_laplacians
from mimc_dist.problem.quantity_times import in_time, listed_times
from mimc_dist.problem.reader import Reader
from mimc_dist.problem.schema import QuantityTable
from mimc_dist.problem.walls import with_liftings
from mimc_dist.spde.model.field_values import KnownLifting, points_in
from mimc_dist.spde.model.normal_form import Field
from mimc_dist.spde.model.quantity import KINDS, MAX_ENTRIES, Quantity

#: Every run has solutions with this many times the modes of its coarsest.
_REFINED = 8


def read_quantities(reader: Reader, fields: Sequence[Field]) -> dict[str, Quantity]:
    statement, found = reader.statement, {}
    has_walls = statement.boundary or any(each.basis != reader.basis for each in fields)
    for name, table in statement.tables.items():
        key = f"quantities.{name}" if name else "quantity"
        with noted(reader.conflicts), reader.reading(f"{key}.phi", table.phi):
            quantity = _quantity(reader, key, table)
            if statement.equation and (phi := quantity.phi):
                node = with_literal_laplacians(phi.tree, reader.basis)
                quantity = replace(quantity, phi=Formula(phi.key, node))
            found[name] = _with_walls(reader, key, quantity, fields) if has_walls else quantity
    modes = _REFINED * (statement.hierarchy.modes or 4)
    if (entries := sum(each.entries(modes) for each in found.values())) > MAX_ENTRIES:
        reader.conflicts.append(
            f"{'quantities' if statement.quantities else 'quantity'}: times x points or "
            f"modes x levels come to {entries:,} numbers or more, and the limit is "
            f"{MAX_ENTRIES:,}. Ask for fewer."
        )
    return found


def on_coefficients(reader: Reader, key: str, given: Any) -> FunctionOfModes | None:
    least = reader.statement.hierarchy.modes or 4
    return None if given is None else FunctionOfModes(key, given, least, key.startswith("drift"))


def _quantity(reader: Reader, key: str, given: QuantityTable) -> Quantity:
    kind, names = KINDS[given.kind], reader.names
    # With no phi it reads the field called u, or else the first.
    main = "u" if "u" in reader.parts_of else next(iter(reader.parts_of))
    field, phi = names.index(reader.parts_of[main][0]), None
    if given.phi is None and main in reader.complex_fields:
        raise InputError(
            f"{key}.phi: {main} is complex, and a quantity must be real. Choose what to estimate, "
            f'such as phi = "abs({main})^2", "real({main})" or "imag({main})".'
        )
    if "phi" not in kind.needs and isinstance(given.phi, str) and given.phi.strip() in names:
        field = names.index(given.phi.strip())
    elif given.phi is not None and kind.takes_phi:
        phi = Formula.read(f"{key}.phi", given.phi, reader.of_the_solution(derivatives=True))
    elif given.phi is not None:
        raise InputError(f'{key}.phi: kind = "{given.kind}" would ignore it. Remove it.')
    _check_place(reader, key, given.kind, phi)
    _check_needs(key, given)
    readers: dict[str, Callable[[], object]] = {
        "phi": lambda: phi,
        "at": lambda: points_in(reader.basis, given.at or [], f"{key}.at"),
        "psi": lambda: on_coefficients(reader, f"{key}.psi", given.psi),
        "modes": lambda: given.modes,
    }
    own = kind.parts(*(readers[word]() for word in kind.needs))
    parts: dict[str, Any] = {"phi": phi, "field": field} | own
    times = listed_times(reader, key, given) if isinstance(given.time, list) else []
    request = request_of(key, given, given.kind, times)
    request = replace(request, derivative=_parameter(reader, key, given.derivative))
    quantity = in_time(reader, key, given, Quantity(**parts, request=request))
    _check_statistic(key, quantity)
    return quantity.with_its_range(reader.basis.volume, reader.statement.end)


def _check_place(reader: Reader, key: str, kind: str, phi: Formula | None) -> None:
    """Refuse a kind that reads a function of position if `phi` is none, and the reverse."""
    is_a_number = bool(phi and phi.tree.is_uniform)
    if not reader.basis.has_space and kind != "value":
        raise InputError(f'{key}.kind: with no space, the only kind is "value". Leave it out.')
    if reader.basis.has_space and kind == "value" and not is_a_number:
        raise InputError(
            f'{key}.phi: kind = "value" needs one that does not depend on position. Write it with '
            "integral(...) or at(...), or choose another kind."
        )
    if kind == "field" and phi and is_a_number and phi.tree.fields:
        raise InputError(f'{key}.phi: it does not depend on position. Add kind = "value".')


def _check_statistic(key: str, quantity: Quantity) -> None:
    request = quantity.request
    if (request.is_matrix or request.is_quantile) and quantity.is_field:
        raise InputError(
            f"{key}.statistic: a {request.statistic} of a whole field is too large. Use kind = "
            '"points", with the places that you want in `at`.'
        )
    if request.is_matrix:
        check_covariance(key, math.isqrt(quantity.entries(1)))
    if request.is_quantile and request.derivative:
        raise InputError(
            f"{key}.derivative: that of a quantile is divided by the density there, whose error "
            'is not measured. Ask for the derivative of statistic = "cdf" near the quantile.'
        )


def _parameter(reader: Reader, key: str, given: str | None) -> str | None:
    """The name of the parameter that a quantity is differentiated by, which must be a number."""
    parameters, name = reader.parameters, given and given.strip()
    if name is None or name in parameters.fixed:
        return name
    if name in parameters.distributions or name in parameters.covariances:
        raise InputError(
            f"{key}.derivative: {name} is random, so a statistic is no function of it. Give its "
            'law a fixed parameter, as in {normal = ["m", 1]}, and differentiate by that.'
        )
    what = "not one number" if name in parameters.as_data() else "not one of the parameters"
    choice = f"Use one of: {', '.join(parameters.fixed)}" if parameters.fixed else ""
    raise InputError(
        f"{key}.derivative: {name!r:.60} is {what}.{suggest(name, parameters.fixed)} "
        f"{choice or 'Give it a value under [parameters], and use it in a formula'}."
    )


def _check_needs(key: str, given: QuantityTable) -> None:
    needs = KINDS[given.kind].needs
    for word in ("phi", "at", "psi", "modes"):
        if getattr(given, word) is None and word in needs:
            raise InputError(
                f'{key}.{word}: it is missing, and kind = "{given.kind}" needs it. Add it.'
            )
        if getattr(given, word) is not None and word not in (*needs, "phi"):
            user = next(name for name, each in KINDS.items() if word in each.needs)
            raise InputError(
                f'{key}.{word}: kind = "{given.kind}" would ignore it. '
                f'Set kind = "{user}", or remove {word}.'
            )


def _with_walls(reader: Reader, key: str, quantity: Quantity, fields: Sequence[Field]) -> Quantity:
    """The `quantity` of the fields themselves, and not of their states, which lack the liftings.

    A lifting that is not random is known: a mean only has it added, and a variance ignores it. Any
    other field of values has its coefficients in cosines, which force no value on a wall.
    """
    field, request = fields[quantity.observed(len(fields)).start], quantity.request
    if not (quantity.phi or field.lifting):
        return quantity
    if quantity.psi:
        raise InputError(f"{key}.psi: a field with wall values has no few coefficients. Use phi.")
    amplitudes, times = [each.amplitude for each in field.lifting], request.times
    # Between two steps, the scheme's wall value is on the line between theirs.
    is_known = not any(a.is_random or (times and a.jumps_in({"t"})) for a in amplitudes)
    is_known &= not (quantity.phi or quantity.is_read_at_every_step or request.derivative)
    if is_known and quantity.form in ("field", "points") and request.is_central:
        return quantity
    if is_known and quantity.form in ("field", "points") and request.statistic == "mean":
        at = np.array(times or reader.statement.end)
        values = [tree.evaluate(each, {"t": at}) + 0 * at for each in amplitudes]
        known = KnownLifting(tuple(each.shape for each in field.lifting), np.stack(values, axis=-1))
        request = replace(request, known=known.coefficients) if quantity.is_field else request
        return replace(quantity, lifting=known, request=request)
    phi = quantity.phi or Formula(f"{key}.phi", tree.name(FieldSymbol(quantity.field or 0)))
    basis = reader.basis.with_free_walls() if quantity.is_field else None
    into = basis or (field.basis if quantity.form == "spectrum" else reader.basis)
    return replace(quantity, phi=with_liftings(phi, fields, reader.basis, into), basis=basis)
