"""Estimate a problem file's mean field, read it at some points, and write it as CSV."""

from pathlib import Path

import mimc_dist as md

problem = md.load(Path(__file__).with_name("paper-nonlinear.toml"))
result = md.estimate(problem, tol=2e-3, seed=1)
print(result)
print("At x = 0, 0.25 and 0.5:", result.evaluate([0, 0.25, 0.5]))
result.to_csv("mean.csv")
