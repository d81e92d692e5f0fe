"""The mean model: the size of each index's true mean, from sample means that are mostly noise.

It is Gaussian process regression of y(l) = log2 |E Delta_l|. An index l lies d_j levels beyond its
face in direction j, and has the prior

    y(l) = c(face) - sum_j sum_{t < d_j} (alpha_j + a transient that fades with t + a random walk)

A sample mean of size r, with standard error s, has the folded normal likelihood

    p(r | y) = N(r; 2^y, s^2) + N(-r; 2^y, s^2)

For r >> s that is a direct reading of y. Otherwise it says only "no larger than about s", so noise
is never taken for bias. Expectation propagation replaces each likelihood by a Gaussian site.
"""

import math
from collections.abc import Sequence

import numpy as np

from mimc_dist.common.arrays import Floats, Index, Integers
from mimc_dist.estimator.error.variance_model import VarianceModel, effective_variance
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, box, moved
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedule import Measured

# The prior's standard deviations, in powers of two.
_FACE = 3.0  # the size at a face
_RATE, _MIXED_RATE = 0.6, 0.3  # a direction's rate, and how a mixed face's differs from it
_TRANSIENT, _FADING = 0.6, 0.65  # the first level's departure from that rate, and its decay
_WANDER = 0.07  # a level's change in the rate itself
_SCATTER = 0.1  # one index's departure from all of this

#: A mean this many standard errors from zero is as good as a direct reading of its logarithm.
_CLEAR = 4.0
#: The most noise-dominated means in the fit, coarsest first; finer ones add next to nothing.
_MOST_VAGUE = 160
_NODES = np.linspace(-6, 6, 121)
#: The floor on log quadrature weights. Smaller ones are negligible, and slow to exponentiate.
_LEAST_LOG = -100.0


def _along(depth: int, rate: float) -> Floats:
    """The covariance of the prior's decay over 0 to `depth` levels of one direction."""
    t = np.arange(depth)
    transient = _TRANSIENT * _FADING**t
    slopes = rate**2 + _WANDER**2 * np.minimum.outer(t, t)
    slopes += np.outer(transient, transient) * 0.6 ** np.abs(np.subtract.outer(t, t))
    return np.pad(slopes.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))


class _PriorCovariance:
    """The prior's covariance between indices, which are named by their position."""

    def __init__(self, indices: Sequence[Index], spec: HierarchySpec) -> None:
        faces = np.minimum(indices, spec.base)
        self._depths = np.subtract(indices, faces).T
        self._faces = np.ravel_multi_index(tuple(faces.T), tuple(np.add(spec.base, 1)))
        self._is_mixed = np.count_nonzero(faces, axis=1) > 1
        deepest = int(self._depths.max())
        self._shared, self._own = _along(deepest, _RATE), _along(deepest, _MIXED_RATE)

    def __call__(self, a: Integers, b: Integers) -> Floats:
        """The covariance of each pair, with broadcasting."""
        same_face = self._faces[a] == self._faces[b]
        covariance: Floats = _FACE**2 * same_face + _SCATTER**2 * (a == b)
        for depth in self._depths:
            pairs = depth[a], depth[b]
            covariance += self._shared[pairs] + (same_face & self._is_mixed[a]) * self._own[pairs]
        return covariance


def _reading(
    moments: Moments, variance: float, spec: HierarchySpec, floor: float
) -> tuple[float, float]:
    """The norm r of a sample mean and its standard error s, as inputs to the likelihood.

    |sample mean|^2 overstates |mean|^2 by variance / count. Where many coefficients share the
    variance, most of that excess can be taken off. That must be these samples' own excess, which
    under a heavy tail may be far above the model's.
    """
    share = moments.concentration if spec.spectral and not spec.norm else 1.0
    own = effective_variance(moments, spec)
    square = spec.size(moments.mean) ** 2 - (1 - share) * own / moments.count
    noise = share * (variance if share == 1 else max(variance, own)) / moments.count
    return math.sqrt(max(square, 0.0)), math.sqrt(noise + floor**2)


class MeanModel:
    """The posterior of |E Delta| at the measured indices and one level beyond them.

    `sizes` is the posterior mean, raised where uncertain. `decay_rates[index, j]` is the mean and
    standard deviation of the log2 decay from `index` along direction j. `clear` indices have means
    well above their noise, and `unexplained` are sample means far above the posterior.
    """

    def __init__(
        self, measured: Measured, variances: VarianceModel, spec: HierarchySpec, floor: float
    ) -> None:
        """Fit the Gaussian process. Means smaller than `floor` are treated as noise."""
        known = sorted((index for index in measured if any(index)), key=lambda i: (sum(i), i))
        self.clear: set[Index] = set()
        if not known:  # A model with no levels has no differences.
            return
        steps = [(index, j) for index in known for j in range(spec.directions)]
        indices = list(dict.fromkeys([*known, *(moved(*step) for step in steps)]))
        position = {index: n for n, index in enumerate(indices)}
        readings = [_reading(measured[i], variances.effective[i], spec, floor) for i in known]
        read, error = np.array(readings).T

        # With nothing to go on, expect order 1, or less if the variance falls slowly.
        orders = [0.5 + beta / 4 for beta in variances.rates]
        if spec.has_check_budget:  # Probes may not check it, so take what beta guarantees.
            orders = [max(beta / 2, 0.5) for beta in variances.rates]
        rates = spec.weak_rates or [min(order, 1.0) for order in orders]
        means = {face: spec.size(measured[face].mean) for face in box(spec.base)}
        rms = {i: math.hypot(mean, variances.values[i] ** 0.5, floor) for i, mean in means.items()}
        expected = np.log2([rms[spec.face(index)] / 4 for index in indices])
        expected -= np.maximum(np.subtract(indices, spec.base), 0) @ rates

        prior, every = _PriorCovariance(indices, spec), np.arange(len(indices))
        is_clear = read > _CLEAR * error
        used = np.flatnonzero(is_clear | (np.cumsum(~is_clear) <= _MOST_VAGUE))
        across = prior(used[:, None], every)
        values, noises = _gaussians(expected[used], across[:, used], read[used], error[used])
        gain = np.linalg.solve(across[:, used] + np.diag(noises), across)
        mean = expected + (values - expected[used]) @ gain

        def covariance(a: Integers, b: Integers) -> Floats:
            return np.asarray(prior(a, b) - np.einsum("ij,ij->j", across[:, a], gain[:, b]))

        variance = np.maximum(covariance(every, every), 0)
        caution = np.minimum(0.5 * np.sqrt(variance), 0.7) / np.count_nonzero(indices, axis=1)
        sizes = 2 ** (mean + caution)
        self.sizes = dict(zip(known, sizes.tolist(), strict=False))
        a, b = np.array([(position[step[0]], position[moved(*step)]) for step in steps]).T
        spread = np.sqrt(np.maximum(variance[a] + variance[b] - 2 * covariance(a, b), 0))
        decay_rates = np.column_stack([mean[a] - mean[b], spread]).tolist()
        self.decay_rates = dict(zip(steps, decay_rates, strict=True))
        self.clear = {known[n] for n in np.flatnonzero(is_clear)}
        is_surprise = read - sizes[: len(known)] > 2.2 * error + 0.1 * read
        self.unexplained = {known[n]: float(read[n]) for n in np.flatnonzero(is_surprise)}
        # Differences that begin after levels of zeros refute the prior, which has them decay.
        for n, index in enumerate(known):
            first = measured[spec.face(index)]
            if measured[index].variance and not (first.variance or first.mean.any()):
                self.unexplained[index] = max(math.hypot(read[n], error[n]), self.sizes[index])


def _gaussians(prior: Floats, covariance: Floats, read: Floats, error: Floats) -> list[Floats]:
    """The mean and variance of the Gaussian that best stands in for each index's likelihood."""
    is_clear = read > _CLEAR * error
    level = np.maximum(read, error)
    precision = np.where(is_clear, np.minimum(math.log(2) * level / error, 1e3) ** 2, 0.1)
    shift = precision * np.log2(level)
    for _ in range(0 if is_clear.all() else 12):
        inverse = np.linalg.inv(covariance + np.diag(1 / precision))
        # What all the other indices say of each one.
        variance = np.maximum(1 / inverse.diagonal() - 1 / precision, _SCATTER**2)
        mean = shift / precision - inverse @ (shift / precision - prior) / inverse.diagonal()
        nodes = mean[:, None] + np.sqrt(variance)[:, None] * _NODES
        size, r = 2 ** np.minimum(nodes - np.log2(error)[:, None], 40), (read / error)[:, None]
        logs = -0.5 * ((size - r) ** 2 + _NODES**2)
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
        weights *= 1 + np.exp(np.maximum(-2 * size * r, _LEAST_LOG))  # The sign may be either.
        weights /= weights.sum(axis=1, keepdims=True)
        centre = (weights * nodes).sum(axis=1)
        spread = (weights * (nodes - centre[:, None]) ** 2).sum(axis=1)
        new_precision = np.clip(1 / np.maximum(spread, 1e-9) - 1 / variance, 0.01, 10)
        new_shift = centre * (new_precision + 1 / variance) - mean / variance
        damping = np.where(is_clear, 0.0, 0.5)
        precision += damping * (new_precision - precision)
        shift += damping * (new_shift - shift)
    return [shift / precision, 1 / precision]
