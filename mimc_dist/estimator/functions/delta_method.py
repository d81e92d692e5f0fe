"""The delta method: a function g of several means, entry by entry, as the mean of linear samples.

    g(E X) ~ g(m) + sum_i s_i (E X_i - m_i)

Here m is the estimate so far. The slope s_i is a secant over m_i's error, and all are then scaled
to give the root mean square change that g itself has over those errors. So the error is still
about right at a kink, at the foot of a root, and where g is flat.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.error.variance_model import unseen_variance
from mimc_dist.estimator.functions.sampled import Sampled
from mimc_dist.estimator.hierarchy_spec import HierarchySpec
from mimc_dist.estimator.samples.request import Elementwise, QuantityRequest
from mimc_dist.estimator.samples.sketch import scaled, shifted, summed

#: The perturbations of the estimates over which a function's change is measured.
_DRAWS = 32
#: A secant reaches this share as far down as up, so that it is not 0 where g is even.
_LOPSIDED = 0.98
#: The shortest secant, as a share of the estimate.
_SHORTEST = 1e-7
#: The largest slope times its input's size, beyond which fourth moments would overflow.
_LARGEST = 1e50


@cache
def _normals(count: int) -> Floats:
    z = np.random.default_rng(0).standard_normal((count, _DRAWS // 2))
    return np.hstack([z, -z])


def perturbed(inputs: Sequence[Sampled]) -> list[Floats]:
    """Estimates that the `inputs` might as well have had, each (draws, *shape)."""
    pairs = zip(inputs, _normals(len(inputs)), strict=True)
    return [each.value + np.multiply.outer(z, each.errors) for each, z in pairs]


def _finite(values: Floats) -> Floats:
    return np.asarray(np.nan_to_num(values, posinf=0, neginf=0).clip(-_LARGEST, _LARGEST))


@np.errstate(all="ignore")
def slopes_of(g: Elementwise, inputs: Sequence[Sampled]) -> tuple[Floats, list[Floats]]:
    """The value of `g` at the estimates of the `inputs`, and its slope in each."""
    means, slopes = [each.value for each in inputs], []
    for j, each in enumerate(inputs):
        step = np.maximum(each.errors, _SHORTEST * abs(means[j]) + 1e-100)
        moved = ([*means[:j], means[j] + move * step, *means[j + 1 :]] for move in (1, -_LOPSIDED))
        slopes.append(_finite(np.subtract(*map(g, moved)) / ((1 + _LOPSIDED) * step)))
    value, draws = g(means), perturbed(inputs)
    linear = np.sum([s * (x - m) for s, x, m in zip(slopes, draws, means, strict=True)], axis=0)
    whole, part = (np.sqrt((_finite(each) ** 2).mean(0)) for each in (g(draws) - value, linear))
    is_measurable = part > _SHORTEST * abs(value)
    factor = np.maximum(_finite(whole / part) * is_measurable, 1.0)
    most = (_LARGEST / max(each.typical, 1.0) for each in inputs)
    return _finite(value), [(factor * s).clip(-m, m) for s, m in zip(slopes, most, strict=True)]


def linearised(value: Floats, slopes: Sequence[Floats], inputs: Sequence[Sampled]) -> Sampled:
    """The samples of `value` + the sum of slope x (input - its estimate)."""
    first, pairs = inputs[0], list(zip(slopes, inputs, strict=True))
    offset, measured = value - sum(slope * each.value for slope, each in pairs), {}
    for index in first.measured:
        total = summed([scaled(each.measured[index], slope) for slope, each in pairs])
        measured[index] = shifted(total, offset) if first.is_a_solution(index) else total
    return replace(first, measured=measured)


def gain_of(change: Floats | float, source: Sampled) -> float:
    """The factor on the `source`'s error, where that error makes this `change` in a result."""
    return float(np.linalg.norm(change) / (np.linalg.norm(source.errors) + 1e-300))


def inheriting(
    result: Sampled, request: QuantityRequest, sources: Sequence[tuple[float, Sampled]]
) -> Sampled:
    """A function's samples, with what is in doubt in each source of this gain."""
    thresholds = [
        own._replace(crossing=gain**2 * own.crossing) for gain, s in sources for own in s.thresholds
    ]
    residuals = [own._replace(size=g * own.size) for g, s in sources for own in s.residuals]
    return replace(
        result,
        spec=_joint_spec(result.spec, sources),
        request=request,
        thresholds=tuple(thresholds),
        residuals=tuple(residuals),
        pole=next((each.pole for _, each in sources if each.pole), None),
    )


def _joint_spec(spec: HierarchySpec, sources: Sequence[tuple[float, Sampled]]) -> HierarchySpec:
    """The spec with each trait at its worst among the sources."""
    specs, origin, unseen = [each.spec for _, each in sources], spec.origin, 0.0
    for gain, each in sources:
        own = unseen_variance(each.measured[origin], each.spec)
        unseen += gain**2 * max([own, *each.spec.least_variance.values()])
    rates = [each.weak_rates for each in specs if each.weak_rates]
    return replace(
        spec,
        weak_rates=tuple(map(min, zip(*rates, strict=True))) or None,
        smooth=all(each.smooth for each in specs),
        shows_paths=all(each.shows_paths for each in specs),
        jumps=any(each.jumps for each in specs),
        scale=max(gain * each.typical for gain, each in sources),
        fewest=max(each.fewest for each in specs),
        probability_norm=0.0,
        least_variance={origin[: sources[0][1].directions]: unseen},
    )
