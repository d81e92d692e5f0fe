"""The distributions of random parameters, each as a function of a standard normal number."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats


def _uniform(z: Floats, low: float, high: float) -> Floats:
    from scipy.special import ndtr  # slow to import

    return np.asarray(low + (high - low) * ndtr(z))


DISTRIBUTIONS: dict[str, Callable[[Floats, float, float], Floats]] = {
    "uniform": _uniform,
    "normal": lambda z, mean, std: mean + std * z,
    "lognormal": lambda z, mean, std: np.exp(mean + std * z),
}


class Distribution(NamedTuple):
    """A random parameter's distribution: its name, and its two parameters."""

    kind: str
    first: float
    second: float

    def at(self, z: Floats) -> Floats:
        return DISTRIBUTIONS[self.kind](z, self.first, self.second)
