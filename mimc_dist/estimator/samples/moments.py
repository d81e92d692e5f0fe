"""Running central moments, which describe any number of samples and merge without loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.samples.request import UNNAMED, Output
from mimc_dist.estimator.samples.scrambles import ScrambleSums

#: Differences below this share of the quantity are rounding errors.
ROUNDING = 1e-11
_MOST_CONTRASTS = 32
Norm = Callable[[Floats], float]


@dataclass(frozen=True, eq=False)
class Moments:
    """The first four moments of some samples: `sums` has the mean, then central sums of powers 2-4.

    `sums` has shape (4, *shape). Under a user's norm the variance is `normed / contrasts` instead.
    """

    count: int
    sums: Floats
    normed: float = 0.0
    contrasts: int = 0
    #: The names and shapes of several outputs, if `sums` holds them flattened and concatenated.
    parts: tuple[tuple[Output, tuple[int, ...]], ...] = ()
    #: For QMC samples, the sums by scramble, which give the mean's error; else None.
    scrambles: ScrambleSums | None = None
    #: Random signed sums of the samples, which give their covariances, if those are needed.
    sketch: ScrambleSums | None = None

    @classmethod
    def of(cls, values: Floats, norm: Norm | None = None, shuffle: bool = False) -> Moments:
        """The moments of samples (count, *shape)."""
        # Measured from the first sample, equal samples have a variance of exactly zero.
        centred = values - values[0]
        offset = centred.mean(axis=0)
        centred -= offset
        squares = centred * centred
        third, fourth = (np.einsum("i...,i...->...", squares, x) for x in (centred, squares))
        sums = np.array([values[0] + offset, squares.sum(axis=0), third, fourth])
        return cls(len(values), sums, *(_in_norm(centred, norm, shuffle) if norm else (0.0, 0)))

    @classmethod
    def joined(cls, each: Mapping[Output, Moments]) -> Moments:
        """Concatenate the moments of several outputs of the same samples. `apart` undoes it."""
        sums = np.hstack([part.sums.reshape(4, -1) for part in each.values()])
        parts = tuple((name, part.mean.shape) for name, part in each.items())
        by_kind = zip(*(part.groups for part in each.values()), strict=True)
        groups = (own[0] and ScrambleSums.joined(list(own)) for own in by_kind)
        return cls(next(iter(each.values())).count, sums, 0.0, 0, parts, *groups)

    @property
    def groups(self) -> tuple[ScrambleSums | None, ScrambleSums | None]:
        return self.scrambles, self.sketch

    def apart(self) -> dict[Output, Moments]:
        found, first = {}, 0
        for name, shape in self.parts:
            own = slice(first, first := first + math.prod(shape))
            groups = (each and each.part(own, shape) for each in self.groups)
            sums = self.sums[:, own].reshape(4, *shape)
            found[name] = Moments(self.count, sums, 0.0, 0, (), *groups)
        return found or {UNNAMED: self}

    def merge(self, other: Moments) -> Moments:
        """The moments of both sample sets, by the Chan-Golub-LeVeque update, after Pebay."""
        count = self.count + other.count
        p, q = self.count / count, other.count / count
        (mean, a2, a3, a4), (other_mean, b2, b3, b4) = self.sums, other.sums
        gap = other_mean - mean
        square = gap * gap
        between = (count * p * q) * square
        third = a3 + b3 + gap * ((p - q) * between + 3 * (p * b2 - q * a2))
        across = square * ((p * p - p * q + q * q) * between + 6 * (p * p * b2 + q * q * a2))
        fourth = a4 + b4 + across + 4 * gap * (p * b3 - q * a3)
        sums = [mean + q * gap, a2 + b2 + between, third, fourth]
        normed, contrasts = self.normed + other.normed, self.contrasts + other.contrasts
        pairs = zip(self.groups, other.groups, strict=True)
        groups = (a and b and a.merge(b, gap, q) for a, b in pairs)
        return Moments(count, np.array(sums), normed, contrasts, self.parts, *groups)

    @property
    def mean(self) -> Floats:
        return np.asarray(self.sums[0])

    @cached_property
    def variance(self) -> float:
        """The unbiased estimate of E |x - E x|^2."""
        if self.contrasts:
            return self.normed / self.contrasts
        return float(self.sums[1].sum()) / max(self.count - 1, 1)

    @property
    def noise(self) -> Floats:
        """The number of samples times the variance of their mean, for each component."""
        if self.scrambles:
            return np.asarray((self.scrambles.errors**2).sum(axis=0))
        return np.asarray(self.sums[1] / max(self.count - 1, 1))

    @cached_property
    def kurtosis(self) -> float:
        """The kurtosis, which is 3 for normal samples. For arrays it is an upper bound."""
        second = float(self.sums[1].sum())
        fourth = float(np.sqrt(np.abs(self.sums[3])).sum())
        return self.count * (fourth / second) ** 2 if second else 0.0

    @property
    def skew_ratio(self) -> float:
        """Skewness squared over kurtosis: 1 if the large samples all have one size and sign."""
        _, second, third, fourth = self.sums
        carried = third * (third / np.maximum(fourth, 1e-300))
        return float(carried.sum() / second.sum()) if second.any() else 1.0

    @property
    def concentration(self) -> float:
        """How concentrated the mean's variance is: 1 / sqrt(d) if d components share it."""
        noise = self.noise if self.scrambles else self.sums[1]
        return float(np.sqrt(((noise / total) ** 2).sum())) if (total := noise.sum()) else 1.0


def _in_norm(centred: Floats, norm: Norm, is_shuffled: bool) -> tuple[float, int]:
    """The summed squared norms of some orthonormal contrasts of the samples, and their number.

    Each contrast has the covariance of one sample and, being a long sum, nearly the normal law
    that the error of a mean has. Its norm thus measures that error, even in a maximum norm.
    """
    count = len(centred)
    # In a shuffled order, or they would average quasi-random samples far better than others.
    places = np.random.default_rng(0).permutation(count) if is_shuffled else np.arange(count)
    waves = np.outer(np.arange(1, min(count, _MOST_CONTRASTS + 1)), places + 0.5)
    contrasts = np.einsum("ji,i...->j...", np.cos(np.pi / count * waves), centred)
    return 2 / count * sum(float(norm(contrast)) ** 2 for contrast in contrasts), len(contrasts)


def padded_sum(parts: list[Floats]) -> Floats:
    """The sum of arrays of coefficients, each padded with zeros to the longest."""
    total = np.zeros(max(part.shape for part in parts))
    for part in parts:
        total[tuple(map(slice, part.shape))] += part
    return total


def sum_of_means(parts: list[Moments]) -> Floats:
    return padded_sum([part.mean for part in parts])


def counts_of(measured: Mapping[Index, Moments]) -> dict[Index, int]:
    return {index: moments.count for index, moments in measured.items()}
