"""Memory that kernels refer to by address, kept alive as long as the records that point to it."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mimc_dist.spde.kernels.layout import aligned_rows


class Arena:
    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self.bytes = 0

    def keep(self, values: ArrayLike, dtype: DTypeLike = np.float64) -> int:
        array = np.ascontiguousarray(values, dtype)
        self._arrays.append(array)
        self.bytes += array.nbytes
        return int(array.ctypes.data)

    def rows(self, count: int, value: float = 0.0) -> int:
        rows = aligned_rows(count)
        if value:
            rows[:] = value
        return self.keep(rows)

    def records(self, dtype: np.dtype[np.void], entries: list[dict[str, float]]) -> int:
        """Store an array of records, and return its address. Omitted fields are 0."""
        zeros = dict.fromkeys(dtype.names or (), 0)
        return self.keep([tuple((zeros | fields).values()) for fields in entries], dtype)

    def record(self, dtype: np.dtype[np.void], **fields: float) -> int:
        return self.records(dtype, [fields])

    def matrix(self, values: np.ndarray) -> int:
        """Store a matrix in the order that `transforms.multiply` reads, and return its address."""
        padded = np.pad(values, ((0, -len(values) % 4), (0, 0)))
        return self.keep(padded.reshape(-1, 4, values.shape[1]).transpose(0, 2, 1))
