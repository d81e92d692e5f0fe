"""What a linear part does at each wavenumber: how fast it damps and turns, and what it smooths.

A diagonal part has one eigenvalue for all of that. A wave is fast but never decays, and smooths a
force without damping it, so each rule must ask for the rate that it means.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.model.basis import AXIS_SQUARES
from mimc_dist.spde.model.blocks import FieldGroup, field_groups
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.scheme.block_propagator import shifted
from mimc_dist.spde.scheme.matrix_exponential import LinearSystems

#: The most radians, or decay times, in a run. Beyond them rounding errors ruin a mode's flow.
MOST_PHASE = 1e12
#: The wavenumbers that are tabulated in an octave, and the octaves over which orders are measured.
_IN_AN_OCTAVE, _OCTAVES = 4, 2
#: The rates at which a resolvent is sampled.
_SHIFTS = 64
#: A real or imaginary part below this share of the spectral radius is a rounding error.
_ROUNDING = 1e-13
_TINY = 1e-300


class ModeRates(NamedTuple):
    """Rates in 1 / time, for each mode and field. For a diagonal part, all are its eigenvalues."""

    #: The slowest decay, which is negative for growth; and the spectral radius.
    decay: Floats
    speed: Floats
    #: The decay that would leave as little of this field's data, relative to other modes'.
    felt: Floats
    #: What a drift must outweigh to feed this mode from the longest: the gap between their slowest
    #: eigenvalues, or their own dampings. A rate that all modes share is no barrier.
    barrier: Floats


class _GroupSpectrum:
    """One group's blocks at the wavenumbers `w`, for waves along the box's diagonal."""

    def __init__(self, group: FieldGroup, w: Floats, time: float) -> None:
        self.numbers, self._time, count = list(group.fields), time, len(group.fields)
        generators = group.generators(along(group, w, np.ones(group.basis.dimensions)))
        self.decay, self.frequency, self.speed = spectral_bounds(generators)
        slowest = abs(np.linalg.eigvals(generators)).min(axis=-1, keepdims=True)
        own = -generators.diagonal(axis1=1, axis2=2)[:, :count]
        self.barrier = np.maximum(*(each - np.minimum.accumulate(each) for each in (slowest, own)))
        kept = max(int((self.speed * time <= MOST_PHASE).sum()), _IN_AN_OCTAVE * _OCTAVES + 2)
        self._w, self._bounded = w[:kept], shifted(generators, self.decay.clip(None, 0))[:kept]
        sources = np.kron(np.eye(group.modes), np.eye(count)[:, None] * np.eye(count)[..., None])
        systems = LinearSystems(*np.broadcast_arrays(self._bounded[:, None], sources))
        variances = systems.flow(time).covariance.diagonal(axis1=2, axis2=3)
        #: The variance that a white noise in field j gives field i: (wavenumbers, i, j).
        gains = abs(variances[..., :count].mT)
        self.noise_orders = self._orders(gains[[-1 - _IN_AN_OCTAVE * _OCTAVES, -1]]) / 2
        least = self.noise_orders.min(axis=1)
        self.is_observed = least >= min(least.max(), 0) - 0.1
        seen = gains[:, self.is_observed].sum(axis=1)
        seen = np.where(seen.any(axis=0), seen, gains.sum(axis=1)) + _TINY
        slopes = np.log(seen[-1] / seen[-2]) * np.arange(1, len(w) - kept + 1)[:, None]
        self.felt = seen.max(axis=0) / np.vstack([seen, seen[-1] * np.exp(slopes)]) / (2 * time)

    def _orders(self, sizes: Floats) -> Floats:
        """The powers of w by which two `sizes` fall, from the last octaves; infinite for 0."""
        with np.errstate(all="ignore"):
            orders = np.log2(sizes[0] / sizes[1]) / _OCTAVES
        return np.where(sizes[1] > 0, orders.round(2), np.inf)

    @cached_property
    def drift_orders(self) -> Floats:
        """The orders of the resolvent (s - L)^-1, at its largest over the rates s from 1 / T."""
        sizes, count = [], len(self.numbers)
        for j in (-1 - _IN_AN_OCTAVE * _OCTAVES, -1):
            top = self.speed[: len(self._w)][j] + 1 / self._time
            rates = np.geomspace(top, 1 / self._time, _SHIFTS)
            inverses = abs(np.linalg.inv(shifted(-self._bounded[[j] * _SHIFTS], rates)))
            sizes.append(inverses[:, :count].reshape(_SHIFTS, count, -1, count).max(axis=(0, 2)))
        return self._orders(np.array(sizes))


def along(group: FieldGroup, w: Floats, direction: Floats) -> dict[str, Floats]:
    """The variables of modes with wavenumbers `w`, whose wave vectors have this `direction`."""
    basis, shares = group.basis, direction**2 / (direction**2).sum()
    k = np.maximum((w / basis.weyl(np.ones(1))) ** basis.dimensions, 1)
    return {"k": k, "w": w} | dict(zip(AXIS_SQUARES, np.outer(shares, w**2), strict=False))


def spectral_bounds(generators: Floats) -> tuple[Floats, Floats, Floats]:
    """Each matrix's slowest decay, highest frequency and spectral radius."""
    roots = np.linalg.eigvals(generators)
    radius = abs(roots).max(axis=-1)
    bounds = -roots.real.max(axis=-1), roots.imag.max(axis=-1)
    decay, frequency = (np.where(abs(each) > _ROUNDING * radius, each, 0.0) for each in bounds)
    return decay, frequency, radius


class BlockSpectrum:
    """The rates and orders of an equation's blocks, tabulated over the wavenumber."""

    def __init__(self, equation: Equation) -> None:
        basis, self._count = equation.basis, len(equation.fields)
        first = np.pi / 2 / max(basis.lengths)
        octaves = float(np.log2(basis.weyl(np.array(MAX_MODES)) / first))
        self._w = np.append(0.0, first * 2 ** np.arange(0, octaves, 1 / _IN_AN_OCTAVE))
        self._groups = [
            _GroupSpectrum(group, self._w, equation.final_time) for group in field_groups(equation)
        ]

    @classmethod
    def of(cls, equation: Equation) -> "BlockSpectrum":
        own = ((field.eigenvalues, field.couplings) for field in equation.fields)
        return equation.memo.of((cls, *own), partial(cls, equation))

    def _at(self, w: Floats, name: str) -> Floats:
        """A table of the groups at the wavenumbers `w` (modes, fields)."""
        found = np.zeros(w.shape)
        for group in self._groups:
            table = getattr(group, name).reshape(len(self._w), -1) * np.ones(len(group.numbers))
            for j, column in zip(group.numbers, table.T, strict=True):
                found[:, j] = np.interp(w[:, j], self._w, column)
        return found.ravel()

    def rates(self, w: Floats) -> ModeRates:
        return ModeRates(*(self._at(w, name) for name in ModeRates._fields))

    def frequencies(self, w: Floats) -> Floats:
        return self._at(w, "frequency")

    def _orders(self, name: str) -> Floats:
        found = np.full((self._count, self._count), np.inf)
        for group in self._groups:
            found[np.ix_(group.numbers, group.numbers)] = getattr(group, name)
        return found

    @property
    def noise_orders(self) -> Floats:
        """The derivatives by which field i is smoother than a noise in field j: (i, j)."""
        return self._orders("noise_orders")

    @property
    def drift_orders(self) -> Floats:
        """The derivatives by which field i is smoother than a term of field j's drift: (i, j)."""
        return self._orders("drift_orders")

    def order(self, rate: str) -> Floats:
        """For each field, the power of w by which its "decay" or its "speed" grows."""
        w = np.outer(self._w[[-1 - _IN_AN_OCTAVE * _OCTAVES, -1]], np.ones(self._count))
        coarse, fine = self._at(w, rate).reshape(2, -1).clip(_TINY)
        return np.asarray((np.log2(fine) - np.log2(coarse)).clip(0) * (coarse > _TINY) / _OCTAVES)

    @property
    def is_observed(self) -> NDArray[np.bool_]:
        """For each field, whether it is a function whenever the data are, as a velocity is not."""
        found = np.zeros(self._count, bool)
        for group in self._groups:
            found[group.numbers] = group.is_observed
        return found


def observed_fields(equation: Equation) -> NDArray[np.bool_]:
    """The mask of the fields that must be functions: all, but for velocities in blocks."""
    if equation.has_blocks:
        return BlockSpectrum.of(equation).is_observed
    return np.ones(len(equation.fields), bool)


def frequencies(equation: Equation, modes: int | Floats) -> Floats:
    """The highest frequency in the block of each entry of a state, as `mode_rates` lists them."""
    w = _wavenumbers(equation, modes)
    return BlockSpectrum.of(equation).frequencies(w) if equation.has_blocks else 0 * w.ravel()


def _wavenumbers(equation: Equation, modes: int | Floats) -> Floats:
    """Each field's wavenumbers (modes, fields): of the first `modes`, or at these large ranks."""
    bases = (field.basis for field in equation.fields)
    if isinstance(modes, np.ndarray):
        return np.stack([basis.weyl(modes) for basis in bases], axis=1)
    return np.stack([basis.modes(modes).w for basis in bases], axis=1)


def mode_rates(equation: Equation, modes: int | Floats) -> ModeRates:
    """The rates of a state's entries: of the first `modes`, or at these large ranks."""
    if equation.has_blocks:
        return BlockSpectrum.of(equation).rates(_wavenumbers(equation, modes))
    own = (equation.spectrum(modes) if isinstance(modes, int) else equation.spectrum_at(modes))[0]
    return ModeRates(own, own, own, own)
