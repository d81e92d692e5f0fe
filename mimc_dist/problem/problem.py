"""The public `Problem`, and the reading of its file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mimc_dist.common.errors import InputError, InputMistakes
from mimc_dist.estimand.derived import derived_requests
from mimc_dist.estimand.protocol import AS_TYPED, as_sampled, lacks_code
from mimc_dist.formula.clean_text import decimal_comma
from mimc_dist.inputs.toml_files import read_toml
from mimc_dist.problem.adapter import ProblemEstimand
from mimc_dist.problem.callables import check_unchanged, try_callables
from mimc_dist.problem.derived import all_requests
from mimc_dist.problem.parameters import Parameters, check_declared
from mimc_dist.problem.questions import check_questions
from mimc_dist.problem.schema import as_data, plain, read_statement
from mimc_dist.problem.solvability import solvable
from mimc_dist.problem.translate import translate
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.quantity import KINDS
from mimc_dist.spde.scheme.galerkin import constant_part
from mimc_dist.spde.scheme.step import Resolution, Step
from mimc_dist.store.folder import table_copy


class Problem:
    """An SPDE and a quantity of interest, checked as it is made.

    The keywords are the keys of a problem file, with a dict for each table. A NumPy callable
    serves wherever a whole key is a formula:

        Problem(equation="du = (u_xx - u^3) dt + dW", final_time=1, initial={"u": np.sin})
    """

    def __init__(self, /, **keys: Any) -> None:
        self._read(keys, Path())

    def _read(self, keys: dict[str, Any], home: Path) -> None:
        self._keys = _copied(keys)
        typed, mistakes = self._keys.pop(AS_TYPED, None), list[str]()
        statement, self._parameters = read_statement(self._keys, mistakes, home)
        equation = translate(statement, self._parameters, mistakes)
        (self._keys.get("parameters") or {}).update(self._parameters.pinned_tables())
        files = {table_copy(name): own.data for name, (_, own) in self._parameters.tables.items()}
        self._behaviour = try_callables(equation)
        equation = solvable(equation, is_typed=bool(statement.equation))
        tables, numbers = statement.derived or {}, self._parameters.scope({})
        sampled = {name: each.request for name, each in equation.quantities.items()}
        requests = all_requests(statement, equation, derived_requests(tables, sampled, numbers))
        self._estimand = ProblemEstimand(statement, equation, requests, files=files)
        _check_on_box(equation)
        check_questions(equation, self._parameters.used)
        if any(request.derivative for request in sampled.values()):
            keys = typed if typed and self._is_typed_as(typed, home) else self._keys
            self._estimand.as_typed = plain(keys)
            self._estimand.with_parameters = partial(_equation_at, keys, home)

    def _is_typed_as(self, keys: dict[str, Any], home: Path) -> bool:
        """Whether these `keys`, which came with a stored problem, are still this problem's."""
        labels = (problem_estimand(each).label() for each in (problem_in(home, keys), self))
        first, second = (as_sampled(label["problem"]) for label in labels)
        return first == second

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with some keys changed. A dict changes only the keys that it names.

        None in place of one of the `quantities`, or of the `derived` ones, removes it.
        """
        merged = _copied(self._keys)
        for key, value in keys.items():
            merged.pop({"quantity": "quantities", "quantities": "quantity"}.get(key, ""), None)
            depth = 2 if key in ("fields", "quantities", "derived", "noises") else 1
            merged[key] = _merged(merged.get(key), value, depth)
        for key in ("quantities", "derived"):
            if isinstance(tables := merged.get(key), Mapping):
                merged[key] = {name: own for name, own in tables.items() if own is not None}
        changed = Problem(**merged)
        changed._parameters.check_used(keys.get("parameters") or {})
        changed._estimand.name = self._estimand.name
        return changed

    def __repr__(self) -> str:
        keys = as_data(self._estimand.statement)
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


def _copied(value: Any) -> Any:
    """A deep copy of nested dicts and lists, so that later edits cannot change a `Problem`."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _merged(old: Any, new: Any, depth: int) -> Any:
    if not (depth and isinstance(old, dict) and isinstance(new, Mapping)):
        return new
    if kind := KINDS.get(str(new.get("kind")).lower()):  # What the old kind needed goes with it.
        unneeded = {word for each in KINDS.values() for word in each.needs} - {*kind.needs}
        old = {key: item for key, item in old.items() if key not in unneeded}
    return old | {key: _merged(old.get(key), item, depth - 1) for key, item in new.items()}


def problem_estimand(problem: Problem) -> ProblemEstimand:
    """The `Estimand` of `problem`, after a check that its callables still give the same values."""
    inside, behaviour = problem._estimand, problem._behaviour  # noqa: SLF001
    if lacks_code(as_data(inside.statement)):
        parameters = Parameters.read(inside.statement.parameters, lambda _: None, [])
        check_unchanged(behaviour, try_callables(translate(inside.statement, parameters)))
    return inside


def problem_in(home: Path, keys: dict[str, Any]) -> Problem:
    """The problem with these `keys`, whose tables are found from the folder `home`."""
    problem = Problem.__new__(Problem)
    problem._read(keys, home)  # noqa: SLF001
    return problem


def _equation_at(keys: dict[str, Any], home: Path, values: Mapping[str, float]) -> Equation:
    changed = keys | {"parameters": {**keys["parameters"], **values}}
    return problem_in(home, changed)._estimand.equation  # noqa: SLF001


def as_given(problem: Problem) -> dict[str, Any]:
    """A problem's keys as the user gave them, fit for JSON, with parameter names unsubstituted."""
    return dict(plain(problem._keys))  # noqa: SLF001


def varied(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """A copy of `problem` with new parameter `values`, recorded as overrides of its file."""
    before = problem._estimand  # noqa: SLF001
    check_declared(values, before.statement.parameters or {})
    changed = problem.replace(parameters=values)
    inside = changed._estimand  # noqa: SLF001
    now = inside.statement.parameters or {}
    inside.text, inside.files = before.text, {**before.files, **inside.files}
    inside.overrides = {name: now[name] for name in (*(before.overrides or ()), *values)}
    return changed


def _check_on_box(equation: Equation) -> None:
    """Evaluate the functions of position on a small grid, so that errors show before any run."""
    truncation = Step(equation, Resolution(1, 1, 8**equation.basis.has_space), None).truncation
    _ = truncation.forcing, truncation.typical_start
    for quantity in equation.quantities.values():
        constant_part(equation, quantity)
    u = np.multiply.outer([0.0, 0.3, -0.7, 2.5, 40.0], np.ones(truncation.grid.shape))
    for formula in equation.of_the_solution():
        if not np.isfinite(equation.typical(formula)(u=u, **truncation.grid.positions)).any():
            raise InputError(f"{formula.key}: it is nowhere finite. Check for a division by zero.")


def _comma_hint(text: str, message: str) -> str:
    """A hint to add to `message` if a list has a decimal comma, which TOML reads as two numbers."""
    for key in ("space.lengths", "quantity.at"):
        line = re.search(rf"\b{key.partition('.')[2]} *=[^#\n]*", text)
        if message.startswith(key) and line and (remedy := decimal_comma(line[0])):
            is_interval = "two ends" in message
            hint = " Or, if that is a decimal comma, use a point."
            return hint if is_interval else f" Perhaps {remedy}."
    return ""


def load_problem(path: Path, parameters: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file. `parameters` overrides values in its [parameters] table."""
    return problem_from_toml(path, *read_toml(path), parameters)


def problem_from_toml(
    path: Path, text: str, keys: dict[str, Any], parameters: Mapping[str, Any] | None
) -> Problem:
    """The problem in a file that has been read already, since a pipe can be read only once."""
    try:
        problem = problem_in(path.parent, keys)
        problem._estimand.name, problem._estimand.text = path.stem, text  # noqa: SLF001
        return varied(problem, parameters) if parameters else problem
    except InputError as error:
        hinted = InputMistakes(*(message + _comma_hint(text, message) for message in error.args))
        raise InputError(f"{path}: {hinted}") from None
