"""A problem's derived quantities, and the grid on which functions of its fields are taken."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.problem.schema import ProblemTable
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.field_transforms import GridTransforms


def all_requests(
    statement: ProblemTable, equation: Equation, derived: Mapping[str, QuantityRequest]
) -> dict[str, QuantityRequest]:
    """Every quantity's request. A derived one has the kind and the points of its widest input."""
    free = equation.basis.with_free_walls()
    fields = {name: each for name, each in equation.quantities.items() if each.is_field}
    bases = tuple(dict.fromkeys([free, *map(equation.basis_of, fields.values())]))
    found, shapes = {}, dict[str, tuple[float, str]]()
    for name, each in equation.quantities.items():
        transforms = GridTransforms(bases, equation.basis_of(each), each.lifting)
        found[name] = replace(each.request, transforms=transforms if each.is_field else None)
        count = each.modes or (0 if each.points is None else len(each.points)) or 1
        shapes[name] = count, f"{count} numbers"
        if each.request.is_matrix:
            count *= len(each.request.times) or 1
            shapes[name] = count**2, f"a matrix of {count} x {count}"
        shapes |= {name: (float("inf"), "a field")} if each.is_field else {}
    for name, request in derived.items():
        assert request.formula
        inputs = request.formula.inputs
        wide = {each: shapes[each][1] for each in inputs if shapes[each][0] > 1}
        if len({*wide.values()}) > 1:
            listed = ", and ".join(f"{each} is {words}" for each, words in wide.items())
            raise InputError(
                f"derived.{name}: {listed}. Combine like shapes, or one of them with a number."
            )
        widest = max(inputs, key=lambda each: (shapes[each][0], found[each].kind == "points"))
        alike = [each for each in inputs if shapes[each] == shapes[widest]]
        places = {str(at) for each in alike if (at := _points(statement, found, each))}
        like = found[widest].formula.like if found[widest].formula else widest  # type: ignore[union-attr]
        is_placed = len(places) == 1 or (bool(wide) and not places)
        kind, formula = (
            found[widest].kind,
            request.formula._replace(like=like if is_placed else None),
        )
        own: dict[str, Any] = {"kind": kind if is_placed else "value", "formula": formula}
        own["transforms"] = GridTransforms(bases, free) if kind == "field" else None
        found[name], shapes[name] = replace(request, **own), shapes[widest]
    return found


def _points(statement: ProblemTable, found: Mapping[str, QuantityRequest], name: str) -> Any:
    like = formula.like if (formula := found[name].formula) else name
    return statement.tables[like].at if like else None
