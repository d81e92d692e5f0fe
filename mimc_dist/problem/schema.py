"""The keys of a problem, their types and their defaults.

A run folder holds every key that is not None, so a new key has None for its default.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mimc_dist.common.bases import BASES
from mimc_dist.common.errors import InputError, InputMistakes, noted
from mimc_dist.estimand.protocol import CALLABLE
from mimc_dist.estimand.quantity_options import MAX_LEVELS, MAX_TIMES, check_names
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.formula.equation_lines import lines_of
from mimc_dist.formula.parse import suggest
from mimc_dist.inputs.validation import Table, choice_of, valid_part, validate
from mimc_dist.problem.key_hints import KEYS, POINTWISE_NOISE, refuse_intervals
from mimc_dist.problem.parameters import OF_SPECTRA, Parameters, check_name
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import MAX_MODES, MAX_STEPS
from mimc_dist.spde.model.quantity import KINDS

MAX_POINTS = 1024
MAX_NOISE_TERMS = 32
MAX_FIELDS = 8
#: One for each wall of each field.
MAX_CONDITIONS = 6 * MAX_FIELDS
MAX_SPECTRUM = 2**14
#: The limits on a side of the box, and on its share of its distance from the origin.
_SHORTEST, _LONGEST, _THINNEST = 1e-12, 1e12, 1e-6
#: The keys that an `equation` replaces.
_REPLACED = (("space", "eigenvalues"), ("drift", None), ("noise", "g"), ("fields", None))
_TIME_WORDS = ("final", "integral", "max", "first", "stationary")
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
Size = Annotated[Number, Field(gt=0, le=_LONGEST)]
Length = Annotated[Size, Field(ge=_SHORTEST)]
Whole = Annotated[int, BeforeValidator(_whole)]
Point = Annotated[list[Number], BeforeValidator(_listed)]
#: A number, a formula or a callable. It is read later, when its variables are known.
Given = Any


def _ends(given: list[float]) -> list[float]:
    if len(given) != 2 or not _SHORTEST <= given[1] - given[0] <= _LONGEST:
        raise ValueError(
            "it takes the two ends of the axis, the lower first. Write it like [-1, 1]"
        )
    if given[1] - given[0] < _THINNEST * max(map(abs, given)):
        raise ValueError("its ends differ only in their last digits. Count from a nearer origin")
    return given


def _basis(given: object) -> str | list[str]:
    chosen: Any = choice_of(BASES, dirichlet="sine", neumann="cosine", periodic="fourier").func
    return [chosen(each) for each in given] if isinstance(given, list) else str(chosen(given))


Ends = Annotated[list[Number], BeforeValidator(_listed), AfterValidator(_ends)]


class SpaceTable(Table):
    basis: Annotated[str | list[str], BeforeValidator(_basis)] = "sine"
    lengths: Annotated[
        list[Length],
        Field(max_length=3),
        BeforeValidator(refuse_intervals),
        BeforeValidator(_listed),
    ] = Field(default=[1.0])
    x: Ends | None = None
    y: Ends | None = None
    z: Ends | None = None
    eigenvalues: Given = "w^2"

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        given = "".join(x for x in COORDINATES if getattr(self, x))
        if given and "lengths" in self.model_fields_set:
            raise ValueError(
                f"lengths and {given[0]} both give the box. Keep x, y and z, or lengths"
            )
        if not "xyz".startswith(given):
            raise ValueError(f"it has {given[-1]}, but not every axis before it. Add those")
        if isinstance(self.basis, list) and len(self.basis) != len(self.ends):
            raise ValueError(
                f"basis lists {len(self.basis)}, but the box has {len(self.ends)} axes. Give one "
                "for each axis, or one for all"
            )
        return self

    @property
    def ends(self) -> list[tuple[float, float]]:
        """The two ends of each axis; none for a problem with no space."""
        given = [(each[0], each[1]) for each in (self.x, self.y, self.z) if each]
        return given or [(0.0, length) for length in self.lengths]


class DriftTable(Table):
    f: Given = None
    taming: bool = False
    coefficients: Callable[..., Any] | None = None


class MultiplicativeTable(Table):
    coefficient: Given
    shift: Annotated[Whole, Field(ge=0, le=MAX_MODES)] = 0
    response: Given = "u"


class NamedNoiseTable(Table):
    variances: Given = None
    covariance: Given = None
    scalar: bool | None = None
    complex: bool | None = None


class NoiseTable(NamedNoiseTable):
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


When = str | list[float] | dict[str, list[float]]


def _when(given: object, info: ValidationInfo) -> When:
    """Validate a quantity's `time`: one of `_TIME_WORDS`, a window, or a list of times."""
    if isinstance(given, dict) or str(given).strip().lower() == "average":
        ends = given.get("average") if isinstance(given, dict) and len(given) == 1 else None
        if len(ends := _listed(ends)) != 2:
            raise ValueError("an average takes two times. Write it like { average = [0.5, 1] }")
        return {"average": [_constant(time, info) for time in ends]}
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


_OTHER_STATISTICS = {"median": ' Write "quantile", with levels = [0.5]'} | dict.fromkeys(
    ("correlation", "skewness", "kurtosis"), " Ask for the moments, and combine them in [derived]"
)


class QuantityTable(Table):
    kind: Annotated[str, choice_of(KINDS)] = "field"
    time: Annotated[When, BeforeValidator(_when)] = "final"
    phi: Given = None
    at: Annotated[list[Point], _one_to(MAX_POINTS), BeforeValidator(_listed)] | None = None
    psi: Callable[..., Any] | None = None
    modes: Annotated[Whole, Field(ge=1, le=MAX_SPECTRUM)] | None = None
    statistic: Annotated[str, choice_of(STATISTICS, _OTHER_STATISTICS)] | None = None
    levels: Annotated[list[Number], _one_to(MAX_LEVELS), BeforeValidator(_listed)] | None = None
    tol: Number | None = None
    rel_tol: Annotated[Number, BeforeValidator(_percent)] | None = None
    derivative: str | None = None


class DerivedTable(Table):
    formula: Given
    tol: Number | None = None
    rel_tol: Annotated[Number, BeforeValidator(_percent)] | None = None


class HierarchyTable(Table):
    steps: Annotated[Whole, Field(ge=1, le=MAX_COARSEST_STEPS)] | None = None
    modes: Annotated[Whole, Field(ge=1, le=MAX_COARSEST_MODES)] | None = None


class ProblemTable(Table):
    """A whole problem file."""

    KEY_HINTS = KEYS

    equation: Given = None
    final_time: Size | None = None
    boundary: (
        Annotated[list[Given], Field(max_length=MAX_CONDITIONS), BeforeValidator(_listed)] | None
    ) = None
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
    noises: dict[str, NamedNoiseTable] | None = None
    derived: dict[str, DerivedTable] | None = None
    #: The keys of [initial] that are names of fields.
    starts: dict[str, Given] | None = Field(default=None, exclude=True)

    @field_validator("quantity", "quantities", mode="before")
    @classmethod
    def _bracket_lone_points(cls, given: Any, info: ValidationInfo) -> Any:
        if len(info.data.get("space", SpaceTable()).ends) == 1 or not isinstance(given, dict):
            return given
        if info.field_name == "quantity":
            return _bracketed(given)
        return {name: _bracketed(table) for name, table in given.items()}

    @property
    def end(self) -> float:
        """The final time. If only stationary quantities have none, pilots will replace this one."""
        return self.final_time or 1.0

    @property
    def field_names(self) -> list[str]:
        return list(lines_of(self.equation) if self.equation else self.fields or ["u"])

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


def _check_form(keys: dict[str, Any], has_space: bool) -> None:
    """Refuse keys of one form of a problem beside those of the other."""
    if keys.get("equation") is None:
        if "noises" in keys or not has_space:
            key = "noises" if has_space else "space.lengths"
            raise InputError(
                f'{key}: that needs an equation, such as equation = "du = -u dt + dW".'
            )
        return
    for table, word in _REPLACED:
        given = keys.get(table)
        if given is not None and (word is None or (isinstance(given, dict) and word in given)):
            raise InputError(
                f"{'.'.join(filter(None, (table, word)))}: it cannot stand beside `equation`, "
                "which replaces it. Write its terms in the equation, and remove it."
            )


def _field_names(keys: dict[str, Any], free: tuple[str, ...]) -> tuple[str, ...]:
    is_typed = keys.get("equation") is not None
    given = lines_of(keys["equation"]) if is_typed else keys.get("fields")
    names = tuple(given) if isinstance(given, dict) else ()
    if is_typed and len(names) > MAX_FIELDS:
        raise InputError(f"equation: it has {len(names)} fields. Give at most {MAX_FIELDS}.")
    for name in names:
        check_name("equation" if is_typed else "fields", name, {*names} - {name}, free)
    return names


def _with_starts(keys: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """The keys, with the fields' starts moved out of [initial], whose other keys are fixed."""
    if "starts" in keys:
        raise InputError("starts: unknown key. Write each field's start under [initial].")
    if not isinstance(initial := keys.get("initial"), dict):
        return keys
    for name in (
        initial.keys() - {*names, *InitialTable.model_fields} if keys.get("equation") else ()
    ):
        raise InputError(
            f"initial.{name}: {name} has no equation.{suggest(str(name), names)} Give the starts "
            f"of {', '.join(names)} by their names, or add a line for d{name}."
        )
    starts = {name: initial[name] for name in names if name in initial}
    rest = {key: value for key, value in initial.items() if key not in starts}
    return keys | {"initial": rest, "starts": starts or None}


def _with_values(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys of a problem with no space, whose quantities are by default of the kind value."""

    def valued(table: object) -> object:
        return {"kind": "value"} | table if isinstance(table, dict) else table

    if isinstance(tables := keys.get("quantities"), dict):
        return keys | {"quantities": {name: valued(table) for name, table in tables.items()}}
    return keys | {"quantity": valued(keys.get("quantity", {}))}


def _is_stationary(keys: dict[str, Any]) -> bool:
    named = keys.get("quantities")
    tables = named.values() if isinstance(named, dict) else [keys.get("quantity")]
    times = (each.get("time") if isinstance(each, dict) else None for each in tables)
    return all(str(time).strip().lower() == "stationary" for time in times)


def read_statement(
    keys: dict[str, Any], mistakes: list[str], home: Path = Path()
) -> tuple[ProblemTable, Parameters]:
    """Validate a problem's keys. Errors go to `mistakes`, and the valid keys are still returned.

    The paths of its tables are relative to `home`.
    """
    space, is_typed = keys.get("space"), keys.get("equation") is not None
    has_space = not isinstance(space, dict) or space.get("lengths") != []
    _check_quantities(keys)
    _check_form(keys, has_space)
    free: tuple[str, ...] = () if has_space else COORDINATES
    names = _field_names(keys, free)
    taken, free = (names, (*free, "lambda")) if is_typed else ((*OF_SPECTRA, *names), free)
    check = partial(check_name, "parameters", taken=taken, free=free)
    parameters = Parameters.read(keys.get("parameters"), check, mistakes, home)
    keys = keys | {"parameters": parameters.as_data()} if "parameters" in keys else keys
    keys = _with_starts(keys if has_space else _with_values(keys), names or ("u",))
    noise = keys.get("noise", {})
    is_lacking = isinstance(noise, dict) and not noise.get("scalar")
    is_lacking = is_lacking and noise.get("variances") is noise.get("covariance") is None
    lacking = ["noise.variances"] * (is_lacking and not (is_typed or keys.get("fields")))
    lacking[:0] = ["final_time"] * (keys.get("final_time") is None and not _is_stationary(keys))
    with noted(mistakes):
        return validate(ProblemTable, keys, parameters, lacking), parameters
    left = {"final_time": 1} | valid_part(ProblemTable, keys, parameters)
    if left.get("space") != space or "space" not in left:  # The box may be among what was refused.
        kept = {key: value for key, value in left.get("space", {}).items() if key == "eigenvalues"}
        left["space"] = kept | {"lengths": [1] * len(COORDINATES) * has_space}
    with suppress(InputError):
        return validate(ProblemTable, left, parameters), parameters
    raise InputMistakes(*mistakes)


def as_data(statement: ProblemTable, *, defaults: bool = False) -> dict[str, Any]:
    """A validated problem as plain data, fit for JSON. Defaults are included only if `defaults`."""
    keys = _given(statement, defaults=defaults)
    if starts := keys.pop("starts", None):
        keys["initial"] = keys.get("initial", {}) | starts
    unused: list[tuple[str, str | None]] = [*_REPLACED] if statement.equation else []
    unused += [("quantity", None)] * bool(statement.quantities)
    for table, key in unused + [("space", "lengths")] * bool(statement.space.x):
        (keys.get(table, {}) if key else keys).pop(key or table, None)
    return dict(plain(keys))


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
    if isinstance(value, Path | complex):
        return str(value)
    if isinstance(value, str | int | None):
        return value
    return CALLABLE if callable(value) else float(value)
