"""The stopping test.

A run has converged when bias^2 + variance <= tol^2, no safeguard asks for more samples, and the
probes and the audit, which check the bias, have been drawn.
"""

import math
from dataclasses import replace

from mimc_dist.estimator.error.bias_audit import audits_for
from mimc_dist.estimator.error.bias_probes import probes_for
from mimc_dist.estimator.error.fit import ErrorFit
from mimc_dist.estimator.hierarchy_spec import Counts, HierarchySpec, at_least
from mimc_dist.estimator.schedule import RoundPlan, Stop

#: Where levels converge slowly, a run with no budget gives up after this many x `spare_work`.
_SLOW_PATIENCE = 16


def stopping_test(fit: ErrorFit, rmse: float, limit: float, *, needs_no_more: bool) -> Stop | None:
    """Why the run should stop, if it should. "converged" still has to pass `after_checks`."""
    if rmse <= fit.tol:
        return "converged" if needs_no_more else None
    if limit < math.inf:
        return None
    spec = fit.spec
    if spec.converges_slowly and spec.work(fit.counts) > _SLOW_PATIENCE * spec.spare_work:
        return "unreachable"
    return "heavy_tails" if fit.tails.is_hopeless else None


def with_checks(begun: Counts, counts: Counts, fit: ErrorFit) -> Counts:
    """The probe and audit counts: those `begun`, plus those needed to end with `counts`."""
    probes = probes_for(counts, fit.model, fit.tol)
    return at_least(begun, probes, audits_for(counts, begun, fit.model))


def after_checks(
    decision: RoundPlan | Stop, probes: Counts, drawn: Counts, spec: HierarchySpec, limit: float
) -> RoundPlan | Stop:
    """Add `probes` to a decision. While undrawn, they turn "converged" to a round or "budget"."""
    if decision == "converged" and at_least(drawn, probes) != drawn:
        decision = RoundPlan(drawn, drawn, drawn, spec.work(drawn))
        if spec.work(at_least(drawn, probes)) > limit:
            return "budget"
    if not isinstance(decision, RoundPlan):
        return decision
    needed, ahead = at_least(decision.needed, probes), at_least(decision.ahead, probes)
    projected = decision.projected_work + spec.work(ahead) - spec.work(decision.ahead)
    return replace(decision, needed=needed, ahead=ahead, projected_work=projected)
