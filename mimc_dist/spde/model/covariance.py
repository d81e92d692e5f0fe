"""A stationary Gaussian function as a Fourier series, from its covariance q(r) at distance r.

On a periodic box, mode k has the variance Q(w_k), where Q is the Fourier transform of q. The
covariance is then q summed over the periodic copies. Between walls that sum must be q alone, so the
series is taken on a longer box, whose copies are out of reach. Where q reaches too far for that, it
is cut off smoothly beyond the problem's box, as gently as it takes for Q to stay non-negative.

Q(w) is the integral of q(s / w) K(s) ds / w^d, with K = 2 cos s, 2 pi s J_0(s) or 4 pi s sin s. It
ends smoothly after some dozens of waves, so one rule in s gives the tail of Q at any w.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import Node
from mimc_dist.spde.model.basis import Basis

#: The share of q(0) by which the covariance may be off; and by which a kink may put it off.
_ACCURACY, _KINK_ACCURACY = 1e-6, 1e-4
#: The distances at which q is examined, in diameters of the box.
_DISTANCES = np.geomspace(1e-12, 1e9, 8192)
#: q is continuous at 0 if it changes by under this share over the first of those distances.
_CONTINUOUS = 0.05
#: The most times that a side is stretched, and the first cut-off that is tried, in diameters.
_MOST_STRETCH, _FIRST_CUT_OFF = 2**12, 1.25
#: The rule in s is the trapezoidal one in v, where s = `_KNEE` log(1 + exp(v)).
_KNEE, _FIRST_V, _STEP = 50.0, -30.0, 0.01
#: The end of the rule; and the half width of a smooth cut-off, in arguments of erfc.
_LAST_S, _SHARPNESS = 200.0, 6.0
#: Q is tabulated at this many w in an octave, up to this many half waves along the shortest side.
_IN_AN_OCTAVE, _MOST_WAVES = 48, 2**22
#: A value of Q below this share of its integrand's size is a rounding error.
_ROUNDING = 1e-13
_SPHERE = (2, 2 * math.pi, 4 * math.pi)


def _falling(share: Floats) -> Floats:
    """A smooth step, from 1 at a `share` of 0 to 0 at 1."""
    from scipy.special import erfc  # slow to import

    return np.asarray(erfc(_SHARPNESS * (2 * share - 1)) / 2)


@cache
def _rule(dimensions: int) -> tuple[Floats, Floats]:
    from scipy.special import j0

    v = np.arange(_FIRST_V, _LAST_S / _KNEE, _STEP)
    s, ds = _KNEE * np.log1p(np.exp(v)), _KNEE * _STEP / (1 + np.exp(-v))
    wave = (np.cos(s), s * j0(s), s * np.sin(s))[dimensions - 1]
    return s, _SPHERE[dimensions - 1] * wave * ds * _falling(s / _LAST_S)


@dataclass(frozen=True)
class SpectralDensity:
    """The variances Q(w) of the modes of the Fourier `basis`, for the covariance `q`."""

    q: Node
    basis: Basis
    #: The limit of q far away, which is the constant mode's alone.
    limit: float
    #: The distances between which the rest of q is cut off.
    cut_off: tuple[float, float]

    def __call__(self, w: Floats) -> Floats:
        knots, table = self._table
        at = _IN_AN_OCTAVE * np.log2(np.clip(w, knots[1], knots[-3]) / knots[0])
        first = np.clip(at.astype(int) - 1, 0, len(knots) - 4)
        others = ([n for n in range(4) if n != j] for j in range(4))
        lagrange = (math.prod((at - first - n) / (j - n) for n in o) for j, o in enumerate(others))
        found = sum(weight * table[first + j] for j, weight in enumerate(lagrange))
        beyond = np.maximum(w / knots[-3], 1) ** (self.basis.dimensions + 1)
        return np.maximum(np.where(w > 0, found / beyond, self._at_zero), 0)

    def _decaying(self, r: Floats) -> Floats:
        start, end = self.cut_off
        values = np.where(r < end, tree.evaluate(self.q, {"r": r}) - self.limit, 0.0)
        return values * _falling((r - start) / (end - start))

    @cached_property
    def _at_zero(self) -> float:
        r, dimensions = self.cut_off[1] * np.exp(np.arange(-60, 0, 1e-3)), self.basis.dimensions
        integral = _SPHERE[dimensions - 1] * 1e-3 * (self._decaying(r) * r**dimensions).sum()
        return float(integral + self.limit * self.basis.volume)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        basis, (s, weights) = self.basis, _rule(self.basis.dimensions)
        shortest = min(length / n for length, n in zip(basis.lengths, basis.stretch, strict=False))
        lowest = math.pi / max(basis.lengths)
        count = _IN_AN_OCTAVE * math.log2(_MOST_WAVES * math.pi / shortest / lowest)
        knots, found = lowest * np.exp2(np.arange(count) / _IN_AN_OCTAVE), []
        for w in np.array_split(knots, len(knots) // _IN_AN_OCTAVE):
            values = self._decaying(s / w[:, None])
            sums, sizes = (values * weights).sum(axis=1), abs(values * weights).sum(axis=1)
            found.append(sums * (abs(sums) > _ROUNDING * sizes) / w**basis.dimensions)
        return knots, np.concatenate(found)

    @property
    def negative_part(self) -> float:
        """The variance that the negative values of Q would take away."""
        (knots, table), dimensions = self._table, self.basis.dimensions
        shells = _SPHERE[dimensions - 1] * (knots / (2 * math.pi)) ** dimensions
        above_zero = (shells * table.clip(None, 0)).sum() * math.log(2) / _IN_AN_OCTAVE
        return float(-above_zero - min(self._at_zero, 0) / self.basis.volume)


def variance_of(q: Node, box: Basis) -> float:
    """The covariance at distance 0, as a limit, so that sin(r) / r has one."""
    return float(tree.evaluate(q, {"r": _DISTANCES[0] * math.hypot(*box.lengths)}))


@lru_cache(maxsize=32)
def spectral_density(q: Node, box: Basis) -> SpectralDensity:
    """The Fourier series with the covariance `q` on the `box`. Raises FormulaError if none has."""
    diameter, variance = math.hypot(*box.lengths), variance_of(q, box)
    r = diameter * _DISTANCES
    values = np.broadcast_to(tree.evaluate(q, {"r": r}), r.shape)
    _check_values(q, r[r <= diameter], values[r <= diameter])
    far = values[r > r[-1] / 10]
    limit = float(far[-1]) if np.ptp(far) <= _ACCURACY * variance and far[-1] > 0 else 0.0
    copies = math.prod(np.maximum(r / box.lengths[j], 1) for j in np.flatnonzero(box.periodic))
    is_felt = ~(abs(values - limit) * copies <= _ACCURACY * variance)
    reach = (
        math.inf if is_felt[-len(far) :].any() else r[np.flatnonzero(is_felt).max(initial=0) + 1]
    )
    needed, least = reach if any(box.periodic) else min(reach, _FIRST_CUT_OFF * diameter), math.inf
    while needed < math.inf and max((longer := _stretched(box, needed)).stretch) <= _MOST_STRETCH:
        sides = zip(longer.lengths, box.lengths, box.periodic, strict=True)
        room = min((long - own for long, own, is_periodic in sides if not is_periodic), default=0)
        is_whole = max(room, needed) >= reach
        # A smooth cut-off is taken even where q is negligible, since a jump would look like noise.
        cut_off = (reach, 2 * reach) if is_whole else (diameter, room)
        found = SpectralDensity(q, longer, limit, cut_off)
        if found.negative_part <= (_KINK_ACCURACY if is_whole else _ACCURACY) * variance:
            return found
        least, needed = min(least, found.negative_part), math.inf if is_whole else 2 * room
    if reach < math.inf and least < math.inf:
        raise FormulaError(
            f"it is no covariance in {box.dimensions} dimension(s), since its Fourier transform is "
            'negative in places. Use one such as "exp(-r / 0.1)" or "exp(-r^2 / 0.1)"'
        )
    raise FormulaError(
        "it is no covariance, or does not die away with the distance soon enough to be drawn. Use "
        'one such as "exp(-r / 0.1)", or scalar = true for a noise that is the same everywhere'
    )


def _check_values(q: Node, r: Floats, values: Floats) -> None:
    if not np.isfinite(values).all():
        raise FormulaError(f"it is not finite at r = {r[~np.isfinite(values)][-1]:.4g}. Make it so")
    nearest = np.array([tree.evaluate(q, {"r": at}) for at in (0.0, 1000 * r[0])])
    if (abs(nearest - values[0]) > _CONTINUOUS * abs(values[0])).any():
        raise FormulaError(
            'it must be finite and continuous at r = 0, as "exp(-r / 0.1)" is. For white noise, '
            "leave it out"
        )
    if abs(values).max() > values[0] * (1 + _ACCURACY):
        raise FormulaError(
            f"it is no covariance, since its size at r = {r[abs(values).argmax()]:.4g} is above "
            f"its value at 0, which is the variance, {values[0]:.4g}. Check its signs"
        )


def _stretched(box: Basis, reach: float) -> Basis:
    """The periodic box in which no copy of a walled axis comes within `reach` of the `box`."""
    sides = zip(box.lengths, box.periodic, strict=True)
    stretch = [1 if own else 2 ** math.ceil(math.log2(1 + reach / side)) for side, own in sides]
    lengths = tuple(side * n for side, n in zip(box.lengths, stretch, strict=True))
    return replace(box, kind="fourier", lengths=lengths, stretch=(*stretch, 1, 1)[:3])
