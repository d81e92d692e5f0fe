"""The checks that a check budget has skipped or shortened, found by planning without it."""

import math
from dataclasses import replace

from mimc_dist.estimator.error.bias_audit import audits_for
from mimc_dist.estimator.error.bias_probes import probes_for
from mimc_dist.estimator.error.fit import ErrorFit
from mimc_dist.estimator.error.tails import RULE_OF_THREE
from mimc_dist.estimator.hierarchy_spec import AuditKey, ProbeKey
from mimc_dist.estimator.planning.index_set import pilot_round
from mimc_dist.estimator.planning.safeguards import unseen_rare_events, unsettled_outliers
from mimc_dist.estimator.samples.moments import counts_of


def skipped_checks(fit: ErrorFit) -> dict[str, str]:
    """By name, each check that would have drawn more with no budget, and what that leaves open."""
    if not fit.spec.has_check_budget:
        return {}
    spec, counts, checks = replace(fit.spec, check_budget=math.inf), fit.counts, fit.checks
    usual, found = ErrorFit({**fit.model.measured, **checks}, spec, fit.tol), {}
    pilots = pilot_round(spec, math.inf).needed
    if (drawn := sum(min(counts.get(i, 0), n) for i, n in pilots.items())) < sum(pilots.values()):
        found["pilots"] = f"{drawn} of the usual {sum(pilots.values())} samples were drawn"
    if unseen_rare_events(usual) or unsettled_outliers(usual):
        share = RULE_OF_THREE / counts[spec.origin]
        found["rare events"] = f"those with a probability below {share:.1g} may have been missed"
    probed = [key.at for key in checks if isinstance(key, ProbeKey)]
    finest = tuple(map(max, zip(*counts, *probed, strict=True)))
    if probes_for(counts, usual.model, fit.tol).keys() - checks.keys():
        found["probes"] = f"the bias was not checked beyond index {finest}"
    is_audited = any(isinstance(key, AuditKey) for key in checks)
    if audits_for(counts, counts_of(checks), usual.model) and not is_audited:
        found["audit"] = "no far finer solution was compared with the estimate"
    return found
