"""Your own solver: European and digital calls under geometric Brownian motion."""

import numpy as np

import mimc_dist as md

SPOT, STRIKE, RATE, VOLATILITY, MATURITY = 100.0, 100.0, 0.05, 0.2, 1.0
DISCOUNT = np.exp(-RATE * MATURITY)


def final_price(index, random):
    """Euler's method with 2^level steps, for `random.count` paths at once."""
    steps = 2 ** index[0]
    increments = random.increments(steps, MATURITY)  # (count, steps), the same paths at each level
    return SPOT * np.prod(1 + RATE * MATURITY / steps + VOLATILITY * increments, axis=1)


def european_call(index, random):
    return DISCOUNT * np.maximum(final_price(index, random) - STRIKE, 0)


def digital_call(index, random):
    """Pays 100 or nothing. Its fine differences are rarely non-zero, so their kurtosis is high."""
    return DISCOUNT * 100 * (final_price(index, random) > STRIKE)


european = md.Solver(european_call, vectorised=True, weak_rates=[1])
digital = md.Solver(digital_call, vectorised=True, weak_rates=[1])

if __name__ == "__main__":
    print(md.estimate(european, tol=0.01, seed=1), "Black-Scholes: 10.450584\n", sep="\n")
    print(md.estimate(digital, tol=0.05, seed=1), "Black-Scholes: 53.232482", sep="\n")
