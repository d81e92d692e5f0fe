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
from mimc_dist.problem.schema import Statement
from mimc_dist.problem.translate import NEEDS, translate
from mimc_dist.spde.equation import Equation
from mimc_dist.spde.regularity import check_solvable
from mimc_dist.spde.truncation import constant_part, truncate
from mimc_dist.toml_files import Table, read_toml, validate

#: Stands for a callable wherever a problem is stored or shown.
CALLABLE = "<Python callable>"


class Problem:
    """An SPDE and a quantity of interest, checked as it is made.

    The keywords are the keys of a problem file, with a dict for each table. A NumPy callable
    serves wherever a formula does:

        Problem(final_time=1, drift={"f": lambda u: u - u**3}, noise={"variances": "k^-2"})
    """

    def __init__(self, /, **keys: Any) -> None:
        self._statement = validate(Statement, keys)
        self._equation = translate(self._statement)
        self._name, self._text = "problem", ""
        self._behaviour = try_callables(self._equation)
        check_solvable(self._equation)
        _check_on_box(self._equation)

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with some keys changed. A dict changes only the keys that it names."""
        merged = _given(self._statement)
        if isinstance(keys.get("quantity"), Mapping) and "kind" in keys["quantity"]:
            kept = NEEDS.get(str(keys["quantity"]["kind"]).lower())
            for key in set(NEEDS.values()) - {kept}:
                merged.get("quantity", {}).pop(key, None)
        for key, value in keys.items():
            is_table = isinstance(value, Mapping) and isinstance(merged.get(key), dict)
            merged[key] = {**merged[key], **value} if is_table else value
        changed = Problem(**merged)
        changed._name = self._name
        return changed

    def _check_unchanged(self) -> None:
        check_unchanged(self._behaviour, try_callables(translate(self._statement)))

    def _as_data(self) -> dict[str, Any]:
        """Every key with a value, fit for JSON."""
        return dict(_plain(_given(self._statement, defaults=True)))

    def __repr__(self) -> str:
        keys = _plain(_given(self._statement))
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


def _given(value: Any, *, defaults: bool = False) -> Any:
    """Tables as dicts. Pydantic's own dump would also take apart a callable dataclass."""
    if isinstance(value, list):
        return [_given(item, defaults=defaults) for item in value]
    if not isinstance(value, Table):
        return value
    return {
        key: _given(item, defaults=defaults)
        for key, item in value
        if item is not None and (defaults or key in value.model_fields_set)
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, str | int):
        return value
    return CALLABLE if callable(value) else float(value)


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
    problem._name, problem._text = path.stem, text
    return problem
