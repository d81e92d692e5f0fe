"""A finished run in a few lines of plain text."""

import numpy as np

from mimc_dist.monitor.wording import counted, duration, printable, rounded
from mimc_dist.store.snapshot import Snapshot

_MOST_SHOWN = 8


def _answer(snapshot: Snapshot) -> list[tuple[str, str]]:
    values = np.asarray(snapshot.estimate)
    shown = [rounded(value, snapshot.rmse) for value in values.ravel()[:_MOST_SHOWN]]
    more = ", ..." if values.size > _MOST_SHOWN else ""
    if snapshot.quantity == "field":
        norm = rounded(float(np.linalg.norm(values)), snapshot.rmse)
        return [
            ("estimate", f"a field of {values.size} modes, with L2 norm {norm}"),
            ("coefficients", ", ".join(shown[:6]) + ", ..." * (values.size > 6)),
        ]
    if snapshot.quantity == "points" and snapshot.problem and not more:
        points = np.reshape(snapshot.problem["quantity"]["at"], (values.size, -1))
        return [(f"at {point.tolist()}", text) for point, text in zip(points, shown, strict=True)]
    return [("estimate", f"[{', '.join(shown)}{more}]" if values.ndim else shown[0])]


def summary_rows(snapshot: Snapshot) -> list[tuple[str, str]]:
    rows = [("estimate", "none yet: the pilot samples were not finished")]
    if snapshot.rmse is not None:
        parts = f"bias {snapshot.bias:.2e}, standard error {snapshot.std_error:.2e}"
        rows = [*_answer(snapshot), ("error (RMSE)", f"{snapshot.rmse:.2e} ({parts})")]
    rows.append(("tolerance", f"{snapshot.tol:.2e}"))
    method = f"{snapshot.method.upper()}, {snapshot.schedule}"
    if snapshot.control_variate is not None:
        method += f", control variate with slope {snapshot.control_variate:g}"
    rows.append(("method", method))
    if theory := snapshot.theory:
        growth = f"work grows as tol^-{theory['cost_exponent']:.3g}, up to logarithms"
        rows.append(("theory", f"kappa {theory['kappa']:g}, nu {theory['nu']:g}: {growth}"))
    if indices := snapshot.indices:
        samples = sum(row["samples"] for row in indices)
        sampled = f"{samples:,} over {counted(len(indices), 'index', 'indices')}"
        if snapshot.hierarchy:
            steps = max(row["steps"] or 0 for row in indices)
            modes = max(row["modes"] or 0 for row in indices)
            sampled += f", up to {steps:,} steps and {modes:,} modes"
        rows.append(("samples", sampled))
    rows.append(("work", f"{snapshot.work:.3g} in {duration(snapshot.seconds)}"))
    rows.append(("seed", str(snapshot.seed)))
    if snapshot.folder:
        rows.append(("folder", snapshot.folder))
    return rows


def summary(snapshot: Snapshot) -> str:
    rows = summary_rows(snapshot)
    width = max(len(label) for label, _ in rows)
    lines = [f"{snapshot.name}: {snapshot.verdict} ({snapshot.meaning})"]
    lines += [f"  {label:<{width}}  {text}" for label, text in rows]
    lines += [f"warning: {text}" for text in snapshot.warnings]
    return printable("\n".join(lines + [f"note: {text}" for text in snapshot.notes]))
