"""The formatting of numbers, times and users' text, as people read them."""

import math

YEAR = 365.25 * 86400
IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def duration(seconds: float) -> str:
    for unit, size in (("years", YEAR), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            amount = seconds / size
            return f"{amount:.{3 if 99.5 <= amount < 1000 else 2}g} {unit}"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def level_name(direction: str) -> str:
    return f"level in {direction}"


def rounded(value: float, error: float | None) -> str:
    """A value as text, down to the second digit of its error."""
    if not error or not value:
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".removesuffix(".")


def tolerance(tol: float | None, style: str = ".2e") -> str:
    return "no tolerance" if tol is None else f"tolerance {tol:{style}}"


def printable(text: str) -> str:
    """The text with its control characters escaped, so that it is safe to print on a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
