"""Names for the types that every layer shares."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

#: A multi-index: one refinement level for each direction.
Index: TypeAlias = tuple[int, ...]
