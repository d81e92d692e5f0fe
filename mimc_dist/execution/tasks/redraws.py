"""Redraws: stored blocks that are drawn again, to check that a solver gives the same samples."""

import math
from decimal import Decimal

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.estimator.sample_store import SampleStore
from mimc_dist.execution.tasks.task import Task, TaskResult, locate

#: Two draws agree if they differ by this fraction of the largest sample. A solver that states its
#: `seconds` may sum in any order or iterate, and is allowed this fraction of the standard error.
_ROUNDING, _HARMLESS = 1e-9, 0.01
#: A sample with fewer significant digits is taken to be exact, as a count is. Rounding leaves no
#: bias if its step is at most this many standard deviations.
_ROUNDED_DIGITS, _DITHERED = 3, 1.9


class Redraws:
    """The redraws of a resumed run, which must agree; and one after the pilots, which warns."""

    def __init__(self, hierarchy: Hierarchy, seed: int, store: SampleStore) -> None:
        self._hierarchy, self._seed, self._store = hierarchy, seed, store
        #: The redraws in flight, each with whether the run depends on its agreeing.
        self.pending: dict[Task, bool] = {}
        self._has_redrawn, self._differing, self._rounded = False, list[str](), list[str]()

    @property
    def warnings(self) -> list[str]:
        return self._differing + self._rounded

    def on_resuming(self) -> list[Task]:
        return self._cheapest(2 * self._store.spec.directions + 1, is_strict=True)

    def after_a_round(self) -> list[Task]:
        """The first redraw of a solver that states its `seconds`, as every external model does."""
        if not self._hierarchy.unit_seconds:
            return []
        self._rounded = self._too_few_digits()
        return [] if self._has_redrawn else self._cheapest(1, is_strict=False)

    def _too_few_digits(self) -> list[str]:
        """A warning, if a sample is rounded by more than the tolerance and than samples vary.

        Samples that vary by more are rounded up as often as down.
        """
        origin, goal = self._store.spec.origin, self._store.goal
        if not (moments := self._store.needed().get(origin)):
            return []
        sample = self._store.signatures[origin].mean
        _, digits, exponent = Decimal(repr(sample)).normalize().as_tuple()
        place, total = 10.0 ** int(exponent), float(moments.mean.sum()) * moments.count
        if place and abs(math.remainder(total, place)) > place / 20:  # Its last digit was a 0.
            place /= 10
        tol = max(goal.get("tol") or 0.0, (goal.get("rel_tol") or 0.0) * abs(sample))
        if len(digits) < _ROUNDED_DIGITS or place <= max(tol, _DITHERED * moments.variance**0.5):
            return []
        return [
            f"The results, such as {sample:.15g}, seem rounded to multiples of {place:g}, which is "
            "more than the tolerance and than they vary. Have the solver give more digits."
        ]

    def _cheapest(self, count: int, *, is_strict: bool) -> list[Task]:
        spec, signatures = self._store.spec, self._store.signatures
        cheapest = sorted(signatures, key=lambda index: (spec.cost(index), index))[:count]
        firsts = {index: signatures[index].block for index in cheapest}
        tasks = [Task(self._seed, i, spec.blocks(i), at, at + 1) for i, at in firsts.items()]
        self.pending |= dict.fromkeys(tasks, is_strict)
        self._has_redrawn |= bool(tasks)
        return tasks

    def compare(self, task: Task, drawn: TaskResult) -> None:
        now, stored = drawn.signature, self._store.signatures[task.index]
        gaps = now.mean - stored.mean, now.variance**0.5 - stored.variance**0.5
        if max(map(abs, gaps)) > self._slack():
            where = locate(self._hierarchy, task.index, task.samples)
            values = f"{now.mean:.9g}, not {stored.mean:.9g}"
            if len(task.samples) > 1:
                values = f"mean and variance {now[:2]}, not {stored[:2]}"
            if self.pending[task]:
                raise InputError(
                    f"This is not the problem that the run was started with: at {where} it gives "
                    f"{values}. Give the same one, with all of its randomness from the generator "
                    "that it is handed, or start a new run."
                )
            self._differing.append(
                f"The solver ignores its seed, or has other randomness: drawn again, {where} gave "
                f"{values}. Its levels then do not share their randomness, and its samples may not "
                "be independent. Take every random number from the seed or the inputs given."
            )
        del self.pending[task]

    def _slack(self) -> float:
        store = self._store
        slack = _ROUNDING * max(abs(s.mean) + s.variance**0.5 for s in store.signatures.values())
        if self._hierarchy.unit_seconds and (origin := store.everything().get(store.spec.origin)):
            return max(slack, _HARMLESS * math.sqrt(origin.variance / origin.count))
        return float(slack)
