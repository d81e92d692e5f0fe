"""The kinds of boundary condition, each as the eigenfunctions of the Laplacian on one axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Integers


class BasisFamily(NamedTuple):
    """The sines and cosines that make up a basis along one axis."""

    #: For functions 0, 1, ...: their numbers of half waves, and which are sines. The first are
    #: whole or end in .5, and do not fall. Function j has at most j + 1 half waves.
    waves: Callable[[Integers], tuple[NDArray[Any], NDArray[np.bool_]]]
    #: The boundary condition, as summaries and reports print it.
    boundary: str
    is_periodic: bool = False
    #: The sign of the functions' reflection at a wall, if the kernels' FFT knows them.
    mirror: float | None = None


BASES = {
    "sine": BasisFamily(lambda j: (j + 1, j >= 0), "zero at the walls", mirror=-1),
    "cosine": BasisFamily(lambda j: (j, j < 0), "no flux at the walls", mirror=1),
    "fourier": BasisFamily(
        lambda j: ((j + 1) // 2 * 2, (j > 0) & (j % 2 == 0)), "periodic", True, 1
    ),
}
