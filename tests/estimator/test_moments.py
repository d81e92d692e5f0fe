"""Moments, their merging along the tree, and the blocks that they come in."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.merge_tree import MergeTree
from mimc_dist.estimator.samples.moments import Moments

seeded = settings(derandomize=True, deadline=None, database=None)


@seeded
@given(
    st.lists(st.integers(1, 30), min_size=2, max_size=8),
    st.sampled_from([(), (3,), (2, 2)]),
    st.sampled_from([0, 1, -1e6]),
    st.integers(0, 2**32),
)
def test_merging_gives_the_moments_of_all_the_samples(sizes, shape, offset, seed):
    rng = np.random.default_rng(seed)
    parts = [offset + rng.normal() + rng.exponential(size=(size, *shape)) for size in sizes]
    merged = [Moments.of(part) for part in parts]
    while len(merged) > 1:  # in any bracketing
        j = rng.integers(len(merged) - 1)
        merged[j : j + 2] = [merged[j].merge(merged[j + 1])]
    values = np.concatenate(parts) - offset
    centred = values - values.mean(axis=0)
    expected = [offset + values.mean(axis=0), *((centred**p).sum(axis=0) for p in (2, 3, 4))]
    assert merged[0].count == len(values)
    np.testing.assert_allclose(merged[0].sums, expected, rtol=1e-7, atol=1e-6)


def test_variance_and_kurtosis_are_the_usual_ones():
    values = np.random.default_rng(0).standard_t(6, 500)
    assert Moments.of(values).variance == pytest.approx(values.var(ddof=1))
    assert Moments.of(values).kurtosis == pytest.approx(stats.kurtosis(values, fisher=False))


def test_equal_samples_have_no_variance_at_all():
    assert Moments.of(np.full(7, 0.1)).merge(Moments.of(np.full(3, 0.1))).variance == 0


def test_a_weighted_norm_weights_the_variances():
    values, weights = np.random.default_rng(1).exponential(size=(20, 3)), np.array([1, 4, 0.25])
    moments = Moments.of(values, lambda v: np.sqrt(weights @ v**2))
    assert moments.variance == pytest.approx(weights @ values.var(axis=0, ddof=1))


@seeded
@given(st.integers(1, 70), st.data())
def test_the_tally_has_the_same_bits_however_blocks_arrive(count, data):
    blocks = [Moments.of(x) for x in np.random.default_rng(count).normal(size=(count, 4))]
    cut = data.draw(st.integers(1, count))
    edges = sorted({0, cut, count, *data.draw(st.lists(st.integers(0, count), max_size=9))})

    def tally_of(first, stop):
        tree = MergeTree()
        for block in range(first, stop):
            tree.add((block, 1), blocks[block])
        return tree

    tree, missing = MergeTree(), set(range(count))
    for j in data.draw(st.permutations(range(len(edges) - 1))):
        assert {block for gap in tree.gaps(0, count) for block in gap} == missing
        for span, moments in tally_of(edges[j], edges[j + 1]).nodes.items():
            tree.add(span, moments, cut)
        missing -= set(range(edges[j], edges[j + 1]))
    assert (tree.merged(cut).sums == tally_of(0, cut).merged().sums).all()
    tree.recut(count)
    assert (tree.merged().sums == tally_of(0, count).merged().sums).all()
    assert len(tree.nodes) == count.bit_count()


@seeded
@given(
    st.sampled_from([BlockSizes(2, 64, 2**14), BlockSizes(8, 8, 8), BlockSizes(2, 5, 7)]),
    st.floats(0.1, 1e18),
)
def test_blocks_round_up_by_less_than_one_block(blocks, count):
    held = blocks.holding(count)
    assert blocks.start(held - 1) < count <= blocks.start(held)
    assert blocks.smallest <= len(blocks.samples(held)) <= blocks.largest
