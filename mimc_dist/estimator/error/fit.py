"""The error fit: the error model of the samples so far, with bias checks and tail diagnostics."""

import math

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import ErrorModel
from mimc_dist.estimator.error.bias_audit import contradictions
from mimc_dist.estimator.error.bias_probes import excesses, late_onsets, split_off_checks
from mimc_dist.estimator.error.tails import TailDiagnostics
from mimc_dist.estimator.error.variance_model import last_on_line
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, ProbeKey, below, moved
from mimc_dist.estimator.samples.moments import Moments, counts_of, padded_sum
from mimc_dist.estimator.schedule import EstimateWithError, IndexEstimate, Measured

#: Differences have not begun to shrink if, for two more levels, their RMS stays above this
#: fraction of both its earlier value and the quantity's standard deviation.
_LEVEL = 0.75
#: Excess bias from probes and audits is ignored if it sums to at most this fraction of tol.
_NEGLIGIBLE = 0.1

_PARTING = (
    "Either these levels are too coarse, or fine and coarse paths part, as they do in a chaotic "
    "equation. The bias can then be measured only by many samples on fine levels. A shorter time, "
    "or a quantity that is averaged over it, costs far less."
)
_UNCOUPLED = (
    "Most likely the levels do not share their randomness: the solver ignores its seed or the "
    "random numbers that it is given, or uses them in another order on each level. One sample must "
    "be the same random input on every level. If it is, these levels are too coarse, or the model "
    "is chaotic."
)
_UNMOVED = (
    "No level in direction {} has changed any result, so its bias is not known. Check that the "
    "solver uses the level, and gives all of its digits. If changes are only rare, allow more "
    "check_seconds."
)


class ErrorFit:
    """The error model of an index set, corrected by check samples from outside that set.

    Plain Monte Carlo also passes the moments of its `solutions`, and the work that checks may take.
    """

    def __init__(
        self,
        measured: Measured,
        spec: HierarchySpec,
        tol: float,
        solutions: Measured | None = None,
        safeguard_budget: float | None = None,
    ) -> None:
        self.spec, self.tol = spec, tol
        inside, self.checks = split_off_checks(measured)
        self.counts = counts_of(inside)
        self.model = ErrorModel(inside, spec, tol)
        found: dict[Index, float] = {}
        for test in (excesses, contradictions, late_onsets):
            for index, size in test(self.checks, self.model, tol).items():
                found[index] = max(size, found.get(index, 0.0))
        is_much = sum(found.values()) > _NEGLIGIBLE * tol
        #: By index, the bias that the probes and audits found beyond the model's.
        self.excesses = {index: size for index, size in found.items() if size and is_much}
        self.tails = TailDiagnostics(inside, spec, tol, solutions)
        #: The larger of the current RMSE and the tolerance.
        self.error = max(tol, self.model.rmse)
        #: The least work that attains `error`, which is also the default budget of a safeguard.
        self.least_work = self.model.least_work / self.error**2
        self.safeguard_budget = self.least_work if safeguard_budget is None else safeguard_budget

    def assessment(self) -> EstimateWithError:
        """The multi-index estimate, which is the sum of every index's mean, and its error."""
        model, variances, size = self.model, self.model.variances, self.spec.size
        means = {i: model.mean(i) if any(i) else size(m.mean) for i, m in model.measured.items()}
        inside = sorted(model.measured.items())
        rows = [IndexEstimate(i, m, means[i], variances.effective[i]) for i, m in inside]
        estimate = padded_sum([*(row.moments.mean for row in rows), *model.extrapolated()])
        for key, m in self.checks.items():
            mean = model.mean(key.at) if isinstance(key, ProbeKey) else size(m.mean)
            rows.append(IndexEstimate(key, m, mean, m.variance, counted=False))
        bias = model.tail + sum(model.hidden.values()) + sum(self.excesses.values())
        bias = max(bias, self._unexplored()) + self.spec.residual
        rates = model.weak_rates(), variances.rates
        warnings = self.tails.doubts(is_flat=model.is_flat)
        warnings += self.obstacles(math.hypot(bias, model.std_error))
        errors = bias, model.std_error
        added = size(padded_sum([0 * estimate, *model.extrapolated()]))
        return EstimateWithError(estimate, *errors, rows, *rates, warnings, model.edge, added)

    def _unexplored(self) -> float:
        """The largest mean above the error that an unsampled finer neighbour may cancel, or 0.

        A safeguard draws those neighbours, so only a run that is cut short ends with one.
        """
        model, found = self.model, [0.0]
        for index in model.clear:
            finer = {j: moved(index, j) for j in range(len(index))}
            open_ = (j for j, i in finer.items() if i not in model.measured and self.spec.allows(i))
            found += [model.unpredicted(index, j) for j in open_]
        return max(found) * (max(found) > self.error)

    def obstacles(self, rmse: float) -> list[str]:
        """A warning, if the differences have not begun to shrink, or have shown nothing at all."""
        spec, rms = self.spec, self.model.rms
        spread = math.sqrt(self.model.measured[spec.origin].variance)
        for j in range(spec.directions if rmse > self.tol else 0):
            line = last_on_line(rms, spec, j)
            sizes = [rms[index] for index in line]
            if len(line) > 2 and min(sizes[1:]) > max(_LEVEL * max(sizes[0], spread), self.tol):
                causes = _UNCOUPLED if spec.is_black_box else _PARTING
                return [f"The differences have not begun to shrink by index {line[-1]}. {causes}"]
        # With all of its checks, a run follows zeros far enough to believe them.
        for j in range(spec.directions if spread and spec.has_check_budget else 0):
            if all(self.model.is_zero(index) for index in rms if index[j]):
                return [_UNMOVED.format(j + 1)]
        return []


def fit_so_far(measured: Measured, spec: HierarchySpec, tol: float) -> ErrorFit | None:
    """Fit the largest downward-closed part of `measured`; None if too small to bound the bias."""
    inside, checks = split_off_checks(measured)
    usable: dict[Index, Moments] = {}
    for index in sorted(inside):
        if all(neighbour in usable for neighbour in below(index)):
            usable[index] = inside[index]
    return ErrorFit(usable | checks, spec, tol) if spec.base in usable else None
