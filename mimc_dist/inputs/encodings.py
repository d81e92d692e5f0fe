"""The decoding of text files, in the encodings and with the line ends that editors give them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decoded(data: bytes) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether its code page had to be guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, is_guess = data.decode(encoding or "utf-8-sig"), False
    except UnicodeDecodeError:
        text, is_guess = data.decode("cp1252", errors="replace"), True
    return re.sub(r"\r+\n?", "\n", text), is_guess
