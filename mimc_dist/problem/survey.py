"""A survey of formulas over the box, the time and the random inputs, to check and bound them."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import expanded, localised, reduction, times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.tree import ONE, Node, RandomField, RandomParameter, apply
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.distributions import Distribution
from mimc_dist.spde.model.normal_form import VariableDiffusion

#: The most values of a formula that a survey takes, and the most along one variable.
_MOST_VALUES, _LONGEST_SIDE = 2**19, 2**16
#: The draws of the random inputs, which reach this many standard deviations out.
_DRAWS, _FAR_OUT = 32, 6.0
#: The standard deviations at which a sample of a random field is taken to peak.
_USUAL_EXTREME = 1.5
#: The most times at which a sample's largest diffusivity is looked for.
_MOST_TIMES = 4


@dataclass(frozen=True)
class Survey:
    """A problem's box, horizon and random inputs, over which a formula's values are examined."""

    basis: Basis
    final_time: float
    distributions: tuple[Distribution, ...]
    #: The standard deviation of each random field.
    deviations: tuple[float, ...]

    def inputs(self, normals: Floats) -> dict[Any, Floats]:
        """The random parameters, and the random fields at a point, for `normals` (inputs, ...)."""
        found: dict[Any, Floats] = {}
        for j, each in enumerate(self.distributions):
            found[RandomParameter(j)] = each.at(normals[j])
        for j, std in enumerate(self.deviations):
            found[RandomField(j)] = std * normals[len(self.distributions) + j]
        return found

    @property
    def input_count(self) -> int:
        return len(self.distributions) + len(self.deviations)

    def typical(self, node: Node) -> float:
        """The largest value of a formula where each random input is at its median."""
        return self.typical_range(node)[1]

    def typical_range(self, node: Node) -> tuple[float, float]:
        values = self._values(self._at(node, np.zeros(self.input_count)))[0]
        return float(values.min()), float(values.max())

    def diffusion(self, axis: int, outer: Node, inner: Node) -> VariableDiffusion:
        """The term outer (inner u_a)_a with its bounds. Raises FormulaError unless positive."""
        if self.typical(outer) < 0 and self.typical(inner) < 0:
            outer, inner = apply("neg", outer), apply("neg", inner)
        outer, inner = expanded(outer), expanded(inner)
        for factor in (outer, inner):
            self._check_positive(factor)
        least = [
            f if f.is_uniform else apply("neg", self._largest(apply("neg", f)))
            for f in (outer, inner)
        ]
        most = times(self._largest(outer), self._largest(inner))
        if ONE not in (outer, inner) and not any(map(_may_be_rough, (outer, inner))):
            most = self._largest(times(outer, inner))
        contrast = self._contrast(outer) * self._contrast(inner)
        return VariableDiffusion(axis, outer, inner, least[0], least[1], most, contrast)

    def _contrast(self, node: Node) -> float:
        """A formula's largest value over its least, with random fields at their usual extremes."""
        is_a_field = np.arange(self.input_count) >= len(self.distributions)
        each = (
            self._at(node, np.where(is_a_field, side * _USUAL_EXTREME, 0.0)) for side in (-1, 1)
        )
        values = np.array([self._values(one)[0] for one in each])
        return float(values.max() / values.min())

    def _at(self, node: Node, normals: Floats) -> Node:
        given = self.inputs(normals).items()
        return tree.substituted(node, {name: tree.number(float(value)) for name, value in given})

    def _values(self, node: Node) -> tuple[Floats, dict[Any, Floats]]:
        """A formula's values (draws, times, x, y, z), and those of its variables."""
        node, names = localised(node), ("t", *COORDINATES)
        sides = dict(zip(names, (self.final_time, *self.basis.lengths), strict=False))
        count = _MOST_VALUES / (_DRAWS if node.is_random else 1)
        count = min(count ** (1 / max(len(node.names & sides.keys()), 1)), _LONGEST_SIDE)
        axes = [
            np.linspace(0, sides.get(x, 0), round(count) | 1 if x in node.names else 1)
            for x in names
        ]
        signs = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], (self.input_count, _DRAWS))
        signs[:, :3] = [0, -1, 1]
        normals = _FAR_OUT * signs[:, :, None, None, None, None]
        given = dict(zip(names, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True))
        values = tree.evaluate(node, given := given | self.inputs(normals))
        return values.reshape((1,) * (5 - values.ndim) + values.shape), given

    def check_finite(self, node: Node) -> None:
        if not np.isfinite(self._values(node)[0][:1]).all():
            raise FormulaError("a value is not finite at some place or time. Make it finite")

    def _check_positive(self, node: Node) -> None:
        values, given = self._values(node)
        if ((values > 0) & (values < np.inf)).all():
            return
        at = tuple(np.argwhere(~((values > 0) & (values < np.inf)))[0])
        origin = dict(zip(COORDINATES, self.basis.origin, strict=True))
        place = [
            f"{x} = {np.broadcast_to(given[x], values.shape)[at] + origin.get(x, 0):.4g}"
            for x in (*COORDINATES, "t")
            if x in localised(node).names
        ]
        where = f" at {', '.join(place)}" if place else ""
        remedy = (
            "Check its sign, and keep it above 0 on the walls too" if place else "Check its sign"
        )
        if at[0]:
            where += f", for random inputs within {_FAR_OUT:g} standard deviations"
            remedy = "Use a lognormal or a uniform parameter, or exp(G) for a random field G"
        raise FormulaError(
            f"its diffusivity{', or a factor of it,' * bool(place)} is {values[at]:.4g}{where}, "
            f"but must be positive and finite. {remedy}"
        )

    def _largest(self, node: Node) -> Node:
        """A formula's largest value over the box and the time; for each sample, if it is random."""
        values, given = self._values(node)
        if not node.is_random:
            return tree.number(values.max())
        peaks = given["t"].ravel()[values.max(axis=(2, 3, 4)).argmax(axis=1)]
        peaks = list(dict.fromkeys(peaks))[:_MOST_TIMES]
        highest = reduce(
            partial(apply, "max"), (tree.substituted(node, {"t": tree.number(t)}) for t in peaks)
        )
        return highest if highest.is_uniform else reduction("largest", highest)


def _may_be_rough(node: Node) -> bool:
    is_a_field = any(isinstance(name, RandomField) for name in node.names)
    return is_a_field or node.has("table", *tree.STEPS)
