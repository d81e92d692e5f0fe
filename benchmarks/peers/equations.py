"""The paper's two equations as plain arrays, from its text and not through our problem files."""

from dataclasses import dataclass

import numpy as np

from mimc_dist.common.arrays import Floats, Index


@dataclass(frozen=True)
class Difference:
    """One mixed difference, with M_0 = 2 and N_0 = 4. Arrays have one entry for each fine mode."""

    is_linear: bool
    index: Index

    @property
    def steps(self) -> int:
        return 2 << self.index[0]

    @property
    def modes(self) -> int:
        return 4 << self.index[1]

    @property
    def shift(self) -> int:
        return 1 if self.is_linear else 2

    @property
    def solutions(self) -> list[tuple[int, int, int]]:
        """(sign, fine steps in each of its steps, modes)."""
        return [
            ((-1) ** (a + b), 1 + a, self.modes >> b)
            for a in range(1 + bool(self.index[0]))
            for b in range(1 + bool(self.index[1]))
        ]

    @property
    def k(self) -> Floats:
        return np.arange(1.0, self.modes + 1)

    @property
    def eigenvalues(self) -> Floats:
        return (0.2 if self.is_linear else 1.0) * self.k ** (4 / 3)

    @property
    def variances(self) -> Floats:
        return self.k ** (-1.01 if self.is_linear else -1.0001)

    @property
    def start(self) -> Floats:
        """The linear equation's standard deviations; the nonlinear one's coefficients."""
        if self.is_linear:
            return self.k**-2
        series = np.where(self.k % 4 == 2, -8 * np.sqrt(2) / (np.pi * self.k) ** 2, 0.0)
        return np.where(self.k == 1, 0.5, series)

    @property
    def spread(self) -> Floats:
        """The standard deviation of a fine step's noise."""
        rates = 2 * self.eigenvalues
        return np.sqrt(self.variances * -np.expm1(-rates / self.steps) / rates)

    def decay(self, stride: int) -> Floats:
        return np.exp(-self.eigenvalues * stride / self.steps)

    def phi(self, stride: int) -> Floats:
        return -np.expm1(-self.eigenvalues * stride / self.steps) / self.eigenvalues

    def gain(self, stride: int) -> Floats:
        """The step's linear part. Both drifts have a term u, which needs no transform."""
        return self.decay(stride) + self.phi(stride)


def fourier_matrices(modes: int) -> tuple[Floats, Floats]:
    """Coefficients to values at `modes` points, and back: both act on columns."""
    j = np.arange(modes)
    angles = 2 * np.pi * np.outer(j / modes, (j + 1) // 2)
    matrix = np.sqrt(2) * np.where(j % 2, np.cos(angles), np.sin(angles))
    matrix[:, 0] = 1
    return matrix, (matrix / (matrix**2).sum(axis=0)).T


def spectrum_scale(modes: int) -> Floats:
    """Coefficient k times this is a real or an imaginary part in a forward-normalised rfft."""
    scale = np.where(np.arange(modes) % 2, 1.0, -1.0) / np.sqrt(2)
    scale[0], scale[-1] = 1, np.sqrt(2)
    return scale
