"""A rates study and a comparison in words and tables."""

from typing import Any, NamedTuple

from mimc_dist.monitor.wording import duration, printable

#: Rows of text, the first of which is the head.
Table = list[list[str]]


class StudyText(NamedTuple):
    title: str
    measured: Table
    fits: Table
    notes: list[str]
    warnings: list[str]
    folder: str | None

    def plain(self) -> str:
        lines = [self.title, *_aligned(self.measured), "", *_aligned(self.fits)]
        remarks = [*self.notes, *(f"warning: {warning}" for warning in self.warnings)]
        remarks += [f"folder: {self.folder}"] if self.folder else []
        return printable("\n".join([*lines, "", *remarks] if remarks else lines))


def _aligned(rows: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    ]


def number(value: float | None, style: str = ".2f") -> str:
    return "-" if value is None else format(value, style)


def _rates_text(study: dict[str, Any]) -> StudyText:
    rms = "rms (e_F)" if study["control_variate"] is None else "rms"
    rows = [["index", "steps", "modes", rms, "|mean|", "its error", "kurtosis"]]
    for row in study["indices"]:
        sizes = [number(row[key], "d") for key in ("steps", "modes")]
        sizes += [number(row[key], ".3e") for key in ("rms", "weak", "std_error")]
        rows.append([str(tuple(row["index"])), *sizes, number(row["kurtosis"], ".1f")])
    theory, fitted = study["theory"] or {}, [["rate", "measured", "theory"]]
    fitted += [
        [key, number(study["fit"][key]), number(theory.get(key))]
        for key in ("beta1", "beta2", "beta3")
    ]
    for j, direction in enumerate(study["directions"] if study["weak_rates"] else []):
        bound = f">= {theory['weak_rates'][j]:.2f}" if theory else "-"
        fitted.append([f"weak, along {direction}", number(study["weak_rates"][j]), bound])
        fitted.append([f"variance, along {direction}", number(study["variance_rates"][j]), "-"])
    notes = []
    if check := study["telescoping"]:
        verdict = "telescope" if check["ok"] else "DO NOT telescope"
        notes.append(
            f"The differences {verdict}: their sum is {check['gap']:.2e} from the finest solution, "
            f"with a standard error of {check['std_error']:.2e}."
        )
    title = f"{study['name']}: {study['samples']:,} samples at each index, seed {study['seed']}"
    return StudyText(title, rows, fitted, notes, study["warnings"], study["folder"])


def _comparison_text(study: dict[str, Any]) -> StudyText:
    rows = [["method", "tolerance", "error", "estimated", "work", "time", "status"]]
    for run in sorted(study["runs"], key=lambda run: run["label"]):
        sizes = [number(run[key], ".2e") for key in ("tol", "error", "rmse", "work")]
        rows.append([run["label"], *sizes, duration(run["seconds"]), run["status"]])
    slopes = [["work ~ tol^-p", "fitted p", "theory's p (without logarithms)"]]
    slopes += [
        [fit["label"], number(fit["cost_exponent"]), number(fit["theory_cost_exponent"])]
        for fit in study["slopes"]
    ]
    error = study["reference"]["rmse"]
    source = f"a reference with error {error:.2e}" if error else "the given value"
    title = f"{study['name']}: errors against {source}, seed {study['seed']}"
    done, planned = len(study["runs"]), len(study["tols"]) * len(study["slopes"])
    unfinished = f"The comparison is unfinished: {done} of its {planned} rows are measured."
    warnings = [] if is_finished(study) else [unfinished]
    return StudyText(title, rows, slopes, [], warnings, study["folder"])


def is_finished(study: dict[str, Any]) -> bool:
    """A comparison saves its findings row by row, and a rates study only at its end."""
    is_comparison = study["kind"] == "comparison"
    return not is_comparison or len(study["runs"]) == len(study["tols"]) * len(study["slopes"])


def study_text(study: dict[str, Any]) -> StudyText:
    return {"rates": _rates_text, "comparison": _comparison_text}[study["kind"]](study)
