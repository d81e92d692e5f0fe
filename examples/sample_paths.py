"""Look at single solutions of an equation before estimating anything."""

from pathlib import Path

import mimc_dist as md

problem = md.load(Path(__file__).with_name("allen-cahn.toml"))
paths = md.sample_paths(problem, count=3, seed=1)
midpoint = paths.evaluate([0.5])  # (paths, times, points)
print("X(T, 0.5) on each path:", midpoint[:, -1, 0])
paths.to_csv("paths.csv")
