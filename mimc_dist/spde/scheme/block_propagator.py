"""The propagator of a linear part that has a block for each wave vector.

It has the weights of `propagator.py`, each as a block-diagonal matrix. An additive noise in the
fields' own modes gets its exact covariance, from one standard normal for each entry of the state.
Any other noise is drawn as a plain increment, and its term P(g dW) has the weight

    exp(theta tau (L + sigma)) sqrt(phi_1(-2 sigma tau))

where sigma is the block's slowest rate of decay. So it turns with the wave and keeps its energy,
which phi_1(L tau) would average away. A g that depends on the solution is taken at the step's
start, and has theta = 1. Otherwise theta is 1/2, as in the midpoint rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.spde.model.blocks import FieldGroup, field_groups
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.scheme.block_matrix import BlockMatrix, Weights
from mimc_dist.spde.scheme.matrix_exponential import LinearSystems
from mimc_dist.spde.scheme.propagator import FINER_BRIDGES, Propagator, StageWeights, decay_integral
from mimc_dist.spde.steppers import MIDPOINT, Stepper

#: The lengths of step whose weights are kept.
_KEPT = 4


class _Blocks(NamedTuple):
    """One group's systems, and their entries' `places` in a state (blocks, entries); -1 if none."""

    places: Integers
    systems: LinearSystems


def _blocks(equation: Equation, group: FieldGroup, modes: int) -> _Blocks:
    """A group's blocks on `modes` modes. One that the truncation cuts is left out, and so is 0."""
    keys, odd, count = group.basis.modes(modes).factors.copy(), group.odd_axes, len(equation.fields)
    is_sine = (keys[:, odd] > 0) & (keys[:, odd] % 2 == 0)
    keys[:, odd] -= is_sine
    _, firsts, block = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    ranks = np.full((len(firsts), group.modes), -1)
    ranks[block.ravel(), is_sine @ 2 ** np.arange(len(odd))[::-1]] = np.arange(modes)
    ranks = ranks[(ranks >= 0).sum(axis=1) == 2 ** np.count_nonzero(keys[firsts][:, odd], axis=1)]
    ranks, variables = ranks[ranks[:, 0].argsort()], group.basis.variables(modes)
    places = np.where(ranks[..., None] < 0, -1, ranks[..., None] * count + list(group.fields))
    places = places.reshape(len(ranks), -1)
    generators = group.couplings({name: each[ranks[:, 0]] for name, each in variables.items()})
    own = equation.spectrum(modes).eigenvalues[np.where(places < 0, places[:, :1], places)]
    generators -= own[..., None] * np.eye(places.shape[1])
    intensities = np.zeros_like(generators)
    for variances, factors in equation.additive_noises:
        if (g := np.array([factors.get(j, 0.0) for j in group.fields])).any():
            by_mode = (variances(**variables)[ranks] * (ranks >= 0))[..., None] * np.eye(
                group.modes
            )
            intensities += np.kron(by_mode, np.outer(g, g))
    return _Blocks(places, LinearSystems(generators, intensities))


def decay_rates(generators: Floats) -> Floats:
    """The slowest rate of decay of each matrix, which is negative if it grows."""
    return np.asarray(-np.linalg.eigvals(generators).real.max(axis=-1))


def shifted(generators: Floats, rates: Floats) -> Floats:
    """The matrices, each with one of the `rates` added to its diagonal."""
    return generators + rates[:, None, None] * np.eye(generators.shape[-1])


@dataclass(frozen=True, eq=False)
class BlockPropagator:
    """The exact linear flow of a state of `size` entries, in blocks."""

    groups: list[_Blocks]
    size: int
    #: The share of a step over which the term of a plain increment is turned; None with no term.
    theta: float | None

    @classmethod
    def of(cls, equation: Equation, modes: int) -> BlockPropagator:
        groups = [_blocks(equation, group, modes) for group in field_groups(equation)]
        theta = (1.0 if equation.has_multiplicative_g else 0.5) if equation.noises else None
        return cls(groups, modes * len(equation.fields), theta)

    @cached_property
    def systems(self) -> list[LinearSystems]:
        return [group.systems for group in self.groups]

    def with_systems(self, systems: Iterable[LinearSystems]) -> BlockPropagator:
        groups = [_Blocks(own.places, new) for own, new in zip(self.groups, systems, strict=True)]
        return BlockPropagator(groups, self.size, self.theta)

    def matrix(self, blocks: Iterable[Floats], elsewhere: float = 0.0) -> BlockMatrix:
        """The matrix of each group's `blocks`, with `elsewhere` on the rest of its diagonal."""
        width = max(group.places.shape[1] for group in self.groups)
        columns = np.repeat(np.arange(self.size)[:, None], width, axis=1)
        weights = np.zeros(columns.shape)
        weights[:, 0] = elsewhere
        for (places, _), values in zip(self.groups, blocks, strict=True):
            is_there, entries = places >= 0, places.shape[1]
            own = np.broadcast_to(places[:, None], values.shape)[is_there]
            columns[places[is_there], :entries] = np.where(own < 0, places[is_there, None], own)
            weights[places[is_there], :entries] = np.where(own < 0, 0.0, values[is_there])
        return BlockMatrix(columns, weights)

    def _each(self, of: Callable[[LinearSystems], Floats]) -> BlockMatrix:
        return self.matrix(map(of, self.systems))

    def exponential(self, time: float) -> BlockMatrix:
        return self._each(lambda each: each.flow(time).exponential)

    def phi(self, time: float, weights: Sequence[float] = (1,)) -> BlockMatrix:
        """The sum of `weights` x time x phi_k(L time), from k = 1."""
        scales = [weight / (time or 1.0) ** k for k, weight in enumerate(weights)]
        return self._each(
            lambda each: np.tensordot(scales, each.flow(time).integrals[: len(scales)], 1)
        )

    def late_damping(self, _: float) -> Floats:
        """No damping, since the stages' weights have it."""
        return np.ones(self.size)

    def stage_weights(self, stepper: Stepper, time: float) -> list[StageWeights]:
        """Each stage's weights. Those of the noise act on the exact normals, and then P(g dW)."""
        return self._recent_weights(stepper, time)

    @cached_property
    def _recent_weights(self) -> Callable[[Stepper, float], list[StageWeights]]:
        return lru_cache(_KEPT)(self._stage_weights)

    def _stage_weights(self, stepper: Stepper, time: float) -> list[StageWeights]:
        noises = {node: self._of_noise(node, time) for node in {s.node for s in stepper.stages}}
        found = []
        for node, rows in stepper.stages:
            drifts: list[Weights] = [self.phi(node * time, row) for row in rows]
            found.append(StageWeights(self.exponential(node * time), *noises[node], drifts))
        return found

    def _of_noise(self, node: float, time: float) -> tuple[BlockMatrix, BlockMatrix]:
        """The weights of a step's noise and of its bridge's, in the stage at this `node`."""
        exact = [each.bridge_factors(node * time, (1 - node) * time) for each in self.systems]
        plain = [0 * each.generators for each in self.systems]
        for j, (rates, undamped) in enumerate(self._undamped if self.theta else ()):
            damping = np.sqrt(decay_integral(2 * rates * time, 1.0))[:, None, None]
            plain[j] = node * damping * undamped.flow((self.theta or 0) * node * time).exponential
        noise, bridge = (
            self.matrix(share * each[part] for each in exact).beside(
                self.matrix(share * each for each in plain), self.size
            )
            for part, share in enumerate((1.0, float(node == MIDPOINT)))
        )
        return noise, bridge

    @cached_property
    def _undamped(self) -> list[tuple[Floats, LinearSystems]]:
        """Each group's slowest rates of decay, and its systems without that decay."""
        pairs = ((decay_rates(each.generators), each.generators) for each in self.systems)
        return [(rates, LinearSystems(shifted(own, rates))) for rates, own in pairs]


class BlockNormals(NamedTuple):
    """The maps between the normals of steps of two lengths, as a `Propagator` has them.

    The normals are standard ones for the `exact` noise of each entry, and then `plain` increments.
    """

    exact: BlockPropagator
    plain: Propagator

    @property
    def variances(self) -> Floats:
        return np.append(np.ones(self.exact.size), self.plain.variances)

    def variance(self, time: float) -> Floats:
        return np.append(np.ones(self.exact.size), self.plain.variance(time))

    def _quarters(self, blocks: list[Floats], plain: Floats) -> list[list[BlockMatrix]]:
        """The quarters of maps on two steps' normals. Those in no block are left as they are."""
        halves = [[np.split(half, 2, axis=2) for half in np.split(b, 2, axis=1)] for b in blocks]
        return [
            [
                self.exact.matrix((own[i][j] for own in halves), i == j).then(plain[i, j])
                for j in (0, 1)
            ]
            for i in (0, 1)
        ]

    def _turns(self, first: float, second: float) -> list[Floats]:
        return [each.rotation(first, second) for each in self.exact.systems]

    def rotation(self, first: float, second: float) -> list[list[BlockMatrix]]:
        return self._quarters(self._turns(first, second), self.plain.rotation(first, second))

    def joined(self, first: float, second: float) -> list[BlockMatrix]:
        turns = [turn.mT for turn in self._turns(first, second)]
        return self._quarters(turns, np.ones((2, 2, len(self.plain.rates))))[0]

    def reflection(self, time: float) -> list[list[BlockMatrix]]:
        kept = (np.split(turn, 2, axis=2)[0] for turn in self._turns(time, time))
        blocks = [2 * each @ each.mT - np.eye(each.shape[1]) for each in kept]
        return self._quarters(blocks, self.plain.reflection(time))

    def coarse_bridge(self, time: float) -> list[BlockMatrix]:
        scale, plain = 1 / np.sqrt(1 + 2 * FINER_BRIDGES**2), self.plain.coarse_bridge(time)
        turns = [scale * turn.mT for turn in self._turns(time, time)]
        finer = BlockMatrix.diagonal(np.full(self.exact.size, scale * FINER_BRIDGES)).then(plain[2])
        return [*self._quarters(turns, np.stack([plain[:2], plain[:2]]))[1], finer]
