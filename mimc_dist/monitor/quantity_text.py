"""What is estimated, as it is written on paper: in a problem's statement, and on an axis."""

import re

from mimc_dist.monitor.equation_text import (
    Keys,
    as_a_factor,
    conditions_of,
    ends_of,
    equations,
    fields_of,
    formula_text,
    is_comparison,
    listed,
)
from mimc_dist.store.snapshot import Snapshot

#: The most characters in an axis's label, and in a figure's title.
_LONGEST_LABEL, _LONGEST_TITLE = 36, 64
_STATISTICS = {"variance": "Var {}", "std": "SD {}", "covariance": "Cov {}", "cdf": "P({} ≤ a)"}
_STATISTICS |= {"quantile": "quantile of {}"}
_IN_WORDS = {"mean": "expected value", "std": "standard deviation", "cdf": "chance of at most a"}


def statement_rows(problem: Keys | None) -> list[tuple[str, str]]:
    """A problem's equation, conditions and quantities as (label, text) rows; none for a sampler."""
    if not problem:
        return []
    rows = {
        "equation": equations(problem),
        "where": ["; ".join(conditions_of(fields_of(problem), problem))],
        "quantity": [f"{name}: " * bool(name) + text for name, text in quantities(problem).items()],
    }
    return [(key * (not j), line) for key, lines in rows.items() for j, line in enumerate(lines)]


def quantities(problem: Keys | None) -> dict[str, str]:
    """Each quantity of interest in symbols, by name. A lone [quantity] has the empty name."""
    if not problem:
        return {}
    named = problem.get("quantities", {}) | problem.get("derived", {})
    tables = {"": problem["quantity"]} if "quantity" in problem else named
    return {name: ", ".join(_parts(table, problem)) for name, table in tables.items()}


def title_of(problem: Keys | None, name: str) -> str:
    """A picture's title: the equations if they fit on one line, and else the problem's `name`."""
    text = ",   ".join(equations(problem))
    return text if 0 < len(text) <= _LONGEST_TITLE else name


def axis_label(run: Snapshot) -> str:
    """One quantity in symbols if those are short, and else by its statistic and its name."""
    symbols = _parts(run.problem["quantity"], run.problem)[0] if run.problem else run.formula
    if symbols and len(symbols) <= _LONGEST_LABEL:
        return symbols
    words = "value" if run.formula else _IN_WORDS.get(run.statistic, run.statistic)
    words = f"derivative by {run.derivative}" if run.derivative else words
    return f"{words} of {run.leading}" if run.leading else words


def _phi_at_a_time(table: Keys, fields: list[str], when: str) -> str:
    """The text of a quantity's formula, with the time written after each field, as in u(t)."""
    main = "u" if "u" in fields else fields[0]
    phi = formula_text(table.get("phi", main), f"phi({', '.join(fields)})")
    return re.sub(rf"\b(?:{'|'.join(fields)})(?:_[xyz]+)?(?![A-Za-z0-9_])", rf"\g<0>({when})", phi)


def _in_space(table: Keys, phi: str, axes: str) -> tuple[str, list[str]]:
    """What a quantity's kind makes of `phi`, and the words for its entries."""
    value, place = as_a_factor(phi), axes if len(axes) == 1 else f"({', '.join(axes)})"
    match table["kind"]:
        case "field":
            return value, [f"as a function of {place}"]
        case "integral":
            return f"∫ {value} {' '.join(f'd{x}' for x in axes)}", []
        case "max" if table["time"] == "first":
            return f"{value} anywhere", []
        case "max":
            return f"max over {place} of {value}", []
        case "points":
            points = [", ".join(f"{x:g}" for x in point) for point in table["at"]]
            return value, [f"at {place} = {listed([f'({p})' if axes[1:] else p for p in points])}"]
        case "value":
            return value, []
        case "spectrum":
            return f"⟨{phi}, e_k⟩²", [f"for k = 1 to {table['modes']}"]
    return f"psi({phi})", []


def _parts(table: Keys, problem: Keys) -> list[str]:
    """A quantity in symbols, and then the words that say where and when it is taken."""
    if "formula" in table:
        return [formula_text(table["formula"])]
    time, end = table["time"], f"{problem.get('final_time', 0):.6g}"
    when = end if time == "final" else "∞" if time == "stationary" else "t"
    phi = _phi_at_a_time(table, list(fields_of(problem)), when)
    value, domains = _in_space(table, phi, "".join(ends_of(problem)))
    if time == "integral":
        value, domains = f"∫ {value} dt", [f"over 0 < t < {end}", *domains]
    elif time == "max":
        value = f"max over t ≤ {end} of {value}"
    elif time == "first":
        value, domains = f"first t with {value}", [f"or else {end}", *domains]
    elif isinstance(time, dict):
        low, high = time["average"]
        value, domains = f"time mean of {value}", [f"over {low:g} < t < {high:g}", *domains]
    elif isinstance(time, list):
        domains.append(f"at t = {listed([f'{t:g}' for t in time])}")
    statistic = table.get("statistic", "mean")
    if levels := table.get("levels"):
        word = "p" if statistic == "quantile" else "a"
        domains.append(f"for {word} = {listed([f'{level:g}' for level in levels])}")
    mean = "P{}" if value == f"({phi})" and is_comparison(phi) else "E {}"
    value = _STATISTICS.get(statistic, mean).format(value)
    return [f"∂/∂{table['derivative']} {value}" if "derivative" in table else value, *domains]
