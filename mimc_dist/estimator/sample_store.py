"""The sample store: the moments of every block that a run has drawn, and its current round."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mimc_dist.common.arrays import Index
from mimc_dist.estimator.hierarchy_spec import HierarchySpec, at_least, is_within
from mimc_dist.estimator.samples.merge_tree import MergeTree, Span
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.schedule import RoundPlan


class Signature(NamedTuple):
    """The summed mean and the variance of one block, by which a sampler is recognised."""

    mean: float
    variance: float
    block: int = 0


@dataclass
class SampleStore:
    """All the state of a run. The same store always leads to the same result."""

    spec: HierarchySpec
    plan: RoundPlan
    round: int = 0
    trees: dict[Index, MergeTree] = field(default_factory=lambda: defaultdict(MergeTree))
    #: The signature of each index's earliest block, to check that a resumed sampler is the same.
    signatures: dict[Index, Signature] = field(default_factory=dict)
    #: `identity` says what is sampled; `goal` is the tolerance and budget that `plan` is for.
    identity: dict[str, Any] = field(default_factory=dict)
    goal: dict[str, Any] = field(default_factory=dict)

    def cut(self, index: Index) -> int:
        """The number of sample blocks that the current round needs at `index`."""
        return self.spec.blocks(index).holding(self.plan.needed.get(index, 0))

    def begin(self, plan: RoundPlan) -> None:
        self.plan, self.round = plan, self.round + 1
        for index, tree in self.trees.items():
            tree.recut(self.cut(index))

    def start_over(self, first: RoundPlan) -> None:
        """Plan afresh for a new goal: keep every sample, and drop what was not yet begun."""
        ends = {i: max(map(sum, tree.nodes)) for i, tree in self.trees.items() if tree.nodes}
        begun = [i for i in self.plan.ahead if any(is_within(i, drawn) for drawn in ends)]
        kept = {index: self.spec.blocks(index).start(ends.get(index, 1)) for index in begun}
        needed, ahead = at_least(kept, first.needed), at_least(kept, first.ahead)
        work = max(first.projected_work, self.spec.work(ahead))
        plan = replace(first, needed=needed, ahead=ahead, forecast=at_least(kept, first.forecast))
        sets = {name: share.keys() & kept for name, share in self.plan.shares.items()}
        shares = {name: at_least(dict.fromkeys(own, 0), first.ahead) for name, own in sets.items()}
        self.begin(replace(plan, projected_work=work, shares=shares))

    def sign(self, index: Index, signature: Signature) -> None:
        if signature.block <= self.signatures.get(index, signature).block:
            self.signatures[index] = signature

    def add(self, index: Index, nodes: dict[Span, Moments]) -> None:
        cut = self.cut(index)
        for span, moments in nodes.items():
            self.trees[index].add(span, moments, cut)

    def is_complete(self) -> bool:
        return not any(any(self.trees[i].gaps(0, self.cut(i))) for i in self.plan.needed)

    def needed(self) -> dict[Index, Moments]:
        """The moments of just the samples that this round needs, once it is complete."""
        merged = {index: self.trees[index].merged(self.cut(index)) for index in self.plan.needed}
        return {index: moments for index, moments in sorted(merged.items()) if moments}

    def everything(self) -> dict[Index, Moments]:
        """The moments of all samples so far, at each index that has enough for a variance."""
        merged = {index: tree.merged() for index, tree in self.trees.items()}
        return {index: m for index, m in sorted(merged.items()) if m and m.count > 1}

    def work(self) -> float:
        counts = {i: sum(m.count for m in tree.nodes.values()) for i, tree in self.trees.items()}
        return self.spec.work(dict(sorted(counts.items())))
