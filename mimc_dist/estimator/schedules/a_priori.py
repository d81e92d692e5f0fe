"""The paper's index sets and sample counts, and the cost that its theorems predict for them.

In the paper's notation variances are bounded by 2^(-beta . l) and means by 2^(-alpha . l), and for
kappa < 1 both fall faster, by the rate theta, where l1 > nu l2. Their constants are taken as 1.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import count, takewhile

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import InputError
from mimc_dist.estimator.hierarchy_spec import DIFFERENCE, SOLUTION, Counts, HierarchySpec, Wanted
from mimc_dist.estimator.planning.index_set import starting_set
from mimc_dist.estimator.schedules.single_level import PROBE_ACCURACY

#: The sample counts' constant, which the paper omits. At 6 its linear example's error is near tol.
_EXPERIMENTS_CONSTANT = 6
#: An index set with more levels than this is refused before it is enumerated.
_MOST_LEVELS = 64


@dataclass(frozen=True)
class TheoreticalRates:
    """The convergence rates that the paper's theorems give for a regularity kappa and growth nu."""

    kappa: float
    nu: float
    #: The weak rates (alpha_1, alpha_2). None means beta / 2, which always holds.
    weak_rates: tuple[float, float] | None = None

    @property
    def beta(self) -> tuple[float, float]:
        return min(self.kappa, 1.0), self.kappa * self.nu

    @property
    def alpha(self) -> tuple[float, float]:
        return self.weak_rates or (self.beta[0] / 2, self.beta[1] / 2)

    @property
    def theta(self) -> float:
        return max(min(self.kappa, 1 - self.kappa), 0.0)

    @property
    def level_rate(self) -> float:
        """MLMC's weak rate per halving of the variance, the paper's alpha bar."""
        return min(a / b for a, b in zip(self.alpha, self.beta, strict=True))

    def cost_exponent(self, method: str) -> float:
        """The exponent p in work = O(tol^-p), up to logarithms."""
        (b1, b2), (a1, a2), theta, nu = self.beta, self.alpha, self.theta, self.nu
        if method == "mimc":
            ridge = (1 - b2 + nu * (1 - b1)) / (a2 + nu * a1) if theta else 0.0
            return 2 + max(0.0, (1 - b1 - theta) / (a1 + theta / 2), (1 - b2) / a2, ridge)
        growth = 1 / b1 + 1 / b2
        return 2 + (growth - (method == "mlmc")) / self.level_rate

    def variance_bound(self, index: Index, reduced: bool) -> float:
        (b1, b2), (l1, l2) = self.beta, index
        fall = b1 * l1 + b2 * l2 + self.theta * max(l1 - self.nu * l2, 0)
        return float(2 ** -(max(fall, 2 * b2 * l2) if reduced and l1 else fall))


def _optimal(
    indices: Iterable[Index],
    variance: Callable[[Index], float],
    cost: Callable[[Index], float],
    tol: float,
    total: float | None = None,
) -> Wanted:
    """The optimal sample counts. `total` may stand in for the sum of sqrt(variance x cost)."""
    roots = {index: math.sqrt(variance(index) * cost(index)) for index in indices}
    total = total or sum(roots.values())
    return {index: total * root / cost(index) / tol**2 for index, root in roots.items()}


def triangle(theory: TheoreticalRates, tol: float) -> tuple[tuple[float, float], int]:
    """The weights xi and the level L of MIMC's index set, xi . l <= L."""
    (b1, b2), (a1, a2), theta, nu = theory.beta, theory.alpha, theory.theta, theory.nu
    # The paper's experiments divide by 10; its sharper theorem, for kappa < 1, needs 2.
    divisor = 2 if theta or b2 < 1 else 10
    # A weak rate given below beta / 2 must not turn a weight negative, and the set infinite.
    xi = a1 + (1 - b1) / divisor, max(a2 + (1 - b2) / divisor, min(a2, 0.5))
    stretches = [xi[0] / (a1 + theta / 2), xi[1] / a2]
    bits = math.log2(1 / tol)
    if theta:
        stretches.append((xi[1] + nu * xi[0]) / (a2 + nu * a1))
    if theta or math.isclose(*stretches):
        # Every index along the edge then adds equally to the bias, which costs a logarithm.
        bits += math.log2(max(bits / 8, 1))
    return xi, max(math.ceil(max(stretches) * bits - 1e-9), 1)


def mimc_counts(
    theory: TheoreticalRates, tol: float, also: Iterable[Index], *, reduced: bool
) -> Wanted:
    (xi1, xi2), top = triangle(theory, tol)
    inside = {
        (l1, l2)
        for l1 in range(int(top / xi1 + 1e-9) + 1)
        for l2 in takewhile(lambda l2: xi1 * l1 + xi2 * l2 <= top + 1e-9, count())  # noqa: B023
    }
    indices = sorted({*inside, *also})
    # In the regime of the paper's experiments the sum grows as L, and they use that instead.
    total = _EXPERIMENTS_CONSTANT * top if theory.beta[0] == 1 < theory.beta[1] else None
    variance = partial(theory.variance_bound, reduced=reduced)
    return _optimal(indices, variance, lambda index: 2.0 ** sum(index), tol, total)


def finest_level(theory: TheoreticalRates, tol: float) -> int:
    """MLMC's finest level, in step doublings, of which a paper's level has 1 / min(1, kappa)."""
    levels = max(math.ceil(math.log2(1 / tol) / theory.level_rate - 1e-9), 1)
    return math.ceil(levels / theory.beta[0] - 1e-9)


def mlmc_counts(theory: TheoreticalRates, tol: float, fewest_levels: int) -> Wanted:
    b1, b2 = theory.beta
    levels = [(level,) for level in range(max(finest_level(theory, tol), fewest_levels) + 1)]
    return _optimal(levels, lambda i: 2 ** (-b1 * i[0]), lambda i: 2 ** (i[0] * (1 + b1 / b2)), tol)


def mc_counts(theory: TheoreticalRates, tol: float, fewest_levels: int) -> Wanted:
    """Plain Monte Carlo's counts: solutions on MLMC's finest level, and differences for bias."""
    top = max(finest_level(theory, tol), fewest_levels)
    wanted: Wanted = {(0, DIFFERENCE): 1, (top, SOLUTION): tol**-2}
    for level in range(1, top + 1):
        variance = 2 ** (-theory.beta[0] * level)
        wanted[level, DIFFERENCE] = variance / (2 * PROBE_ACCURACY * tol) ** 2
    return wanted


def counts(
    theory: TheoreticalRates, tol: float, spec: HierarchySpec, method: str, *, reduced: bool
) -> Counts:
    """The paper's sample counts, with the few more indices that it takes to measure the error."""
    too_fine = InputError(
        f"tol: at {tol:g} the a-priori index set needs more steps or modes than the solver allows. "
        "Loosen the tolerance, give faster weak rates, or use the adaptive schedule."
    )
    if math.log2(1 / tol) > _MOST_LEVELS * min(theory.alpha):
        raise too_fine
    if method == "mimc":
        wanted = mimc_counts(theory, tol, starting_set(spec), reduced=reduced)
    else:
        wanted = (mlmc_counts if method == "mlmc" else mc_counts)(theory, tol, spec.base[0] + 2)
    if not all(map(spec.allows, wanted)):
        raise too_fine
    return {index: math.ceil(count) for index, count in wanted.items()}
