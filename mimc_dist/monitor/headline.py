"""A run's headline: its state, progress and key numbers, for the terminal and for HTML pages."""

from typing import NamedTuple

import numpy as np

from mimc_dist.monitor.formatting import counted, duration, printable, rounded, tolerance
from mimc_dist.store.snapshot import Snapshot


class Tile(NamedTuple):
    """One labelled value, such as the estimate or the time left, at the top of a page."""

    label: str
    value: str
    note: str = ""


def is_study(snapshot: Snapshot) -> bool:
    """Whether `snapshot` is of a rates study, which has neither tolerance nor estimate."""
    return snapshot.schedule == "fixed"


def method_name(snapshot: Snapshot) -> str:
    if is_study(snapshot):
        return "rates study"
    has_no_levels = snapshot.indices and not snapshot.directions
    return f"{'MC' if has_no_levels else snapshot.method.upper()}, {snapshot.schedule}"


def fraction_done(snapshot: Snapshot) -> float | None:
    """The fraction of a run that is done: of its budget if that will end it, else of its work.

    It is None while the projection covers only the pilot samples.
    """
    if snapshot.budget:
        return float(snapshot.budget["spent"])
    if not snapshot.projected_work or (snapshot.rmse is None and not is_study(snapshot)):
        return None
    return min(snapshot.work / snapshot.projected_work, 1.0)


def budget_outlook(snapshot: Snapshot) -> str:
    """A line on how much budget is spent, if a budget is expected to end the run; else empty."""
    if not snapshot.budget:
        return ""
    which = {"max_time": "time", "max_work": "work"}[snapshot.budget["limit"]]
    tols = [own["tol"] for own in snapshot.quantities.values()] or [snapshot.tol]
    miss = ", which is expected to run out before the tolerance is met" * all(tols)
    return f"{snapshot.budget['spent']:.0%} of the {which} budget is spent{miss}"


def run_label(snapshot: Snapshot) -> str:
    """A one-line label that distinguishes a run from the others on its scheduler."""
    goal = "" if snapshot.rmse is None else f", {tolerance(snapshot.tol, '.3g')}"
    what = f"{method_name(snapshot)}{goal}, seed {snapshot.seed}"
    return printable(f"{snapshot.name:.60}: {what} ({snapshot.verdict})")


def state(snapshot: Snapshot) -> str:
    if snapshot.status == "running":
        is_pilot = snapshot.rmse is None and not is_study(snapshot)
        return snapshot.activity or ("drawing the pilot samples" if is_pilot else "sampling")
    if is_study(snapshot):
        return "every sample is drawn" if snapshot.status == "completed" else "stopped early"
    return snapshot.meaning


def never_passed(snapshot: Snapshot) -> str:
    """The share of the paths that have not passed by the final time, or its range over entries."""
    ends = dict.fromkeys(f"{100 * pick(snapshot.never_passed):.2g}%" for pick in (np.min, np.max))
    return f"{' to '.join(ends).replace('1e+02', '100')} of the paths"


def _estimate(label: str, snapshot: Snapshot) -> Tile:
    """The headline tile of one quantity's estimate. A named quantity also shows its tolerance."""
    error = f"± {snapshot.rmse:.2g} (RMS)"
    if snapshot.leading and snapshot.tol and snapshot.rmse is not None:
        ratio = float(f"{snapshot.rmse / snapshot.tol:.2g}")
        error = f"± {snapshot.rmse:.2g}, {ratio:g} times its tolerance {snapshot.tol:.2g}"
    never = "" if snapshot.never_passed is None else f"; {never_passed(snapshot)} never passed"
    if snapshot.picture or isinstance(snapshot.estimate, list):
        values = np.ravel(snapshot.picture["values"] if snapshot.picture else snapshot.estimate)
        # At a wall, a sine series leaves only rounding.
        values = np.where(abs(values) > 1e-12 * abs(values).max(), values, 0.0)
        if values.size == 1:
            return Tile(label, rounded(values[0], snapshot.rmse), error + never)
        kind = "a field" if snapshot.picture else "several values"
        kind = "a matrix" if snapshot.is_matrix else kind
        span = f"from {values.min():.4g} to {values.max():.4g}"
        return Tile(label, kind, (f"{span}; {error}" if snapshot.leading else span) + never)
    return Tile(label, rounded(snapshot.estimate, snapshot.rmse), error + never)


def tiles(snapshot: Snapshot) -> list[Tile]:
    shown, done = [], fraction_done(snapshot)
    if snapshot.rmse is not None:
        parts = f"bias {snapshot.bias:.1e}, std. error {snapshot.std_error:.1e}"
        whose = f" of {snapshot.leading}" if snapshot.leading else ""
        goal = "none" if snapshot.tol is None else f"{snapshot.tol:.2e}"
        samples = sum(row["samples"] for row in snapshot.indices)
        shown += [
            *(_estimate(name or "Estimate", run) for name, run in snapshot.each().items()),
            Tile(f"Error{whose} / tolerance", f"{snapshot.rmse:.2e} / {goal}", parts),
            Tile("Samples", f"{samples:,}", counted(len(snapshot.indices), "index", "indices")),
        ]
    is_open = snapshot.status not in ("converged", "completed") and not snapshot.budget
    share = f"{done:.0%} of {snapshot.projected_work:.2g} projected" if is_open and done else ""
    speed = f"{snapshot.throughput:.2g} work a second" if snapshot.throughput else ""
    unit = " (samples x steps x modes)" if snapshot.problem else ""
    shown.append(Tile(f"Work{unit}", f"{snapshot.work:.3g}", share))
    if snapshot.status != "running":
        workers = f"on {counted(snapshot.workers, 'worker')}" if snapshot.workers else ""
        return [*shown, Tile("Time", duration(snapshot.seconds), workers)]
    left = "not known yet" if snapshot.seconds_left is None else duration(snapshot.seconds_left)
    so_far, workers = f"{duration(snapshot.seconds)} so far", str(snapshot.workers)
    return [*shown, Tile("Workers", workers, speed), Tile("Time left", left, so_far)]
