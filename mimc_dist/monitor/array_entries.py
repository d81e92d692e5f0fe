"""Labels for the entries of an array estimate, and its thinning to what a figure can show."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.store.snapshot import MOST_ENTRIES, Snapshot

#: The most curves in one figure.
MOST_CURVES = 8
TIME, OWN, LEVEL = range(3)


def as_cube(run: Snapshot, values: Any) -> Floats:
    """An estimate, or an end of its interval, reshaped to three axes: (times, entries, levels)."""
    times = 1 if run.is_matrix else len(run.times) or 1
    return np.reshape(values, (times, -1, len(run.levels) or 1))


def size_of(run: Snapshot) -> float:
    """The norm of a run's estimate: Euclidean over entries, and RMS over times and levels."""
    if run.is_matrix:
        return float(np.sqrt(np.mean(np.square(run.estimate))))
    return float(np.sqrt((as_cube(run, run.estimate) ** 2).sum(axis=OWN).mean()))


def labels(run: Snapshot) -> list[list[str]]:
    """The labels of an estimate's times, entries and levels. A missing axis has one empty label."""
    if run.is_matrix:
        return [[""], [" with ".join(pair) for pair in product(rows_of(run), repeat=2)], [""]]
    count = as_cube(run, run.estimate).shape[OWN]
    own = [f"entry {j}" for j in range(count)] if count > 1 else [""]
    if run.points:
        own = [f"at {point}" for point in run.points[:count]]
    elif run.quantity in ("field", "spectrum"):
        own = [f"mode {j + 1}" for j in range(count)]
    times, levels = [f"t = {t:g}" for t in run.times], [f"level {at:g}" for at in run.levels]
    levels = [f"{100 * at:g}%" for at in run.levels] if run.statistic == "quantile" else levels
    return [times or [""], own, levels or [""]]


def rows_of(run: Snapshot) -> list[str]:
    """The labels of a matrix's rows, which are those of the entries that it is between."""
    entries = replace(run, statistic="mean", estimate=np.zeros(len(run.estimate)))
    return [name or "itself" for name, _ in named_entries(entries)]


def joined(*words: str) -> str:
    return ", ".join(filter(None, words))


def named_entries(run: Snapshot) -> Iterator[tuple[str, float]]:
    names = (joined(*words) for words in product(*labels(run)))
    return zip(names, np.ravel(run.estimate).tolist(), strict=True)


def abscissa(run: Snapshot) -> int:
    """Which axis of an estimate (times, entries or levels) is the x-axis of its figure."""
    has_others = len(run.times) > 1 or len(run.points) > 1
    if len(run.levels) > 1 and not (run.statistic == "quantile" and has_others):
        return LEVEL
    return TIME if len(run.times) > 1 and run.quantity != "spectrum" else OWN


def thinned(run: Snapshot) -> Snapshot:
    """A one-quantity snapshot with its estimate cut down to the entries that a figure draws."""
    if run.picture:
        return replace(run, estimate=None, interval=None)
    if run.is_matrix or not isinstance(run.estimate, list):
        return run
    along, room, kept = abscissa(run), MOST_CURVES, []
    shape = as_cube(run, run.estimate).shape
    for axis, size in enumerate(shape):
        count = min(size, max(MOST_ENTRIES, size * (axis != OWN)) if axis == along else room)
        room //= 1 if axis == along else count
        evenly = np.linspace(size - 1, 0, count).round().astype(int)[::-1]
        kept.append(np.arange(count) if axis == OWN else evenly)

    def cut(values: Any) -> Any:
        cube = as_cube(run, values)[np.ix_(*kept)]
        return (cube if run.times or run.levels else cube.ravel()).tolist()

    times = [run.times[j] for j in kept[TIME] if run.times]
    levels = [run.levels[j] for j in kept[LEVEL] if run.levels]
    interval = run.interval and [cut(end) for end in run.interval]
    run = replace(run, estimate=cut(run.estimate), interval=interval, quantiles=None)
    return replace(run, times=times, levels=levels)


def abridged(run: Snapshot) -> Snapshot:
    """A snapshot with each quantity's estimate cut down to the entries that a figure draws."""
    if not run.quantities:
        return thinned(run)
    each = {name: vars(thinned(own)) for name, own in run.each().items()}
    kept = {name: {key: own[key] for key in run.quantities[name]} for name, own in each.items()}
    return replace(run, quantities=kept)
