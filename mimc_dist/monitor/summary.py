"""A finished run in a few lines of plain text."""

import numpy as np

from mimc_dist.monitor.array_entries import OWN, as_cube, named_entries, size_of
from mimc_dist.monitor.formatting import counted, duration, printable, rounded
from mimc_dist.monitor.headline import method_name, never_passed
from mimc_dist.monitor.quantity_text import statement_rows, title_of
from mimc_dist.store.shell_quoting import as_argument
from mimc_dist.store.snapshot import Snapshot

_MOST_SHOWN = 8
_REDUCTIONS = {"antithetic": "antithetic", "milstein": "Milstein", "quasi_random": "quasi-random"}


def _values(run: Snapshot) -> list[tuple[str, str]]:
    values = np.asarray(run.estimate)
    shown = [rounded(value, run.rmse) for value in values.ravel()[:_MOST_SHOWN]]
    more = ", ..." if values.size > _MOST_SHOWN else ""
    if run.quantity == "field":
        cube, norm = as_cube(run, values), rounded(size_of(run), run.rmse)
        axes = {"time": run.times, "level": run.levels}
        over = [counted(len(at), word) for word, at in axes.items() if at]
        field = f"a field of {cube.shape[OWN]} modes{' at ' * bool(over)}{' and '.join(over)}"
        first = [("coefficients", ", ".join(shown[:6]) + ", ..." * (values.size > 6))]
        return [("estimate", f"{field}, with L2 norm {norm}"), *first * (not over)]
    if run.is_matrix and more:
        size, root = len(values), rounded(size_of(run), run.rmse)
        return [("estimate", f"a matrix of {size} x {size}, with a root mean square of {root}")]
    if (run.points or run.times or run.levels) and not more:
        return [(label, rounded(value, run.rmse)) for label, value in named_entries(run)]
    return [("estimate", f"[{', '.join(shown)}{more}]" if values.ndim else shown[0])]


def _answer(run: Snapshot) -> list[tuple[str, str]]:
    rows = _values(run)
    if run.interval and not isinstance(run.estimate, list):
        low, high = (rounded(end, run.rmse) for end in run.interval)
        rows.append((f"{100 * run.confidence:g}% interval", f"{low} to {high}"))
    known = {p: np.ravel(at)[0] for p, at in (run.quantiles or {}).items() if np.size(at) == 1}
    if found := [f"{float(p):.0%} at {at:.3g}" for p, at in known.items() if at is not None]:
        rows.append(("quantiles", f"{', '.join(found)} (on lines between the levels)"))
    rows += [("never passed", never_passed(run))] if run.never_passed is not None else []
    parts = f"bias {run.bias:.2e}, standard error {run.std_error:.2e}"
    parts += f"; after extrapolating by {run.extrapolated:.1e}" if run.extrapolated else ""
    return [*rows, ("error (RMSE)", f"{run.rmse:.2e} ({parts})")]


def summary_rows(snapshot: Snapshot) -> list[tuple[str, str]]:
    rows = []
    for name, run in snapshot.each().items():
        own = [("estimate", "none yet: the pilot samples were not finished")]
        own = own if run.rmse is None else _answer(run)
        own += [("tolerance", f"{run.tol:.2e}")] if run.tol is not None else []
        kind = f" ({run.quantity})" * (run.quantity != "sampler")
        what = f"derived as {run.formula}" if run.formula else f"{run.statistic}{kind}"
        what = f"derivative by {run.derivative} of the {what}" if run.derivative else what
        if name or run.statistic != "mean" or run.derivative:
            own.insert(0, (name or "statistic", what))
        for j, (label, text) in enumerate(own):
            rows.append((f"  {label}" if name and j else label, text))
    if end := snapshot.horizon:
        rows.append(("stationary", f"averaged over {end / 2:.3g} < t ≤ {end:.3g}"))
    for j, (name, text) in enumerate((parts := snapshot.linear_part or {}).items()):
        rows.append(("linear part" * (not j), f"of d{name}: " * (len(parts) > 1) + text))
    method = method_name(snapshot)
    method += " on the diagonal" * snapshot.diagonal
    method += f", {snapshot.stepper}" if snapshot.stepper else ""
    if snapshot.control_variate is not None:
        method += f", control variate with slope {snapshot.control_variate:g}"
    method += "".join(f", {_REDUCTIONS[key]}" for key in snapshot.reductions)
    rows.append(("method", method))
    if theory := snapshot.theory:
        growth = f"work grows as tol^-{theory['cost_exponent']:.3g}, up to logarithms"
        rows.append(("theory", f"kappa {theory['kappa']:g}, nu {theory['nu']:g}: {growth}"))
    if indices := snapshot.indices:
        samples = sum(row["samples"] for row in indices)
        over = f" over {counted(len(indices), 'index', 'indices')}"
        sampled = f"{samples:,}{over * bool(snapshot.directions)}"
        if snapshot.hierarchy:
            steps = max(row["steps"] or 0 for row in indices)
            modes = max(row["modes"] or 0 for row in indices)
            sampled += f", up to {steps:,} steps" + f" and {modes:,} modes" * (modes > 1)
        rows.append(("samples", sampled))
    for j, (check, what) in enumerate(snapshot.skipped_checks.items()):
        rows.append(("skipped checks" * (not j), f"{check}: {what}"))
    rows.append(("work", f"{snapshot.work:.3g} in {duration(snapshot.seconds)}"))
    rows.append(("seed", str(snapshot.seed)))
    if snapshot.folder:
        rows.append(("folder", snapshot.folder))
    return rows


def _next(run: Snapshot) -> list[tuple[str, str]]:
    if run.rmse is None:
        return []
    if not run.folder:
        return [("to plot", 'result.plot().save("answer.png"), or export with result.to_csv(path)')]
    command = f"mimc report {as_argument(run.folder)} --plot answer.png"
    rows = [("to plot", f"{command} (or --csv answer.csv)")]
    if run.problem and np.size(run.estimate) == 1 and not run.quantities:
        rows.append(("", "mimc paths, with the problem file and --plot, draws single solutions"))
    return rows


def heading(run: Snapshot) -> list[str]:
    """The title lines of a run's plot: its equation or name, and any doubt of its estimate."""
    return [title_of(run.problem, run.name), *[run.meaning] * (run.verdict != "converged")]


def summary(snapshot: Snapshot) -> str:
    rows = [*statement_rows(snapshot.problem), *summary_rows(snapshot), *_next(snapshot)]
    width = max(len(label) for label, _ in rows)
    lines = [f"{snapshot.name}: {snapshot.verdict} ({snapshot.meaning})"]
    lines += [f"  {label:<{width}}  {text}" for label, text in rows]
    lines += [f"warning: {text}" for text in snapshot.warnings]
    return printable("\n".join(lines + [f"note: {text}" for text in snapshot.notes]))
