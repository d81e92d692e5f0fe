"""The laws of random parameters, each as a function of a standard normal number."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats


def _uniform(z: Floats, low: float, high: float) -> Floats:
    from scipy.special import ndtr  # slow to import

    return np.asarray(low + (high - low) * ndtr(z))


LAWS: dict[str, Callable[[Floats, float, float], Floats]] = {
    "uniform": _uniform,
    "normal": lambda z, mean, std: mean + std * z,
    "lognormal": lambda z, mean, std: np.exp(mean + std * z),
}


class Law(NamedTuple):
    kind: str
    first: float
    second: float

    def at(self, z: Floats) -> Floats:
        return LAWS[self.kind](z, self.first, self.second)
