"""A sweep, a rates study and a comparison in words and tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from mimc_dist.monitor.array_entries import as_cube, size_of
from mimc_dist.monitor.formatting import duration, printable, rounded
from mimc_dist.monitor.quantity_text import statement_rows
from mimc_dist.monitor.study_progress import phase, tally
from mimc_dist.store.shell_quoting import as_argument
from mimc_dist.store.snapshot import UNFINISHED, Snapshot

#: Rows of text cells, the first of which is the header.
Table = list[list[str]]
#: A mean stands out from its noise at this many standard errors.
_CLEAR = 2


class StudyText(NamedTuple):
    """A study's findings as a title, two tables and some remarks."""

    title: str
    measured: Table
    fits: Table
    notes: list[str]
    warnings: list[str]
    folder: str | None
    statement: Sequence[tuple[str, str]] = ()

    def plain(self) -> str:
        lines = [self.title, *(f"  {label:<8}  {text}" for label, text in self.statement)]
        lines += [""] * bool(self.statement) + _aligned(self.measured)
        lines += [""] * bool(self.fits) + _aligned(self.fits)
        remarks = [*self.notes, *(f"warning: {warning}" for warning in self.warnings)]
        remarks += [f"folder: {self.folder}"] if self.folder else []
        return printable("\n".join([*lines, "", *remarks] if remarks else lines))


def _aligned(rows: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return ["  " + "  ".join(row) for row in cells]


def number(value: float | None, style: str = ".2f") -> str:
    return "-" if value is None else format(value, style)


def with_error(value: float | None, error: float | None) -> str:
    """A fitted rate, with its standard error if it has one."""
    return number(value) + ("" if value is None or error is None else f" ± {error:.2f}")


def _mean(row: dict[str, Any]) -> str:
    """An index's mean as text, or "< bound" if it is within two standard errors of zero."""
    if row["weak"] >= _CLEAR * row["std_error"]:
        return f"{row['weak']:.3e}"
    return f"< {row['mean_norm'] + _CLEAR * row['std_error']:.1e}"


def _definitions(study: dict[str, Any], is_plain: bool) -> list[str]:
    notes = [
        "rms is the root mean square of the difference at an index"
        f"{', which the paper calls e_F' * is_plain}. A mean within {_CLEAR} of its errors of zero "
        "is given as a bound, with <."
    ]
    if len(study["directions"]) == 2:
        notes.append(
            "The betas are fitted so that rms^2 at the index (l1, l2) is at most a constant times "
            "the smaller of 2^-(beta1 l1 + beta2 l2) and 2^-(beta3 l2)."
        )
    along = "Along one direction, a mean or a variance falls by 2^rate with each level."
    return [*notes, along] if study["weak_rates"] else notes


def _rates_text(study: dict[str, Any]) -> StudyText:
    is_plain = study["control_variate"] is None and not study["reductions"]
    rms = "rms (e_F)" if is_plain else "rms"
    rows = [["index", "steps", "modes", rms, "|mean|", "its error", "kurtosis"]]
    for row in study["indices"]:
        sizes = [number(row[key], "d") for key in ("steps", "modes")]
        sizes += [number(row["rms"], ".3e"), _mean(row), number(row["std_error"], ".3e")]
        rows.append([str(tuple(row["index"])), *sizes, number(row["kurtosis"], ".1f")])
    theory, fitted = study["theory"] or {}, [["rate", "measured", "theory"]]
    errors, unknown = study.get("rate_errors") or {}, [None] * len(study["directions"])
    for key in ("beta1", "beta2", "beta3"):
        fitted.append(
            [key, with_error(study["fit"][key], errors.get(key)), number(theory.get(key))]
        )
    for j, direction in enumerate(study["directions"] if study["weak_rates"] else []):
        bound = f">= {theory['weak_rates'][j]:.2f}" if theory else "-"
        for word, expected in (("weak", bound), ("variance", "-")):
            rate = with_error(study[key := f"{word}_rates"][j], (errors.get(key) or unknown)[j])
            fitted.append([f"{word}, along {direction}", rate, expected])
    notes = _definitions(study, is_plain)
    if check := study["telescoping"]:
        verdict = "telescope" if check["ok"] else "DO NOT telescope"
        notes.append(
            f"The differences {verdict}: their sum is {check['gap']:.2e} from the finest solution, "
            f"with a standard error of {check['std_error']:.2e}."
        )
    title = f"{study['name']}: {study['samples']:,} samples at each index, seed {study['seed']}"
    unfinished = "The budget ran out, so the study has fewer samples than were asked for."
    warnings = study["warnings"] + [unfinished] * (not is_finished(study))
    notes += study["notes"]
    return StudyText(title, rows, fitted, notes, warnings, study["folder"])


def _comparison_text(study: dict[str, Any]) -> StudyText:
    rows = [["method", "tolerance", "error", "estimated", "work", "time", "status"]]
    for run in sorted(study["runs"], key=lambda run: run["label"]):
        sizes = [number(run[key], ".2e") for key in ("tol", "error", "rmse", "work")]
        rows.append([run["label"], *sizes, duration(run["seconds"]), run["status"]])
    slopes = [["work ~ tol^-p", "fitted p", "theory's p (without logarithms)"]]
    for fit in study["slopes"]:
        measured = with_error(fit["cost_exponent"], fit.get("cost_exponent_error"))
        slopes.append([fit["label"], measured, number(fit["theory_cost_exponent"])])
    error = study["reference"]["rmse"]
    source = f"a reference with error {error:.2e}" if error else "the given value"
    source = "no reference yet" if study["reference"]["estimate"] is None else source
    title = f"{study['name']}: errors against {source}, seed {study['seed']}"
    done, planned = len(study["runs"]), len(study["tols"]) * len(study["slopes"])
    unfinished = f"The comparison is unfinished: {done} of its {planned} rows are measured."
    unfinished += " It is still going, was stopped, or has spent its budget."
    warnings = [] if is_finished(study) else [unfinished]
    return StudyText(title, rows, slopes, [], warnings, study["folder"])


def sweep_table(study: dict[str, Any]) -> Table:
    names = [*(study["problem"].get("quantities") or [""]), *study["problem"].get("derived", ())]
    rows = [[*study["vary"], *(name or "estimate" for name in names), "status"]]
    for row in study["runs"]:
        each = snapshots_in(study, row)
        values = [estimate_cell(each[name]) if each else "-" for name in names]
        is_in_doubt = row["status"] == "converged" and row["warnings"]
        status = row["status"] + ", but in doubt" * bool(is_in_doubt)
        rows.append([*(f"{value:g}" for value in row["parameters"].values()), *values, status])
    return rows


def _sweep_text(study: dict[str, Any]) -> StudyText:
    rows, warnings = sweep_table(study), []
    for row in study["runs"]:
        point = ", ".join(f"{name} = {value:g}" for name, value in row["parameters"].items())
        texts = filter(None, (row["error"], *row.get("warnings", ())))
        warnings += [f"at {point}: {text}" for text in texts]
    title = f"{study['name']}: {tally(Counter(map(phase, study['runs'])))}, seed {study['seed']}"
    notes = ["Each value has its RMS error. The runs share a seed, so their errors are alike."]
    notes += dict.fromkeys(note for row in study["runs"] for note in row.get("notes", ()))
    if study["folder"] and any(row.get("rmse") is not None for row in study["runs"]):
        command = f"mimc report {as_argument(study['folder'])} --plot answer.png"
        notes.append(f"To plot it: {command} (or --csv answer.csv)")
    return StudyText(title, rows, [], notes, warnings, study["folder"])


def snapshots_in(sweep: dict[str, Any], row: dict[str, Any]) -> dict[str, Snapshot]:
    """A snapshot for each quantity of one run of a sweep, by name; empty without an estimate."""
    return {} if row.get("rmse") is None else Snapshot.from_dict({**sweep, **row}).each()


def estimate_cell(run: Snapshot) -> str:
    values = as_cube(run, run.estimate)
    if values.size == 1:
        return f"{rounded(values.item(), run.rmse)} ± {run.rmse:.2g}"
    return f"norm {rounded(size_of(run), run.rmse)} ± {run.rmse:.2g}"


def is_finished(study: dict[str, Any]) -> bool:
    """Whether a sweep, a rates study or a comparison has no work left to resume."""
    if study["kind"] == "sweep":
        return not any(row["status"] in ("waiting", *UNFINISHED) for row in study["runs"])
    if study["kind"] == "rates":
        return bool(study["finished"])
    return len(study["runs"]) == len(study["tols"]) * len(study["slopes"])


def study_text(study: dict[str, Any]) -> StudyText:
    kinds = {"rates": _rates_text, "comparison": _comparison_text, "sweep": _sweep_text}
    statement = statement_rows(study["problem"])
    if "vary" in study:
        statement.append(("varied", f"{', '.join(study['vary'])}, in place of what stands above"))
    return kinds[study["kind"]](study)._replace(statement=statement)
