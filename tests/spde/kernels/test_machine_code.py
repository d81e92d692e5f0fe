"""The cache of compiled kernels, and that they really are vector code."""

import ast
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import posix_only

from mimc_dist.spde.kernels import code_cache, machine_code

DRAW = """
import logging, sys
logging.basicConfig(level=logging.INFO, filename=sys.argv[1])
from mimc_dist.spde.kernels.entry_points import normals
print(normals(range(1), 7, 0, 1)[0, 0], "compiled" if "numba" in sys.modules else "loaded")
"""


def start(log=os.devnull, **environment):
    command = [sys.executable, "-c", DRAW, log]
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


@posix_only
@pytest.mark.long
def test_with_no_home_the_code_is_kept_in_a_private_temporary_folder(tmp_path):
    (blocked := tmp_path / "file").touch()
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    nowhere |= {"TMPDIR": str(tmp_path), "log": tmp_path / "log"}
    assert [finish(start(**nowhere))[1] for _ in range(2)] == ["compiled", "loaded"]
    [private] = tmp_path.glob("mimc-dist-*")
    assert f"cannot be written, so they are kept in {private}" in (tmp_path / "log").read_text()

    private.chmod(0o777)  # Anybody could now have put code there.
    assert finish(start(**nowhere))[1] == "compiled"
    assert "this is done on every run" in (tmp_path / "log").read_text()
    assert "once" not in (tmp_path / "log").read_text()


def test_the_caches_key_has_every_constant_that_comes_from_elsewhere(monkeypatch):
    folder = Path(machine_code.__file__).parent
    imported = {
        alias.name
        for path in folder.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mimc_dist")
        if not node.module.startswith(machine_code.__package__)
        for alias in node.names
    }
    uncompiled = {"CoupledSolutions", "Floats", "Truncation", "can_lock", "leading_inputs"}
    assert imported - uncompiled == code_cache.COMPILED_IN.keys()
    before = code_cache.CodeCache("processor")._name
    monkeypatch.setitem(code_cache.COMPILED_IN, "SCRAMBLES", 3)
    assert code_cache.CodeCache("processor")._name != before


@pytest.mark.parametrize("name", ["draw_normals", "run_program", "to_values", "sample_differences"])
@pytest.mark.long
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
