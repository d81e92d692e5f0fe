"""A user's own solver against QMCPy's multilevel quasi-Monte Carlo, on its default option."""

import time
import warnings

import numpy as np
from scipy.linalg import solve_banded

import mimc_dist as md
from benchmarks.timing import verdict

SPOT, STRIKE, VOLATILITY, TOL, SEEDS = 30.0, 35.0, 0.5, 2e-4, range(5)


def asian_call(index: tuple[int, ...], random: md.Randomness) -> np.ndarray:
    """On the arithmetic mean over a year, by the trapezoidal rule, with no interest."""
    steps = 2 << index[0]
    logs = VOLATILITY * random.increments(steps) - VOLATILITY**2 / (2 * steps)
    prices = np.exp(np.cumsum(logs, axis=1))
    mean = SPOT * (0.5 + prices.sum(axis=1) - prices[:, -1] / 2) / steps
    return np.maximum(mean - STRIKE, 0)


def _price(cells: int = 1200, steps: int = 800) -> float:
    """To 3e-6, from Vecer's equation u_t = VOLATILITY^2 (t - z)^2 u_zz / 2, by Crank-Nicolson."""
    z = np.linspace(-8, 1, 9 * cells + 1)
    u = np.maximum(z, 0)
    for time_left in (np.arange(steps) + 0.5) / steps:
        a = np.pad((VOLATILITY * (time_left - z[1:-1]) * cells) ** 2 / (4 * steps), 1)
        bands = [np.roll(-a, 1), 1 + 2 * a, np.roll(-a, -1)]
        u = solve_banded((1, 1), bands, u + a * np.pad(np.diff(u, 2), 1))
    return float(SPOT * np.interp(1 - STRIKE / SPOT, z, u))


def _ours(seed: int, tol: float) -> float:
    result = md.estimate(md.Solver(asian_call, vectorised=True), tol, seed=seed, workers=0)
    assert result.converged
    return float(result.estimate)


def _theirs(seed: int, tol: float) -> float:
    import qmcpy

    option = qmcpy.FinancialOption(qmcpy.DigitalNetB2(seed=seed, replications=32))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(qmcpy.CubMLQMC(option, rmse_tol=tol).integrate()[0])


def against_qmcpy() -> None:
    contenders = {"ours": _ours, "QMCPy": _theirs}
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in contenders}
    for contender in contenders.values():
        contender(0, 0.1)
    for seed in SEEDS:
        for name, contender in contenders.items():
            started = time.perf_counter()
            runs[name].append((contender(seed, TOL), time.perf_counter() - started))
    print(f"\nThe Asian call at RMSE {TOL:g}, over {len(SEEDS)} seeds")
    means = {name: np.mean(each, axis=0) for name, each in runs.items()}
    price = _price()
    for name, (value, seconds) in means.items():
        error = np.sqrt(np.mean([(value - price) ** 2 for value, _ in runs[name]]))
        print(f"{name:6} {seconds:6.2f} s, mean {value:.5f}, RMS error {error:.1e}")
        assert error < 2 * TOL
    verdict("times QMCPy's CubMLQMC", means["QMCPy"][1] / means["ours"][1], 4)
