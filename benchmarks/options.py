"""Time to the same tolerance, with and without the variance reductions, and by MIMC and MLMC."""

import re
import time
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import mimc_dist as md
from benchmarks.timing import ROOT

SEEDS = range(3)
TIGHT = {
    "paper-nonlinear": 1.6e-4,
    "linear-energy": 6e-3,
    "white-noise-heat": 4e-5,
    "heat-2d": 3e-5,
    "allen-cahn": 8e-4,
}
BEYOND_THE_THEOREMS = (
    "anderson",
    "nagumo",
    "burgers",
    "kpz",
    "kuramoto-sivashinsky",
    "cahn-hilliard",
    "swift-hohenberg",
    "fitzhugh-nagumo",
    "neural-field",
    "navier-stokes",
)


def example_tolerance(path: Path) -> float:
    """The tolerance in the command at the top of an example."""
    (tol,) = re.findall(r"mimc run .*--tol (\S+)", path.read_text(encoding="utf-8"))[:1]
    return float(tol)


def _ratio(path: Path, tol: float, other: dict[str, Any]) -> float:
    """Print the mean seconds and work by default and with other options; return their ratio."""

    def timed(tol: float, seed: int, options: dict[str, Any]) -> tuple[float, float]:
        problem, started = md.load(path), time.perf_counter()
        result = md.estimate(problem, tol, seed=seed, workers=0, **options)
        assert result.converged
        return time.perf_counter() - started, result.work

    timed(10 * tol, len(SEEDS), {})  # Loads the kernels.
    turns = [[timed(tol, seed, options) for options in ({}, other)] for seed in SEEDS]
    default, changed = np.mean(turns, axis=0)
    both = "".join(f"{seconds:10.2f}{work:9.1e}" for seconds, work in (default, changed))
    print(f"{path.stem:22}{tol:9.1e}{both}{changed[0] / default[0]:8.2f}", flush=True)
    return float(changed[0] / default[0])


def reductions() -> None:
    print(f"\n{'':22}tolerance     on: s     work    off: s     work   ratio")
    off = {"antithetic": False, "milstein": False, "quasi_random": False}
    ratios = [_ratio(ROOT / f"tests/cases/{name}.toml", tol, off) for name, tol in TIGHT.items()]
    print(f"geometric mean {geometric_mean(ratios):.2f}")


def methods() -> None:
    print(f"\n{'':22}tolerance   MIMC: s     work   MLMC: s     work   ratio")
    for path in (ROOT / f"examples/{name}.toml" for name in BEYOND_THE_THEOREMS):
        _ratio(path, example_tolerance(path), {"method": "mlmc"})
