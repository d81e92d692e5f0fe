"""Adaptive plain Monte Carlo: the mean of one solution, on the cheapest level that will do.

Index (level, 1) is the solution. Index (level, 0) is a difference, drawn only to measure the bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile

from mimc_dist.arrays import Index
from mimc_dist.estimator.adaptive import safeguards
from mimc_dist.estimator.lattice import Counts, Lattice
from mimc_dist.estimator.outlook import Outlook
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
from mimc_dist.estimator.variances import doubts

#: Each difference's mean is measured to this fraction of the error that is aimed at.
PROBE_ACCURACY = 0.25
_FEWEST = 64


def _bias_of(level: int, outlook: Outlook) -> float:
    top = len(outlook.measured) - 1
    between = sum(outlook.mean((j + 1,)) for j in range(min(level, top), max(level, top)))
    return max(outlook.bias + (between if level < top else -between), 0.0)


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
            cost=lambda index: whole.cost((*index, 0)),
            allows=lambda index: whole.allows((*index, 0)),
            blocks=lambda index: whole.blocks((*index, 0)),
        )

    def _outlook(self, measured: Measured) -> Outlook | None:
        probes = {index[:1]: moments for index, moments in measured.items() if not index[1]}
        return outlook_from(probes, self.levels, self.tol)

    def first(self, limit: float) -> Plan:
        probes = pilot(self.levels.starting_set(), self.levels, limit).needed
        counts = {(*index, 0): samples for index, samples in probes.items()}
        counts[0, 1] = probes[(0,)]
        return Plan(counts, counts, counts, self.lattice.work(counts))

    def assess(self, measured: Measured) -> Assessment | None:
        outlook = self._outlook(measured)
        probes = assess_sum(outlook, self.tol)
        solutions = {index: moments for index, moments in measured.items() if index[1]}
        if not (outlook and probes and solutions):
            return None
        errors = {
            index: (_bias_of(index[0], outlook), math.sqrt(moments.variance / moments.count))
            for index, moments in solutions.items()
        }
        best = min(errors, key=lambda index: math.hypot(*errors[index]))
        rows = [replace(row, index=(*row.index, 0), counted=False) for row in probes.rows]
        rows += [
            Row(index, m, self.lattice.size(m.mean), m.variance, index == best)
            for index, m in sorted(solutions.items())
        ]
        chosen = solutions[best]
        warnings = doubts({best[:1]: chosen}, {best[:1]: chosen.variance}, self.tol)
        rates = probes.weak_rates, probes.variance_rates
        warnings = warnings if chosen.variance else probes.warnings
        return Assessment(chosen.mean, *errors[best], rows, *rates, warnings)

    def next(self, measured: Measured, committed: Counts, limit: float) -> Plan | Stop:
        outlook, now = self._outlook(measured), self.assess(measured)
        assert outlook is not None
        assert now is not None
        have = {index: moments.count for index, moments in measured.items()}
        guards = {(*index, 0): n for index, n in safeguards(outlook, self.tol).items()}
        required = at_least(committed, guards)
        if now.rmse <= self.tol and required == have:
            return "converged"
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
                solution = measured.get((level, 1), finest)
                enough = max(solution.variance / room, 3 * solution.kurtosis, _FEWEST)
                wanted: dict[Index, float] = {(level, 1): enough if solution.variance else 8}
                for j in range(1, max(level + 1, len(outlook.measured))):
                    wanted[j, 0] = max(outlook.variance((j,)) / (PROBE_ACCURACY * aim) ** 2, 8)
                designs.append(at_least(floor, self.lattice.rounded(wanted)))
                if len(designs) == 6:
                    break
        return min(designs, key=self.lattice.work, default=floor)
