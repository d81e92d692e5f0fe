"""Adaptive plain Monte Carlo: the mean of one solution, on the cheapest level that will do.

Index (level, 1) is the solution. Index (level, 0) is a difference, drawn only to measure the bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile

from mimc_dist.arrays import Index
from mimc_dist.estimator.allocation import AIM, MARGIN_OUT_OF_REACH
from mimc_dist.estimator.bias import ErrorModel
from mimc_dist.estimator.fit import Fit, fit_so_far
from mimc_dist.estimator.index_set import pilot_round
from mimc_dist.estimator.lattice import Counts, Lattice, Wanted, at_least
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.safeguards import required_samples
from mimc_dist.estimator.schedule import Assessment, Measured, Plan, Row, Stop, counts_of
from mimc_dist.estimator.stopping import after_probes, stopping_test, with_checks
from mimc_dist.estimator.tails import Tails
from mimc_dist.estimator.variances import unseen_variance

#: Each difference's mean is measured to this fraction of the error that is aimed at.
PROBE_ACCURACY = 0.25
#: The fewest solutions that vary; and the fewest differences, or solutions that do not.
_FEWEST_SOLUTIONS, _FEWEST = 64, 8
#: The tolerance is in reach if the finest level leaves less bias than this share of it.
_IN_REACH = 0.9
#: Solutions on a level that is later outgrown are wasted. So a round divides the error by this
#: much, or goes all the way from this many times the goal, and at most so many levels further.
_STRIDE, _LAST_STRIDE, _REACH = 4, 6, 2
#: An aim stays this factor above its bias, and is loosened by it until it can be afforded.
_EASING = 1.05
#: Differences that must grow by this factor are drawn first, to be sure of the level.
_UNSURE = 1.5
#: The levels that are compared, from the coarsest that would do.
_TRIED = 6


def _bias_of(level: int, model: ErrorModel) -> float:
    """The differences above a level count with their standard error.

    Otherwise a level would be chosen just when they happened to read low.
    """
    top, variances = len(model.measured) - 1, model.variances.effective
    between = sum(model.mean((j + 1,)) for j in range(min(level, top), max(level, top)))
    noise = sum(variances[(j + 1,)] / model.measured[(j + 1,)].count for j in range(level, top))
    return max(model.bias + (between + math.sqrt(noise) if level < top else -between), 0.0)


def _as_difference(index: Index) -> Index:
    """The index here of one of MLMC's differences or probes."""
    return (index[0], 0, *index[1:])


def _parts(measured: Measured) -> tuple[Measured, Measured]:
    """The differences and probes, under MLMC's indices; and the solutions."""
    differences = {(level, *more): m for (level, kind, *more), m in measured.items() if not kind}
    return differences, {index: moments for index, moments in measured.items() if index[1]}


def _variance(solution: Moments, model: ErrorModel) -> float:
    """The sample variance, raised toward what the far more numerous differences show.

    As for a difference, that counts as if it were as many samples as the kurtosis.
    """
    kurtosis = max(solution.kurtosis, model.variances.kurtoses[(0,)])
    shortfall = max(sum(model.variances.values.values()) - solution.variance, 0.0)
    return solution.variance + shortfall * kurtosis / (kurtosis + solution.count - 1)


@dataclass(frozen=True)
class SingleLevel:
    lattice: Lattice
    tol: float

    @cached_property
    def levels(self) -> Lattice:
        """The differences alone, as MLMC sees them."""
        whole = self.lattice
        return replace(
            whole,
            directions=1,
            cost=lambda index: whole.cost(_as_difference(index)),
            allows=lambda index: whole.allows(_as_difference(index)),
            blocks=lambda index: whole.blocks(_as_difference(index)),
        )

    def first(self, limit: float) -> Plan:
        probes = pilot_round(self.levels, limit).needed
        counts = {(*index, 0): samples for index, samples in probes.items()}
        counts[0, 1] = probes[(0,)]
        return Plan(counts, counts, counts, self.lattice.work(counts))

    def assess(self, measured: Measured) -> Assessment | None:
        differences, solutions = _parts(measured)
        fit = fit_so_far(differences, self.levels, self.tol)
        if not (fit and solutions):
            return None
        model, mlmc = fit.model, fit.assessment()
        missed = mlmc.bias - model.bias
        variances = {
            index: max(_variance(moments, model), unseen_variance(moments, self.levels))
            for index, moments in solutions.items()
        }
        errors = {
            index: (_bias_of(index[0], model) + missed, math.sqrt(variances[index] / m.count))
            for index, m in solutions.items()
        }
        best = min(errors, key=lambda index: math.hypot(*errors[index]))
        rows = [replace(row, index=_as_difference(row.index), counted=False) for row in mlmc.rows]
        rows += [
            Row(index, m, self.lattice.size(m.mean), variances[index], index == best)
            for index, m in sorted(solutions.items())
        ]
        warnings = Tails(model.measured, self.levels, self.tol, {best: solutions[best]}).doubts()
        warnings += fit.obstacles(math.hypot(*errors[best]))
        rates = mlmc.weak_rates, mlmc.variance_rates
        return Assessment(solutions[best].mean, *errors[best], rows, *rates, warnings, mlmc.edge)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        lattice, tol, now = self.lattice, self.tol, self.assess(measured)
        assert now is not None
        chosen = {row.index: row.moments for row in now.rows if row.counted}
        drawn = counts_of(measured)
        fit = Fit(_parts(measured)[0], self.levels, tol, chosen, stake=lattice.work(drawn) / 2)
        # Solutions on a level that is then outgrown would be wasted, so theirs wait for the end.
        wanted = {
            index if index in chosen else _as_difference(index): samples
            for index, samples in required_samples(fit).items()
            if index not in chosen or now.rmse <= tol
        }
        required = at_least(committed, lattice.rounded(wanted))
        if stop := stopping_test(fit, now.rmse, limit, needs_no_more=required == drawn):
            checks = with_checks(counts_of(fit.probes), fit.counts, fit)
            probes = {_as_difference(index): samples for index, samples in checks.items()}
            return after_probes(stop, probes, drawn, lattice, limit)
        floor = required if lattice.work(required) <= limit else committed
        return self._next_round(now, fit.model, measured, floor, limit)

    def _next_round(
        self, now: Assessment, model: ErrorModel, measured: Measured, floor: Counts, limit: float
    ) -> Plan | Stop:
        work, drawn = self.lattice.work, counts_of(measured)
        levels = list(takewhile(lambda level: self.levels.allows((level,)), count()))
        least_bias = _bias_of(levels[-1], model)
        reachable = least_bias < _IN_REACH * self.tol
        goal = AIM * self.tol if reachable else MARGIN_OUT_OF_REACH * least_bias
        final = self._design(goal, levels, model, measured, floor)

        near = levels[: len(model.measured) + _REACH]
        aim = goal if now.rmse < _LAST_STRIDE * goal else max(now.rmse / _STRIDE, _STRIDE * goal)
        aim = max(aim, _EASING * _bias_of(near[-1], model))
        while work(needed := self._design(aim, near, model, measured, floor)) > limit:
            if (aim := _EASING * aim) > now.rmse:
                needed = floor
                break
        differences = at_least(floor, {index: n for index, n in needed.items() if not index[1]})
        if any(n > _UNSURE * drawn.get(index, 0) for index, n in differences.items()):
            needed = differences
        if needed == drawn:
            return "budget" if reachable else "unreachable"
        certain = (now.std_error / self.tol) ** 2 * self.lattice.cost((0, 1))
        projected = min(work(final), limit)
        plan = Plan(needed, needed, at_least(needed, final), projected, certain, reachable)
        return replace(plan, affordable=work(final) <= limit)

    def _design(
        self, aim: float, levels: list[int], model: ErrorModel, measured: Measured, floor: Counts
    ) -> Counts:
        """The samples that bring the error to `aim` for the least further work."""
        finest = measured[max(index for index in measured if index[1])]
        designs = []
        for level in levels:
            if (room := aim**2 - _bias_of(level, model) ** 2) > 0:
                variance = _variance(measured.get((level, 1), finest), model)
                enough = max(variance / room, _FEWEST_SOLUTIONS) if variance else _FEWEST
                to_show = math.sqrt(unseen_variance(finest, self.levels) * finest.count / room)
                wanted: Wanted = {(level, 1): max(enough, to_show)}
                for j in range(1, max(level + 1, len(model.measured))):
                    wanted[j, 0] = max(model.variance((j,)) / (PROBE_ACCURACY * aim) ** 2, _FEWEST)
                designs.append(at_least(floor, self.lattice.rounded(wanted)))
                if len(designs) == _TRIED:
                    break
        return min(designs, key=self.lattice.work, default=floor)
