"""The validation of a file's tables against a schema, with a helpful message for every mistake."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from mimc_dist.common.errors import InputMistakes
from mimc_dist.formula.parse import nearest, suggest


def choice_of(
    words: Collection[str], instead: Mapping[str, str] | None = None, **synonyms: str
) -> BeforeValidator:
    """A Pydantic validator that accepts one of `words` or their `synonyms`, ignoring case.

    For some other words, `instead` says what to write.
    """

    def chosen(given: object) -> str:
        is_text = isinstance(given, str)
        word = unicodedata.normalize("NFKC", str(given)).strip().lower() if is_text else given
        if str(word) not in (*words, *synonyms):
            hint = f"{suggest(str(word), [*words, *synonyms])} Use one of: {', '.join(words)}"
            raise ValueError(f"{word!r:.60} is not known.{(instead or {}).get(str(word), hint)}")
        return synonyms.get(str(word), str(word))

    return BeforeValidator(chosen)


class Table(BaseModel):
    """A TOML table in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    #: On a file's root table: for each key, the names that people try instead, and any advice.
    KEY_HINTS: ClassVar[Mapping[str, tuple[str, str]]] = {}


Schema = TypeVar("Schema", bound=Table)


def validate(
    schema: type[Schema], data: object, context: object = None, lacking: Collection[str] = ()
) -> Schema:
    """Validate `data` against `schema`. Each mistake is raised with its key, reason and remedy.

    `lacking` lists further keys to report as missing, which the schema alone does not require.
    """
    try:
        valid, errors = schema.model_validate(data, context=context), []
    except ValidationError as error:
        errors = error.errors()
    if not (errors or lacking):
        return valid
    faults = [_Fault(schema, error) for error in errors]
    # A misspelt key also leaves a required one missing, and is the more useful to report.
    named = [each.meant or each.key for each in faults if not each.is_missing]
    missing = [*(each.key for each in faults if each.is_missing), *lacking]
    messages = [each.message for each in faults if not each.is_missing]
    for key in missing:
        if not any(f"{key}.".startswith(f"{other}.") for other in named):
            messages.append(f"{key}: it is required, but missing. Add it{_remark(schema, key)}.")
    raise InputMistakes(*dict.fromkeys(messages))


def valid_part(schema: type[Schema], data: Mapping[str, Any], context: object) -> dict[str, Any]:
    """The `data`, less each key that `validate` would refuse."""
    try:
        schema.model_validate(data, context=context)
    except ValidationError as error:
        for each in error.errors():
            data = _without(data, each["loc"])
    return dict(data)


def _without(table: Mapping[Any, Any], path: tuple[Any, ...]) -> Mapping[Any, Any]:
    if path[1:] and isinstance(inner := table.get(path[0]), Mapping):
        return {**table, path[0]: _without(inner, path[1:])}
    return {key: value for key, value in table.items() if (key,) != path[:1]}


@dataclass(frozen=True)
class _Fault:
    """One of Pydantic's errors, and our message for it."""

    schema: type[Table]
    error: ErrorDetails

    @property
    def key(self) -> str:
        return ".".join(part for part in self.error["loc"] if isinstance(part, str))

    @property
    def is_missing(self) -> bool:
        return self.error["type"] == "missing"

    @property
    def meant(self) -> str | None:
        """The valid key that the user probably meant by an unknown key; else None."""
        return self._unknown()[0] if self.error["type"] == "extra_forbidden" else None

    @property
    def message(self) -> str:
        key, given = self.key, repr(self.error["input"])[:60]
        match self.error["type"]:
            case "extra_forbidden":
                return f"{key}: {self._unknown()[1]}"
            case "value_error":
                return f"{key}: {self.error['ctx']['error']}."
            case "dict_type" if inside := self._inside(f"{key}.NAME"):
                remedy = f"Write [{key}.NAME] for each, with its keys below it: {', '.join(inside)}"
                return f"{key}: it must hold tables, not {given}. {remedy}."
            case "model_type":
                remedy = f"Write [{key}] with its keys below it: {', '.join(self._inside(key))}"
                return f"{key}: it must be a table, not {given}. {remedy}."
        rule = re.sub(r"^\w+ should", "it should", self.error["msg"])
        return f"{key}: {given} cannot be used. Change it: {rule.replace(' after validation', '')}."

    def _known(self) -> list[str]:
        return list(_keys(self.schema, str([*self.error["loc"], "NAME"][1])))

    def _inside(self, table: str) -> list[str]:
        return [k.rpartition(".")[2] for k in self._known() if k.rpartition(".")[0] == table]

    def _unknown(self) -> tuple[str | None, str]:
        table, _, word = self.key.rpartition(".")
        siblings = self._inside(table)
        if isinstance(inner := self.error["input"], dict) and table and inner.keys() & {*siblings}:
            listed = ", ".join(siblings)
            return None, f"unknown key. Write its keys directly under [{table}]: {listed}."
        for key, (guesses, _) in self.schema.KEY_HINTS.items():
            if word in guesses.split() or word.lower() in guesses.split():
                here = [part for part in key.split(".") if table and part in siblings]
                what = here[-1] if here else f"{key.rpartition('.')[2]} {_place(key)}"
                return key, f"unknown key. Write {what}{_remark(self.schema, key)}."
        homes = [key for key in _keys(self.schema, "") if key.rpartition(".")[2] == word]
        if homes:
            places = [_place(key) for key in homes if ".." not in key] or [_place(homes[0])]
            where = " or ".join(places)
            return homes[0], f"unknown key here. Move {word} so that it stands {where}."
        near = nearest(word, siblings)
        message = f"unknown key.{suggest(word, siblings)} Use: {', '.join(siblings)}."
        return near and f"{table}.{near}".lstrip("."), message


def _remark(schema: type[Table], key: str) -> str:
    _, remark = schema.KEY_HINTS.get(key, ("", ""))
    return remark and f": {remark}"


def _place(key: str) -> str:
    home = key.replace("..", ".NAME.").rpartition(".")[0]
    return f"under [{home}]" if home else "at the top, before any [table]"


def _keys(schema: type[BaseModel], named: str, prefix: str = "") -> Iterator[str]:
    """All of a schema's keys, as dotted paths. `named` is the name to use for user-named tables."""
    for name, field in schema.model_fields.items():
        if field.exclude:
            continue
        yield prefix + name
        yield from _inner_keys(field.annotation, f"{prefix}{name}.", named)


def _inner_keys(annotation: Any, prefix: str, named: str) -> Iterator[str]:
    if get_origin(annotation) is dict:
        yield from _inner_keys(get_args(annotation)[1], f"{prefix}{named}.", named)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield from _keys(annotation, named, prefix)
    else:
        for inner in get_args(annotation):
            yield from _inner_keys(inner, prefix, named)
