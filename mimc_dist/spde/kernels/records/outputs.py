"""Where the solutions of a difference put what they read, and the calls that put it there."""

from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats, Integers
from mimc_dist.spde.kernels.layout import LISTED, REDUCTION, Reduction
from mimc_dist.spde.kernels.records.stages import ROW_BYTES, Calls, Workspace
from mimc_dist.spde.scheme.step import Readings, Solution, Step


class _Region(NamedTuple):
    """`size` rows for each of `times`, from row `first` of the sums."""

    first: int
    times: int
    size: int


class Outputs:
    """A quantity has a region for each solution, or one for them all if it `is_summed`.

    After those come the regions that wait for a readout, and the values of the step in hand.
    """

    def __init__(self, space: Workspace, steps: list[Step]) -> None:
        self._space, self._steps, self.rows = space, steps, 0
        self._gauged = steps[0].equation.gauged
        owners = [
            (name, step)
            for name, quantity in self._gauged.items()
            for step in (steps[:1] if quantity.is_summed else steps)
        ]
        self._results, self._waiting = {}, {}
        for name, step in owners:
            _, _, size, readout = step.gauges[name]
            self._results[name, step] = self._region(
                name, size if readout is None else len(readout)
            )
        self.count = self.rows
        for name, step in owners:
            if (gauge := step.gauges[name]).readout is not None or self._gauged[name].time == "max":
                self._waiting[name, step] = self._region(name, gauge.size)
        self.address = space.arena.rows(self.rows)
        #: For values on a grid: where the kernels keep each point.
        self._orders: dict[tuple[str, Step], Integers] = {
            (name, step): np.argsort(space.grid(step.truncation.grid).order)
            for name, step in owners
            if self._gauged[name].is_on_grid
        }

    def _region(self, name: str, size: int) -> _Region:
        region = _Region(self.rows, max(len(self._gauged[name].request.times), 1), size)
        self.rows += region.times * size
        return region

    def _at(self, region: _Region) -> int:
        return self.address + region.first * ROW_BYTES

    def lists(self, step: Step, calls: Calls) -> dict[str, float]:
        """The fields of one solution's record."""

        def reading(*times: str) -> bool:
            names = [name for name, quantity in self._gauged.items() if quantity.time in times]
            for name in names:
                self._read(name, step, calls)
            return bool(names)

        record: dict[str, float] = {"watching": calls.take() if reading("integral", "max") else 0}
        reading("final")
        record["ending"], listed, arena = calls.take(), [], self._space.arena
        for name, quantity in self._gauged.items():
            if own := {time: slot for slot, time in enumerate(quantity.request.times)}:
                self._read(name, step, calls)
                slots = arena.keep([own.get(time, -1) for time in step.equation.times], np.int64)
                listed.append({"stages": float(calls.take()), "slots": slots})
        return record | {"listed": arena.records(LISTED, listed), "listed_count": len(listed)}

    def _read(self, name: str, step: Step, calls: Calls) -> None:
        quantity, gauge, arena = self._gauged[name], step.gauges[name], self._space.arena
        owner = name, self._steps[0] if quantity.is_summed else step
        region, is_integral = (
            self._waiting.get(owner, self._results[owner]),
            quantity.time == "integral",
        )
        factor = (step.sign if quantity.is_summed else 1) * (step.tau if is_integral else 1)
        calls.run(gauge.stages)
        for reduction, source, where, weight in gauge.readings:
            rows = zip(("source", "count", "spacing"), calls.rows_of(source, where), strict=True)
            record: dict[str, float] = dict(
                rows, kind=Reduction[reduction], target=self._at(region)
            )
            record |= {"weight": factor * weight, "last": step.count * is_integral}
            record["stride"] = region.size * bool(quantity.request.times)
            calls.call("reduce_rows", arena.records(REDUCTION, [record]))
        if quantity.time == "max":
            record = {"kind": Reduction["record"], "count": region.size, "source": self._at(region)}
            record["target"] = self._at(self._results[owner])
            calls.call("reduce_rows", arena.records(REDUCTION, [record]))

    def closing(self, calls: Calls) -> int:
        for (name, step), region in self._waiting.items():
            if (readout := step.gauges[name].readout) is not None:
                calls.multiply(readout, self._at(region), 1, self._at(self._results[name, step]))
        return calls.take()

    def readings(self, values: Floats) -> Readings:
        """From the kernels' result, (samples, count)."""
        found: Readings = {name: [] for name in self._gauged}
        for (name, step), (first, times, size) in self._results.items():
            own = values[:, first : first + times * size].reshape(-1, times, size)
            own = own[..., self._orders[name, step]] if (name, step) in self._orders else own
            sign = 1 if self._gauged[name].is_summed else step.sign
            found[name].append((Solution(sign, step.count, step.modes), own))
        return found
