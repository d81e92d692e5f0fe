"""How one index's samples are cut into blocks, the units that are drawn, merged and stored."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

#: A QMC sample count is rounded up to this many significant bits, because each bit that is 1 adds
#: one more Sobol net, with an error of its own.
_DIGITS = 3
#: Blocks this many times smaller than efficient ones take less time to draw than to ask for.
_TINY = 16


@dataclass(frozen=True)
class BlockSizes:
    """The sizes of one index's blocks of samples.

    Blocks start `smallest`, so that pilots are cheap, and double every few blocks. Once `efficient`
    they grow as the root of the samples so far, which leaves ever more to share among workers,
    until they are `largest`. No sample depends on anything else. The last is cut short at `most`.
    """

    smallest: int
    efficient: int
    largest: int
    most: int = 2**1000
    #: Whether the samples are quasi-random, as in `scrambles.py`. Sizes then change at powers of 2.
    is_scrambled: bool = False

    @cached_property
    def _runs(self) -> tuple[list[int], list[int], list[int]]:
        """The first block, the first sample and the block size of each run of equal blocks."""
        blocks, samples, sizes, length = [0], [0], [self.smallest], 4
        while 2 * sizes[-1] <= self.largest:
            if self.is_scrambled:
                length = (self._end_of_run(samples[-1], sizes[-1]) - samples[-1]) // sizes[-1]
            blocks.append(blocks[-1] + length)
            samples.append(samples[-1] + length * sizes[-1])
            length *= 2 if sizes[-1] >= self.efficient else 1
            sizes.append(2 * sizes[-1])
        return blocks, samples, sizes

    def _end_of_run(self, start: int, size: int) -> int:
        """The sample count, a power of 2, at which QMC blocks next double; soon if tiny."""
        fewest = 2 if _TINY * size < self.efficient else 8
        return max((4 if size >= self.efficient else 2) * start, fewest * size)

    def start(self, block: int) -> int:
        """The number of samples before `block`."""
        blocks, samples, sizes = self._runs
        run = bisect_right(blocks, block) - 1
        return min(samples[run] + (block - blocks[run]) * sizes[run], self.most)

    def samples(self, block: int) -> range:
        return range(self.start(block), self.start(block + 1))

    def holding(self, count: float) -> int:
        """The fewest blocks that hold at least `count` samples."""
        blocks, samples, sizes = self._runs
        run = bisect_right(samples, count) - 1
        return blocks[run] - (samples[run] - math.ceil(count)) // sizes[run]

    def round_up(self, count: float) -> int:
        if self.is_scrambled:
            unit = 1 << max(math.ceil(count).bit_length() - _DIGITS, 0)
            count = -(-math.ceil(count) // unit) * unit
        return self.start(self.holding(count))
