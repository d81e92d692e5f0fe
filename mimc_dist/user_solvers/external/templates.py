"""Text with placeholders, such as "--cells={8 * 2^level}", and formulas in an index's levels."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import Node

_PIECE = re.compile(r"\{\{|\}\}|\{[^{}]*\}|[{}]|[^{}]+")
#: A formula's value is written as a whole number if it is within this fraction of one.
_WHOLE = 1e-14


@dataclass(frozen=True)
class LevelFormula:
    """A formula in the levels of an index, which have the names `directions`."""

    key: str
    node: Node
    directions: tuple[str, ...]

    @classmethod
    def read(cls, key: str, given: object, directions: Sequence[str]) -> "LevelFormula":
        scope = Scope({name: tree.name(name) for name in directions})
        try:
            if callable(given):
                raise FormulaError("it is a function. Give a number, or a formula as text")
            return cls(key, Formula.read(key, given, scope).tree, tuple(directions))
        except FormulaError as error:
            raise InputError(f"{key}: {given!r:.60}: {str(error).rstrip('.')}.") from None

    def __call__(self, index: Index) -> int | float:
        value = float(tree.evaluate(self.node, dict(zip(self.directions, index, strict=True))))
        if not math.isfinite(value):
            raise InputError(f"{self.key}: a formula is {value} at index {index}. Change it.")
        is_whole = abs(value) < 2**63 and abs(value - round(value)) <= _WHOLE * abs(value)
        return round(value) if is_whole else value


@dataclass(frozen=True)
class _Name:
    """A placeholder for the value of one name, such as the seed or an input."""

    name: str


@dataclass(frozen=True)
class Template:
    """A text cut into its literal pieces and its placeholders. Values are never scanned again."""

    pieces: tuple[str | _Name | LevelFormula, ...]

    @classmethod
    def read(
        cls, key: str, text: str, directions: Sequence[str], names: Collection[str]
    ) -> "Template":
        def read(piece: str) -> str | _Name | LevelFormula:
            if piece in ("{{", "}}") or piece[0] not in "{}":
                return piece[0] if piece[0] in "{}" else piece
            if (inside := piece[1:-1].strip()) in names:
                return _Name(inside)
            known = ", ".join(f"{{{name}}}" for name in (*directions, *names))
            advice = f"Use {known}, or a formula in the levels; write {{{{ and }}}} for braces."
            try:
                return LevelFormula.read(key, inside, directions)
            except InputError:
                raise InputError(f"{key}: {piece!r:.60} is no placeholder. {advice}") from None

        return cls(tuple(map(read, _PIECE.findall(text))))

    @property
    def names(self) -> set[object]:
        """The names of the levels and the other values that the text depends on."""
        formulas = (each.node.names for each in self.pieces if isinstance(each, LevelFormula))
        return set[object](p.name for p in self.pieces if isinstance(p, _Name)).union(*formulas)

    def value(self, index: Index, values: Mapping[str, Any]) -> Any:
        """The value of a lone placeholder, which may be a list. Otherwise the text, filled in."""
        found = [
            values[p.name] if isinstance(p, _Name) else p if isinstance(p, str) else p(index)
            for p in self.pieces
        ]
        if len(found) == 1:
            return found[0]
        return "".join(",".join(map(str, v)) if isinstance(v, list) else str(v) for v in found)
