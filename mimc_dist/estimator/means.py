"""The size of each index's true mean, from sample means that are often mostly noise.

log2 |E Delta| is given a Gaussian prior over the index set: a plane for each face, bent by
transients that die out with the level. Well-measured indices pin it down, and through it inform
the others. An index whose mean is lost in its noise says only "no larger than about this", so
noise is never taken for bias. Expectation propagation combines the two kinds of evidence.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.moments import Moments

# The prior's standard deviations, in powers of two.
_FACE = 3.0  # the size at a face
_RATE, _MIXED_RATE = 0.6, 0.3  # a direction's rate, and how a mixed face's differs from it
_TRANSIENT, _FADING = 0.6, 0.65  # the first level's departure from that rate, and its decay
_WANDER = 0.07  # a level's change in the rate itself
_SCATTER = 0.1  # one index's departure from all of this

#: A mean this many standard errors from zero is as good as a direct reading of its logarithm.
_CLEAR = 4.0
_NODES = np.linspace(-6, 6, 161)


def _along(depth: int, rate: float) -> Floats:
    """The covariance of the surface's fall over 0 to `depth` levels of one direction."""
    t = np.arange(depth)
    transient = _TRANSIENT * _FADING**t
    slopes = rate**2 + _WANDER**2 * np.minimum.outer(t, t)
    slopes += np.outer(transient, transient) * 0.6 ** np.abs(np.subtract.outer(t, t))
    return np.pad(slopes.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))


def _prior_covariance(indices: Sequence[Index], lattice: Lattice) -> Floats:
    faces = np.array([lattice.face(index) for index in indices])
    depths = np.array([lattice.depth(index) for index in indices])
    same_face = (faces[:, None] == faces).all(axis=2)
    is_mixed = np.count_nonzero(faces, axis=1) > 1
    shared, own = (_along(int(depths.max()), rate) for rate in (_RATE, _MIXED_RATE))
    covariance: Floats = _FACE**2 * same_face + _SCATTER**2 * np.eye(len(indices))
    for depth in depths.T:
        pairs = np.ix_(depth, depth)
        covariance += shared[pairs] + same_face * is_mixed * own[pairs]
    return covariance


def _reading(
    moments: Moments, variance: float, lattice: Lattice, floor: float
) -> tuple[float, float]:
    """(r, s): the evidence is as if a number of the mean's size had read r, with error s.

    |sample mean|^2 overstates |mean|^2 by variance / count. Where many coefficients share the
    variance, that excess is nearly constant, and most of it can be taken off.
    """
    excess = variance / moments.count
    noise = excess * (moments.concentration if lattice.spectral and not lattice.norm else 1.0)
    square = lattice.size(moments.mean) ** 2 - (excess - noise)
    return math.sqrt(max(square, 0.0)), math.sqrt(noise + floor**2)


class Surface:
    """The posterior of log2 |E Delta| at the measured indices and at those `beyond` them."""

    def __init__(
        self,
        measured: Mapping[Index, Moments],
        variances: Mapping[Index, float],
        beyond: Sequence[Index],
        lattice: Lattice,
        floor: float,
    ) -> None:
        """Sizes below `floor` are not told apart."""
        known = [index for index in sorted(measured) if any(index)]
        indices = [*known, *beyond]
        self._position = {index: j for j, index in enumerate(indices)}
        rates = lattice.weak_rates or (1.0,) * lattice.directions

        def expected(index: Index) -> float:
            face = lattice.face(index)
            rms = math.hypot(lattice.size(measured[face].mean), math.sqrt(variances[face]), floor)
            return math.log2(rms) - 2 - float(np.dot(rates, lattice.depth(index)))

        prior, covariance = (
            np.array([expected(i) for i in indices]),
            _prior_covariance(indices, lattice),
        )
        readings = np.array([_reading(measured[i], variances[i], lattice, floor) for i in known])
        n = len(known)
        values, noises = _sites(prior[:n], covariance[:n, :n], *readings.T)
        gain = np.linalg.solve(covariance[:n, :n] + np.diag(noises), covariance[:n])
        self._mean = prior + (values - prior[:n]) @ gain
        self._covariance = covariance - covariance[:, :n] @ gain

    def size(self, index: Index) -> float:
        """The posterior mean of |E Delta|, erring high where it is vague, but not wildly."""
        j = self._position[index]
        return float(2 ** (self._mean[j] + min(0.35 * self._covariance[j, j], 0.5)))

    def fall(self, coarse: Index, fine: Index) -> tuple[float, float]:
        """The mean and standard deviation of log2 of the ratio of their sizes."""
        i, j, c = self._position[coarse], self._position[fine], self._covariance
        spread = math.sqrt(max(c[i, i] + c[j, j] - 2 * c[i, j], 0.0))
        return float(self._mean[i] - self._mean[j]), spread


def _sites(prior: Floats, covariance: Floats, read: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Gaussian stand-ins (value, variance) for each reading's likelihood."""
    is_clear = read > _CLEAR * error
    level = np.maximum(read, error)
    precision = np.where(is_clear, np.minimum(math.log(2) * level / error, 1e3) ** 2, 0.1)
    shift = precision * np.log2(level)
    for _ in range(0 if is_clear.all() else 20):
        inverse = np.linalg.inv(covariance + np.diag(1 / precision))
        # What all the other indices say of each one.
        variance = np.maximum(1 / inverse.diagonal() - 1 / precision, _SCATTER**2)
        mean = shift / precision - inverse @ (shift / precision - prior) / inverse.diagonal()
        nodes = mean[:, None] + np.sqrt(variance)[:, None] * _NODES
        size, r = 2 ** np.minimum(nodes - np.log2(error)[:, None], 40), (read / error)[:, None]
        logs = np.logaddexp(-0.5 * (size - r) ** 2, -0.5 * (size + r) ** 2) - 0.5 * _NODES**2
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        centre = (weights * nodes).sum(axis=1)
        spread = (weights * (nodes - centre[:, None]) ** 2).sum(axis=1)
        new_precision = np.clip(1 / np.maximum(spread, 1e-9) - 1 / variance, 0.01, 10)
        new_shift = centre * (new_precision + 1 / variance) - mean / variance
        damping = np.where(is_clear, 0.0, 0.35)
        precision += damping * (new_precision - precision)
        shift += damping * (new_shift - shift)
    return shift / precision, 1 / precision
