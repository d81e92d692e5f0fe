"""Rewrites of LaTeX or textbook notation into formula syntax, only ever offered as advice.

Notation that can be read in two ways, such as 1/2u or sin x/2, gets no repair.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from mimc_dist.formula.clean_text import in_ascii
from mimc_dist.formula.functions import CONSTANTS, FUNCTIONS
from mimc_dist.formula.scope import Scope

#: The most characters in a formula for which a rewrite is suggested.
_LONGEST = 160
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*|\*\*|[<>=!]=|\S")
_CLOSERS = {"(": ")", "[": "]", "{": "}", "|": "|"}
_POWER = ("^", "**")
#: TOML and Python read the start of these LaTeX commands as a control character.
_ESCAPED = re.compile("\t(?=anh?\\b|au\\b|heta|imes)|\f(?=rac)|\b(?=eta)|\r(?=ho|ight)|\a|\v")
_ESCAPES = dict(zip("\t\f\b\r\a\v", "tfbrav", strict=True))
_LATEX = (
    (r"\\(?:left|right|[bB]igg?[lr]?|mathrm|operatorname)\b|\\[,;:! ]|\$", " "),
    (r"\\(?:cdot|times)(?![A-Za-z])", "*"),
    (r"\\leq?\b", "<="),
    (r"\\geq?\b", ">="),
    (r"_\{(\w+)\}", r"_\1"),
    (r"\\", " "),
)


class Repair(NamedTuple):
    """A formula rewritten in valid syntax, and the reasons why the original was invalid."""

    causes: list[str]
    text: str


class _NotationError(Exception):
    """The error for a formula whose notation is ambiguous or incomplete, and so gets no repair."""


@dataclass
class _BracketGroup:
    opener: str
    items: "list[str | _BracketGroup]" = field(default_factory=list)


_Items = list[str | _BracketGroup]


def repair(text: str, scope: Scope) -> Repair | None:
    """A suggested rewrite of `text` in formula syntax, which may still not parse; or None."""
    if len(text) > _LONGEST or re.search(r"[\^/]\s*-?[\d.]+(?![eE][-+]?\d)[A-Za-z\\\u03c0]", text):
        return None
    writer = _RepairWriter(scope)
    text = in_ascii(_ESCAPED.sub(lambda found: f"\\{_ESCAPES[found[0]]}", text))
    if is_latex := "\\" in text or "$" in text:
        for pattern, plain in _LATEX:
            text = re.sub(pattern, plain, text)
    try:
        repaired = writer.sequence(_grouped(text))
    except _NotationError:
        return None
    causes = ["it is LaTeX"] if is_latex else list(dict.fromkeys(writer.causes))
    return Repair(causes, repaired) if causes else None


def _grouped(text: str) -> _Items:
    """The tokens of `text`, nested by brackets. |...| is a bracket unless there is a comparison."""
    has_bars = not re.search("[<>=]", text)
    stack = [_BracketGroup("")]
    for token in _TOKEN.findall(text):
        inside = stack[-1]
        if token == _CLOSERS.get(inside.opener) and inside.items and _is_operand(inside.items[-1]):
            stack.pop()
        elif token in _CLOSERS and (token != "|" or has_bars):
            stack.append(_BracketGroup(token))
            inside.items.append(stack[-1])
        else:
            inside.items.append(token)
    if len(stack) > 1:
        raise _NotationError
    return stack[0].items


def _is_operand(item: str | _BracketGroup) -> bool:
    return isinstance(item, _BracketGroup) or bool(re.match(r"\.?\w", item))


def _is_function(item: str | _BracketGroup) -> bool:
    return isinstance(item, str) and item.lower() in FUNCTIONS


class _RepairWriter:
    """The rewriter of tokens into formula syntax. Each method consumes the front of `items`."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.causes: list[str] = []

    def sequence(self, items: _Items) -> str:
        text, follows_operand = "", False
        while items:
            if _is_operand(items[0]):
                text += self._times() if follows_operand else ""
                text, follows_operand = text + self._factor(items), True
            else:
                sign = str(items.pop(0))
                is_spaced = follows_operand and sign not in ("*", "/", ",", *_POWER)
                text += f" {sign} " if is_spaced else ", " if sign == "," else sign
                follows_operand = False
        return text

    def _times(self) -> str:
        self.causes.append("it has no operator between two factors")
        return "*"

    def _factor(self, items: _Items) -> str:
        if not (items and _is_operand(items[0])):
            raise _NotationError
        first = items.pop(0)
        if isinstance(first, _BracketGroup):
            return self._bracketed(first)
        if _is_function(first):
            return self._call(first, items)
        if first in ("frac", "dfrac", "tfrac"):
            return f"({self._factor(items)}/{self._factor(items)})"
        if items and isinstance(group := items[0], _BracketGroup) and first[0].isalpha():
            return self._before_brackets(first, group, items)
        return first

    def _bracketed(self, group: _BracketGroup) -> str:
        inside = self.sequence(group.items)
        if group.opener == "|":
            self.causes.append("it has bars for an absolute value")
            return f"abs({inside})"
        if group.opener != "(":
            self.causes.append("only round brackets may be used")
        is_bare = group.opener == "{" and re.fullmatch(r"[\w.]+", inside)
        return inside if is_bare else f"({inside})"

    def _before_brackets(self, name: str, group: _BracketGroup, items: _Items) -> str:
        """Rewrite a name before a bracket: a call, a product u(1 - u), or a field u(x, t)."""
        scope = self._scope
        if name not in (*scope.variables, *scope.parameters, *CONSTANTS):
            return name + self._factor(items)
        if group.opener == "|":
            return name
        if name in scope.fields and all(item in ("x", "y", "z", "t", ",") for item in group.items):
            self.causes.append(f"{name} takes no arguments")
            items.pop(0)
        elif len(group.items) == 1 or (
            name in scope.fields and not any(item in scope.fields for item in group.items)
        ):
            raise _NotationError
        return name

    def _call(self, function: str, items: _Items) -> str:
        power = self._power(items)
        if power:
            self.causes.append("a function's power stands after its argument")
        if power in ("^-1", "^(-1)"):  # the inverse function, and not the reciprocal
            function, power = f"a{function}", ""
        if items and isinstance(items[0], _BracketGroup) and items[0].opener != "|":
            return f"{function}({_unwrapped(self._factor(items))}){power}"
        self.causes.append("a function needs its argument in brackets")
        factors = [self._factor(items) + self._power(items)]
        while items and _is_operand(items[0]) and not _is_function(items[0]):
            factors.append(self._factor(items) + self._power(items))
        if items[:1] in (["*"], ["/"]) and not any(map(_is_function, items[1:2])):
            raise _NotationError
        return f"{function}({'*'.join(factors)}){power}"

    def _power(self, items: _Items) -> str:
        if not (items and items[0] in _POWER):
            return ""
        items.pop(0)
        sign = str(items.pop(0)) if items[:1] == ["-"] else ""
        if not (items and _is_operand(items[0])):
            raise _NotationError
        exponent = items.pop(0)
        written = self._bracketed(exponent) if isinstance(exponent, _BracketGroup) else exponent
        return f"^{sign}{_unwrapped(written) if _unwrapped(written).isdigit() else written}"


def _unwrapped(written: str) -> str:
    return written[1:-1] if written.startswith("(") else written
