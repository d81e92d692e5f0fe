"""The propagator: the exact solution of an equation's linear part, with additive noise.

Each mode of dx = (-lambda x + F) dt + sqrt(mu) dB has, for a constant F,

    x(t) = exp(-lambda t) x(0) + t phi_1(-lambda t) F + xi(t)
    phi_0(z) = exp(z),    phi_{k+1}(z) = (phi_k(z) - 1 / k!) / z

where the stochastic convolution xi(t) is normal, with variance mu t phi_1(-2 lambda t). Over two
parts of a step xi is d xi_1 + xi_2, where d is the decay over the second. So the step's normal c,
and an independent normal b, give the parts' normals by a rotation, which is the Brownian bridge:

    z_1 = earlier c + later b,    z_2 = later c - earlier b
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.model.equation import ModeParameters
from mimc_dist.spde.scheme.block_matrix import Weights
from mimc_dist.spde.steppers import MIDPOINT, Stepper

#: The terms of phi's Taylor series, used for |z| < 1, where the recurrence suffers cancellation.
_TERMS = 18
#: The floor on the divisor |2 lambda tau| in a Milstein weight; a near-optimal weight is as good.
_LEAST = 1e-5
#: What is added to a correlation matrix's diagonal against rounding; a cap on growth x time.
_DEFINITE, _MOST_GROWTH = 1e-13, 100.0
#: In Simpson's rule over two steps, the weight of each one's bridge, relative to the pair's.
FINER_BRIDGES = math.sqrt(2) / 3


def decay_integral(rate: Floats, time: float) -> Floats:
    """The integral of exp(-rate s) up to `time`, which is time phi_1(-rate time)."""
    exponent = np.where(abs(rate * time) < 1e-300, 1e-300, rate * time)
    with np.errstate(over="ignore"):
        return np.asarray(-time * np.expm1(-exponent) / exponent)


def correlating(rates: Floats, time: float) -> Floats:
    """The Cholesky factors of the correlations of one noise's convolutions at `rates` (..., n)."""
    rates = np.maximum(rates, -_MOST_GROWTH / time)
    covariances = decay_integral(rates[..., None] + rates[..., None, :], time)
    deviations = np.sqrt(decay_integral(2 * rates, time))
    correlations = covariances / deviations[..., None] / deviations[..., None, :]
    return np.asarray(np.linalg.cholesky(correlations + _DEFINITE * np.eye(rates.shape[-1])), float)


class StageWeights(NamedTuple):
    """A Runge-Kutta stage's per-mode weights on the state, the noise and each earlier drift."""

    state: Weights
    #: The weights on the step's noise, and on the like term of the bridge's normal b.
    noise: Weights
    bridge: Weights
    drifts: list[Weights]


class Propagator(NamedTuple):
    """The exact linear flow: each mode's lambda, mu and noise decay rate (0 for a plain dW).

    The `rates` may have a row for each sample.
    """

    rates: Floats
    variances: Floats
    noise_rates: Floats

    @classmethod
    def of(
        cls, spectrum: ModeParameters, slope: float = 0.0, least: float = -math.inf
    ) -> "Propagator":
        """The propagator with rates lambda - `slope`, clipped from below at `least`."""
        rates = np.maximum(spectrum.eigenvalues - slope, least)
        return cls(rates, spectrum.variances, rates)

    def exponential(self, time: float) -> Floats:
        return np.exp(-self.rates * time)

    def phi(self, time: float, k: int = 1) -> Floats:
        """Each mode's exponential-integrator weight, time * phi_k(-lambda * time)."""
        if k == 1:
            return decay_integral(self.rates, time)
        z = -self.rates * time
        series = np.polyval([1 / math.factorial(n + k) for n in range(_TERMS)][::-1], z.clip(-1, 1))
        rest = self.phi(time, k - 1) - time / math.factorial(k - 1)
        return np.divide(rest, z, out=time * series, where=abs(z) >= 1)

    def stage_weights(self, stepper: Stepper, time: float) -> list[StageWeights]:
        """The weights of each stage in a step of this length, with any late damping."""
        damping = self.late_damping(time)
        found, whole = [], self.unit_variance(time) + 1e-300
        phi = cache(self.phi)
        for node, weights in stepper.stages:
            phis = np.array([phi(node * time, k + 1) for k in range(max(map(len, weights)))]).T
            drifts = [(np.array(row) * phis[..., : len(row)]).sum(axis=-1).T for row in weights]
            share = self.unit_variance(node * time) / whole if node < 1 else np.ones_like(whole)
            noise = damping * self.noise_decay((1 - node) * time) * share
            # The bridge gives the half step the variance that is missing.
            bridge = damping * share * (node == MIDPOINT)
            found.append(StageWeights(self.exponential(node * time), noise, bridge, drifts))
        return found

    def noise_decay(self, time: float) -> Floats:
        return np.exp(-self.noise_rates * time)

    def unit_variance(self, time: float) -> Floats:
        """The variance of each mode's stochastic convolution over `time`, for mu = 1."""
        return decay_integral(2 * self.noise_rates, time)

    def variance(self, time: float) -> Floats:
        return self.variances * self.unit_variance(time)

    def late_damping(self, time: float) -> Floats:
        """The damping applied after projection to noise that was drawn as a plain dW, by mode."""
        rates = self.rates - self.noise_rates
        return np.sqrt(decay_integral(2 * rates, time) / time) if time else 1 + 0 * rates

    def rotation(self, first: float, second: float) -> Floats:
        """The Brownian bridge that splits a step, from (c, b) to (z_1, z_2): (2, 2, modes)."""
        earlier = self.noise_decay(second) * np.sqrt(self.unit_variance(first))
        later = np.sqrt(self.unit_variance(second))
        return np.asarray([[earlier, later], [later, -earlier]] / np.hypot(earlier, later))

    def joined(self, _: float, second: float) -> Floats:
        """The weights that sum the noises of a step's two parts to the whole's: (2, modes)."""
        return np.stack([self.noise_decay(second), np.ones_like(self.noise_rates)])

    def reflection(self, time: float) -> Floats:
        """The antithetic map of two steps' normals, which negates the bridge's: (2, 2, modes).

        It keeps the increment over both steps exactly, in stiff modes too.
        """
        earlier, later = self.rotation(time, time)[0]
        p, q = earlier**2 - later**2, 2 * earlier * later
        return np.array([[p, q], [q, -p]])

    def coarse_bridge(self, time: float) -> Floats:
        """A coarse step's bridge normal, as weights on the fine z_1, z_2 and b_1 + b_2: (3, modes).

        Any normal that is independent of the pair's increment gives a coarse step its law. This one
        gives the coarse stages nearly the time integral of the noise that the fine stages see, and
        so a far smaller variance than the path's own midpoint would. It is scaled like d z_1 + z_2.
        """
        decay = self.noise_decay(time)
        weights = [np.ones_like(decay), -decay, FINER_BRIDGES * np.hypot(1, decay)]
        return np.stack(weights) / math.sqrt(1 + 2 * FINER_BRIDGES**2)

    def milstein_weights(self, shift: int, time: float) -> Floats:
        """The regression weight of the iterated integral on xi_k xi_j, where j = k + shift."""
        own, other = self.rates[: len(self.rates) - shift], self.rates[shift:]
        outer, inner = 2 * own + other, 2 * other
        inner = np.where(abs(inner * time) < _LEAST, _LEAST / time, inner)
        overlap = np.exp(-np.minimum(outer, inner) * time)
        overlap *= decay_integral(abs(outer - inner), time)
        covariance = (decay_integral(outer, time) - overlap) / inner
        variances = decay_integral(2 * own, time) * decay_integral(2 * other, time)
        return np.asarray(covariance / variances)
