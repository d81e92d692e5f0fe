"""What several test files share."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mimc_dist as md
from mimc_dist.problem.problem import problem_estimand

ROOT = Path(__file__).parents[2]
CASES, FIXTURES = ROOT / "tests" / "cases", ROOT / "tests" / "fixtures"
EXPECTED = json.loads((CASES / "expected.json").read_text())

#: The command, for subprocess.
MIMC = [sys.executable, "-m", "mimc_dist"]

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX files or processes")


def case(name):
    return md.load(CASES / f"{name}.toml")


def equation_of(problem):
    """On the first version's grids, which the reference schemes have."""
    return replace(problem_estimand(problem).equation, grid_version=1)


def distance(estimate, truth):
    """In the Euclidean norm; the shorter list of coefficients goes on with zeros."""
    a, b = np.ravel(estimate), np.ravel(truth)
    size = max(a.size, b.size)
    return float(np.linalg.norm(np.pad(a, (0, size - a.size)) - np.pad(b, (0, size - b.size))))


def bits(result):
    """All of a result (or of its JSON) that the seed alone must decide."""
    data = result if isinstance(result, dict) else result.to_dict()
    keys = ("status", "estimate", "rmse", "bias", "std_error", "work", "indices")
    return json.dumps({key: data[key] for key in keys})


def all_bits(result):
    return bits(result), json.dumps(result.to_dict()["quantities"])


def skip_without(what):
    """Skip and say why, except in CI, which installs everything."""
    if os.environ.get("MIMC_TESTS_REQUIRE_ALL"):
        pytest.fail(f"{what} is needed but missing")
    pytest.skip(f"{what} is not available")
