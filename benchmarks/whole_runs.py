"""Whole runs of the command, from the start of its process to the end."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import mimc_dist as md
from benchmarks.peers.equations import Difference
from benchmarks.sampling import best_numpy, nanoseconds
from benchmarks.timing import ROOT, on_cores, verdict
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates, mimc_counts

NONLINEAR = ROOT / "examples" / "paper-nonlinear.toml"
EXPECTED = json.loads((ROOT / "tests" / "cases" / "expected.json").read_text())
#: The authors' counts at eps = 2^-12 have about this RMS error.
HEADLINE_LEVEL, HEADLINE_TOL = 12, 8e-5
#: Even two workers take over 30 s to reach this.
WORKERS_TOL = 2e-5
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
BARE_CLUSTER = f"""
from distributed import Client, LocalCluster
if __name__ == "__main__":
    with LocalCluster(n_workers=2, **{LOOPBACK}) as cluster, Client(cluster):
        pass
"""


def _timed(*arguments: object, **environment: str) -> tuple[float, str]:
    command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - started, done.stdout.decode()


def run(
    tol: float, *options: object, seed: int = 1, path: Path = NONLINEAR, **environment: str
) -> tuple[float, dict[str, Any]]:
    """(seconds for the whole process, its JSON)."""
    with tempfile.TemporaryDirectory() as folder:
        options = ("--tol", tol, "--seed", seed, "--out", folder, "--json", *options)
        seconds, output = _timed("-m", "mimc_dist", "run", path, *options, **environment)
    return seconds, json.loads(output)


def _error(result: dict[str, Any]) -> float:
    """Against an independent computation, whose own uncertainty is 1.5e-4."""
    truth = EXPECTED["paper-nonlinear"]["value"]
    return float(
        np.linalg.norm(
            result["estimate"] - np.pad(truth, (0, len(result["estimate"]) - len(truth)))
        )
    )


def _authors_counts_in_numpy() -> tuple[float, float]:
    """(work, seconds) at the headline's eps, as if every index could be drawn in full batches."""

    @cache
    def pace(l1: int, l2: int) -> float:
        return 1e-9 * nanoseconds({"": best_numpy(Difference(False, (l1, l2)))}, rounds=3)[""]

    work, seconds, level = 0.0, 0.0, HEADLINE_LEVEL
    for l1, l2 in mimc_counts(TheoreticalRates(1, 4 / 3), 2**-level, [], reduced=False):
        steps, modes = 2 << l1, 4 << l2
        factor = 12 if l1 == l2 == 0 else 4 if l1 == 0 else 5 if l2 == 0 else 1
        samples = factor * math.ceil(30 * level * 4**level / (steps * modes ** (7 / 6)))
        work += samples * steps * modes
        seconds += samples * steps * modes * pace(min(l1, 3), l2)
    return work, seconds


def headline() -> None:
    with on_cores(1):
        work, theirs = _authors_counts_in_numpy()
        print(f"\nThe authors' counts: work {work:.2g}, {theirs:.0f} s in NumPy (extrapolated)")
        for label, options in (("in process", ("--workers", 0)), ("with a Dask worker", ())):
            runs = [run(HEADLINE_TOL, *options, seed=seed) for seed in range(5)]
            seconds, work = np.mean([(seconds, result["work"]) for seconds, result in runs], axis=0)
            error = math.sqrt(np.mean([_error(result) ** 2 for _, result in runs]))
            print(
                f"Ours {label}: work {work:.2g}, {seconds:.1f} s, RMS error {error:.1e} (5 seeds)"
            )
            verdict(f"times the authors' counts, {label}", theirs / seconds, 20_000)
        plain = ("--no-antithetic", "--no-milstein", "--no-quasi-random")
        for options in (plain[2:], plain):
            seconds, result = run(HEADLINE_TOL, "--workers", 0, *options)
            print(f"With {' '.join(options)}: work {result['work']:.2g}, {seconds:.1f} s")


def against_py_pde() -> None:
    from benchmarks.peers import pde_heat

    problem, truth = (
        md.load(ROOT / "tests" / "cases" / "white-noise-heat.toml"),
        EXPECTED["white-noise-heat"],
    )
    md.estimate(problem, 1e-2, seed=0, workers=0)
    tol = truth["tol"]
    design = pde_heat.cheapest_design(truth["value"], tol)
    theirs = pde_heat.seconds_for(design)
    results = [md.estimate(problem, tol, seed=seed, workers=0) for seed in range(10)]
    ours = np.mean([result.seconds for result in results])
    error = math.sqrt(np.mean([(result.estimate - truth["value"]) ** 2 for result in results]))
    print(
        f"\nwhite-noise-heat at {tol:g}: py-pde {theirs:.3g} s (extrapolated; {design.cells} "
        f"cells, {design.steps} steps, {design.samples} samples); ours {ours:.2g} s with an "
        f"RMS error of {error:.1e}: {theirs / ours:.0f} times"
    )


def workers() -> None:
    """One seed is the same work on any workers."""
    with on_cores(2):
        seconds = {count: run(WORKERS_TOL, "--workers", count)[0] for count in (0, 1, 2)}
    times = ", ".join(f"{count} workers {took:.1f} s" for count, took in seconds.items())
    print(f"\nRMSE {WORKERS_TOL:g}: {times}")
    verdict("two workers, times one", seconds[1] / seconds[2], 1.8)
    verdict("one worker's time over in-process", seconds[1] / seconds[0], 1.05, at_most=True)


def start_up() -> None:
    with on_cores(2), tempfile.TemporaryDirectory() as empty:
        cold, _ = run(1e-3, NUMBA_CACHE_DIR=empty)
        turns = [(_timed("-c", BARE_CLUSTER)[0], *run(1e-3)) for _ in range(7)]
    bare, demo = (median(turn[j] for turn in turns) for j in (0, 1))
    sampling = median(result["work"] / result["throughput"] for *_, result in turns)
    print(f"\nDemo {demo:.2f} s (cold {cold:.1f} s), sampling {sampling:.2f} s, bare {bare:.2f} s")
    verdict(
        "the demo less its sampling, over a bare cluster",
        (demo - sampling) / bare,
        1.5,
        at_most=True,
    )
    seconds, _ = _timed("-m", "mimc_dist", "--help")
    print(f"mimc --help: {seconds:.2f} s")


def memory() -> None:
    """A worker's peak, through every index up to 2^16 modes, with many steps and many samples.

    A default run follows, for the paths that Sobol points build whole.
    """
    from distributed import Client, LocalCluster

    problem = md.load(NONLINEAR).replace(hierarchy={"steps": 2, "modes": 4})
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        for corner, samples in (((6, 14), 8), ((1, 14), 1000), ((15, 0), 64), ((1, 0), 10**8)):
            md.rates(problem, corner, samples, seed=1, control_variate=True, client=client)
        md.estimate(md.load(NONLINEAR), HEADLINE_TOL, seed=1, client=client)
        (peak,) = client.run(peak_megabytes).values()
    print()
    verdict("a worker's peak MB", peak, 500, at_most=True)


def peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )
