"""File systems without locks, and Windows' files and shell: on stand-ins, or for real there."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from execution_support import Geometric, saved_work, started, until
from support import CASES, MIMC, bits, posix_only

import mimc_dist as md
from mimc_dist.store import files
from mimc_dist.store.shell_quoting import command_line, quoted_for_cmd

NO_FLOCK = """
import errno, fcntl
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
"""


@posix_only
@pytest.mark.filterwarnings("error::UserWarning")
def test_without_flock_a_killed_run_resumes_here_and_says_what_to_delete_elsewhere(
    tmp_path, monkeypatch
):
    exec(NO_FLOCK, stand_in := {})
    monkeypatch.setattr("fcntl.flock", stand_in["flock"])
    program = f"{NO_FLOCK}\nfcntl.flock = flock\nfrom mimc_dist.__main__ import main; main()"
    command = [sys.executable, "-c", program, "run", CASES / "paper-nonlinear.toml", "--tol=3e-5"]
    with started([*command, "--workers=0", "--out", tmp_path], tmp_path) as driver:
        until(lambda: saved_work(tmp_path))
        with pytest.raises(md.InputError, match=f"in use by process {driver.pid} on"):
            md.resume(tmp_path, workers=0)
        assert md.open_run(tmp_path).status == "running"
    assert md.open_run(tmp_path).status == "stopped"
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("socket.gethostname", lambda: "another-node")
        with pytest.raises(md.InputError, match="If that process has ended, delete") as refusal:
            md.resume(tmp_path, workers=0)
        marker = Path(str(refusal.value).rpartition("delete ")[2].removesuffix("."))
        left = marker.read_bytes()
        marker.unlink()
        assert md.resume(tmp_path, tol=2e-2, workers=0).converged
    marker.write_bytes(left)
    assert md.resume(tmp_path, tol=1e-2, workers=0).converged
    assert not marker.exists()


def test_a_run_outlasts_a_reader_that_keeps_its_result_from_being_replaced(tmp_path, monkeypatch):
    def replace(partial, path):
        if path.name == "result.json" and json.loads(partial.read_text())["status"] == "running":
            refusals.append(path)
            raise PermissionError(errno.EACCES, "Access is denied")
        return os.replace(partial, path)

    refusals, sampler = [], Geometric(pause=2e-5)
    monkeypatch.setattr(files, "_PAUSES", (0.01,))
    monkeypatch.setattr(Path, "replace", replace)
    result = md.estimate(sampler, 2e-2, seed=1, workers=0, out=tmp_path)
    assert len(refusals) >= 2
    assert bits(md.open_run(tmp_path)) == bits(result)


@pytest.mark.skipif(os.name != "nt", reason="only Windows refuses to replace an open file")
def test_an_export_over_an_open_file_says_to_close_it(tmp_path):
    (path := tmp_path / "a.csv").write_text("old")
    with path.open(), pytest.raises(md.StorageError, match="Close the program"):
        files.export_bytes(path, b"new")
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"runs\heat-1", r"runs\heat-1"),
        ("Ada's run & more", '"Ada\'s run & more"'),
        ("a b\\", r'"a b\\"'),
        ("%PATH% x", '^%"PATH"^%" x"'),
        ("nu=1,2", '"nu=1,2"'),
    ],
)
def test_quoting_for_cmd(word, quoted):
    assert quoted_for_cmd(word) == quoted


def test_this_platforms_shell_hands_back_the_words():
    words = ["my run", "Ada's", "a&b", "$HOME", "100%", "a b\\", "nu=1,2"]
    line = command_line([sys.executable, "-c", "import sys; print(sys.argv[1:])", *words])
    assert subprocess.check_output(line, shell=True, text=True).strip() == str(words)


def test_redirected_output_keeps_its_greek(tmp_path):
    command = [*MIMC, "run", CASES / "white-noise-heat.toml", "--tol=1", "--workers=0"]
    plain = {k: v for k, v in os.environ.items() if k not in ("PYTHONIOENCODING", "PYTHONUTF8")}
    done = subprocess.run(command, cwd=tmp_path, env=plain, capture_output=True, check=True)
    assert "Δ".encode() in done.stdout
    assert "Δ".encode() in done.stderr


@pytest.mark.long
def test_workers_keep_every_blas_to_one_thread_apples_too():
    def check(index, samples):
        assert os.environ["VECLIB_MAXIMUM_THREADS"] == os.environ["OPENBLAS_NUM_THREADS"] == "1"

    place = {"workers": 1, "dashboard_address": "127.0.0.1:0"}
    assert md.estimate(Geometric(hook=check), 0.1, seed=1, **place).converged
