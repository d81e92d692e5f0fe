"""The key `equation`: a line for each field, which is split into its terms in dt and each noise."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree, vectors
from mimc_dist.formula.calculus import plus, times
from mimc_dist.formula.clean_text import FormulaError, in_ascii
from mimc_dist.formula.parse import parse_part
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import ONE, ZERO, Node, apply

_LEFT = re.compile(r"\s*d\s?([^\W\d]\w*)\s*(?:\([xyzt, ]*\))?\s*=(?!=)")
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*|\s+|.")
#: What follows d in a noise that needs no [noises] table to be known for one.
NOISE = re.compile(r"[A-Z]\w*|(?:w|b|xi|eta|beta|omega)(?:_?\d*|_t)")
CIRCLES = "∘○◦"
_EXAMPLE = "du = (0.1 * u_xx - u^3) dt + 0.2 dW"


class Line(NamedTuple):
    """The right-hand side of one field's equation: its drift, and the factor on each noise."""

    drift: Node
    noises: dict[str, Node]
    #: The noises that have Stratonovich's circle before them.
    circled: set[str]


def lines_of(given: object) -> dict[str, str]:
    """The text of each field's right-hand side, by the field's name."""
    texts: list[Any] = given if isinstance(given, list) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f'equation: it must be text. Write equation = "{_EXAMPLE}".')
    found: dict[str, str] = {}
    for line in re.split("[\n;]", re.sub("#.*", "", "\n".join(texts))):
        if left := _LEFT.match(line):
            if left[1] in found:
                raise InputError(f"equation: d{left[1]} has two lines. Write all its terms in one.")
            found[left[1]] = line[left.end() :]
        elif found and not _EQUALS.search(line):
            found[next(reversed(found))] += f" {line}"
        elif line.strip():
            raise InputError(f"equation: {line.strip()[:80]!r} {_about_the_left_side(line)}.")
    if not found:
        raise InputError(f'equation: it is empty. Write equation = "{_EXAMPLE}".')
    return {name: " ".join(text.split()) for name, text in found.items()}


def _about_the_left_side(line: str) -> str:
    left, *right = _EQUALS.split(in_ascii(line), 1)
    rate = re.fullmatch(r"d?([A-Za-z]\w*?)(?:_t|'|/dt)|dt\((\w+)\)", left.replace(" ", ""))
    if right and rate:
        name, terms = rate[1] or rate[2], right[0].strip()
        terms = f"({terms}) dt" if len(terms) < 60 and "dW" not in terms else "(...) dt"
        return (
            f"has a derivative in time, which a noisy path has not. Write d{name} = {terms}, and "
            "add any noise as + 0.2 dW"
        )
    if re.search(r"_tt\b|dt\(dt\(|''", left):
        return "is of second order in time. Write it as two lines: du = v dt, and dv = (...) dt"
    return f"does not begin with d, a field's name and =. Write it like {_EXAMPLE}"


def read_line(text: str, scope: Scope, declared: Collection[str]) -> Line:
    """Split a right-hand side by differential. `declared` are the names under [noises]."""
    tokens, differentials, circled = _with_products(text, scope, declared)
    variables = {**scope.variables, **{word: tree.name(word) for word in ("dt", *differentials)}}
    whole = parse_part(tokens, replace(scope, variables=variables))
    terms = _by_differential(vectors.scalar(whole, scope.dimensions), {"dt", *differentials})
    if terms.get("", ZERO) != ZERO:
        named = [
            word for word in _TOKEN.findall(text) if word[:1] == "d" and NOISE.fullmatch(word[1:])
        ]
        named = [word for word in named if word not in differentials]
        doubt = "".join(
            f" {word} is a parameter or a field, and so no noise." for word in named[:1]
        )
        raise FormulaError(
            f"a term ends in neither dt nor a noise.{doubt} Put the whole drift in brackets before "
            f"dt, as in {_EXAMPLE}"
        )
    noises = {word[1:]: terms[word] for word in differentials if word in terms}
    return Line(terms.get("dt", ZERO), noises, circled)


def _with_products(
    text: str, scope: Scope, declared: Collection[str]
) -> tuple[str, list[str], set[str]]:
    """The text with a * before each differential; its noises; and those that are circled."""
    text = re.sub(r"(d[A-Z]\w*)\s*\([xyzt, ]*\)", r"\1", in_ascii(text))
    tokens, noises, circled = list[str](), list[str](), set[str]()
    for found in _TOKEN.finditer(text):
        word, is_called = found[0], text[found.end() :].lstrip().startswith("(")
        is_noise = not is_called and _is_a_noise(word, scope, declared)
        if is_noise or (word == "dt" and not is_called):
            while tokens and (tokens[-1].isspace() or tokens[-1] in CIRCLES):
                circled |= {word[1:]} if tokens.pop() in CIRCLES else set()
            tokens += [" * " if tokens and re.search(r"[\w.)]$", tokens[-1]) else " "]
            noises += [word] * is_noise
        tokens.append(word)
    return "".join(tokens), list(dict.fromkeys(noises)), circled


def _is_a_noise(word: str, scope: Scope, declared: Collection[str]) -> bool:
    name, is_named = word[1:], word in (*scope.variables, *scope.parameters, *scope.definitions)
    if word[0] != "d" or not name or word == "dt" or (is_named and name not in declared):
        return False
    if is_named or name in scope.fields:
        other = "a name of its own" if is_named else f"the change of the field {name}"
        raise FormulaError(
            f"{word} could be a noise, or {other}. Give the noise a name that nothing else has, "
            "such as dB1; to use a field's change, write out its terms"
        )
    if name in declared or NOISE.fullmatch(name):
        return True
    if len(name) == 1 and name not in "xyz"[: scope.dimensions]:
        raise FormulaError(
            f"{word} could be a noise, or the change of a field that has no equation. For a noise, "
            f"write dW or d{name.upper()}; for a field, add its line and write out its terms here"
        )
    return False


def _by_differential(node: Node, differentials: set[str]) -> dict[str, Node]:
    """A sum's factor on each differential. The key "" has the terms that lack one."""
    if node.names.isdisjoint(differentials):
        return {"": node}
    if node.op == "name":
        return {str(node.variable): ONE}
    parts = [_by_differential(argument, differentials) for argument in node.arguments]
    free = [each[""] if each.keys() == {""} else None for each in parts]
    match node.op, parts, free:
        case "neg", [terms], _:
            return {word: apply("neg", each) for word, each in terms.items()}
        case ("add" | "sub") as op, [left, right], _:
            right = right if op == "add" else {w: apply("neg", e) for w, e in right.items()}
            return {w: plus(left.get(w, ZERO), right.get(w, ZERO)) for w in left | right}
        case "mul", [_, terms], [Node() as factor, _]:
            return {word: times(factor, each) for word, each in terms.items()}
        case ("mul" | "div") as op, [terms, _], [_, Node() as factor]:
            return {word: apply(op, each, factor) for word, each in terms.items()}
    words = " and ".join(sorted(map(str, node.names & differentials)))
    if node.op in tree.NONLOCAL:
        raise FormulaError(
            f"{words} stands inside a derivative, a multiplier or an integral. Move it outside. "
            'For the derivative of white noise, give the noise variances = "w^2"'
        )
    raise FormulaError(
        f"a term is not linear in {words}. End each term in dt or in one noise, with no power. "
        "By Itô's rule, the square of a scalar dW is dt"
    )
