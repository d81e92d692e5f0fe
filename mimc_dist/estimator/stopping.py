"""The stopping test.

A run has converged when bias^2 + variance <= tol^2, no safeguard asks for more samples, and the
probes and the audit, which check the bias, have been drawn.
"""

import math
from dataclasses import replace

from mimc_dist.estimator.audit import audits_for
from mimc_dist.estimator.fit import Fit
from mimc_dist.estimator.lattice import Counts, Lattice, at_least
from mimc_dist.estimator.probes import probes_for
from mimc_dist.estimator.schedule import Plan, Stop

#: Where levels converge slowly, a run with no budget gives up after so many spare works.
_SLOW_PATIENCE = 16


def stopping_test(fit: Fit, rmse: float, limit: float, *, needs_no_more: bool) -> Stop | None:
    """Why the run should stop, if it should. "converged" still has to pass `after_probes`."""
    if rmse <= fit.tol:
        return "converged" if needs_no_more else None
    if limit < math.inf:
        return None
    lattice = fit.lattice
    if lattice.converges_slowly and lattice.work(fit.counts) > _SLOW_PATIENCE * lattice.spare_work:
        return "unreachable"
    return "heavy_tails" if fit.tails.is_hopeless else None


def with_checks(begun: Counts, counts: Counts, fit: Fit) -> Counts:
    """The probes and audits that are `begun`, and those that a run needs to end with `counts`."""
    probes = probes_for(counts, fit.model, fit.tol)
    return at_least(begun, probes, audits_for(counts, begun, fit.lattice))


def after_probes(
    decision: Plan | Stop, probes: Counts, drawn: Counts, lattice: Lattice, limit: float
) -> Plan | Stop:
    """Add the `probes`. Until they are drawn, "converged" becomes one more round, or "budget"."""
    if decision == "converged" and at_least(drawn, probes) != drawn:
        decision = Plan(drawn, drawn, drawn, lattice.work(drawn))
        if lattice.work(at_least(drawn, probes)) > limit:
            return "budget"
    if not isinstance(decision, Plan):
        return decision
    needed, ahead = at_least(decision.needed, probes), at_least(decision.ahead, probes)
    projected = decision.projected_work + lattice.work(ahead) - lattice.work(decision.ahead)
    return replace(decision, needed=needed, ahead=ahead, projected_work=projected)
