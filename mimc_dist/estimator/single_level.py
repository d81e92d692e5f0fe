"""Adaptive plain Monte Carlo: the mean of one solution, on the cheapest level that will do.

Index (level, 1) is the solution. Index (level, 0) is a difference, drawn only to measure the bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Counts, Lattice
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.probes import probes_for, split
from mimc_dist.estimator.safeguards import Safeguards, with_probes
from mimc_dist.estimator.schedule import (
    Assessment,
    Measured,
    Plan,
    Row,
    Stop,
    assess_sum,
    at_least,
    outlook_from,
    pilot,
)
from mimc_dist.estimator.tails import Tails

#: Each difference's mean is measured to this fraction of the error that is aimed at.
PROBE_ACCURACY = 0.25
_FEWEST = 64


def _bias_of(level: int, outlook: Outlook) -> float:
    top = len(outlook.measured) - 1
    between = sum(outlook.mean((j + 1,)) for j in range(min(level, top), max(level, top)))
    return max(outlook.bias + (between if level < top else -between), 0.0)


def _as_difference(index: Index) -> Index:
    """The index here of one of MLMC's differences or probes."""
    return (index[0], 0, *index[1:])


def _parts(measured: Measured) -> tuple[Measured, Measured]:
    """The differences and probes, under MLMC's indices; and the solutions."""
    differences = {(level, *more): m for (level, kind, *more), m in measured.items() if not kind}
    return differences, {index: moments for index, moments in measured.items() if index[1]}


def _variance(solution: Moments, outlook: Outlook) -> float:
    """The sample variance, raised toward what the far more numerous differences show.

    As for a difference, that counts as if it were as many samples as the kurtosis.
    """
    kurtosis = max(solution.kurtosis, outlook.variances.kurtoses[(0,)])
    shortfall = max(sum(outlook.variances.values.values()) - solution.variance, 0.0)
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
        probes = pilot(self.levels.starting_set(), self.levels, limit).needed
        counts = {(*index, 0): samples for index, samples in probes.items()}
        counts[0, 1] = probes[(0,)]
        return Plan(counts, counts, counts, self.lattice.work(counts))

    def assess(self, measured: Measured) -> Assessment | None:
        differences, solutions = _parts(measured)
        outlook = outlook_from(split(differences, self.levels)[0], self.levels, self.tol)
        mlmc = assess_sum(differences, self.levels, self.tol)
        if not (outlook and mlmc and solutions):
            return None
        missed = mlmc.bias - outlook.bias
        variances = {index: _variance(moments, outlook) for index, moments in solutions.items()}
        errors = {
            index: (_bias_of(index[0], outlook) + missed, math.sqrt(variances[index] / m.count))
            for index, m in solutions.items()
        }
        best = min(errors, key=lambda index: math.hypot(*errors[index]))
        rows = [replace(row, index=_as_difference(row.index), counted=False) for row in mlmc.rows]
        rows += [
            Row(index, m, self.lattice.size(m.mean), variances[index], index == best)
            for index, m in sorted(solutions.items())
        ]
        warnings = Tails(outlook.measured, self.levels, self.tol, {best: solutions[best]}).doubts()
        rates = mlmc.weak_rates, mlmc.variance_rates
        return Assessment(solutions[best].mean, *errors[best], rows, *rates, warnings)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        lattice, tol, now = self.lattice, self.tol, self.assess(measured)
        assert now is not None
        chosen = {row.index: row.moments for row in now.rows if row.counted}
        guards = Safeguards(_parts(measured)[0], self.levels, tol, chosen)
        outlook = guards.outlook
        if now.rmse > tol and limit == math.inf and guards.tails.is_hopeless:
            return "heavy_tails"
        have = {index: moments.count for index, moments in measured.items()}
        required = at_least(committed, {(*i, 0): n for i, n in guards.index_set().items()})
        # Solutions on a level that is then outgrown would be wasted, so theirs wait for the end.
        rare = {
            index if index in chosen else (*index, 0): samples
            for index, samples in guards.tails.required(lattice.work(have) / 2).items()
            if index not in chosen or now.rmse <= tol
        }
        required = at_least(required, lattice.rounded(rare))
        if now.rmse <= tol and required == have:
            inside = {index: moments.count for index, moments in outlook.measured.items()}
            probes = {_as_difference(i): n for i, n in probes_for(inside, outlook, tol).items()}
            return with_probes("converged", probes, have, lattice, limit)
        floor = required if self.lattice.work(required) <= limit else committed
        levels = list(takewhile(lambda level: self.levels.allows((level,)), count()))
        least_bias = _bias_of(levels[-1], outlook)
        reachable = least_bias < 0.9 * self.tol
        goal = 0.98 * self.tol if reachable else 1.1 * least_bias
        final = self._design(goal, levels, outlook, measured, floor)

        # Solutions on a level that is later outgrown are wasted, so approach in long strides.
        near = levels[: len(outlook.measured) + 2]
        aim = goal if now.rmse < 6 * goal else max(now.rmse / 4, 4 * goal)
        aim = max(aim, 1.05 * _bias_of(near[-1], outlook))
        while (
            self.lattice.work(needed := self._design(aim, near, outlook, measured, floor)) > limit
        ):
            if (aim := 1.05 * aim) > now.rmse:
                needed = floor
                break
        probes = at_least(floor, {index: n for index, n in needed.items() if not index[1]})
        if any(n > 1.5 * have.get(index, 0) for index, n in probes.items()):
            needed = probes  # be sure of the level first
        if needed == have:
            return "budget" if reachable else "unreachable"
        certain = (now.std_error / self.tol) ** 2 * self.lattice.cost((0, 1))
        projected = min(self.lattice.work(final), limit)
        return Plan(needed, needed, at_least(needed, final), projected, certain, reachable)

    def _design(
        self, aim: float, levels: list[int], outlook: Outlook, measured: Measured, floor: Counts
    ) -> Counts:
        """The samples that bring the error to `aim` for the least further work."""
        finest = measured[max(index for index in measured if index[1])]
        designs = []
        for level in levels:
            if (room := aim**2 - _bias_of(level, outlook) ** 2) > 0:
                variance = _variance(measured.get((level, 1), finest), outlook)
                enough = max(variance / room, _FEWEST)
                wanted: dict[Index, float] = {(level, 1): enough if variance else 8}
                for j in range(1, max(level + 1, len(outlook.measured))):
                    wanted[j, 0] = max(outlook.variance((j,)) / (PROBE_ACCURACY * aim) ** 2, 8)
                designs.append(at_least(floor, self.lattice.rounded(wanted)))
                if len(designs) == 6:
                    break
        return min(designs, key=self.lattice.work, default=floor)
