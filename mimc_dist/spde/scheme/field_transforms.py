"""The transforms between a field quantity's coefficients and a grid that all such fields share."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.field_values import KnownLifting
from mimc_dist.spde.scheme.grid import Grid


@lru_cache(maxsize=4)
def _shared_grid(bases: tuple[Basis, ...], modes: int) -> Grid:
    return Grid(bases[0], modes, version=2, reads_maxima=True, others=bases[1:])


@dataclass(frozen=True)
class GridTransforms:
    """The `FieldTransforms` of a field in one `basis`, on a grid that serves all the `bases`."""

    bases: tuple[Basis, ...]
    basis: Basis
    lifting: KnownLifting | None = None

    def points(self, modes: int) -> Floats:
        """The grid's points: (points, dimensions)."""
        positions = np.broadcast_arrays(*_shared_grid(self.bases, modes).positions.values())
        return np.stack([each.ravel() for each in positions], axis=1)

    def to_values(self, coefficients: Floats, modes: int) -> Floats:
        coefficients = coefficients[..., :modes]
        *rows, count = coefficients.shape
        grid = _shared_grid(self.bases, modes).holding(self.basis, count)
        return grid.to_values(coefficients.reshape(-1, count)).reshape(*rows, -1)

    def known_values(self, modes: int) -> Floats | float:
        return self.lifting.at(self.points(modes)) if self.lifting else 0.0

    def to_coefficients(self, values: Floats, modes: int) -> Floats:
        grid = _shared_grid(self.bases, modes).holding(self.basis, modes)
        return grid.to_coefficients(values.reshape(-1, *grid.shape)).reshape(*values.shape[:-1], -1)
