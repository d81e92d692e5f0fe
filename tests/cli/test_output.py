"""What the command writes and advises, when writing fails or a run is cut short."""

import errno
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support import CASES, MIMC, posix_only

import mimc_dist as md
from mimc_dist.api import sample_paths
from mimc_dist.cli.main import invoke


@pytest.fixture
def mimc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "white-noise-heat.toml", "heat.toml")
    return lambda line: (invoke(shlex.split(line)), *capsys.readouterr())


def with_room_for(size, line, **streams):
    """The real process, whose files cannot grow past `size` bytes."""
    resource = pytest.importorskip("resource")
    return subprocess.run(
        [*MIMC, *shlex.split(line)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        stderr=subprocess.PIPE,
        text=True,
        check=False,
        **streams,
    )


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_json_on_a_full_disk_gives_the_cause_and_leaves_no_half(mimc, unbuffered, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    room = 2**22
    Path("log").write_bytes(b"." * (room - 100))
    with open("log", "a") as log:
        done = with_room_for(room, "run heat.toml --tol 0.1 --workers 0 --json --out a", stdout=log)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-2:] == [
        "To continue: mimc resume a --json --workers 0",
        f"mimc: standard output could not be written: {os.strerror(errno.EFBIG)}. "
        "Free some space, and try again.",
    ]
    assert Path("log").stat().st_size == room - 100


@pytest.mark.parametrize("line", ["init", "run heat.toml --tol 0.1 --workers 0 --out a"])
def test_a_full_disk_leaves_nothing_behind(mimc, line):
    done = with_room_for(100, line)
    assert done.returncode == 1
    assert "Free some space" in done.stderr
    assert os.listdir() == ["heat.toml"]


@pytest.mark.parametrize(
    "line",
    [
        "init /sys/problem.toml",
        "run heat.toml --tol 0.1 --workers 0 --out /sys/a",
        "paths heat.toml --steps 2 --plot /sys/a.png",
    ],
)
@posix_only
def test_a_place_that_even_root_may_not_write_is_not_called_full(mimc, line):
    status, _, error = mimc(line)
    assert status
    assert "where you may write" in error


def test_the_resume_command_works_as_printed(mimc):
    line = "run heat.toml --tol 1e-3 --max-work 1e5 --workers 0 --out=-o --csv 'my file.csv'"
    status, _, error = mimc(line)
    assert status == 3
    os.remove("my file.csv")
    status, printed, _ = mimc(error.partition("To continue: mimc ")[2])
    assert status == 0
    assert Path("my file.csv").exists()
    assert mimc(printed.partition("to plot")[2].partition("mimc")[2].partition("(or")[0])[0] == 0
    assert Path("answer.png").read_bytes().startswith(b"\x89PNG")


def test_a_tolerance_in_percent_is_relative(mimc):
    assert mimc("run heat.toml --tol 5% --workers 0 --seed 1 --out a")[0] == 0
    result = md.open_run("a")
    assert result.tol == pytest.approx(0.05 * result.estimate, rel=0.1)


def test_paths_run_at_exactly_their_limit(mimc, monkeypatch):
    monkeypatch.setattr(sample_paths, "MAX_PATH_NUMBERS", 2**10)
    assert mimc("paths heat.toml --csv a.csv --count 2 --steps 32 --modes 16")[0] == 0
    assert mimc("paths heat.toml --csv a.csv --count 2 --steps 33 --modes 16")[0] == 2
