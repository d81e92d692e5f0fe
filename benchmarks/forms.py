"""The time and the answer of each example as a typed equation, against its split by hand."""

import re
import time
from statistics import geometric_mean

import numpy as np

import mimc_dist as md
from benchmarks.release import BY_EIGENVALUES
from benchmarks.timing import ROOT, verdict
from mimc_dist.estimator.samples.moments import padded_sum

#: The gallery's tolerances are divided by this, and each form is run with so many seeds. A seed's
#: time is the least of so many repeats, which do the same work.
TIGHTER, SEEDS, REPEATS = 2, 4, 3


def typed_against_split() -> None:
    print(f"\n{'':22}  split: s  typed: s     ratio   gap / tolerance")
    ratios = []
    for split in sorted(BY_EIGENVALUES.glob("*.toml")):
        tol = float(re.findall(r"--tol (\S+)", split.read_text("utf-8"))[0]) / TIGHTER
        paths, seconds, gaps = (split, ROOT / "examples" / split.name), np.zeros(2), []
        md.estimate(md.load(split), 10 * tol, seed=100, workers=0)  # which loads the kernels
        for seed in range(SEEDS):
            results, least = [], np.full(2, np.inf)
            for j in (0, 1) * REPEATS:
                started = time.process_time()
                results.append(md.estimate(md.load(paths[j]), tol, seed=seed, workers=0))
                least[j] = min(least[j], time.process_time() - started)
            seconds += least / SEEDS
            first, second = (next(iter(each.quantities.values()), each) for each in results[:2])
            gap = padded_sum([np.atleast_1d(first.estimate), -np.atleast_1d(second.estimate)])
            gaps.append(np.linalg.norm(gap) / max(len(first.times), 1) ** 0.5 / (first.tol or tol))
        ratios.append(seconds[1] / seconds[0])
        figures = "".join(f"{each:10.2f}" for each in (*seconds, ratios[-1], max(gaps)))
        print(f"{split.stem:22}{figures}", flush=True)
    verdict("split over typed, geometric mean", 1 / geometric_mean(ratios), 1 / 1.1)
    verdict("split over typed, worst example", 1 / max(ratios), 1 / 1.1)
