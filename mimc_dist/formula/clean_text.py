"""Formulas as people type and paste them, rewritten in Python's syntax or refused as ambiguous."""

import re
import unicodedata

from mimc_dist.formula.notation import spelt_out, with_plain_subscripts


class FormulaError(ValueError):
    """The error for a formula that cannot be read. Its message says what to write instead."""


ONE_RATE = (
    "the equation has one derivative in time, on its left side. For a wave write two lines: du = v "
    "dt, and dv = (...) dt"
)
IMAGINARY = "Write the imaginary unit as 1j, as in 0.5j * u_xx"
DERIVATIVES = "Write derivatives as u_x, dx(...), laplace(...) or div(D * grad(u))"
_SPELL_OUT = "Write each * and each function's brackets, as in 2 * sin(pi * x)^2"

#: Stands for `lambda`, which Python's parser reserves.
LAMBDA = "lambda_"

CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e\u201a\u00ab\u00bb"

_SYMBOLS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2219\u2217", "*")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", "")
    | {"\u02c6": "^", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
    | {"\u03bb": " lambda ", "\u03bc": " mu ", "\u03c0": " pi ", "\u221a": " sqrt "}
)
_SUPERSCRIPTS = re.compile("[\u207a\u207b]?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_FRACTIONS = re.compile("[\u00bc-\u00be\u2150-\u215e]")
_NUMBER = r"(?<![\w.])(?>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_JUXTAPOSED = re.compile(
    rf"({_NUMBER}(?![jJ]\b)|{_NUMBER}[jJ]\b|\))\s*(?!(?:if|else|and|or|for|in)\b)([A-Za-z]\w*|\()"
)


def in_ascii(text: str) -> str:
    """The text with unambiguous Unicode maths symbols, such as superscripts, spelt in ASCII."""
    text = _SUPERSCRIPTS.sub(lambda found: f"^({found[0]})", with_plain_subscripts(text))
    text = _FRACTIONS.sub(lambda found: f"({found[0]})", text)
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SYMBOLS).split())
    text = re.sub(r"(?<=[A-Za-z) ])\.(?=[*/^])", "", text)  # MATLAB's u.^2
    return spelt_out(re.sub(r"\b(?:np|numpy|math)\.(?=[A-Za-z])", "", text))


def normalise(text: str) -> str:
    """Return `text` in ASCII with `**` for powers."""
    text = in_ascii(text)
    if any(quote in text for quote in CURLY_QUOTES):
        raise FormulaError("it has curly quotes, as word processors type them. Remove them")
    if strange := next((c for c in text if not (c.isascii() and c.isprintable())), None):
        raise FormulaError(_about(strange))
    if "\\" in text:
        raise FormulaError("a backslash has no meaning in a formula. Write sin(pi * x), not LaTeX")
    if "#" in text:
        raise FormulaError("# has no meaning in a formula. Put comments outside the quotes")
    if re.match(r"lambda\b[\w, ]*:", text):
        raise FormulaError("it is Python code. Give only the arithmetic after the colon")
    if re.search(rf"{_NUMBER}i\b", text):
        raise FormulaError(f"a number ends in i. {IMAGINARY}")
    if found := _JUXTAPOSED.search(text):
        raise FormulaError(f"{found[0]!r} has no operator between its parts. {_SPELL_OUT}")
    return re.sub(r"\blambda\b", LAMBDA, text).replace("^", "**")


def _about(symbol: str) -> str:
    called = unicodedata.name(symbol, "a control character").lower()
    remedy = "Remove it"
    if symbol in "\u0394\u2206\u2207\u2202\u2032":
        return f"{symbol!r} needs a name or a bracket to act on, with no power. {DERIVATIVES}"
    if called.startswith("greek"):
        remedy = f"Spell it out, as {called.split()[-1]}, and give its value under [parameters]"
    return f"{symbol!r} ({called}) has no meaning in a formula. {remedy}"


def decimal_comma(text: str) -> str | None:
    """Advice to write a decimal point, if `text` seems to have a decimal comma; else None."""
    found = re.search(r"(?<![\w.])(\d{1,20}),(\d{1,20})(?![\d.])", text)
    return found and f"{found[0]} has a decimal comma. Write {found[1]}.{found[2]}, with a point"


def diagnose(source: str) -> str | None:
    """The likely cause of a syntax error in normalised text, with its remedy."""
    source = source.replace(LAMBDA, "lambda")
    if source.count("(") != source.count(")"):
        return "its brackets do not match. Close each ( with one )"
    if re.search(r"(?<![<>=!])=(?!=)", source):
        return "it has an equals sign. Give only the right-hand side, and compare with =="
    if "|" in source:
        return "it has bars. For an absolute value write abs(...)"
    if re.search(r"[\w)]'", source):
        return f"it has a prime. {DERIVATIVES}"
    if found := re.search(r"(?:[\w.]+|\)) [\w.]+|\)[\d.]+", source):
        return f"{found[0]!r} has no operator between its parts. {_SPELL_OUT}"
    return decimal_comma(source)
