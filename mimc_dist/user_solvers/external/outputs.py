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


def _value(word: str) -> float:
    found = _NUMBER.fullmatch(word)
    assert found
    return float(f"{found[1]}e{found[2] or found[3] or 0}" if found[1] else word)


def numbers_in(text: str, source: str, after: str | None) -> list[float]:
    """The numbers of `text`, or those that follow the last label `after` on its line."""
    if not text.strip():
        raise CallFailed(f"the program wrote nothing to {source}. It must write its result there.")
    if after is None:
        for word in (w[0] for w in _WORD.finditer(text) if not _NUMBER.fullmatch(w[0])):
            raise CallFailed(
                f"the program wrote {len(text):,} characters to {source}, and {word[:40]!r} is not "
                "a number. Write only the result there, or give its label as output.after."
            )
        return [_value(word) for word in _WORD.findall(text)]
    rest = _after(text, source, after)
    words = list(takewhile(_NUMBER.fullmatch, _WORD.findall(re.split(r"(?<=[\d.]) +\(", rest)[0])))
    if not words:
        raise CallFailed(f"in {source}, {after!r} is followed by {rest[:60]!r}, and not a number.")
    return [_value(word) for word in words]


def _after(text: str, source: str, label: str) -> str:
    """The rest of the last line that begins with the `label`; or else that has it, as a word."""
    pattern = r"[ \t]*".join(map(re.escape, label.split()))
    pattern += r"(?!\w)[ \t]*[:=]?" if re.search(r"\w\s*$", label) else ""
    for start in (r"^[ \t]*", r"(?<!\w)" if re.match(r"\s*\w", label) else ""):
        if found := re.findall(rf"{start}{pattern}([^\r\n]*)", text, re.MULTILINE):
            return str(found[-1]).strip()
    raise CallFailed(
        f"the program wrote {len(text):,} characters to {source}, with no {label!r} among them."
    )


def selected(numbers: Sequence[float], positions: Sequence[int] | None) -> Floats:
    """A result from the `numbers` at `positions`, counted from 1. A single one is a scalar."""
    if len(numbers) < (last := max(positions or [1])):
        raise CallFailed(f"it gave {len(numbers)} numbers, and so none at position {last}.")
    values = np.array([numbers[at - 1] for at in positions] if positions else numbers, float)
    for value in values[~np.isfinite(values)]:
        raise CallFailed(f"its result is {str(value).replace('nan', 'NaN')}, which is not finite.")
    return values.reshape(()) if values.size == 1 else values
