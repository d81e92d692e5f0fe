"""Problems of the size that people publish: against a tuned script, on workers, and memory."""

import json
import math
import time
from functools import cache
from pathlib import Path
from statistics import geometric_mean, mean

import numpy as np

import mimc_dist as md
from benchmarks.peers.etd_rk4 import CASES, in_jax, in_numpy
from benchmarks.script_resolution import EXPECTED, LARGE, TIGHTER
from benchmarks.timing import race, verdict
from benchmarks.whole_runs import LOOPBACK, peak_megabytes, run

#: The script's best (points, steps) with their biases, as `script_resolution.py` finds them.
RESOLUTIONS = {
    "vortices": {(32, 40): 2.9e-4, (40, 40): 1.7e-4},
    "shock": {(96, 60): 6.1e-4, (128, 80): 7.5e-5},
    "flame": {(72, 80): 2.3e-4},
    "spinodal": {(48, 60): 3.6e-4, (54, 40): 3.2e-4, (64, 60): 1.2e-4},
}
#: The script's batch sizes that are tried, by the dimension.
BATCHES = {1: (128, 512), 2: (8, 32)}
#: By `TIGHTER`: our seeds, and the least ratio that is wanted on average and on any case.
SEEDS, TARGETS = {1: range(3), 3: range(1)}, {1: (5, 1), 3: (10, 3)}
#: Even two workers take over 30 s to reach this on `vortices`.
WORKERS_TOL = 1.2e-4


@cache
def _paces(name: str, points: int, steps: int) -> dict[str, float]:
    """The seconds for one sample in NumPy and in JAX, each at its best batch size."""
    case, known, found = CASES[name], EXPECTED[name], {}
    for label, prepare in (("NumPy", in_numpy), ("JAX", in_jax)):
        draws = {str(n): prepare(case, points, steps, n) for n in BATCHES[case.dimensions]}
        found[label] = min(seconds / int(n) for n, seconds in race(draws, rounds=3).items())
        values = np.concatenate([draw() for draw in draws.values()])
        error = math.hypot(known["script"]["std"] / math.sqrt(len(values)), known["uncertainty"])
        assert abs(values.mean() - known["value"]) < 4 * error + known["tol"]
    return found


def _script(name: str, tol: float) -> dict[str, float]:
    """The script's seconds at its best resolution, from its pace and the samples that it needs."""
    times = [
        {
            label: pace * EXPECTED[name]["script"]["std"] ** 2 / (tol**2 - bias**2)
            for label, pace in _paces(name, *size).items()
        }
        for size, bias in RESOLUTIONS[name].items()
        if bias < tol
    ]
    return {label: min(each[label] for each in times) for label in times[0]}


def _ours(path: Path, tol: float, seeds: range) -> float:
    def timed(seed: int) -> float:
        problem, started = md.load(path), time.perf_counter()
        assert md.estimate(problem, tol, seed=seed, workers=0).converged
        return time.perf_counter() - started

    md.estimate(md.load(path), 30 * tol, seed=100, workers=0)  # Loads the kernels.
    return mean(map(timed, seeds))


def against_the_script() -> None:
    for factor in TIGHTER:
        print(f"\n{'':10}tolerance  NumPy: s   JAX: s  ours: s  times faster")
        ratios = []
        for name in CASES:
            tol = EXPECTED[name]["tol"] / factor
            theirs, ours = _script(name, tol), _ours(LARGE / f"{name}.toml", tol, SEEDS[factor])
            ratios.append(min(theirs.values()) / ours)
            times = "".join(f"{each:9.1f}" for each in (*theirs.values(), ours, ratios[-1]))
            print(f"{name:10}{tol:9.1e} {times}", flush=True)
        verdict("times the script, geometric mean", geometric_mean(ratios), TARGETS[factor][0])
        verdict("times the script, worst case", min(ratios), TARGETS[factor][1])


def slow_cases() -> None:
    folder = LARGE.with_name("slow")
    print()
    for name, known in json.loads((folder / "expected.json").read_text()).items():
        seconds = _ours(folder / f"{name}.toml", known["tol"], SEEDS[1])
        verdict(f"seconds for {name}", seconds, 3, at_most=True)


def workers() -> None:
    path = LARGE / "vortices.toml"
    one, two = (run(WORKERS_TOL, "--workers", count, path=path)[0] for count in (1, 2))
    print(f"\nvortices at {WORKERS_TOL:g}: one worker {one:.1f} s, two {two:.1f} s")
    verdict("two workers, times one", one / two, 1.8)


def memory() -> None:
    """A worker's peak, through the antithetic mixed differences of ETD-RK4 at the largest sizes."""
    from distributed import Client, LocalCluster

    vortices = md.load(LARGE / "vortices.toml").replace(final_time=1e-3)
    cube = md.load(LARGE / "spinodal.toml").replace(final_time=1e-3, space={"lengths": [40] * 3})
    print()
    for label, problem, modes in (("256 x 256", vortices, 256**2), ("64^3", cube, 64**3)):
        sized = problem.replace(hierarchy={"steps": 2, "modes": modes // 2})
        with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
            md.rates(sized, (1, 1), 16, seed=1, antithetic=True, order=4, client=client)
            (peak,) = client.run(peak_megabytes).values()
        verdict(f"a worker's peak MB on {label} modes", peak, 1000, at_most=True)
