"""The cache of compiled kernels, and that they really are vector code."""

import os
import platform
import re
import subprocess
import sys

import pytest

from mimc_dist.spde.kernels import machine_code

DRAW = """
import sys
from mimc_dist.spde.kernels.entry import normals
print(normals(range(1), 7, 0, 1)[0, 0], "compiled" if "numba" in sys.modules else "loaded")
"""


def start(**environment):
    command = [sys.executable, "-c", DRAW]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def finish(process):
    return process.communicate(timeout=300)[0].split()


def test_one_process_compiles_and_the_rest_load(tmp_path):
    together = [start(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    (first, how), (second, other_how) = map(finish, together)
    assert first == second
    assert {how, other_how} == {"compiled", "loaded"}

    (stored,) = tmp_path.glob("*/*.o")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert finish(start(NUMBA_CACHE_DIR=str(tmp_path))) == [first, "compiled"]


def test_it_runs_with_nowhere_to_cache(tmp_path):
    (blocked := tmp_path / "file").touch()
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert finish(start(**nowhere))[1] == "compiled"


@pytest.mark.parametrize("name", ["draw_normals", "run_program", "to_values", "sample_differences"])
def test_all_arithmetic_is_on_vectors(name):
    module = machine_code.build(name)
    assert machine_code.stands_alone(module)
    operands = re.findall(
        r"= f(?:add|sub|mul|div) (?:contract )?(<8 x double>|double)", str(module)
    )
    # What is left works out a quadrature weight, once for each step of all the modes.
    assert operands.count("double") <= 4 < operands.count("<8 x double>")


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
def test_a_lesser_processor_may_be_named_and_has_code_of_its_own(tmp_path):
    own, _ = finish(start(NUMBA_CACHE_DIR=str(tmp_path)))
    lesser, how = finish(start(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="haswell"))
    assert how == "compiled"
    assert float(lesser) == pytest.approx(float(own), rel=1e-12)
