"""The kinds of boundary condition, each as the eigenfunctions of the Laplacian on one axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Integers


class BasisFamily(NamedTuple):
    """The sines and cosines that make up a basis along one axis."""

    #: For eigenfunctions j = 0, 1, ...: each one's number of half waves, and whether it is a
    #: sine. The numbers are multiples of 1/2, never decrease, and are at most j + 1.
    waves: Callable[[Integers], tuple[NDArray[Any], NDArray[np.bool_]]]
    #: The boundary condition, as summaries and reports print it.
    boundary: str
    is_periodic: bool = False
    #: The sign of the basis's reflection at a wall; None if the kernels have no FFT for it.
    mirror: float | None = None


BASES = {
    "sine": BasisFamily(lambda j: (j + 1, j >= 0), "zero at the walls", mirror=-1),
    "cosine": BasisFamily(lambda j: (j, j < 0), "no flux at the walls", mirror=1),
    "fourier": BasisFamily(
        lambda j: ((j + 1) // 2 * 2, (j > 0) & (j % 2 == 0)), "periodic", True, 1
    ),
}
