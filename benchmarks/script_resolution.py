"""The search for the script's cheapest resolution, whose findings `large.py` keeps.

python -m benchmarks.script_resolution     # about six minutes

Each resolution is run beside a far finer one, on the same noise, which gives its bias.
"""

import json
import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.etd_rk4 import CASES, Case, Script
from benchmarks.timing import ROOT

LARGE = ROOT / "tests" / "cases" / "large"
EXPECTED = json.loads((LARGE / "expected.json").read_text())
#: The factors by which the cases' tolerances are divided.
TIGHTER = (1, 3)


class Search(NamedTuple):
    """The points and steps to try; the finer resolution, whose steps they divide; and samples."""

    points: tuple[int, ...]
    steps: tuple[int, ...]
    reference: tuple[int, int]
    batch: int
    batches: int


SEARCHES = {
    # With 30 steps, one path in a thousand blows up, which so few samples would not show.
    "vortices": Search((24, 32, 40), (40, 60), (64, 120), 32, 8),
    "shock": Search((64, 80, 96, 128), (48, 60, 80, 120), (256, 240), 256, 8),
    "flame": Search((64, 72, 80), (80, 100, 200), (96, 400), 256, 96),
    "spinodal": Search((40, 48, 54, 64), (30, 40, 60, 120), (80, 240), 16, 4),
}


def _errors(case: Case, search: Search, rng: np.random.Generator) -> dict[tuple[int, int], Any]:
    """One batch of each resolution's quantity, less that of the reference."""
    fine, batch = Script(case, *search.reference), search.batch
    sizes = [search.reference, *product(search.points, search.steps)]
    scripts = {size: Script(case, *size) for size in sizes}
    states = {size: script.start(batch) for size, script in scripts.items()}
    halves: dict[tuple[int, int], list[Any]] = {size: [0.0] for size in sizes}
    for taken in range(1, 2 * fine.steps + 1):
        noise = (
            fine.noise_std * rng.standard_normal((batch, *fine.w2.shape, 2)).view(complex)[..., 0]
        )
        for size, script in scripts.items():
            own, at = halves[size], tuple(number.astype(int) for number in script.numbers)
            own[-1] = fine.half[at] * own[-1] + script.kept * noise[:, *at]
            own += [0.0] * (taken % (fine.steps // script.steps) == 0)
            if len(own) > 2:
                states[size], halves[size] = script.step(states[size], *own[:2]), [0.0]
    values = {size: scripts[size].quantity(state) for size, state in states.items()}
    return {size: values[size] - values[search.reference] for size in sizes[1:]}


def search_all() -> None:
    """Print the cheapest. A bias is cut by its standard error, so doubt favours the script."""
    for name, search in SEARCHES.items():
        case, rng, biases = CASES[name], np.random.default_rng(0), {}
        with np.errstate(all="ignore"):
            batches = [_errors(case, search, rng) for _ in range(search.batches)]
            for size in batches[0]:
                errors = np.concatenate([batch[size] for batch in batches])
                bias = abs(errors.mean()) - errors.std() / math.sqrt(len(errors))
                biases[size] = max(bias, 0.0) if errors.std() < 1 else math.inf
        for tol in (EXPECTED[name]["tol"] / factor for factor in TIGHTER):
            work = {
                (points, steps): points**case.dimensions * steps / (tol**2 - bias**2)
                for (points, steps), bias in biases.items()
                if bias < tol
            }
            best = sorted(work, key=work.__getitem__)[:3]
            print(
                name,
                f"at {tol:.2g}:",
                *(f"{size} {biases[size]:.1e};" for size in best),
                flush=True,
            )


if __name__ == "__main__":
    search_all()
