"""Your own solver with three things to refine, each of which leaves a bias.

A population grows at each place x in [0, 1] by du = a(x) u dt + 0.2 u dW from u = 1, at a rate
that is a random field: a(x) = x + 0.5 sum_k (xi_k cos 2 pi k x + eta_k sin 2 pi k x) / k^2.
The quantity is the integral of u(1, x). As a(x) is Gaussian with variance pi^4 / 360 at every x,
its mean is known.
"""

import numpy as np

import mimc_dist as md

EXACT = (np.e - 1) * np.exp(np.pi**4 / 720)


def population(index, random):
    """Euler steps in time, terms of the series, and the midpoint rule in x."""
    steps, terms, cells = 2 * 2 ** index[0], 2 ** index[1], 2 * 2 ** index[2]
    x, k = (np.arange(cells) + 0.5) / cells, np.arange(1, terms + 1)
    angles = 2 * np.pi * np.outer(k, x)
    xi, eta = random.normal(terms) / k**2, random.normal(terms) / k**2  # each (count, terms)
    rate = x + 0.5 * (xi @ np.cos(angles) + eta @ np.sin(angles))
    u = np.ones_like(rate)
    for increment in random.increments(steps).T:
        u *= 1 + rate / steps + 0.2 * increment[:, None]
    return u.mean(axis=1)


solver = md.Solver(population, directions=3, vectorised=True)

if __name__ == "__main__":
    print(md.estimate(solver, tol=1e-2, seed=1), f"Exact: {EXACT:.6f}", sep="\n")
