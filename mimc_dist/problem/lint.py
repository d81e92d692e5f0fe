"""Lint: formulas that can be solved as they stand, but probably do not say what was meant."""

import re
from collections.abc import Iterator

from mimc_dist.problem.schema import ProblemTable

#: Matches what suggests that a formula's x really means the position, and is no slip for u.
_OF_POSITION = re.compile(r"(?i:\b(?:pi|exp|step|where|abs|sech)\b)|\b[tyz]\b|[<>\u03c0]")


def lint_notes(statement: ProblemTable) -> Iterator[str]:
    """A note for each formula that is valid but probably a slip, such as x written for u."""
    fields = statement.field_names
    for key, text in _of_the_solution(statement):
        words = set(re.findall(r"[A-Za-z][A-Za-z0-9]*", text)) | set(re.findall(r"\w+", text))
        is_plainly_position = _OF_POSITION.search(text) and not key.endswith("phi")
        is_of_the_solution = not words.isdisjoint(
            [*fields, *(statement.parameters or ())] if statement.equation else fields
        )
        if "x" in words and not is_of_the_solution and not is_plainly_position:
            yield (
                f"{key} = {text[:80]!r} does not depend on the solution: x is the position, and "
                f"{fields[0]} the solution. If the position is meant, add + 0*{fields[0]} to "
                "silence this."
            )
        if "\n" in text and not re.search(r"\n(?!u\b)", text):
            yield (
                rf"{key}: it has a line break before u. If that was typed as LaTeX's \nu, it is "
                "read as u. Write nu, with no backslash."
            )


def _of_the_solution(statement: ProblemTable) -> Iterator[tuple[str, str]]:
    given = {"drift.f": statement.drift.f, "noise.g": statement.noise.g}
    for name, field in (statement.fields or {}).items():
        given |= {f"fields.{name}.f": field.f, f"fields.{name}.g": field.g}
    for name, table in statement.tables.items():
        given[f"quantities.{name}.phi" if name else "quantity.phi"] = table.phi
    return ((key, text) for key, text in given.items() if isinstance(text, str))
