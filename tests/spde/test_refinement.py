"""The doublings of the steps and modes along a diagonal."""

from itertools import pairwise, product

import pytest

from mimc_dist.spde.refinement import Refinement

DIAGONALS = list(product([(0, 0), (3, 0), (1, 5)], [0.5, 1, 2], [4, 64]))


def test_the_direction_that_needs_fewer_doublings_waits():
    path = Refinement.through((1, 3), 0.5, 16)
    along = [path.doublings((level, level)) for level in range(6)]
    assert along == [(0, 0), (0, 1), (0, 2), (1, 3), (2, 3.5), (3, 4)]


def test_a_few_modes_are_doubled_whole():
    path = Refinement.through((0, 0), 0.5, 4)
    assert [path.doublings((level, level))[1] for level in range(5)] == [0, 1, 2, 2.5, 3]


@pytest.mark.parametrize(("through", "rate", "modes"), DIAGONALS)
def test_every_level_refines_and_can_be_found_again(through, rate, modes):
    path = Refinement.through(through, rate, modes)
    along = [path.doublings((level, level)) for level in range(12)]
    assert through in along
    assert all(sum(finer) >= sum(coarser) + 1 for coarser, finer in pairwise(along))
    assert [max(path.index_with(*each)) for each in along] == list(range(12))
