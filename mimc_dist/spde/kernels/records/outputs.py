"""The memory for the outputs of a difference's solutions, and the kernel calls that fill it."""

from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.request import Output
from mimc_dist.spde.kernels.layout import REDUCTION, Reduction
from mimc_dist.spde.kernels.records.calls import ROW_BYTES, CallList, Workspace
from mimc_dist.spde.scheme.over_time import ROUGHNESS_STEPS, continuity_correction
from mimc_dist.spde.scheme.step import Readings, Resolution, Step


class _OutputRows(NamedTuple):
    """One output's memory: `size` rows for each of `times`, from row `first` of the sums."""

    first: int
    times: int
    size: int


class ListedCalls(NamedTuple):
    """The calls that read a quantity at listed times, and their slots, as in `layout.LISTED`."""

    calls: int
    slots: list[int]


class OutputBuffers:
    """The memory of a difference's outputs: a region per solution, or one for a summed quantity.

    Then come scratch regions: for sums that await a readout matrix, and for maxima and passages.
    """

    def __init__(self, space: Workspace, steps: list[Step]) -> None:
        self._space, self._steps, self.rows = space, steps, 0
        self._outputs = steps[0].equation.outputs
        owners: list[tuple[Output, Step]] = []
        for name, quantity in self._outputs.items():
            owners += [(name, step) for step in (steps[:1] if quantity.is_summed else steps)]
        self._results, self._waiting = {}, {}
        for name, step in owners:
            _, _, size, readout = step.observables[name]
            size = size if readout is None else len(readout)
            self._results[name, step] = self._region(name, size)
        self.count = self.rows
        for name, step in owners:
            observable, quantity = step.observables[name], self._outputs[name]
            if observable.readout is not None or quantity.follows_the_path:
                self._waiting[name, step] = self._region(name, observable.size)
                self.rows += observable.size * {"max": 2, "first": 4}.get(quantity.time, 0)
        self.address = space.arena.rows(self.rows)
        #: For outputs on a grid, `_orders` maps the kernels' order of points back to the grid's.
        on_grid = (owner for owner in owners if self._outputs[owner[0]].is_on_grid)
        self._orders = {o: np.argsort(space.grid(o[1].truncation.grid).order) for o in on_grid}

    def _region(self, name: Output, size: int) -> _OutputRows:
        region = _OutputRows(self.rows, max(len(self._outputs[name].request.times), 1), size)
        self.rows += region.times * size
        return region

    def _at(self, region: _OutputRows) -> int:
        return self.address + region.first * ROW_BYTES

    def lists(self, step: Step, calls: CallList) -> dict[str, float]:
        """The SOLUTION record's call lists that read outputs: at each step, and at the end."""

        def reading(*times: str) -> bool:
            names = [name for name, quantity in self._outputs.items() if quantity.time in times]
            for name in names:
                self._read(name, step, calls)
            return bool(names)

        is_watching = reading("integral", "max", "first")
        record: dict[str, float] = {"watching": calls.take() if is_watching else 0}
        reading("final")
        return record | {"ending": calls.take()}

    def listed(self, step: Step, calls: CallList) -> list[ListedCalls]:
        found = []
        for name, quantity in self._outputs.items():
            if own := {time: slot for slot, time in enumerate(quantity.request.times)}:
                self._read(name, step, calls)
                slots = [own.get(time, -1) for time in step.equation.times]
                found.append(ListedCalls(calls.take(), slots))
        return found

    def _read(self, name: Output, step: Step, calls: CallList) -> None:
        quantity, observable = self._outputs[name], step.observables[name]
        owner = name, self._steps[0] if quantity.is_summed else step
        region = self._waiting.get(owner, self._results[owner])
        low, high, factor = quantity.steps_of(step.equation.final_time, step.count)
        high, factor = (high, factor) if quantity.time == "integral" else (0, 1)
        factor *= step.sign if quantity.is_summed else 1
        calls.run(observable.operations)
        for reduction, source, where, weight in observable.readings:
            address, count, spacing = calls.rows_of(source, where)
            rows: dict[str, float] = {"source": address, "count": count, "spacing": spacing}
            rows |= {"target": self._at(region), "low": low, "high": high}
            rows["stride"] = region.size * bool(quantity.request.times)
            kind = Reduction[reduction]
            calls.call("reduce_rows", REDUCTION, kind=kind, weight=factor * weight, **rows)
        if quantity.follows_the_path:
            rows = {"source": self._at(region), "target": self._at(self._results[owner])}
            kind = Reduction["peak" if quantity.interpolates_peaks else "record"]
            kind = Reduction["passage"] if quantity.time == "first" else kind
            rows |= {"kind": kind, "count": region.size, "weight": step.tau}
            rows["shift"] = continuity_correction(quantity, step.equation)
            rows["memory"] = ROUGHNESS_STEPS
            calls.call("reduce_rows", REDUCTION, **rows)

    def closing(self, calls: CallList) -> int:
        for (name, step), region in self._waiting.items():
            if (readout := step.observables[name].readout) is not None:
                calls.multiply(readout, self._at(region), 1, self._at(self._results[name, step]))
        return calls.take()

    def readings(self, values: Floats) -> Readings:
        """Each solution's outputs, from the kernels' result (samples, count)."""
        found: Readings = {name: [] for name in self._outputs}
        for (name, step), (first, times, size) in self._results.items():
            own = values[:, first : first + times * size].reshape(-1, times, size)
            own = own[..., self._orders[name, step]] if (name, step) in self._orders else own
            sign = 1 if self._outputs[name].is_summed else step.sign
            found[name].append((Resolution(sign, step.count, step.modes), own))
        return found
