"""Safeguards: rules that demand more samples before an error estimate is trusted.

A safeguard is a function from the fit to the samples that it wants at each index, in all. It is
listed in `SAFEGUARDS`, and has as its test a problem that goes wrong without it.
"""

import math
from collections.abc import Iterable
from itertools import product

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.error.bias import BEARABLE
from mimc_dist.estimator.error.fit import ErrorFit
from mimc_dist.estimator.error.tails import event_size, samples_to_settle, samples_to_show
from mimc_dist.estimator.error.variance_model import last_on_line
from mimc_dist.estimator.hierarchy_spec import Wanted, below, box, moved
from mimc_dist.estimator.planning.index_set import pilot_samples, usual_pilots

#: No edge of the index set may have a mean above this share of the error.
_LARGEST_EDGE = 0.5
#: Bias that `HierarchySpec.hidden` predicts below this fraction of the error needs no refinement.
_NEGLIGIBLE = 0.07
#: Differences still grow if their RMS rises by this factor a level, on at least this many samples.
_GROWING, _TO_MEASURE_GROWTH = 1.25, 8
#: A path that strays is taken to change the quantity by up to this many times its size.
_STRAY = 4.0
#: Beyond `resolved_at`, fine and coarse paths are taken to diverge with a chance ~ cost^-this.
_PARTING_RATE = 1.5
#: That chance is also at most this many times their RMS difference, in standard deviations.
_PARTING_GAIN = 30.0
#: A quantity that is flat nowhere gives this share of a safeguard's budget to rare events.
_RARE_SHARE = 1 / 4
#: While every sample is zero, each round multiplies the origin's sample count by this factor.
_SEARCH = 16
#: The factor on the rare-event budget while no difference of a black-box sampler has varied.
#: A check budget caps it, but not below the second factor while all the differences are zero.
_NO_VARIANCE_BUDGETS, _UNMOVED_BUDGETS = 8, 4
#: A safeguard asks for samples only if they would multiply an index's count by more than this.
_WORTH_A_ROUND = 1.5
#: Shortened pilots are lengthened to this many times their kurtosis, which is 3 for a normal law.
_PER_KURTOSIS = 6.0


def large_mean_at_an_edge(fit: ErrorFit) -> Wanted:
    """Request pilots beyond a large mean at the index set's edge, in every direction.

    Errors may begin there: a front that coarse grids pin has no time error until it can move.
    """
    moves, most = product(fit.model.clear, range(fit.spec.directions)), _LARGEST_EDGE * fit.error
    return _pilots_up_to(
        fit, (moved(*move) for move in moves if fit.model.unpredicted(*move) > most)
    )


def growing_differences(fit: ErrorFit) -> Wanted:
    """Request pilots beyond differences that still grow, which cannot be extrapolated."""
    model, onward = fit.model, []
    for j in range(fit.spec.directions):
        line = last_on_line(model.measured, fit.spec, j)
        grows = len(line) > 1 and model.rms[line[-1]] > _GROWING * model.rms[line[-2]]
        if grows and not model.is_zero(line[-1]) and fit.counts[line[-1]] >= _TO_MEASURE_GROWTH:
            onward.append(moved(line[-1], j))
    return _pilots_up_to(fit, onward)


def hidden_bias(fit: ErrorFit) -> Wanted:
    """Request pilots where the sampler expects bias that coarse levels hide (stiff modes)."""
    hidden, finer = fit.model.hidden, []
    for index in filter(any, fit.counts):
        hint = fit.spec.hidden and fit.spec.hidden(index)
        if hint and hint[1] * fit.model.mean(index) > _NEGLIGIBLE * fit.error:
            finer.append(hint[0])
    if sum(hidden.values()) > BEARABLE * fit.error:
        finer.append(max(hidden, key=lambda index: hidden[index] / fit.spec.cost(index)))
    return _pilots_up_to(fit, finer)


def a_threshold_in_doubt(fit: ErrorFit) -> Wanted:
    """Request pilots on levels fine enough to tell which side of a threshold a value is on."""
    return _pilots_up_to(fit, fit.spec.past_threshold)


def contradicting_probes(fit: ErrorFit) -> Wanted:
    """Request pilots up to the probes and audits that most exceed the model's predicted bias."""
    found, total = fit.excesses, sum(fit.excesses.values())
    return _pilots_up_to(fit, (index for index in found if 2 * found[index] * len(found) >= total))


def unseen_rare_events(fit: ErrorFit) -> Wanted:
    """Request enough samples to reveal any rare event that could move the mean by `tol`."""
    spec, measured, tails, wanted = fit.spec, fit.model.measured, fit.tails, {}
    may_stray = not (spec.smooth or spec.deterministic)
    # What has happened at an index can happen at every coarser one.
    seen = {index: event_size(moments) for index, moments in measured.items()}
    for index in sorted(seen, reverse=True):
        seen |= {coarser: max(seen[coarser], seen[index]) for coarser in below(index)}
    # It can also happen at the next finer one. In a black box it can happen on all the pilot
    # levels, and on from there for as long as nothing else has.
    passed_on: dict[Index, float] = {}
    for index in sorted(seen):
        inherited = min((passed_on[coarser] for coarser in below(index)), default=0.0)
        is_early = sum(spec.depth(index)) < spec.pilot_levels - 1
        goes_on = spec.is_black_box and (is_early or not measured[index].variance)
        passed_on[index] = max(event_size(measured[index]), inherited * goes_on)
        stray = may_stray * _STRAY * tails.scale * _parting(fit, index)
        wanted[index] = samples_to_show(max(seen[index], inherited, stray), fit.tol)
    if may_stray and not tails.scale:  # Nothing has happened yet, so nothing says how large.
        wanted[spec.origin] = _SEARCH * fit.counts[spec.origin]
    largest = max(map(event_size, tails.moments.values()))
    for solution in tails.moments.keys() - measured.keys():
        wanted[solution] = samples_to_show(largest, fit.tol)
    has_varied = any(moments.variance for index, moments in measured.items() if any(index))
    has_no_variance = spec.is_black_box and spec.directions and tails.scale and not has_varied
    # Plain Monte Carlo's budget grows with what is spent here, so a multiple of it would run away.
    blind = _NO_VARIANCE_BUDGETS * max(fit.least_work, spec.spare_work) if has_no_variance else 0.0
    is_unmoved = all(fit.model.is_zero(index) for index in measured if any(index))
    blind = min(blind, max(spec.check_budget, _UNMOVED_BUDGETS * fit.least_work * is_unmoved))
    budget = fit.safeguard_budget * (_RARE_SHARE if spec.shows_paths else 1.0)
    return _within(fit, wanted, max(budget, spec.for_a_check(), blind))


def _parting(fit: ErrorFit, index: Index) -> float:
    """The chance that the paths of a difference part, relative to that of a solution's straying.

    Paths that agree to many digits hardly ever part.
    """
    spec, moments = fit.spec, fit.model.measured
    chance = min(spec.cost(spec.resolved_at or spec.origin) / spec.cost(index), 1) ** _PARTING_RATE
    if not (spec.shows_paths and moments[spec.origin].variance):
        return float(chance)
    closeness = fit.model.rms[index] / math.sqrt(moments[spec.origin].variance)
    return float(min(chance, _PARTING_GAIN * closeness))


def unsettled_outliers(fit: ErrorFit) -> Wanted:
    """Request more samples where a few huge ones leave the variance unknown.

    Only the cheapest such index is asked, and last, since any samples may explain the outliers.
    """
    outliers = {index: fit.tails.moments[index] for index in fit.tails.outliers}
    if not outliers or unseen_rare_events(fit):
        return {}
    wanted = {index: max(samples_to_settle(m), 2 * m.count) for index, m in outliers.items()}
    cheapest = min(wanted, key=lambda index: wanted[index] * _cost(fit, index))
    work = max(2 * fit.safeguard_budget, fit.spec.for_a_check(2))
    return _within(fit, {cheapest: wanted[cheapest]}, work)


def short_pilots_far_from_normal(fit: ErrorFit) -> Wanted:
    """Request up to the usual pilots where those that a check budget shortened cannot be trusted.

    A few samples tell the variance of a law that is nearly normal. They tell nothing if they are
    all zero, and little if one or two of them stand out by enough to matter.
    """
    spec, model, wanted = fit.spec, fit.model, Wanted()
    for index, moments in model.measured.items():
        is_blind = model.is_zero(index) if any(index) else not moments.variance
        usual = usual_pilots(index, spec)
        for_law = _PER_KURTOSIS * moments.kurtosis * usual / usual_pilots(spec.origin, spec)
        to_matter = samples_to_show(_STRAY * event_size(moments), fit.tol)
        wanted[index] = usual if is_blind else min(usual, for_law, to_matter)
    return wanted


SAFEGUARDS = [
    large_mean_at_an_edge,
    growing_differences,
    hidden_bias,
    a_threshold_in_doubt,
    contradicting_probes,
    unseen_rare_events,
    unsettled_outliers,
    short_pilots_far_from_normal,
]


def required_samples(fit: ErrorFit) -> Wanted:
    """The samples required at each index: its full pilots, or the most a safeguard requests."""
    wanted = [safeguard(fit) for safeguard in SAFEGUARDS]
    wanted.append({index: pilot_samples(index, fit.spec) for index in fit.counts})
    wanted.append({fit.spec.origin: fit.spec.fewest})
    return {index: max(each.get(index, 0) for each in wanted) for index in set().union(*wanted)}


def _pilots_up_to(fit: ErrorFit, corners: Iterable[Index]) -> Wanted:
    """Pilot counts at the `corners` and all coarser indices, keeping the set downward closed."""
    indices = set[Index]().union(*map(box, filter(fit.spec.allows, corners)))
    return {index: pilot_samples(index, fit.spec) for index in indices}


def _cost(fit: ErrorFit, index: Index) -> float:
    return fit.spec.cost(index[: fit.spec.directions])


def _within(fit: ErrorFit, wanted: Wanted, work: float) -> Wanted:
    """The `wanted` sample counts, with the costliest capped at equal shares of `work`."""
    counts, by_work = {}, sorted(wanted, key=lambda index: wanted[index] * _cost(fit, index))
    for done, index in enumerate(by_work):
        count = min(wanted[index], work / (len(by_work) - done) / _cost(fit, index))
        work -= count * _cost(fit, index)
        if count > _WORTH_A_ROUND * fit.tails.moments[index].count:
            counts[index] = count
    return counts
