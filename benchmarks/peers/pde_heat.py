"""du = (u_xx + 5 u) dt + dW with white noise, by py-pde and plain Monte Carlo.

Its user is given every advantage: the cheapest grid and step are found from the scheme's exact
bias and variance, with no pilot runs; all samples advance in one compiled solve; and compiling
is not timed.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import pde

SLOPE, FINAL_TIME = 5.0, 0.5


class ComparisonDesign(NamedTuple):
    work: float
    cells: int
    steps: int
    samples: int
    mean: float


def cheapest_design(truth: float, tol: float) -> ComparisonDesign:
    """Over cell-centred finite differences with Euler-Maruyama steps, whose modes are sines."""
    designs = []
    for cells in range(4, 200, 2):
        rates = (2 * cells * np.sin(np.pi * np.arange(1, cells + 1) / (2 * cells))) ** 2 - SLOPE
        for steps in np.unique((cells**2 * np.geomspace(1.05, 200, 60)).astype(int)).tolist():
            dt = FINAL_TIME / steps
            kept = (1 - rates * dt) ** 2
            variances = dt * (1 - kept**steps) / (1 - kept)
            if (room := tol**2 - (variances.sum() - truth) ** 2) > 0:
                samples = math.ceil(2 * (variances**2).sum() / room)
                designs.append(
                    ComparisonDesign(
                        samples * steps * cells, cells, steps, samples, variances.sum()
                    )
                )
    return min(designs)


def seconds_for(design: ComparisonDesign, batch: int = 512, batches: int = 4) -> float:
    """Extrapolated from a few batches, which must agree with the scheme's exact mean."""
    # The second axis only lines the samples up: it has unit cells, and no derivative.
    grid = pde.CartesianGrid([[0, 1], [0, batch]], [design.cells, batch], periodic=[False, True])
    equation = pde.PDE(
        {"u": f"d2_dx2(u) + {SLOPE} * u"},
        bc={"x": {"value": 0}, "y": "periodic"},
        noise=1,
        rng=np.random.default_rng(0),
    )
    solver = pde.EulerSolver(equation, backend="numba", adaptive=False)
    advance = solver.make_stepper(pde.ScalarField(grid), dt=FINAL_TIME / design.steps)
    energies, seconds = [], []
    for _ in range(batches + 1):
        state, started = pde.ScalarField(grid), time.perf_counter()
        advance(state, 0.0, FINAL_TIME)
        energies.append((state.data**2).mean(axis=0))
        seconds.append(time.perf_counter() - started)
    if abs(np.mean(energies) - design.mean) > 4.5 * np.std(energies) / math.sqrt(np.size(energies)):
        raise AssertionError(f"py-pde gave {np.mean(energies)}, and should give {design.mean}")
    return min(seconds[1:]) * design.samples / batch
