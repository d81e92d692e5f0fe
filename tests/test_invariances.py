"""An answer must not depend on how its problem is stated. That needs no oracle."""

from itertools import product

import numpy as np
import pytest
from invariances import (
    CHANGES,
    FAMILIES,
    WAVES,
    cooled_layers,
    discrepancy,
    driven_rod,
    early_peak,
    epidemic,
    front,
    noisy_patch,
    pattern,
    reactor,
)
from known_answers import allowed

#: Each change, with a family that it has been known to trip, or that has what it acts on.
QUICK = {
    "shifted": pattern,
    "u rescaled": epidemic,
    "space rescaled": noisy_patch,
    "time rescaled": early_peak,
    "a term times zero": driven_rod,
    "a linear term moved": front,
    "box moved": cooled_layers,
    "mirrored": reactor,
    "renamed and reordered": epidemic,
    "embedded in 2D": driven_rod,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.long
def test_another_statement_gives_the_same_answer(change):
    gap, results = discrepancy(QUICK[change], change, seed=0)
    assert all(result.converged and not result.warnings for result in results)
    assert gap < allowed(1)


@pytest.mark.long
@pytest.mark.parametrize("family", WAVES)
@pytest.mark.parametrize("change", sorted(CHANGES.keys() - {"a linear term moved"}))
def test_another_statement_of_a_wave_gives_the_same_answer(change, family):
    if found := discrepancy(family, change, seed=0):
        assert all(result.converged and not result.warnings for result in found[1])
        assert found[0] < allowed(1)


@pytest.mark.study
@pytest.mark.parametrize("change", CHANGES)
def test_study_of_an_invariance(change):
    found = [discrepancy(family, change, seed) for family, seed in product(FAMILIES, range(1, 5))]
    gaps, pairs = zip(*filter(None, found), strict=True)
    believed = np.array([[r.converged and not r.warnings for r in pair] for pair in pairs])
    rms, ratios = np.sqrt(np.mean(np.square(gaps))), [b.work / a.work for a, b in pairs]
    print(
        f"\n{change}: {len(gaps)} pairs, RMS gap / tolerance {rms:.2f}, worst {max(gaps):.2f}, "
        f"{(~believed).sum()} runs in doubt, work {min(ratios):.2g} to {max(ratios):.2g} times"
    )
    assert rms < allowed(len(gaps))
    assert max(gaps) < allowed(1)
    assert believed.mean() > 0.97
