"""Progress on standard error, on a terminal and in a log."""

import errno
import io
import re
import sys
from dataclasses import replace

import pytest
from support import CASES, case, posix_only

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.monitor.formatting import duration
from mimc_dist.monitor.terminal import show_progress
from mimc_dist.store.snapshot import Snapshot

RUNNING = Snapshot(
    *("id", "name", "running", "mimc", "adaptive", 1e-3, 1, "sampler", None, ["level"]),
    rmse=0.5,
    work=25,
    projected_work=100,
)
MARKUP = "[bold]x[red]<script>:smile:"


@pytest.fixture(params=["log", "terminal"])
def screen(request, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "200")
    stream = io.StringIO()
    stream.isatty = lambda: request.param == "terminal"
    return stream


def test_the_users_text_stays_text(screen, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen)
    text = f"{MARKUP}\x1b]0;title\x07"
    with show_progress() as show:
        show(replace(RUNNING, folder=text, hints=[text], warnings=[text], activity=text, seconds=1))
        show(replace(RUNNING, warnings=[text], status="converged"))
    for before in ("Run folder: ", "\n", "warning: ", "| "):
        assert before + MARKUP + r"\x1b]0;title\x07" in re.sub(
            r"\r?\x1b\[\d*K", "", screen.getvalue()
        )
    assert "\x07" not in screen.getvalue()


@posix_only
def test_a_files_name_stays_text_in_the_summary(tmp_path, capsys):
    problem = tmp_path / f"{MARKUP}\x1b.toml"
    problem.write_text((CASES / "linear-energy.toml").read_text())
    out = ["--out", str(tmp_path / "run")]
    assert invoke(["run", str(problem), "--tol", "2", "--workers", "0", *out]) == 0
    assert capsys.readouterr().out.startswith(MARKUP + r"\x1b: converged")


def test_a_rates_study_shows_its_share_done_and_no_tolerance(screen, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen)
    md.rates(case("linear-energy"), (1, 1), 16, seed=1, workers=0, progress=True)
    assert "100% of the work" in screen.getvalue()
    assert "e-40" not in screen.getvalue()


@pytest.mark.parametrize("error", [BrokenPipeError(), OSError(errno.EIO, "the terminal closed")])
def test_a_run_outlives_its_screen(screen, error, monkeypatch):
    def solve(index, random):
        screen.write = fail
        return 2.0 ** -index[0] + random.normal()

    def fail(text):
        raise error

    monkeypatch.setattr(sys, "stderr", screen)
    solver = md.Solver(solve, vectorised=True)
    assert md.estimate(solver, 0.1, seed=1, workers=0, progress=True).converged
    assert sys.stderr is screen


def test_a_nights_log_is_short_and_each_run_of_a_comparison_starts_afresh(capsys):
    with show_progress() as show:
        for seconds in range(0, 8 * 3600, 2):
            show(replace(RUNNING, seconds=seconds))
        assert 100 < capsys.readouterr().err.count("\n") < 200
        for seconds in range(4):
            show(replace(RUNNING, run_id="next", method="mlmc", seconds=seconds))
    first, *rest = capsys.readouterr().err.splitlines()
    assert first == "Next: MLMC, adaptive, tolerance 1.00e-03"
    assert len(rest) == 3


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0.26, "0.3 s"), (75, "75 s"), (562, "9.4 min"), (5390, "90 min"), (86400 * 123, "123 days")],
)
def test_durations(seconds, words):
    assert duration(seconds) == words


def test_a_notebook_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as ipykernel does
    md.estimate(md.Solver(lambda _, random: random.normal()), 0.1, workers=0, progress=True)
    shown = capsys.readouterr().err
    assert "converged" in shown
    assert "\x1b" not in shown
