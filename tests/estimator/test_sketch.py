"""The count sketch, against the moments of the samples themselves."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest

from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.sketch import mapped, sketch_of

COUNT, ENTRIES = 20_000, 3
MIXING = np.array([[1.0, 0.9, 0.0], [0.0, 0.1, 2.0], [0.0, 0.0, 1.0]])


def samples(count):
    return 1e6 + np.random.default_rng(0).normal(size=(count, ENTRIES)) @ MIXING


def sketched(values, edges):
    """The moments of blocks between these edges, merged."""

    def block(first, stop):
        moments = Moments.of(values[first:stop])
        sketch = sketch_of(values[first:stop], moments.mean, range(first, stop), ENTRIES)
        return replace(moments, sketch=sketch)

    return reduce(Moments.merge, (block(*ends) for ends in pairwise(edges)))


def contrast(rows):
    """Nearly cancels, so that it is lost unless the correlation is kept."""
    return 0.9 * rows[:, 0] - rows[:, 1]


def test_few_samples_are_kept_exactly():
    values = samples(300)
    found = mapped(sketched(values, [0, 7, 64, 300]), contrast)
    assert found.mean == pytest.approx(contrast(values).mean(), rel=1e-12)
    assert found.variance == pytest.approx(contrast(values).var(ddof=1), rel=1e-6)


def test_many_samples_give_any_variance_within_its_sampling_error():
    values = samples(COUNT)
    found = sketched(values, [0, COUNT])
    share = mapped(found, contrast).variance / contrast(values).var(ddof=1)
    assert abs(share - 1) < 4 * np.sqrt(2 / len(found.sketch.gaps))


def test_a_sketch_does_not_depend_on_the_blocks():
    values = samples(COUNT)
    whole, merged = (sketched(values, edges) for edges in ([0, COUNT], [0, 5, 1030, 7777, COUNT]))
    np.testing.assert_allclose(merged.sketch.gaps, whole.sketch.gaps, rtol=0, atol=1e-6)
