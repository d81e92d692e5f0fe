"""The reader of TOML files, which tolerates other encodings and pasted Unicode characters."""

import re
import tomllib
from pathlib import Path
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.formula.clean_text import CURLY_QUOTES, decimal_comma
from mimc_dist.formula.parse import suggest
from mimc_dist.inputs.encodings import decoded

MAX_FILE_BYTES = 2**18
_MOST_KEY_PARTS = 1000

_STRING_OR_COMMENT = re.compile(
    # An unclosed string runs to the end, so that no text is scanned twice.
    r"""("{3}|'{3})[\s\S]*?(?:\1|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*'?|#[^\n]*"""
)
_PASTED = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
    | dict.fromkeys("\u2212\u2013", "-")
)


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """Read a TOML file, and return both its text and its parsed tables."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.name, (near.name for near in path.parent.glob("*.toml")))
        raise InputError(f"{path}: there is no such file.{hint} Check the name.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a file that can be read.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: it is larger than {MAX_FILE_BYTES >> 10} KiB. Is it the right file?"
        )
    text = _decode(data, path)
    tidied = _tidy(text)
    # tomllib takes time and memory quadratic in the parts of a key.
    for number, line in enumerate(_STRING_OR_COMMENT.sub(_line_ends, tidied).split("\n"), 1):
        if any(part.count(".") > _MOST_KEY_PARTS for part in line.split(",")):
            raise InputError(f"{path}: the key on line {number} has too many parts. Shorten it.")
    try:
        return text, tomllib.loads(tidied)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: {_explain_syntax(text, error)}") from None


def _line_ends(found: re.Match[str]) -> str:
    return "\n" * found[0].count("\n")


def _decode(data: bytes, path: Path) -> str:
    text, is_guess = decoded(data)
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file. Save it as plain text, in UTF-8.")
    if is_guess:
        # A code page cannot be known. That is harmless in a comment, and for the few symbols
        # of arithmetic on which the Windows code pages agree.
        code = _STRING_OR_COMMENT.sub(lambda part: "" if part[0][0] == "#" else part[0], text)
        doubtful = re.search(
            f"[^\\x00-\\x7f\u00a0\u00b5\u00b7\u00d7\u00b2\u00b3\u2013{CURLY_QUOTES}]", code
        )
        if doubtful:
            line = code.count("\n", 0, doubtful.start()) + 1
            raise InputError(
                f"{path}: line {line} has a character in an unknown code page. Save it as UTF-8."
            )
    return text


def _tidy(text: str) -> str:
    """Replace Unicode spaces and minus signs outside strings with ASCII, and remove comments."""
    pieces, done = [], 0
    for part in _STRING_OR_COMMENT.finditer(text):
        pieces.append(text[done : part.start()].translate(_PASTED))
        pieces.append("" if part[0][0] == "#" else part[0])
        done = part.end()
    return "".join([*pieces, text[done:].translate(_PASTED)])


def _explain_syntax(text: str, error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "it is nested too deeply to be read. Simplify it."
    found = re.search(r"line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    code = line.partition("#")[0]
    if any(quote in code for quote in CURLY_QUOTES):
        remedy = 'It has curly quotes, as word processors type them. Use straight ones: "..."'
    elif code.startswith("```"):
        remedy = "It is Markdown's fence. Remove it, and the one at the end"
    elif "\\" in code:
        remedy = (
            "In double quotes a backslash starts an escape. A formula is not LaTeX: write "
            "sin(pi * x). Put other text that has a backslash in single quotes"
        )
    elif "overwrite" in str(error) or "twice" in str(error):
        remedy = "The key or table is given twice. Keep one"
    elif re.search(r"= *(True|False|TRUE|FALSE|yes|no)\b", code):
        remedy = "Write true or false, in lower case"
    else:
        remedy = decimal_comma(code) or (
            'Write key = value, with words and formulas in straight quotes ("4/3") '
            "and a digit on each side of a decimal point (0.5)"
        )
    reason = re.sub(r" \(at .*", "", str(error))
    return f"line {number} is not valid TOML ({reason}): {line[:80]!r}. {remedy}."
