"""The rates of a rates study, and their standard errors.

The paper's fit to the RMS mixed difference e_F is the lower of two planes above every point,

    log2 p(l1, l2) = -max(beta1 l1 / 2 + beta2 l2 / 2 + c1, beta3 l2 / 2 + c2)

so that all three betas are rates of the variance. Theory gives 1, nu and 2 nu for kappa = 1.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.fit import fit_so_far
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedule import Measured

#: The replicates of the parametric bootstrap.
_REPLICATES = 32


class PiecewiseRateFit(NamedTuple):
    """The fitted bound on the root mean square of a mixed difference."""

    beta1: float
    beta2: float
    beta3: float
    c1: float
    c2: float

    def __call__(self, index: Index) -> float:
        l1, l2 = index
        first = (self.beta1 * l1 + self.beta2 * l2) / 2 + self.c1
        return float(2 ** -max(first, self.beta3 * l2 / 2 + self.c2))


def fit_two_planes(rms: Mapping[Index, float]) -> PiecewiseRateFit | None:
    """Fit the mixed differences (l1, l2 >= 1) of a full grid. None if they are too few, or zero.

    The rates are asymptotic, so each is read over three levels in the corner of the grid where
    its plane rules: time much finer than space for the first, and the reverse for the second.
    Each plane is then lowered until it touches a point.
    """
    last_l1, last_l2 = max(rms)
    grid = np.array([[rms[l1, l2] for l2 in range(last_l2 + 1)] for l1 in range(last_l1 + 1)])
    if min(last_l1, last_l2) < 2 or grid[1:, 1:].min() <= 1e-13 * grid.max():
        return None
    decay_rates = -2 * np.log2(grid[1:, 1:])

    def slope(line: np.ndarray) -> float:
        return float(np.diff(line, axis=0).mean())

    beta1 = slope(decay_rates[-3:, : max(last_l2 // 3, 1)])
    # Early levels fall faster, and so do late ones that meet the second plane.
    beta2 = min(slope(decay_rates[-1, start : start + 3]) for start in range(max(last_l2 - 2, 1)))
    beta3 = slope(decay_rates[0, -3:])
    l1, l2 = np.indices(decay_rates.shape) + 1
    c1, c2 = (decay_rates - beta1 * l1 - beta2 * l2).min() / 2, (decay_rates - beta3 * l2).min() / 2
    return PiecewiseRateFit(beta1, beta2, beta3, float(c1), float(c2))


def root_mean_square(moments: Moments, spec: HierarchySpec) -> float:
    square = spec.size(moments.mean) ** 2 + moments.variance * (1 - 1 / moments.count)
    return math.sqrt(max(square, 0.0))


def fitted_rates(
    measured: Measured, spec: HierarchySpec, *, is_whole: bool
) -> tuple[PiecewiseRateFit | None, list[float] | None, list[float] | None]:
    """The two planes, if the grid `is_whole`; and each direction's weak rate and variance rate."""
    rms = {index: root_mean_square(moments, spec) for index, moments in measured.items()}
    planes = fit_two_planes(rms) if spec.directions == 2 and is_whole else None
    fit = fit_so_far(measured, replace(spec, weak_rates=None), 1e-9 * max([*rms.values(), 1e-40]))
    return (
        planes,
        fit.model.weak_rates() if fit else None,
        fit.model.variances.rates if fit else None,
    )


def _redrawn(moments: Moments, rng: np.random.Generator) -> Moments:
    """Moments that another sample of the same size might have had."""
    spread = math.sqrt(max(moments.kurtosis - 1, 0) / moments.count)
    scale = math.exp(spread * rng.standard_normal() / 2)
    mean, *central = moments.sums
    mean = mean + np.sqrt(moments.noise / moments.count) * rng.standard_normal(mean.shape)
    sums = np.array([mean, *(each * scale**power for power, each in enumerate(central, 2))])
    return replace(moments, sums=sums, normed=moments.normed * scale**2)


def rate_errors(measured: Measured, spec: HierarchySpec, *, is_whole: bool) -> dict[str, Any]:
    """The sampling error of each fitted rate, by a parametric bootstrap of the moments."""
    rng, found = np.random.default_rng(0), dict[str, list[Any]]()
    for _ in range(_REPLICATES):
        again = {index: _redrawn(moments, rng) for index, moments in measured.items()}
        planes, weak, variance = fitted_rates(again, spec, is_whole=is_whole)
        rates = {key: getattr(planes, key, None) for key in ("beta1", "beta2", "beta3")}
        for key, value in (rates | {"weak_rates": weak, "variance_rates": variance}).items():
            found.setdefault(key, []).extend([] if value is None else [value])
    errors = {key: np.std(each, axis=0, ddof=1) for key, each in found.items() if each[1:]}
    return {key: np.where(np.isfinite(e), e, np.array(None)).tolist() for key, e in errors.items()}
