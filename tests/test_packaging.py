"""A wheel, built from a copy of the sources, is whole and runs away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import MIMC, ROOT, skip_without

pytestmark = pytest.mark.packaging


def build(source):
    """Offline if this environment has the build backend, and otherwise by fetching that."""
    for options in (["--no-isolation"], []):
        command = [sys.executable, "-m", "build", "--wheel", *options]
        built = subprocess.run(command, cwd=source, capture_output=True, text=True, check=False)
        if built.returncode == 0:
            return
    if "No matching distribution" in built.stdout + built.stderr:
        skip_without("a recent setuptools")
    pytest.fail(built.stdout + built.stderr)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which the wheel is unpacked."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "mimc_dist", source / "mimc_dist", ignore=caches)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build(source)
    (wheel,) = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    return site


def files_in(root):
    paths = (root / "mimc_dist").rglob("*")
    return {p.relative_to(root) for p in paths if p.is_file() and "__pycache__" not in p.parts}


def test_the_wheel_holds_every_file_and_the_command(installed):
    assert files_in(installed) == files_in(ROOT)
    (entry_points,) = installed.glob("*.dist-info/entry_points.txt")
    assert "mimc = mimc_dist.__main__:main" in entry_points.read_text()


def test_an_install_from_a_git_url_holds_every_file(tmp_path):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        skip_without("a git repository")
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, f"--target={tmp_path}", f"git+{ROOT.as_uri()}"], check=True)
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD", "mimc_dist"]
    committed = subprocess.check_output(listing, cwd=ROOT, text=True).split()
    assert files_in(tmp_path) == set(map(Path, committed))


def test_it_runs_outside_the_checkout(installed, tmp_path):
    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(installed)}
        done = subprocess.run(
            arguments, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert str(installed) in run(sys.executable, "-c", "import mimc_dist; print(mimc_dist)")
    run(*MIMC, "init")
    printed = run(*MIMC, "run", "problem.toml", "--tol", "1e-2", "--workers", "0", "--json")
    assert json.loads(printed)["status"] == "converged"
