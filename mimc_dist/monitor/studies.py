"""A rates study and a comparison in plain text."""

from collections.abc import Sequence
from typing import Any

from mimc_dist.monitor.wording import duration, printable


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    ]


def _number(value: float | None, style: str = ".2f") -> str:
    return "-" if value is None else format(value, style)


def rates_summary(study: dict[str, Any]) -> str:
    rows = [["index", "steps", "modes", "rms (e_F)", "|mean|", "its error", "kurtosis"]]
    rows += [
        [
            str(tuple(row["index"])),
            *(_number(row[key], "d") for key in ("steps", "modes")),
            *(_number(row[key], ".3e") for key in ("rms", "weak", "std_error")),
            _number(row["kurtosis"], ".1f"),
        ]
        for row in study["indices"]
    ]
    theory, fitted = study["theory"] or {}, [["rate", "measured", "theory"]]
    fitted += [
        [key, _number(study["fit"][key]), _number(theory.get(key))]
        for key in ("beta1", "beta2", "beta3")
    ]
    for j, direction in enumerate(study["directions"] if study["weak_rates"] else []):
        bound = f">= {theory['weak_rates'][j]:.2f}" if theory else "-"
        fitted.append([f"weak, along {direction}", _number(study["weak_rates"][j]), bound])
        fitted.append([f"variance, along {direction}", _number(study["variance_rates"][j]), "-"])
    lines = [f"{study['name']}: {study['samples']:,} samples at each index, seed {study['seed']}"]
    lines += [*_table(rows), "", *_table(fitted)]
    if check := study["telescoping"]:
        verdict = "telescope" if check["ok"] else "DO NOT telescope"
        lines += [
            "",
            f"The differences {verdict}: their sum is {check['gap']:.2e} from the finest solution, "
            f"with a standard error of {check['std_error']:.2e}.",
        ]
    return printable("\n".join(lines))


def comparison_summary(study: dict[str, Any]) -> str:
    rows = [["method", "tolerance", "error", "estimated", "work", "time", "status"]]
    rows += [
        [
            run["label"],
            *(_number(run[key], ".2e") for key in ("tol", "error", "rmse", "work")),
            duration(run["seconds"]),
            run["status"],
        ]
        for run in sorted(study["runs"], key=lambda run: run["label"])
    ]
    slopes = [["work ~ tol^-p", "fitted p", "theory's p (without logarithms)"]]
    slopes += [
        [fit["label"], _number(fit["cost_exponent"]), _number(fit["theory_cost_exponent"])]
        for fit in study["slopes"]
    ]
    error = study["reference"]["rmse"]
    source = f"a reference with error {error:.2e}" if error else "the given value"
    title = f"{study['name']}: errors against {source}, seed {study['seed']}"
    return printable("\n".join([title, *_table(rows), "", *_table(slopes)]))
