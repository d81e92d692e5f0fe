"""The paper's exponents, read from how the problem's formulas behave at high rank."""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.spde.model.equation import Equation, Spectrum
from mimc_dist.spde.scheme.projection import project

_SMOOTHEST = 1.99  # The theory needs kappa < 2.
_WINDOW = 64


class Regularity(NamedTuple):
    """lambda_k grows as k^nu, and X lies in the paper's space H^kappa.

    The variance that the noise leaves beyond N modes falls as N^-`noise_rate`.
    """

    kappa: float
    nu: float
    noise_rate: float

    @property
    def balance(self) -> float:
        """MLMC's doublings of the modes for each of the steps: M^min(1, kappa) = N^(kappa nu)."""
        return min(max(1 / max(max(self.kappa, 1) * self.nu, 1e-9), 0.25), 2.0)


def _growth(values: Floats) -> float:
    """The power of k, from two windows of ranks a factor 2 apart."""
    low, high = (float(half.mean()) for half in np.split(np.abs(values), 2))
    return math.log2(high / low) if low > 0 and high > 0 else -math.inf


def _far_spectrum(equation: Equation) -> Spectrum:
    def around(rank: int) -> Spectrum:
        k = np.concatenate([centre + np.arange(-_WINDOW, 0.0) for centre in (rank // 2, rank)])
        return equation.spectrum_at(k, equation.basis.weyl(k))

    try:
        return around(2**20)
    except InputError:  # A formula may overflow out there and still serve every real run.
        return around(2**12)


def regularity(equation: Equation) -> Regularity:
    far = _far_spectrum(equation)
    nu = max(_growth(far.eigenvalues), 0.0)
    noise_rate = -_growth(far.variances / (1e-9 + far.eigenvalues)) - 1
    scale = max(nu, 1e-9)
    bounds = [_SMOOTHEST, noise_rate / scale]
    bounds += [1 - 2 * _growth(zeta * np.sqrt(far.variances)) / scale for zeta in far.coefficients]
    start_rate = -_growth(far.start_mean**2 + far.start_std**2) - 1
    if equation.start is not None:
        energy = project(equation.start, equation.basis).leading(2048) ** 2
        low, high = energy[256:512].sum(), energy[1024:].sum()
        if high > 1e-20 * energy.sum() and low > high:
            start_rate = min(start_rate, math.log2(low / high) / 2)
    if start_rate > 0.01:  # A rougher start is outside the theory, but A smooths it at once.
        bounds.append(start_rate / scale)
    # Rounded, so that 0.99998 from a finite rank lands in the theorems' regime for 1.
    return Regularity(round(min(bounds), 3), round(nu, 3), round(min(noise_rate, 99), 3))


def check_solvable(equation: Equation) -> None:
    """Refuse an equation whose data are out of range, or whose solution is not in L2."""
    equation.spectrum(2**12)
    if regularity(equation).noise_rate <= 0.001:
        raise InputError(
            "noise.variances: this noise is too rough for a solution to exist, because the sum of "
            "mu_k / lambda_k diverges (as it does for white noise in 2 or 3 dimensions). "
            'Colour the noise with variances that decay faster, such as "1 / (1 + lambda)".'
        )
