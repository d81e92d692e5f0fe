"""The time of a sample of a derivative, over that of the value itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mimc_dist as md
from benchmarks.timing import race, verdict
from mimc_dist.common.arrays import Index
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.estimand.settings import Settings
from mimc_dist.execution.tasks.task import Task, draw
from mimc_dist.problem.problem import problem_estimand

WELLS = {
    "equation": "du = (nu * u_xx + u - u^3) dt + 0.5 dW",
    "final_time": 1,
    "parameters": {"nu": 0.1},
    "initial": {"u": "sin(pi * x)"},
}
MIDDLE = {"kind": "points", "at": [0.5]}
QUANTITIES: dict[str, dict[str, Any]] = {
    "a mean field": {},
    "an energy": {"kind": "integral", "phi": "u^2"},
    "a standard deviation": MIDDLE | {"statistic": "std"},
    "a probability": MIDDLE | {"phi": "u > 0.5"},
    "a passage time": MIDDLE | {"phi": "u < 0.5", "time": "first"},
}
#: The levels in time and in space, as far as the hierarchy has directions.
INDICES = [(0, 0), (2, 2), (4, 4)]


def _block(hierarchy: Hierarchy, index: Index, like: Hierarchy) -> Callable[[], object]:
    """The drawing of a block in the middle of a run, of the size that it has in `like`."""
    blocks = like.spec.blocks(index)
    block = blocks.holding(16 * blocks.efficient)
    return partial(draw, hierarchy, Task(0, index, blocks, block, block + 1))


def against_the_value() -> None:
    print(f"\n{'derivative / value':22}", *(f"{index!s:>8}" for index in INDICES))
    settings, worst = Settings(tol=0.01, seed=1), 0.0
    for name, asked in QUANTITIES.items():
        problems = (md.Problem(**WELLS, quantity=asked | by) for by in ({}, {"derivative": "nu"}))
        estimands = [problem_estimand(problem) for problem in problems]
        tuning = estimands[1].tune(settings)  # One scheme serves both.
        value, slope = (each.prepare(settings, tuning).hierarchy for each in estimands)
        ratios = []
        for index in (index[: value.spec.directions] for index in INDICES):
            pair = {"value": _block(value, index, value), "slope": _block(slope, index, value)}
            seconds = race(pair, rounds=15)
            ratios.append(seconds["slope"] / seconds["value"])
        print(f"{name:22}", *(f"{ratio:8.2f}" for ratio in ratios), flush=True)
        worst = max(worst, *ratios)
    verdict("derivative over value, at worst", worst, 4, at_most=True)
