"""Time and memory where there is much of something: points, quantities, terms and runs."""

import gc
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import psutil

import mimc_dist as md
from benchmarks.timing import race, verdict

CHEAP = """final_time = 1
parameters.a = 0
drift.f = "a * u"
noise.variances = "k < 3"
quantity = {kind = "points", at = [0.5]}
"""
POINTS, KILLED_AT, RUNS, WARM_UP = 1000, 400, 300, 50
BASE: dict[str, Any] = {"final_time": 1, "noise": {"variances": "k^-2"}, "drift": {"f": "sin(u)"}}
MIMC = [sys.executable, "-m", "mimc_dist"]


def _until_saved(process: subprocess.Popen[bytes], files: list[Path]) -> None:
    while not any(file.exists() for file in files):
        assert process.poll() is None
        time.sleep(0.02)


def killed_sweep() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (problem := Path(folder, "cheap.toml")).write_text(CHEAP)
        out, values = Path(folder, "out"), ",".join(str(j / POINTS) for j in range(POINTS))
        results = [out / "runs" / str(j) / "result.json" for j in range(POINTS)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = ["sweep", problem, f"--vary=a={values}", "--tol=0.05", "--seed=1", "--out", out]
        with subprocess.Popen([*MIMC, *command], **quiet) as sweep:
            _until_saved(sweep, [results[KILLED_AT]])
            sweep.kill()
        before = {
            j: run for j, run in enumerate(md.open_run(out).runs) if run["status"] == "converged"
        }
        unbegun, started = [file for file in results if not file.exists()], time.perf_counter()
        with subprocess.Popen([*MIMC, "resume", out], **quiet) as resumed:
            _until_saved(resumed, unbegun[:8])
            seconds = time.perf_counter() - started
        after = md.open_run(out)
    print(f"\n{len(before)} of {POINTS} runs had ended at the kill")
    verdict("seconds from resuming to the first new result", seconds, 5, at_most=True)
    changed = sum(after.runs[j] != run for j, run in before.items())
    lost = sum(run["status"] != "converged" for run in after.runs)
    verdict("rows that were changed or lost", changed + lost, 0, at_most=True)


def _estimate(keys: dict[str, Any]) -> None:
    md.estimate(md.Problem(**BASE | keys), 0.02, seed=1, workers=0)


def many_formulas() -> None:
    """The time to state and run a problem, against how many formulas of x or t it has."""

    def quantities(phi: str, count: int) -> dict[str, Any]:
        each = ({"kind": "integral", "phi": phi.format(1 + j / count)} for j in range(count))
        return {"quantities": {f"q{j}": table for j, table in enumerate(each)}}

    def terms(term: str, count: int) -> dict[str, Any]:
        return {"drift": {"f": f"({'+'.join(term.format(j + 1) for j in range(count))})/{count}"}}

    for make, formula, counts in (
        (quantities, "u*cos({}*x)", (8, 32)),
        (quantities, "(u-sin({}*x))^2", (8, 32)),
        (quantities, "tanh(u)*cos({}*x)", (8, 32)),
        (terms, "u*cos({}*x)", (15, 150)),
        (terms, "u*cos({}*t)", (15, 150)),
    ):
        runs = {str(count): partial(_estimate, make(formula, count)) for count in counts}
        few, many = race(runs, rounds=2).values()
        what = f"{counts[1]} {make.__name__} like {formula.format('c')} ({many:.1f} s)"
        verdict(f"{what} over {counts[0]}", many / few, counts[1] / counts[0], at_most=True)


def many_runs() -> None:
    """Each has a problem and a folder of its own, and every tenth a local cluster too."""
    process, held = psutil.Process(), []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(WARM_UP + RUNS):
            start = {"function": f"sin(x + {number})"}
            place = {"workers": int(number % 10 == 5), "dashboard_address": "127.0.0.1:0"}
            problem = md.Problem(**BASE, initial=start)
            md.estimate(problem, 0.1, seed=number, out=Path(folder, str(number)), **place)
            if number + 1 in (WARM_UP, WARM_UP + RUNS):
                gc.collect()
                held.append((process.memory_info().rss, process.num_threads(), process.num_fds()))
    print(f"\nBytes, threads and open files after {WARM_UP} runs and {RUNS} more: {held}")
    for what, first, last in zip(("memory", "threads", "open files"), *held, strict=True):
        verdict(f"growth of {what}", last / first, 1.05 if what == "memory" else 1, at_most=True)
