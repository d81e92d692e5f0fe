"""Time to the same tolerance, against the first release. It needs the repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import geometric_mean, mean

from benchmarks.options import TIGHT
from benchmarks.timing import ROOT, verdict

RELEASE, SEEDS = "977fd86", range(3)
CASES = ROOT / "tests" / "cases"
#: Two loose runs come first, so that both of the versions have their kernels and imports.
_TIMED = """
import sys, time
import mimc_dist as md
path, tol, seed = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
for loose in (100 * tol, 10 * tol):
    md.estimate(md.load(path), loose, seed=seed + 100, workers=0)
problem, started = md.load(path), time.perf_counter()
result = md.estimate(problem, tol, seed=seed, workers=0)
assert result.converged
print([time.perf_counter() - started, result.work])
"""


def _in_turn(trees: list[Path], name: str, tol: float) -> list[list[float]]:
    """The mean seconds and work of each tree."""

    def timed(tree: Path, seed: int) -> list[float]:
        command = [sys.executable, "-c", _TIMED, f"{CASES / name}.toml", str(tol), str(seed)]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        return json.loads(subprocess.check_output(command, cwd=tree, env=environment))

    turns = [[timed(tree, seed) for tree in trees] for seed in SEEDS]
    return [[*map(mean, zip(*runs, strict=True))] for runs in zip(*turns, strict=True)]


def _table(trees: list[Path], tols: dict[str, float]) -> list[float]:
    print(f"\n{'':18}tolerance   then: s     work    now: s     work   times faster")
    ratios = []
    for name, tol in tols.items():
        then, now = _in_turn(trees, name, tol)
        ratios.append(then[0] / now[0])
        both = "".join(f"{seconds:10.2f}{work:9.1e}" for seconds, work in (then, now))
        print(f"{name:18}{tol:9.1e}{both}{ratios[-1]:10.2f}", flush=True)
    return ratios


def against_release() -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE, "mimc_dist"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        trees, known = [Path(folder), ROOT], json.loads((CASES / "expected.json").read_text())
        ratios = _table(trees, TIGHT)
        verdict("times the release, geometric mean", geometric_mean(ratios), 10)
        verdict("times the release, worst problem", min(ratios), 1.5)
        small = {name: known[name]["tol"] for name in TIGHT} | {"paper-nonlinear": 1e-3}
        worst = 1 / min(_table(trees, small))
        verdict("a small run's time over the release's, worst problem", worst, 1.2, at_most=True)
