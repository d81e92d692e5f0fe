"""The public `Problem`, and `load`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mimc_dist.errors import InputError
from mimc_dist.formula.parse import suggest
from mimc_dist.formula.spelling import decimal_comma
from mimc_dist.problem.callables import check_unchanged, try_callables
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.schema import as_data, read_statement
from mimc_dist.problem.stated import StatedProblem
from mimc_dist.problem.translate import translate
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import KINDS
from mimc_dist.spde.scheme.step import Solution, Step
from mimc_dist.spde.scheme.truncation import constant_part
from mimc_dist.spde.tuning.solvability import check_solvable
from mimc_dist.toml_files import read_toml


class Problem:
    """An SPDE and a quantity of interest, checked as it is made.

    The keywords are the keys of a problem file, with a dict for each table. A NumPy callable
    serves wherever a formula does:

        Problem(final_time=1, drift={"f": lambda u: u - u**3}, noise={"variances": "k^-2"})
    """

    def __init__(self, /, **keys: Any) -> None:
        self._keys = _copied(keys)
        statement, self._parameters = read_statement(self._keys)
        equation = translate(statement, self._parameters)
        self._stated, self._behaviour = StatedProblem(statement, equation), try_callables(equation)
        check_solvable(equation)
        _check_on_box(equation)

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with some keys changed. A dict changes only the keys that it names."""
        merged = _copied(self._keys)
        if isinstance(keys.get("quantity"), Mapping) and "kind" in keys["quantity"]:
            kind = KINDS.get(str(keys["quantity"]["kind"]).lower())
            for key in {each.needs for each in KINDS.values()} - {kind and kind.needs}:
                merged.get("quantity", {}).pop(key, None)
        for key, value in keys.items():
            merged[key] = _merged(merged.get(key), value, depth=2 if key == "fields" else 1)
        changed = Problem(**merged)
        changed._parameters.check_used(keys.get("parameters") or {})
        changed._stated.name = self._stated.name
        return changed

    def __repr__(self) -> str:
        keys = as_data(self._stated.statement)
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


def _copied(value: Any) -> Any:
    """Its tables and lists, so that their owner cannot change a problem that is already made."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _merged(old: Any, new: Any, depth: int) -> Any:
    if not (depth and isinstance(old, dict) and isinstance(new, Mapping)):
        return new
    return old | {key: _merged(old.get(key), item, depth - 1) for key, item in new.items()}


def stated(problem: Problem) -> StatedProblem:
    """What the rest of the package knows of `problem`, once its callables are seen to be intact."""
    inside, behaviour = problem._stated, problem._behaviour  # noqa: SLF001
    parameters = Parameters.read(inside.statement.parameters)
    check_unchanged(behaviour, try_callables(translate(inside.statement, parameters)))
    return inside


def _check_on_box(equation: Equation) -> None:
    """Evaluate the functions of position once, so that their mistakes show before any run."""
    truncation = Step(equation, Solution(1, 1, 8), None).truncation
    _ = truncation.forcing, truncation.readout, truncation.typical_start, constant_part(equation)
    u = np.multiply.outer([0.0, 0.3, -0.7, 2.5, 40.0], np.ones(truncation.grid.shape))
    for formula in equation.of_the_solution():
        if not np.isfinite(equation.shape(formula)(u=u, **truncation.grid.positions)).any():
            raise InputError(f"{formula.key}: it is nowhere finite. Check for a division by zero.")


def _check_declared(given: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: {given!r:.60} is not a dict. Write {{name: value}}.")
    for name in given:
        if name not in declared:
            choice = f"Use one of: {', '.join(declared)}" if declared else "It has no [parameters]"
            hint = suggest(str(name), declared)
            raise InputError(f"{name!r:.60} is not one of its parameters.{hint} {choice}.")


def _comma_hint(text: str, message: str) -> str:
    """In a list, a decimal comma is valid TOML, and shows only as a mistake of another kind."""
    for key in ("space.lengths", "quantity.at"):
        line = re.search(rf"\b{key.partition('.')[2]} *=[^#\n]*", text)
        if message.startswith(key) and line and (remedy := decimal_comma(line[0])):
            return f" Perhaps {remedy}."
    return ""


def load(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file. `parameters` gives new values to some of those that it has."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load: {path!r:.60} is not a path. For a dict, write Problem(**keys).")
    path = Path(path)
    text, keys = read_toml(path)
    try:
        problem = Problem(**keys)
        if parameters:
            _check_declared(parameters, keys.get("parameters", {}))
            problem = problem.replace(parameters=parameters)
    except InputError as error:
        raise InputError(f"{path}: {error}{_comma_hint(text, str(error))}") from None
    inside = problem._stated  # noqa: SLF001
    inside.name, inside.text = path.stem, text
    values = inside.statement.parameters or {}
    inside.overrides = {name: values[name] for name in parameters or ()}
    return problem
