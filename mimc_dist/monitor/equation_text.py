"""A problem as it is written on paper: its equation, and what is estimated."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mimc_dist.common.bases import BASES
from mimc_dist.estimand.protocol import CALLABLE

Keys = Mapping[str, Any]

#: The most characters of a formula, and items of a list, to print. The report gives them whole.
_LONGEST, _MOST_LISTED = 72, 6
_TIMES_LAPLACIAN = re.compile(r"(?:(.+?)\s*\*\s*)?w\s*(?:\^|\*\*)\s*([24])")


def statement_rows(problem: Keys | None) -> list[tuple[str, str]]:
    """A problem's equation, conditions and quantities as (label, text) rows; none for a sampler."""
    if not problem:
        return []
    rows = {
        "equation": equations(problem),
        "where": ["; ".join(_conditions(_fields(problem), problem))],
        "quantity": [f"{name}: " * bool(name) + text for name, text in quantities(problem).items()],
    }
    return [(key * (not j), line) for key, lines in rows.items() for j, line in enumerate(lines)]


def equations(problem: Keys | None) -> list[str]:
    """The equation of each field, in symbols."""
    return [_equation(*each, problem) for each in _fields(problem).items()] if problem else []


def quantities(problem: Keys | None) -> dict[str, str]:
    """Each quantity of interest in symbols, by name. A lone [quantity] has the empty name."""
    if not problem:
        return {}
    tables = {"": problem["quantity"]} if "quantity" in problem else problem["quantities"]
    return {name: _quantity(each, list(_fields(problem)), problem) for name, each in tables.items()}


def _fields(problem: Keys) -> Mapping[str, Keys]:
    only = {**problem["drift"], **problem["noise"], "initial": problem["initial"].get("function")}
    return problem.get("fields") or {"u": only}


def _text(given: Any, stands_for: str = "") -> str:
    if not isinstance(given, str):
        return f"{given:.10g}"
    text = stands_for if given == CALLABLE else " ".join(given.split())
    text = re.sub(r"\s*(?:\^|\*\*)\s*([23])(?![\w.]|\s*(?:\^|\*\*))", _raised, text)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"


def _raised(power: re.Match[str]) -> str:
    return {"2": "²", "3": "³"}[power[1]]


def _outside_brackets(text: str) -> str:
    count = 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text


def _is_comparison(text: str) -> bool:
    return "…" not in text and bool(re.search("[<>=&|]", _outside_brackets(text)))


def _is_sum(text: str) -> bool:
    """Whether a formula's text is a sum, or anything else that needs brackets as a factor."""
    signs = re.sub(r"(?<=\d[eE])[-+]|(?<=\^)-", "", _outside_brackets(text))
    return bool(re.search("[-+<>=&|%…]", signs))


def _factor(text: str) -> str:
    return f"({text})" if _is_sum(text) else text


def _is_zero(given: Any) -> bool:
    return given is None or _text(given) == "0"


def _listed(values: Sequence[str]) -> str:
    return ", ".join(values if len(values) <= _MOST_LISTED else [*values[:3], "…", values[-1]])


def _eigenvalues(field: Keys, problem: Keys) -> Any:
    return field.get("eigenvalues", problem["space"]["eigenvalues"])


def _diffusion(eigenvalues: Any) -> str | None:
    """The operator -A in symbols, for the eigenvalues c w^2 and c w^4. None for any others."""
    found = isinstance(eigenvalues, str) and _TIMES_LAPLACIAN.fullmatch(eigenvalues.strip())
    if not found or _is_sum(factor := found[1] or "") or re.search(r"\b[kw]\b|\*$", factor):
        return None
    factor = factor and f"{_text(factor)} "
    return f"{factor}Δ" if found[2] == "2" else f"-{factor}Δ²"


def _equation(name: str, field: Keys, problem: Keys) -> str:
    terms, eigenvalues = [], _eigenvalues(field, problem)
    if not _is_zero(eigenvalues):
        terms.append((_diffusion(eigenvalues) or "-A ") + name)
    if not _is_zero(field.get("f")):
        f = _text(field["f"], f"f({name})")
        terms.append(f"({f})" if _is_comparison(f) else f)
    terms += [f"F({name})"] * ("coefficients" in field)
    drift = " + ".join(terms).replace(" + -", " - ")
    parts = [f"{_factor(drift)} dt"] if terms else []
    if not _is_zero(field.get("variances")):
        g = f"G({name})" if field.get("multiplicative") else field.get("g")
        circle = "∘ " * (problem["noise"].get("calculus") == "stratonovich")
        parts.append("dW" if g is None else f"{_factor(_text(g, f'g({name})'))} {circle}dW")
    return f"d{name} = {' + '.join(parts) or 0}"


def _conditions(fields: Mapping[str, Keys], problem: Keys) -> Iterator[str]:
    space, initial = problem["space"], problem["initial"]
    sides = zip("xyz", space["lengths"], strict=False)
    boundary = BASES[space["basis"]].boundary
    yield ", ".join([*(f"0 < {x} < {length:.6g}" for x, length in sides), boundary])
    for name, field in fields.items():
        whose = f" for {name}" * (len(fields) > 1)
        start = [] if _is_zero(given := field.get("initial")) else [_text(given, "a function")]
        if not (_is_zero(initial["mean"]) and _is_zero(initial["std"])):
            start.append(f"{'given' if _is_zero(initial['std']) else 'random'} coefficients")
        yield f"{name}(0) = {' + '.join(start) or 0}"
        if not _is_zero(given := _eigenvalues(field, problem)) and _diffusion(given) is None:
            yield f"A{whose} has eigenvalues {_text(given, 'from a function')}"
        if not _is_zero(given := field.get("variances")):
            text = _text(given, "from a function")
            yield f"W{whose} " + ("is white" if text == "1" else f"has variances {text}")
    if parameters := problem.get("parameters"):
        yield _listed([f"{name} {_value(value)}" for name, value in parameters.items()])


def _value(parameter: Any) -> str:
    if not isinstance(parameter, dict):
        return f"= {parameter:.6g}"
    ((law, (first, second)),) = parameter.items()
    return f"~ {law}({first:g}, {second:g})"


def _phi_at_a_time(table: Keys, fields: list[str], when: str) -> str:
    """The text of a quantity's formula, with the time written after each field, as in u(t)."""
    main = "u" if "u" in fields else fields[0]
    phi = _text(table.get("phi", main), f"phi({', '.join(fields)})")
    return re.sub(rf"\b(?:{'|'.join(fields)})(?:_[xyz]+)?(?![A-Za-z0-9_])", rf"\g<0>({when})", phi)


def _quantity(table: Keys, fields: list[str], problem: Keys) -> str:
    time, end = table["time"], f"{problem['final_time']:.6g}"
    axes = "xyz"[: len(problem["space"]["lengths"])]
    phi = _phi_at_a_time(table, fields, end if time == "final" else "t")
    place = axes if len(axes) == 1 else f"({', '.join(axes)})"
    value, domains = _factor(phi), []
    match table["kind"]:
        case "field":
            domains.append(f"as a function of {place}")
        case "integral":
            value = f"∫ {value} {' '.join(f'd{x}' for x in axes)}"
        case "max":
            value = f"max over {place} of {value}"
        case "points":
            points = [", ".join(f"{x:g}" for x in point) for point in table["at"]]
            listed = _listed([f"({point})" if len(axes) > 1 else point for point in points])
            domains.append(f"at {place} = {listed}")
        case "spectrum":
            value = f"⟨{phi}, e_k⟩²"
            domains.append(f"for k = 1 to {table['modes']}")
        case _:
            value = f"psi({phi})"
    if time == "integral":
        value = f"∫ {value} dt"
        domains.insert(0, f"over 0 < t < {end}")
    elif time == "max":
        value = f"max over t ≤ {end} of {value}"
    elif time != "final":
        domains.append(f"at t = {_listed([f'{t:g}' for t in time])}")
    if levels := table.get("levels"):
        domains.append(f"for a = {_listed([f'{level:g}' for level in levels])}")
    mean = f"P{value}" if value == f"({phi})" and _is_comparison(phi) else f"E {value}"
    forms = {"variance": f"Var {value}", "cdf": f"P({value} ≤ a)"}
    return ", ".join([forms.get(table.get("statistic", "mean"), mean), *domains])
