"""Two wave cases at a tenth of their tolerances, against split-step scripts with plain Monte Carlo.

A script gets the resolution at which it meets the tolerance soonest. That search is not counted.
"""

import json
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

import mimc_dist as md
from benchmarks.peers import split_step
from benchmarks.timing import ROOT, race, verdict
from mimc_dist.common.arrays import Floats

CASES = ROOT / "tests/cases/waves"
EXPECTED = json.loads((CASES / "expected.json").read_text())
TIGHTER, SEEDS = 10, 3
#: The samples from which a variance, and a difference between two resolutions, are measured.
SAMPLES, BATCHES = 2**15, (32, 128, 512)

Script = Callable[[int, int, int, split_step.Normals], Floats]


def soliton_bias(steps: int, modes: int) -> float:
    """Exactly: the noise only turns the solution, which damps its mean by exp(-1 / 4)."""
    mean = split_step.soliton(steps, modes, 1, np.zeros)[0] * math.exp(-0.25)
    return float(np.linalg.norm(mean - EXPECTED["soliton"]["value"]))


def _phi4_gap(steps: int, modes: int, longer: int, fewer: int) -> float:
    """The mean at one resolution less that at a coarser one, on the same noise."""
    gaps = []
    for seed in range(SAMPLES // 512):
        z = np.random.default_rng(seed).standard_normal((steps, 512, modes // 2 + 1, 2))
        summed = z.reshape(-1, longer, *z.shape[1:]).sum(axis=1)[:, :, : modes // fewer // 2 + 1]
        paths = iter(z), iter(summed / math.sqrt(longer))
        sizes = (steps, modes), (steps // longer, modes // fewer)
        fine, coarse = (
            split_step.damped_phi4(*size, 512, lambda _, path=path: next(path))  # type: ignore[misc]
            for size, path in zip(sizes, paths, strict=True)
        )
        gaps.append((fine - coarse).mean())
    print(f"    a gap of {np.mean(gaps):.5f} +- {np.std(gaps) / math.sqrt(len(gaps)):.5f}")
    return float(np.mean(gaps))


def phi4_bias() -> Callable[[int, int], float]:
    """The bias as a / steps^2 + b / modes, from two measured gaps. No credit is given for signs."""
    in_time, in_space = _phi4_gap(96, 8, 2, 1) * 48**2 * 4 / 3, _phi4_gap(96, 32, 1, 2) * 32
    return lambda steps, modes: abs(in_time) / steps**2 + abs(in_space) / modes


def script_seconds(script: Script, bias: Callable[[int, int], float], tol: float) -> float:
    """The script's measured pace times the samples that it needs, at its best resolution."""
    normals = np.random.default_rng(0).standard_normal
    sizes = product(*[sorted(n << j for n in (4, 5, 6) for j in range(2, 9))] * 2)
    room = {size: tol**2 - bias(*size) ** 2 for size in sizes if math.prod(size) < 2**17}
    size = min((s for s in room if room[s] > 0), key=lambda s: math.prod(s) / room[s])
    times = race({str(n): partial(script, *size, n, normals) for n in BATCHES}, 3)
    pace = min(seconds / int(n) for n, seconds in times.items())
    variance = script(*size, SAMPLES // 8, normals).var(axis=0).sum()
    print(f"    {size[0]} steps, {size[1]} modes, bias {bias(*size):.1e}, {pace * 1e6:.0f} us each")
    return float(pace * variance / room[size])


def against_split_step() -> None:
    scripts = {
        "soliton": (split_step.soliton, soliton_bias),
        "damped-phi4": (split_step.damped_phi4, phi4_bias()),
    }
    for name, (script, bias) in scripts.items():
        tol, problem = EXPECTED[name]["tol"] / TIGHTER, md.load(CASES / f"{name}.toml")
        theirs = script_seconds(script, bias, tol)
        md.estimate(problem, 30 * tol, seed=100, workers=0)  # which loads the kernels
        started = time.perf_counter()
        results = [md.estimate(problem, tol, seed=seed, workers=0) for seed in range(SEEDS)]
        ours = (time.perf_counter() - started) / SEEDS
        errors = [np.linalg.norm(each.estimate - EXPECTED[name]["value"]) / tol for each in results]
        print(f"{name}: script {theirs:.0f} s, ours {ours:.1f} s, errors {np.round(errors, 2)}")
        verdict(f"{name} against a split-step script", theirs / ours, 10)
