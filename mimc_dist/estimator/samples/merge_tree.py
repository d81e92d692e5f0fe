"""One index's finished blocks, merged along a fixed binary tree.

The merge of blocks [0, n) is then the same to the last bit, however they were shared among tasks
and in whatever order those finished. It takes O(log n) memory, plus that of any gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce

from mimc_dist.estimator.samples.moments import Moments

#: A tree node's (first block, number of blocks). The second is a power of 2 dividing the first.
Span = tuple[int, int]


@dataclass
class MergeTree:
    """The moments of one index's blocks, as the finished nodes of a binary tree."""

    nodes: dict[Span, Moments] = field(default_factory=dict)

    def add(self, span: Span, moments: Moments, cut: int = 0) -> None:
        """Add a node, and merge it upward as far as that does not straddle block `cut`."""
        first, size = span
        while (first ^ size, size) in self.nodes and not 0 < cut - (first & ~size) < 2 * size:
            sibling = self.nodes.pop((first ^ size, size))
            moments = sibling.merge(moments) if first & size else moments.merge(sibling)
            first, size = first & ~size, 2 * size
        self.nodes[first, size] = moments

    def recut(self, cut: int) -> None:
        """Move the boundary that merges may not straddle to block `cut`, and merge again."""
        nodes, self.nodes = self.nodes, {}
        for span in sorted(nodes):
            self.add(span, nodes[span], cut)

    def gaps(self, start: int, stop: int) -> Iterator[range]:
        """The blocks from `start` to `stop` that are missing."""
        for first, size in [*sorted(self.nodes), (stop, 0)]:
            if start < min(first, stop):
                yield range(start, min(first, stop))
            start = max(start, first + size)

    def merged(self, stop: float = float("inf")) -> Moments | None:
        """The moments of the blocks before `stop`, which must be the cut or beyond the end."""
        parts = [self.nodes[span] for span in sorted(self.nodes) if span[0] < stop]
        return reduce(Moments.merge, parts) if parts else None
