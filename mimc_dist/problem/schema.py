"""The keys of a problem, their types and their defaults.

A run folder holds every key that is not None, so a new key has None for its default.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from mimc_dist.common.bases import BASES
from mimc_dist.common.errors import InputError, InputMistakes, noted
from mimc_dist.estimand.protocol import CALLABLE
from mimc_dist.estimand.quantity_options import MAX_LEVELS, MAX_TIMES, check_names
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.formula.parse import suggest
from mimc_dist.inputs.validation import Table, choice_of, valid_part, validate
from mimc_dist.problem.key_hints import KEYS, POINTWISE_NOISE, refuse_intervals
from mimc_dist.problem.parameters import Parameters, check_name
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import MAX_MODES, MAX_STEPS
from mimc_dist.spde.model.quantity import KINDS

MAX_POINTS = 1024
MAX_NOISE_TERMS = 32
MAX_FIELDS = 8
MAX_SPECTRUM = 2**14
_TIME_WORDS = ("final", "integral", "max")
#: The coarsest level leaves room for at least the three refinements that every run makes.
MAX_COARSEST_MODES, MAX_COARSEST_STEPS = MAX_MODES // 8, MAX_STEPS // 256


def _constant(given: object, info: ValidationInfo) -> float:
    """Evaluate a numeric key: a number, or a formula in the fixed parameters of `info.context`."""
    return float(info.context.number(given))  # type: ignore[union-attr]


def _whole(given: object, info: ValidationInfo) -> int:
    value = _constant(given, info)
    if not value.is_integer():
        raise ValueError(f"{value:g} is not a whole number. Give one")
    return int(value)


def _listed(given: object) -> list[Any]:
    """A list, tuple or array as a list; any other value as a list of one item."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple) else [given]


def _one_to(most: int) -> Any:
    return Field(min_length=1, max_length=most)


Number = Annotated[float, BeforeValidator(_constant)]
Size = Annotated[Number, Field(gt=0, le=1e12)]
Length = Annotated[Size, Field(ge=1e-12)]
Whole = Annotated[int, BeforeValidator(_whole)]
Point = Annotated[list[Number], BeforeValidator(_listed)]
#: A number, a formula or a callable. It is read later, when its variables are known.
Given = Any


class SpaceTable(Table):
    basis: Annotated[
        str, choice_of(BASES, dirichlet="sine", neumann="cosine", periodic="fourier")
    ] = "sine"
    lengths: Annotated[
        list[Length], _one_to(3), BeforeValidator(refuse_intervals), BeforeValidator(_listed)
    ] = Field(default=[1.0])
    eigenvalues: Given = "w^2"


class DriftTable(Table):
    f: Given = None
    taming: bool = False
    coefficients: Callable[..., Any] | None = None


class MultiplicativeTable(Table):
    coefficient: Given
    shift: Annotated[Whole, Field(ge=0, le=MAX_MODES)] = 0
    response: Given = "u"


class NoiseTable(Table):
    variances: Given = None
    multiplicative: Annotated[
        list[MultiplicativeTable], Field(max_length=MAX_NOISE_TERMS), BeforeValidator(_listed)
    ] = Field(default=[])
    g: Given = None
    calculus: Annotated[str, choice_of(("ito", "stratonovich"), itô="ito")] | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_pointwise(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        terms = _listed(given.get("multiplicative", []))
        keys = {key for table in terms if isinstance(table, dict) for key in table}
        keys |= given.keys() - {"g"}
        is_formula = any(isinstance(term, str) or callable(term) for term in terms)
        if is_formula or keys & {"g", "G", "sigma", "diffusion", "function", "pointwise"}:
            raise ValueError(f"it has a key or a formula in the wrong place; {POINTWISE_NOISE}")
        return given


class InitialTable(Table):
    function: Given = None
    mean: Given = 0
    std: Given = 0


class FieldTable(Table):
    eigenvalues: Given = None
    f: Given = None
    taming: bool = False
    variances: Given = 0
    g: Given = None
    initial: Given = None


def _when(given: object, info: ValidationInfo) -> str | list[float]:
    """Validate a quantity's `time`: "final", "integral", "max", or a list of times."""
    if isinstance(given, str) and given.strip().lower() in _TIME_WORDS:
        return given.strip().lower()
    if not 0 < len(times := _listed(given)) <= MAX_TIMES:
        raise ValueError(f"it lists {len(times)} times. Give from 1 to {MAX_TIMES}")
    try:
        return [_constant(time, info) for time in times]
    except ValueError:
        if not (isinstance(given, str) and given.strip().isalpha()):
            raise
        hint = f"{suggest(given.strip().lower(), _TIME_WORDS)} Use one of: {', '.join(_TIME_WORDS)}"
        raise ValueError(f"{given!r:.60} is not known.{hint}; or a list of times") from None


def _percent(given: object) -> object:
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    return f"({str(given).strip()[:-1]}) / 100" if is_percent else given


class QuantityTable(Table):
    kind: Annotated[str, choice_of(KINDS)] = "field"
    time: Annotated[str | list[float], BeforeValidator(_when)] = "final"
    phi: Given = None
    at: Annotated[list[Point], _one_to(MAX_POINTS), BeforeValidator(_listed)] | None = None
    psi: Callable[..., Any] | None = None
    modes: Annotated[Whole, Field(ge=1, le=MAX_SPECTRUM)] | None = None
    statistic: Annotated[str, choice_of(STATISTICS)] | None = None
    levels: Annotated[list[Number], _one_to(MAX_LEVELS), BeforeValidator(_listed)] | None = None
    tol: Number | None = None
    rel_tol: Annotated[Number, BeforeValidator(_percent)] | None = None


class HierarchyTable(Table):
    steps: Annotated[Whole, Field(ge=1, le=MAX_COARSEST_STEPS)] | None = None
    modes: Annotated[Whole, Field(ge=1, le=MAX_COARSEST_MODES)] | None = None


class ProblemTable(Table):
    """A whole problem file."""

    KEY_HINTS = KEYS

    final_time: Size
    space: SpaceTable = Field(default_factory=SpaceTable)
    drift: DriftTable = Field(default_factory=DriftTable)
    noise: NoiseTable = Field(default_factory=NoiseTable)
    initial: InitialTable = Field(default_factory=InitialTable)
    quantity: QuantityTable = Field(default_factory=QuantityTable)
    hierarchy: HierarchyTable = Field(default_factory=HierarchyTable)
    #: The [parameters] table, after `Parameters` has evaluated it.
    parameters: dict[str, Any] | None = None
    fields: Annotated[dict[str, FieldTable], _one_to(MAX_FIELDS)] | None = None
    quantities: dict[str, QuantityTable] | None = None

    @field_validator("quantity", "quantities", mode="before")
    @classmethod
    def _bracket_lone_points(cls, given: Any, info: ValidationInfo) -> Any:
        if len(info.data.get("space", SpaceTable()).lengths) == 1 or not isinstance(given, dict):
            return given
        if info.field_name == "quantity":
            return _bracketed(given)
        return {name: _bracketed(table) for name, table in given.items()}

    @property
    def tables(self) -> dict[str, QuantityTable]:
        """The table of every quantity, by name."""
        return self.quantities or {UNNAMED: self.quantity}


def _bracketed(table: Any) -> Any:
    """A quantity's table with a flat `at = [x, y]` wrapped as the single point `[[x, y]]`."""
    at = _listed(table.get("at")) if isinstance(table, dict) else []
    is_flat = at and not any(isinstance(each, list | tuple | np.ndarray | None) for each in at)
    return {**table, "at": [at]} if is_flat else table


def _check_quantities(keys: dict[str, Any]) -> None:
    if not isinstance(tables := keys.get("quantities"), dict):
        return
    if "quantity" in keys:
        raise InputError(
            "quantity: it cannot stand beside [quantities]. Name it too, as [quantities.NAME]."
        )
    check_names(tables)
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"quantities.{name}: each quantity needs a table with a name. Write "
                f"[quantities.NAME] above {name}, or [quantity] if there is only one."
            )


def _read_parameters(keys: dict[str, Any], mistakes: list[str]) -> Parameters:
    fields = tuple(keys["fields"]) if isinstance(keys.get("fields"), dict) else ()
    for name in fields:
        check_name("fields", name, tuple(other for other in fields if other != name))
    return Parameters.read(keys.get("parameters"), fields, mistakes)


def read_statement(keys: dict[str, Any], mistakes: list[str]) -> tuple[ProblemTable, Parameters]:
    """Validate a problem's keys. Errors go to `mistakes`, and the valid keys are still returned."""
    _check_quantities(keys)
    parameters = _read_parameters(keys, mistakes)
    keys = keys | {"parameters": parameters.as_data()} if "parameters" in keys else keys
    noise = keys.get("noise", {})
    is_lacking = isinstance(noise, dict) and noise.get("variances") is None
    lacking = ["noise.variances"] * (is_lacking and not keys.get("fields"))
    with noted(mistakes):
        return validate(ProblemTable, keys, parameters, lacking), parameters
    left = {"final_time": 1} | valid_part(ProblemTable, keys, parameters)
    if "lengths" not in left.setdefault("space", {}):  # It may be among what was refused.
        left["space"] = {**left["space"], "lengths": [1] * len(COORDINATES)}
    with suppress(InputError):
        return validate(ProblemTable, left, parameters), parameters
    raise InputMistakes(*mistakes)


def as_data(statement: ProblemTable, *, defaults: bool = False) -> dict[str, Any]:
    """A validated problem as plain data, fit for JSON. Defaults are included only if `defaults`."""
    keys = _given(statement, defaults=defaults)
    unused = "quantity" if statement.quantities else None
    return dict(plain({key: keys[key] for key in keys if key != unused}))


def _given(value: Any, *, defaults: bool = False) -> Any:
    """A value with its Pydantic tables as dicts. Unlike `model_dump`, callables stay intact."""
    if isinstance(value, list):
        return [_given(item, defaults=defaults) for item in value]
    if isinstance(value, dict):
        return {key: _given(item, defaults=defaults) for key, item in value.items()}
    if not isinstance(value, Table):
        return value
    kept = (key for key, item in value if item is not None)
    kept = (key for key in kept if defaults or key in value.model_fields_set)
    return {key: _given(getattr(value, key), defaults=defaults) for key in kept}


def plain(value: Any) -> Any:
    """A value as plain data, fit for JSON, with a placeholder for each callable."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, str | int | None):
        return value
    return CALLABLE if callable(value) else float(value)
