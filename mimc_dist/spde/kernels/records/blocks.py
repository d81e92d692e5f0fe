"""The time steps of a linear part in blocks, as lists of products with sparse matrices.

A matrix's columns are the addresses of the rows that it reads. So a stage is one product, however
many buffers it sums.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.spde.kernels.layout import NESTED, SPARSE
from mimc_dist.spde.kernels.records.calls import ROW_BYTES, CallList, Workspace
from mimc_dist.spde.kernels.records.outputs import ListedCalls
from mimc_dist.spde.scheme.block_matrix import BlockMatrix, Weights
from mimc_dist.spde.scheme.block_propagator import BlockNormals
from mimc_dist.spde.scheme.brownian_bridge import BrownianBridge
from mimc_dist.spde.scheme.propagator import StageWeights
from mimc_dist.spde.scheme.step import EquationTerm, Step

#: A matrix or a diagonal, and the address of the rows that it multiplies: the first, or each.
_Product = tuple[Weights, int | Integers]
#: The address of a row that nothing writes, and which counts as zero.
_ABSENT = -1


class _SparseCalls(NamedTuple):
    """The calls that this module adds to a list."""

    space: Workspace
    calls: CallList

    def multiply(self, target: int, *products: _Product, **flags: bool) -> None:
        """Write the sum of the `products` to the rows from `target` on."""
        sources, weights, arena = list[Integers](), list[Floats](), self.space.arena
        for given, rows in products:
            matrix = given if isinstance(given, BlockMatrix) else BlockMatrix.diagonal(given)
            at = matrix.columns
            sources.append(rows[at] if isinstance(rows, np.ndarray) else rows + ROW_BYTES * at)
            weights.append(matrix.weights)
        addresses, values = np.hstack(sources), np.hstack(weights)
        kept = (values != 0) & (addresses != _ABSENT)
        record = {"ends": arena.keep(kept.sum(axis=1).cumsum(), np.int64), "count": len(values)}
        record |= {"sources": arena.keep(addresses[kept], np.int64), "target": target}
        self.calls.call(
            "multiply_sparse", SPARSE, weights=arena.keep(values[kept]), **record, **flags
        )

    def copy(self, target: int, source: int, count: int, **flags: bool) -> None:
        self.multiply(target, (np.ones(count), source), **flags)

    def fill(self, target: int, value: float) -> None:
        self.multiply(target, (np.array([value]), self.space.ones))

    def run(self, calls: int, normals: Sequence[int] | Integers = (), step: int = -1) -> None:
        """Run other `calls`: on each of these `normals`, and with this `step`, if given."""
        where = self.space.arena.keep(normals, np.int64) if len(normals) else 0
        count = max(len(normals), 1)
        self.calls.call("run_nested", NESTED, calls=calls, normals=where, count=count, step=step)


class BlockStep:
    """The lists of calls that step one solution, whose state is at `x`."""

    def __init__(self, space: Workspace, step: Step, calls: CallList, x: int) -> None:
        self._space, self._step, self._calls, self._x = space, step, calls, x
        self._add, self._terms = _SparseCalls(space, calls), list[int]()
        for term in (step.drift, step.noise):
            calls.run(term.operations if term else [])
            self._terms.append(calls.take())
        #: By its length, each shorter step to an output time.
        self._shorter: dict[float, int] = {}

    def whole(self, midpoints: int) -> int:
        """A whole step, whose bridge has the normals at `midpoints`, if that is not 0."""
        return self._listed(self._step.weights, 1.0, midpoints)

    def shorter(self, length: float) -> int:
        """A step of this `length`, with no bridge."""
        if length not in self._shorter:
            weights = self._step.propagator.stage_weights(self._step.equation.stepper, length)
            self._shorter[length] = self._listed(weights, length / self._step.tau, 0)
        return self._shorter[length]

    def _term(self, calls: int, term: EquationTerm | None, name: str) -> Integers:
        """Add the calls that store a term in the buffer `name`, and return its rows' addresses."""
        if not term:
            return np.full(self._step.size, _ABSENT)
        self._add.run(calls)
        self._calls.store(term, first := self._space.rows(name))
        is_written = np.tile([bool(parts) for parts in term.parts], self._step.modes)
        return np.where(is_written, first + ROW_BYTES * np.arange(self._step.size), _ABSENT)

    def _noise(self, name: str) -> Integers:
        """Add the calls that store the exact normals and P(g dW), and return their addresses."""
        size, exact = self._step.size, self._space.rows(f"exact {name}")
        if isinstance(self._step.normals, BlockNormals):
            self._add.copy(exact, 0, size, reads_normals=True)
        plain = self._term(self._terms[1], self._step.noise, name)
        return np.append(exact + ROW_BYTES * np.arange(size), plain)

    def _listed(self, weights: list[StageWeights], share: float, midpoints: int) -> int:
        step, space, add, bridge = self._step, self._space, self._add, np.zeros(0, int)
        if midpoints:
            add.fill(space.whole, 0.0)
            bridge = self._noise("bridge")
            add.fill(space.whole, 1.0)
            bridging = self._calls.take()
        add.copy(start := space.rows("start"), self._x, step.size)
        drifts = [self._term(self._terms[0], step.drift, "drift 0")]
        noise, sign = self._noise("noise"), (-1) ** step.is_antithetic
        if midpoints:
            add.run(bridging, [midpoints])
        for number, (state, of_noise, of_bridge, of_drifts) in enumerate(weights):
            if number:
                add.fill(space.elapsed, share * step.equation.stepper.stages[number - 1].node)
                drifts.append(self._term(self._terms[0], step.drift, f"drift {number}"))
            forcing = np.sum([each * step.truncation.forcing for each in of_drifts], axis=0)
            products: list[_Product] = [(state, start), (of_noise, noise)]
            products += [(forcing, np.full(step.size, space.ones))]
            products += [(sign * of_bridge, bridge)] * bool(midpoints)
            add.multiply(self._x, *products, *zip(of_drifts, drifts, strict=True))
        add.fill(space.elapsed, 0.0)
        return self._calls.take()


class BlockDifference:
    """The lists of calls of a difference in blocks, apart from those of `BlockStep`."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._finest = space, space.finest
        self._calls = CallList(space, space.finest, 0, 0)
        self._add, self._pair = _SparseCalls(space, self._calls), ROW_BYTES * space.finest.padded
        self._is_exact = isinstance(space.finest.normals, BlockNormals)
        #: The rows of a coarse step's normals, and of a shorter step's; and scratch for a pair.
        self._coarse, self._short = (space.arena.rows(space.finest.padded) for _ in range(2))
        self._scratch = space.arena.rows(2 * space.finest.padded)
        self._solutions: list[tuple[Step, BlockStep, int, list[ListedCalls]]] = []

    def add(
        self, step: Step, calls: CallList, x: int, midpoints: int, listed: list[ListedCalls]
    ) -> int:
        """Add a solution, with its `listed` quantities' calls and slots, and return its step."""
        own, is_coarse = BlockStep(self._space, step, calls, x), step.count < self._finest.count
        self._solutions.append((step, own, x, listed))
        whole = own.whole(midpoints and midpoints + is_coarse * self._pair)
        if not (is_coarse and self._is_exact):
            return whole
        self._add.run(whole, [self._coarse])
        return self._calls.take()

    def coupling(self, antithetic: int, midpoints: int) -> list[int]:
        """The calls that couple the exact normals: at the first of two steps, the second, and the
        first where an output time lies in them. They do what the time loop does for diagonal ones.
        """
        normals, tau, pair, add = self._finest.normals, self._finest.tau, self._pair, self._add
        has_coarse = any(step.count < self._finest.count for step, *_ in self._solutions)
        bridge = normals.coarse_bridge(tau) if has_coarse and midpoints else []
        ones, found = np.ones(len(self._finest.noise_std)), []
        for is_second, is_dense in ((False, False), (True, False), (False, True)):
            if antithetic and is_dense:
                add.copy(antithetic, 0, 2 * self._finest.padded, reads_normals=True)
            elif antithetic and not is_second:
                for j, (first, second) in enumerate(normals.reflection(tau)):
                    add.multiply(
                        antithetic + j * pair, (first, 0), (second, pair), reads_normals=True
                    )
            if has_coarse and is_second:
                first, second = normals.joined(tau, tau)
                add.multiply(self._coarse, (first, -pair), (second, 0), reads_normals=True)
            if len(bridge):
                add.multiply(self._scratch, (bridge[is_second], 0), reads_normals=True)
                parts = (ones, self._scratch), (bridge[2], midpoints)
                add.multiply(midpoints + pair, *parts, (is_second * ones, midpoints + pair))
            found.append(self._calls.take())
        return found

    def bisections(self, path: BrownianBridge, noise: int) -> int:
        """The calls that turn the normals of a Brownian bridge at `noise` into the steps'."""
        lists, count = [], len(self._finest.noise_std)
        for firsts, middles, rotation in path.splits:
            gap = int(middles[0] - firsts[0]) * self._pair
            for j, (whole, bridge) in enumerate(rotation):
                target = self._scratch + j * self._pair
                self._add.multiply(target, (whole, 0), (bridge, gap), reads_normals=True)
            for j in (0, 1):
                self._add.copy(j * gap, self._scratch + j * self._pair, count, writes_normals=True)
            lists.append((self._calls.take(), noise + firsts * self._pair))
        for calls, normals in lists:
            self._add.run(calls, normals)
        return self._calls.take()

    def dense_outputs(self, bridge: int) -> list[int]:
        """For each output time: the calls that step there, read, and restore the solutions."""
        finest, space, add, found = self._finest, self._space, self._add, []
        increments: dict[tuple[float, bool], int] = {}
        for number, (taken, length, is_bridged) in enumerate(finest.dense_outputs()):
            late = [s.count < finest.count and taken % 2 == 1 for s, *_ in self._solutions]
            for key in {(length, is_late) for is_late in late} - increments.keys():
                increments[key] = self._increment(*key, bridge * is_bridged)
            add.fill(space.whole, 0.0)
            for (step, own, x, listed), is_late in zip(self._solutions, late, strict=True):
                add.run(increments[length, is_late])
                add.copy(space.rows("kept"), x, step.size)
                shorter = own.shorter(length + is_late * finest.tau)
                add.run(shorter, [self._short], taken * step.count // finest.count)
                for calls, slots in (each for each in listed if each.slots[number] >= 0):
                    add.run(calls, step=slots[number])
                add.copy(x, space.rows("kept"), step.size)
            add.fill(space.whole, 1.0)
            found.append(self._calls.take())
        return found

    def _increment(self, length: float, is_late: bool, bridge: int) -> int:
        """The calls that give a shorter step its normals, scaled as a whole step's are.

        They are the step's own, unless there is the address of a `bridge`'s.
        """
        normals, tau, std = self._finest.normals, self._finest.tau, self._finest.noise_std
        part: Any = np.sqrt(normals.variance(length)) / np.where(std > 0, std, 1.0)
        earlier: list[_Product] = []
        if is_late:
            first, second = normals.joined(tau, length)
            earlier, part = [(first, -self._pair)], part * second
        if not bridge:
            self._add.multiply(self._short, *earlier, (part, 0), reads_normals=True)
            return self._calls.take()
        of_step, of_bridge = normals.rotation(length, tau - length)[0]
        ones, own = np.ones(len(std)), self._space.arena.rows(self._finest.padded)
        self._add.multiply(self._scratch, (of_step, 0), reads_normals=True)
        self._add.multiply(own, (ones, self._scratch), (of_bridge, bridge))
        self._add.multiply(self._scratch, *earlier or [(0 * ones, 0)], reads_normals=True)
        self._add.multiply(self._short, (ones, self._scratch), (part, own))
        return self._calls.take()
