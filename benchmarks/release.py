"""Time to the same tolerance, against the last release. It needs the repository's history."""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import geometric_mean, mean

from benchmarks.timing import ROOT, verdict

RELEASE, SEEDS = "718f298", range(2)
#: The examples in the form that the release reads, and the paper's two, which have no other.
BY_EIGENVALUES = ROOT / "tests" / "cases" / "by-eigenvalues"
PAPERS = sorted((ROOT / "examples").glob("paper-*.toml"))
#: The gallery's tolerances are divided by this.
TIGHTER = 10
#: A run that is given up on after this many seconds counts as having taken them.
PATIENCE = 120
#: A loose run comes first, so that both of the versions have their kernels and imports.
_TIMED = """
import sys, time
import mimc_dist as md
path, key, tol, seeds, patience = *sys.argv[1:3], *map(float, sys.argv[3:])
md.estimate(md.load(path), **{key: min(10 * tol, 0.5)}, seed=100, workers=0)
for seed in range(int(seeds)):
    problem, started = md.load(path), time.perf_counter()
    md.estimate(problem, **{key: tol}, seed=seed, workers=0, max_time=patience)
    print(time.perf_counter() - started)
"""


def _ratio(trees: list[Path], path: Path, tighter: float, seeds: int) -> float:
    """Print the mean seconds of each tree on an example, and return their ratio."""
    option, tol = re.findall(r"mimc run .*?--(tol|rel-tol) (\S+)", path.read_text("utf-8"))[0]
    given = path, option.replace("-", "_"), float(tol) / tighter, seeds, PATIENCE

    def timed(tree: Path) -> float:
        command = [sys.executable, "-c", _TIMED, *map(str, given)]
        output = subprocess.check_output(
            command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}
        )
        return mean(map(float, output.split()))

    then, now = map(timed, trees)
    print(f"{path.stem:22}{given[2]:9.1e}{then:10.2f}{now:10.2f}{then / now:10.2f}", flush=True)
    return then / now


def against_release() -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE, "mimc_dist"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        trees, examples = [Path(folder), ROOT], [*BY_EIGENVALUES.glob("*.toml"), *PAPERS]
        print(f"\n{'':22}tolerance   then: s    now: s   times faster")
        ratios = [_ratio(trees, path, TIGHTER, len(SEEDS)) for path in sorted(examples)]
        verdict("times the release, geometric mean", geometric_mean(ratios), 4)
        verdict("times the release, worst example", min(ratios), 1)
        demo = _ratio(trees, ROOT / "examples" / "paper-nonlinear.toml", 1, 10)
        verdict("times the release, at the demo's size", demo, 1)
