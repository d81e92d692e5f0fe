"""The reading of a result's numbers from what a program wrote.

Nothing is guessed. Without a label the whole text must be numbers, and every word is read whole.
"""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import CallFailed

_WORD = re.compile(r"[^\s,;\[\]()]+")
#: Fortran may write an exponent with a D, and leaves the letter out if it has three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d+)|(?<=\d)([-+]\d{3}))?|[-+]?(?:nan|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
#: A unit or another label may end the numbers. What may be more of them may not: a broken number,
#: Fortran's stars, an ellipsis, a power of ten, or the sign that makes them part of a label.
_CUT_SHORT = re.compile(r"[-+]?[\d.*]|[ed][-+]\d|[x\u00d7] ?10|[=:]", re.IGNORECASE)
_A_VALUE = re.compile(r"[\s\[(]*(?:[-+]?(?:\.?\d|nan|inf\b)|\*\*)", re.IGNORECASE)
_LAST_WORD, _LONGEST_WORD = re.compile(r"(?<![\w.])([^\W\d]\w*)[ \t]+\Z"), 80
_GAP = re.compile(r"[,;][ \t]*[,;]")


def _value(word: str) -> float:
    found = _NUMBER.fullmatch(word)
    assert found
    return float(f"{found[1]}e{found[2] or found[3] or 0}" if found[1] else word)


def numbers_in(text: str, source: str, after: str | None) -> list[float]:
    """The numbers of `text`, or those that follow the last label `after`."""
    if not text.strip():
        raise CallFailed(f"the program wrote nothing to {source}. It must write its result there.")
    if after is None:
        for word in (w[0] for w in _WORD.finditer(text) if not _NUMBER.fullmatch(w[0])):
            raise CallFailed(
                f"the program wrote {len(text):,} characters to {source}, and {word[:40]!r} is not "
                "a number. Write only the result there, or give its label as output.after."
            )
        if _GAP.search(text):
            raise CallFailed(f"the numbers in {source} have an empty field among them.")
        return [_value(word) for word in _WORD.findall(text)]
    rest = _after(text, source, after)
    words = _WORD.findall(re.split(r"(?<=[\d.]) +\(", rest)[0])
    numbers = list(takewhile(_NUMBER.fullmatch, words))
    if not numbers or _CUT_SHORT.match(" ".join(words[len(numbers) :])) or _GAP.search(rest):
        raise CallFailed(
            f"in {source}, {after!r} is followed by {rest[:60]!r}, and not by plain numbers."
        )
    return [_value(word) for word in numbers]


def _after(text: str, source: str, label: str) -> str:
    """The text that follows the last `label`: the rest of its line, and what that leads on to.

    The label must stand as a word, or at a line's start if it begins with ^.
    """
    bare = label.strip().removeprefix("^")
    pattern = r"[ \t]*".join(map(re.escape, bare.split()))
    pattern += r"(?![\w(\[])[ \t]*[:=]?" if re.search(r"\w$", bare) else ""
    start = r"^[ \t]*" if bare != label.strip() else r"(?<!\w)" * bool(re.match(r"\w", bare))
    found = [*re.finditer(rf"{start}{pattern}", text, re.MULTILINE)]
    if not found:
        raise CallFailed(
            f"the program wrote {len(text):,} characters to {source}, with no {label!r} among them."
        )
    words = {_word_before(text, at.start()) for at in found if _A_VALUE.match(text, at.end())}
    if len(words) > 1:
        first, second, *_ = (f"{word} {bare}".strip() for word in sorted(words))
        raise CallFailed(
            f"in {source}, both {first!r} and {second!r} give numbers. Make the label longer, or "
            "begin it with ^ for the start of a line."
        )
    meant = (at for at in reversed(found) if not words or _word_before(text, at.start()) in words)
    return _continued(text, next(meant).end()).strip()


def _word_before(text: str, position: int) -> str:
    """The word that only spaces separate from `position`, or "" if there is none."""
    word = _LAST_WORD.search(text, max(position - _LONGEST_WORD, 0), position)
    return word[1] if word else ""


def _continued(text: str, start: int) -> str:
    """The line from `start`; on to its closing bracket; or if it is blank, the numbers below it."""
    stop = end if (end := text.find("\n", start)) >= 0 else len(text)
    line, depth = text[start:stop].strip(), 0
    if not line:
        return " ".join(takewhile(_A_VALUE.match, text[stop:].splitlines()[1:]))
    for bracket in re.compile(r"[\[\]]").finditer(text, start) if line[0] == "[" else ():
        if not (depth := depth + (1 if bracket[0] == "[" else -1)):
            return text[start : max(stop, bracket.end())]
    return line


def selected(numbers: Sequence[float], positions: Sequence[int] | None) -> Floats:
    """A result from the `numbers` at `positions`, counted from 1. A single one is a scalar."""
    if len(numbers) < (last := max(positions or [1])):
        raise CallFailed(f"it gave {len(numbers)} numbers, and so none at position {last}.")
    values = np.array([numbers[at - 1] for at in positions] if positions else numbers, float)
    for value in values[~np.isfinite(values)]:
        raise CallFailed(f"its result is {str(value).replace('nan', 'NaN')}, which is not finite.")
    return values.reshape(()) if values.size == 1 else values
