"""The exact flow of dx = (L x + F) dt + dB with cov(dB) = Q dt, for a stack of small matrices L.

Van Loan (1978) reads its integrals off the exponential of one larger matrix. That holds exp(-L t),
which overflows for a stiff L, so here the integrals themselves are scaled and squared:

    E(2t) = E^2,    C(2t) = C + E C E^T,    P_k(2t) = E P_k + the sum of t^j / j! P_{k-j}, j < k

where E = exp(L t), P_k = t^k phi_k(L t), and C is the covariance of the stochastic convolution.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.spde.steppers import MAX_PHI

#: The Taylor series has this many terms, and is used where the norm of L t is below the second.
_TERMS, _SMALL = 13, 0.125
#: The times whose flows are kept.
_KEPT = 8
#: A pivot below this share of its diagonal entry is a rounding error.
_SINGULAR = 1e-14


class Flow(NamedTuple):
    """The flow over one time. E - I is kept in place of E, which loses its digits near I."""

    change: Floats
    integrals: list[Floats]
    covariance: Floats

    @property
    def exponential(self) -> Floats:
        return self.change + np.eye(self.change.shape[-1])


class LinearSystems:
    """A stack of systems: their `generators` L and `intensities` Q, both (systems, n, n)."""

    def __init__(self, generators: Floats, intensities: Floats | None = None) -> None:
        self.generators = generators
        self.intensities = 0 * generators if intensities is None else intensities
        self._norm = float(abs(generators).sum(axis=-1).max(initial=0))
        self.flow = lru_cache(_KEPT)(self._flow)
        self.rotation = lru_cache(2)(self._rotation)

    @np.errstate(over="ignore", invalid="ignore")
    def _flow(self, time: float) -> Flow:
        if not _SMALL < self._norm * time < math.inf:
            return self._by_series(time)
        half, t = self.flow(time / 2), time / 2
        e, p, c = half.exponential, half.integrals, half.covariance
        integrals = [
            e @ p[k] + sum(t**j / math.factorial(j) * p[k - j] for j in range(k + 1))
            for k in range(MAX_PHI)
        ]
        return Flow(half.change + e @ half.change, integrals, c + e @ c @ e.mT)

    def _by_series(self, time: float) -> Flow:
        z, identity = time * self.generators, np.eye(self.generators.shape[-1])
        phis, covariance = [0 * z], 0 * z
        for n in range(_TERMS, 0, -1):
            phis = [identity / math.factorial(n) + z @ phis[0], *phis[: MAX_PHI - 1]]
            spread = z @ covariance
            covariance = self.intensities + (spread + spread.mT) / (n + 1)
        integrals = [time**k * phi for k, phi in enumerate(phis, 1)]
        return Flow(z @ phis[0], integrals, time * covariance)

    @np.errstate(all="ignore")
    def factor(self, time: float) -> Floats:
        """The lower Cholesky factors of the covariances over `time`, which may be singular."""
        whole = self.flow(time).covariance
        rest, found = whole.copy(), np.zeros_like(whole)
        for j in range(whole.shape[-1]):
            is_a_pivot = ~(rest[:, j, j] <= _SINGULAR * whole[:, j, j])
            column = rest[:, j:, j] / np.sqrt(rest[:, j, j, None])
            found[:, j:, j] = np.where(is_a_pivot[:, None], column, 0.0)
            rest -= found[:, :, j, None] * found[:, None, :, j]
        return found

    @np.errstate(all="ignore")
    def _rotation(self, first: float, second: float) -> Floats:
        """The Brownian bridge: orthogonal maps from normals (c, b) to those of a step's two parts.

        With the factors F, c gives the whole step's noise, F c = E F_1 z_1 + F_2 z_2. That is an
        orthogonal Procrustes problem, which has a solution even if F is singular. The bridge's b is
        turned so that its effect on the first part is lower triangular too.
        """
        earlier, whole = self.factor(first), self.factor(first + second)
        parts = np.concatenate([self.flow(second).exponential @ earlier, self.factor(second)], -1)
        scale, n = np.linalg.norm(whole, axis=-1, keepdims=True), whole.shape[-1]
        whole, parts, earlier = (_finite(each / scale) for each in (whole, parts, earlier))
        left, _, right = np.linalg.svd(whole.mT @ parts)
        turn, triangle = np.linalg.qr(right[:, n:, :n] @ earlier.mT)
        turn *= np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1, 1)[:, None]
        return np.concatenate([left @ right[:, :n], turn.mT @ right[:, n:]], axis=1).mT

    def bridge_factors(self, first: float, second: float) -> list[Floats]:
        """The noise of a step's `first` part, as factors on the step's normals and the bridge's."""
        factor = self.factor(first)
        n = factor.shape[-1]
        turn = self.rotation(first, second) if second and factor.any() else np.eye(2 * n)
        return np.split(factor @ turn[..., :n, :], 2, axis=-1)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)
