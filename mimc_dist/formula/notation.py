"""Differential operators as they are printed, such as Δu and ∂u/∂x, rewritten as function calls."""

import re

_NAME = r"[A-Za-z]\w*"
_ORDER = r"(?:\^([1-4])|\^\(([1-4])\))?"
_LEIBNIZ = re.compile(
    rf"∂(?:\^\(?\d\)?)?\s*({_NAME}|\((?:[^()∂]|\([^()∂]*\))*\))?\s*/\s*"
    r"((?:∂\s?[xyzt](?:\^\d|\^\(\d\))?)+)"
)
_OPERATOR = re.compile(
    rf"(?:(?P<laplace>[Δ∆]){_ORDER}|(?P<div>∇\s*\*)|∇(?:\^([24])|\^\(([24])\))?"
    rf"|∂{_ORDER}_?\{{?(?P<along>[xyzt]{{1,4}})\b\}}?{_ORDER})\s*"
)
_SUBSCRIPTS = re.compile("(?<=∂)([²³⁴]?)([ₓₜᵧ]+)([²³⁴]?)")


def with_plain_subscripts(text: str) -> str:
    """The text with the subscripts of ∂ after an underscore, so that ∂ₓu reads as ∂_x u."""
    letters = str.maketrans("ₓₜᵧ", "xty")
    return _SUBSCRIPTS.sub(lambda m: f"_{m[2].translate(letters)}{m[1]}{m[3]} ", text)


def spelt_out(text: str) -> str:
    """The text with Δ, ∇ and ∂ as calls. One that is ambiguous, as in Δu³, is left as it is."""
    text = _LEIBNIZ.sub(lambda m: f"∂_{_letters(m[2])} {m[1] or ''}", text)
    text = re.sub(rf"\|\s*(∇\s*{_NAME})\s*\|", r"(abs(\1))", text)
    for found in reversed(list(_OPERATOR.finditer(text))):
        end = _end_of_operand(text, found.end())
        before, operand, after = text[: found.start()], text[found.end() : end], text[end:]
        if operand in ("", *"xyzt") or after.lstrip().startswith(("^", "**")):
            return text
        for function in _functions(found):
            operand = f"{function}({operand})"
        is_operand = re.search(r"[\w.)]\s*$", before) and not _ends_in_an_operator(before)
        text = f"{before}{'*' * bool(is_operand)}{operand}{after}"
    return text


def _ends_in_an_operator(text: str) -> bool:
    return any(found.end() == len(text) for found in _OPERATOR.finditer(text))


def _letters(denominator: str) -> str:
    parts = re.findall(r"([xyzt])(?:\^\(?(\d))?", denominator)
    return "".join(letter * int(order or 1) for letter, order in parts)


def _functions(found: re.Match[str]) -> list[str]:
    order = int(next((each for each in found.groups() if each and each.isdigit()), 1))
    if found["along"]:
        return [f"d{letter}" for letter in found["along"] * order]
    if found["laplace"] or order > 1:
        return ["laplace"] * (order if found["laplace"] else order // 2)
    return ["div" if found["div"] else "grad"]


def _end_of_operand(text: str, start: int) -> int:
    """The end of the name, call or bracket that begins at `start`; `start` if there is none."""
    name = re.match(_NAME, text[start:])
    end = start + (name.end() if name else 0)
    depth = 0
    for at in range(end, len(text)) if text[end : end + 1] == "(" else ():
        depth += {"(": 1, ")": -1}.get(text[at], 0)
        if not depth:
            return at + 1
    return end
