"""The public `Problem`, and `load`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mimc_dist.errors import InputError
from mimc_dist.formula.spelling import decimal_comma
from mimc_dist.problem.callables import check_unchanged, try_callables
from mimc_dist.problem.schema import Statement, as_data, given_keys
from mimc_dist.problem.stated import StatedProblem
from mimc_dist.problem.translate import translate
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import KINDS
from mimc_dist.spde.scheme.truncation import constant_part, truncate
from mimc_dist.spde.tuning.regularity import check_solvable
from mimc_dist.toml_files import read_toml, validate


class Problem:
    """An SPDE and a quantity of interest, checked as it is made.

    The keywords are the keys of a problem file, with a dict for each table. A NumPy callable
    serves wherever a formula does:

        Problem(final_time=1, drift={"f": lambda u: u - u**3}, noise={"variances": "k^-2"})
    """

    def __init__(self, /, **keys: Any) -> None:
        statement = validate(Statement, keys)
        equation = translate(statement)
        self._stated, self._behaviour = StatedProblem(statement, equation), try_callables(equation)
        check_solvable(equation)
        _check_on_box(equation)

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with some keys changed. A dict changes only the keys that it names."""
        merged = given_keys(self._stated.statement)
        if isinstance(keys.get("quantity"), Mapping) and "kind" in keys["quantity"]:
            kind = KINDS.get(str(keys["quantity"]["kind"]).lower())
            for key in {each.needs for each in KINDS.values()} - {kind and kind.needs}:
                merged.get("quantity", {}).pop(key, None)
        for key, value in keys.items():
            is_table = isinstance(value, Mapping) and isinstance(merged.get(key), dict)
            merged[key] = {**merged[key], **value} if is_table else value
        changed = Problem(**merged)
        changed._stated.name = self._stated.name
        return changed

    def __repr__(self) -> str:
        keys = as_data(self._stated.statement)
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


def stated(problem: Problem) -> StatedProblem:
    """What the rest of the package knows of `problem`, once its callables are seen to be intact."""
    inside, behaviour = problem._stated, problem._behaviour  # noqa: SLF001
    check_unchanged(behaviour, try_callables(translate(inside.statement)))
    return inside


def _check_on_box(equation: Equation) -> None:
    """Evaluate the functions of position once, so that their mistakes show before any run."""
    truncation = truncate(equation, 8)
    _ = truncation.forcing, truncation.readout, constant_part(equation)
    grid = truncation.grid
    u = np.multiply.outer([0.0, 0.3, -0.7, 2.5, 40.0], np.ones(grid.shape))
    for formula in (equation.drift, equation.quantity.phi):
        if formula and not np.isfinite(formula(u=u, **grid.positions)).any():
            raise InputError(f"{formula.key}: it is nowhere finite. Check for a division by zero.")


def _comma_hint(text: str, message: str) -> str:
    """In a list, a decimal comma is valid TOML, and shows only as a mistake of another kind."""
    for key in ("space.lengths", "quantity.at"):
        line = re.search(rf"\b{key.partition('.')[2]} *=[^#\n]*", text)
        if message.startswith(key) and line and (remedy := decimal_comma(line[0])):
            return f" Perhaps {remedy}."
    return ""


def load(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load: {path!r:.60} is not a path. For a dict, write Problem(**keys).")
    path = Path(path)
    text, keys = read_toml(path)
    try:
        problem = Problem(**keys)
    except InputError as error:
        raise InputError(f"{path}: {error}{_comma_hint(text, str(error))}") from None
    inside = problem._stated  # noqa: SLF001
    inside.name, inside.text = path.stem, text
    return problem
