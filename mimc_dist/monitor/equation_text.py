"""A problem's equation and its conditions, as they are written on paper."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mimc_dist.common.bases import BASES
from mimc_dist.estimand.protocol import CALLABLE
from mimc_dist.formula.equation_lines import CIRCLES, NOISE, lines_of

Keys = Mapping[str, Any]

#: The most characters of a formula, and items of a list, to print. The report gives them whole.
_LONGEST, _MOST_LISTED = 72, 6
_TIMES_LAPLACIAN = re.compile(r"(?:(.+?)\s*\*\s*)?w\s*(?:\^|\*\*)\s*([24])")


def equations(problem: Keys | None) -> list[str]:
    """The equation of each field, in symbols that the key `equation` takes back."""
    if problem and "equation" in problem:
        return [
            f"d{name} = {_typed(text, problem)}"
            for name, text in lines_of(problem["equation"]).items()
        ]
    return [_equation(*each, problem) for each in fields_of(problem).items()] if problem else []


def fields_of(problem: Keys) -> Mapping[str, Keys]:
    initial = problem["initial"]
    only = {"u": {**problem.get("drift", {}), **problem["noise"]}}
    given = lines_of(problem["equation"]) if "equation" in problem else problem.get("fields", only)
    return {
        name: {"initial": initial.get(name, initial.get("function"))}
        | (own if isinstance(own, dict) else {})
        for name, own in given.items()
    }


def _typed(text: str, problem: Keys) -> str:
    """The right-hand side of a typed equation, with Δ for the Laplacian and ∘ if it is meant."""
    text = re.sub(r"(?:\s*\*\s*(?=l))?\blaplace\((\w+)\)(?!\s*(?:\^|\*\*))", r" Δ\1", text)
    text = formula_text(re.sub(r"(?<=\() Δ", "Δ", text), is_whole=True)
    if problem["noise"].get("calculus") == "stratonovich" and not re.search(f"[{CIRCLES}]", text):
        names = "|".join(_noises(problem))
        return re.sub(rf"(?:\s*\*)?\s*(?<![A-Za-z_])(d(?:{names}))\b", r" ∘ \1", text).strip()
    return text


def _noises(problem: Keys) -> list[str]:
    taken = {*fields_of(problem), *problem.get("parameters", ())}
    words = re.findall(
        r"(?<![A-Za-z_])d[A-Za-z]\w*", " ".join(lines_of(problem["equation"]).values())
    )
    names = (word[1:] for word in dict.fromkeys(words) if word not in taken)
    return [name for name in names if name in problem.get("noises", ()) or NOISE.fullmatch(name)]


def ends_of(problem: Keys) -> dict[str, Sequence[float]]:
    space = problem["space"]
    sides = zip("xyz", space.get("lengths", ()), strict=False)
    return {x: (0, length) for x, length in sides} | {x: space[x] for x in "xyz" if x in space}


def formula_text(given: Any, stands_for: str = "", *, is_whole: bool = False) -> str:
    if not isinstance(given, str):
        return f"{given:.10g}"
    text = stands_for if given == CALLABLE else " ".join(given.split())
    text = re.sub(r"\s*(?:\^|\*\*)\s*([23])(?![\w.]|\s*(?:\^|\*\*))", _raised, text)
    return text if is_whole or len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"


def _raised(power: re.Match[str]) -> str:
    return {"2": "²", "3": "³"}[power[1]]


def _outside_brackets(text: str) -> str:
    count = 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text


def is_comparison(text: str) -> bool:
    return "…" not in text and bool(re.search("[<>=&|]", _outside_brackets(text)))


def _is_sum(text: str) -> bool:
    """Whether a formula's text is a sum, or anything else that needs brackets as a factor."""
    signs = re.sub(r"(?<=\d[eE])[-+]|(?<=\^)-", "", _outside_brackets(text))
    return bool(re.search("[-+<>=&|%…]", signs))


def as_a_factor(text: str) -> str:
    return f"({text})" if _is_sum(text) else text


def _is_zero(given: Any) -> bool:
    return given is None or formula_text(given) == "0"


def listed(values: Sequence[str]) -> str:
    return ", ".join(values if len(values) <= _MOST_LISTED else [*values[:3], "…", values[-1]])


def _eigenvalues(field: Keys, problem: Keys) -> Any:
    return field.get("eigenvalues", problem["space"].get("eigenvalues"))


def _diffusion(eigenvalues: Any) -> str | None:
    """The operator -A in symbols, for the eigenvalues c w^2 and c w^4. None for any others."""
    found = isinstance(eigenvalues, str) and _TIMES_LAPLACIAN.fullmatch(eigenvalues.strip())
    if not found or _is_sum(factor := found[1] or "") or re.search(r"\b[kw]\b|\*$", factor):
        return None
    factor = factor and f"{formula_text(factor)} "
    return f"{factor}Δ" if found[2] == "2" else f"-{factor}Δ²"


def _operator(eigenvalues: Any, name: str) -> str:
    """The term -A u in symbols. Only eigenvalues in k, or from a callable, leave A unspoken."""
    if diffusion := _diffusion(eigenvalues):
        return diffusion + name
    text = formula_text(eigenvalues, "k", is_whole=True)
    names = re.findall(r"\w+", text, re.ASCII)
    if "k" in names:
        return f"-A {name}"
    return f"-multiplier({text}, {name})" if "w" in names else f"-{as_a_factor(text)} * {name}"


def _noise_of(name: str, problem: Keys) -> str:
    """The name of a field's own noise. Each has another, since one name would be one noise."""
    noisy = [each for each in problem.get("fields", {}).values() if _about_the_noise(each)]
    return f"W_{name}" if noisy[1:] else "W"


def _about_the_noise(table: Keys, default: int = 0) -> str:
    """What a noise's `table` says of it; empty if that is no noise."""
    if table.get("scalar"):
        return "is scalar"
    if "covariance" in table:
        return f"has covariance {formula_text(table['covariance'], 'from a function')}"
    text = formula_text(table.get("variances", default), "from a function")
    return {"0": "", "1": "is white"}.get(text, f"has variances {text}")


def _equation(name: str, field: Keys, problem: Keys) -> str:
    terms, eigenvalues = [], _eigenvalues(field, problem)
    if not _is_zero(eigenvalues):
        terms.append(_operator(eigenvalues, name))
    if not _is_zero(field.get("f")):
        f = formula_text(field["f"], f"f({name})", is_whole=True)
        terms.append(f"({f})" if is_comparison(f) else f)
    terms += [f"F({name})"] * ("coefficients" in field)
    drift = " + ".join(terms).replace(" + -", " - ")
    parts = [f"{as_a_factor(drift)} dt"] if terms else []
    if _about_the_noise(field):
        g = f"G({name})" if field.get("multiplicative") else field.get("g")
        circle = "∘ " * (problem["noise"].get("calculus") == "stratonovich")
        factor = (
            ""
            if g is None
            else f"{as_a_factor(formula_text(g, f'g({name})', is_whole=True))} {circle}"
        )
        parts.append(f"{factor}d{_noise_of(name, problem)}")
    return f"d{name} = {' + '.join(parts) or 0}"


def _box(problem: Keys) -> Iterator[str]:
    ends, basis = ends_of(problem), problem["space"]["basis"]
    sides = [f"{low:.6g} < {x} < {high:.6g}" for x, (low, high) in ends.items()]
    if isinstance(basis, list):
        walls = [f"{BASES[kind].boundary} in {x}" for x, kind in zip(ends, basis, strict=True)]
    else:
        walls = [BASES[basis].boundary]
    conditions = [formula_text(each) for each in problem.get("boundary", ())]
    if not conditions:
        yield from [", ".join(sides + walls)] * bool(ends)
        return
    named = re.findall(r"\b(?:at|on|and)\s+[xyz]\s*=", " ".join(problem["boundary"]), re.I)
    is_whole = len(named) == 2 * len(ends) * len(fields_of(problem))
    yield ", ".join(
        [*sides, listed(conditions), *[f"otherwise {', '.join(walls)}"] * (not is_whole)]
    )


def conditions_of(fields: Mapping[str, Keys], problem: Keys) -> Iterator[str]:
    initial = problem["initial"]
    yield from _box(problem)
    for name, field in fields.items():
        whose = f" for {name}" * (len(fields) > 1)
        start = (
            [] if _is_zero(given := field.get("initial")) else [formula_text(given, "a function")]
        )
        if name not in ("mean", "std") and not (
            _is_zero(initial["mean"]) and _is_zero(initial["std"])
        ):
            start.append(f"{'given' if _is_zero(initial['std']) else 'random'} coefficients")
        yield f"{name}(0) = {' + '.join(start) or 0}"
        if not _is_zero(given := _eigenvalues(field, problem)) and _operator(given, "") == "-A ":
            yield f"A{whose} has eigenvalues {formula_text(given, 'from a function')}"
        if about := _about_the_noise(field):
            yield f"{_noise_of(name, problem)} {about}"
    for name in _noises(problem) if "equation" in problem else ():
        table = problem.get("noises", {}).get(name, problem["noise"])
        facts = ["is complex"] * bool(table.get("complex"))
        facts += [_about_the_noise(table, 1) or "is 0"] * bool(ends_of(problem))
        yield from [f"{name} {', and '.join(facts)}"] * bool(facts)
    if parameters := problem.get("parameters"):
        yield listed([f"{name} {_value(value)}" for name, value in parameters.items()])


def _value(parameter: Any) -> str:
    if not isinstance(parameter, dict):
        return (
            f"= {formula_text(parameter)}" if isinstance(parameter, str) else f"= {parameter:.6g}"
        )
    if "file" in parameter:
        return f"is the table {formula_text(parameter['file'])}"
    if "covariance" in parameter:
        covariance = formula_text(parameter["covariance"], "from a function")
        return f"is a random field with covariance {covariance}"
    ((law, (first, second)),) = parameter.items()
    return f"~ {law}({first:g}, {second:g})"
