"""Problems with NumPy callables in place of formulas, and with functions of the coefficients."""

import numpy as np

import mimc_dist as md

# A parameter's name says what it is given. `lam` stands for lambda, which Python reserves.
pointwise = md.Problem(
    final_time=1,
    space={"eigenvalues": lambda w: 0.1 * w**2},
    drift={"f": lambda u, x: np.sin(u) + np.cos(np.pi * x)},
    noise={"variances": lambda lam: 1 / (1 + lam)},
    initial={"function": lambda x: x * (1 - x)},
    quantity={"kind": "integral", "phi": lambda u: np.maximum(u, 0)},
)


def damping(c):
    """A drift that is not pointwise: -X / (1 + |X|^2). `c` is (samples, modes)."""
    return -c / (1 + (c**2).sum(axis=1, keepdims=True))


on_coefficients = pointwise.replace(
    drift={"f": None, "coefficients": damping},
    quantity={"kind": "coefficients", "psi": lambda c: np.linalg.norm(c, axis=1)},
)

if __name__ == "__main__":
    for problem in (pointwise, on_coefficients):
        print(md.estimate(problem, tol=5e-3, seed=1))
