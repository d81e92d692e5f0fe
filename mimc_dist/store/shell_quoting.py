"""The quoting of commands for this platform's shell: a POSIX shell, or Windows' cmd.exe."""

import os
import re
import shlex
from collections.abc import Iterable


def quoted_for_cmd(word: str) -> str:
    """A word quoted for cmd.exe. A % is expanded even between quotes, so it stands outside them."""
    if re.fullmatch(r"[\w+\-./:@\\]+", word):
        return word
    # A backslash escapes only a quote, and two quotes stand for one.
    parts = (re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", part) for part in word.split("%"))
    return "^%".join(f'"{part}"' if part else "" for part in parts) or '""'


_quoted = quoted_for_cmd if os.name == "nt" else shlex.quote


def as_argument(path: object) -> str:
    """A path quoted for the shell, with ./ in front if it would otherwise look like an option."""
    return _quoted(f"./{path}" if str(path).startswith("-") and path != "-" else str(path))


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(_quoted, words))
