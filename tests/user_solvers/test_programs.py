"""Programs as solvers: what they are given, how they fail, and that none outlives its run."""

import json
import math
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from execution_support import LOOPBACK, have_ended, saved_work, started, until, workers_of
from known_answers import allowed
from programs import build_elliptic, elliptic_answer, script
from support import MIMC, bits, posix_only

import mimc_dist as md

pytestmark = posix_only

AWKWARD = """Ada's "100%" $(touch hit) `x` $HOME; *"""
X = {"x": {"uniform": [0, 1]}}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return build_elliptic(tmp_path_factory.mktemp("example") / AWKWARD) / "program.toml"


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder under which calls get their scratch folders."""
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def recorded(path):
    """The processes whose numbers are in a file, and that have not ended."""
    numbers = map(int, path.read_text().split())
    return [psutil.Process(number) for number in numbers if psutil.pid_exists(number)]


def test_the_example_is_right_and_the_same_on_workers(example, client):
    here = md.estimate(md.load(example), 3e-3, seed=1, workers=0)
    assert here.converged
    assert abs(here.estimate - elliptic_answer()) < 3 * 3e-3
    assert bits(md.estimate(md.load(example), 3e-3, seed=1, client=client)) == bits(here)
    assert f"The answer is {elliptic_answer():.6f}." in example.read_text()


@pytest.mark.study
@pytest.mark.parametrize("tol", [3e-3, 1e-3, 3e-4])
def test_study_of_the_example(example, tol):
    results = [md.estimate(md.load(example), tol, seed=seed, workers=0) for seed in range(20)]
    errors = np.array([result.estimate - elliptic_answer() for result in results]) / tol
    ratio, warned = math.sqrt(np.mean(errors**2)), sum(bool(r.warnings) for r in results)
    print(f"\nelliptic at {tol}: RMS {ratio:.2f}, worst {abs(errors).max():.1f}, {warned} warn")
    assert all(result.converged for result in results)
    assert ratio < allowed(20)


def test_arguments_stay_text_and_each_call_has_an_empty_folder(tmp_path, temporary):
    (home := tmp_path / AWKWARD).mkdir()
    body = 'printf "%s|%s|%s|%s\\n" "$PWD" "$(ls -A)" "$2" "$(cat)" >> "$1"; touch left; echo $3'
    script(home, body, "my $model")
    command = ["./my $model", "{home}/calls", AWKWARD, "{x}"]
    program = md.Program(command, home=home, seconds=60, directions=[], inputs=X)
    assert abs(md.estimate(program, 0.1, seed=1, workers=0).estimate - 0.5) < 0.3
    calls = [line.split("|") for line in (home / "calls").read_text().splitlines()]
    assert {tuple(call[1:]) for call in calls} == {("", AWKWARD, "")}
    assert len({call[0] for call in calls}) == len(calls) >= 16
    assert not [*temporary.iterdir(), *tmp_path.rglob("hit")]


def test_the_levels_of_a_sample_share_its_seed_and_inputs(tmp_path):
    path = script(tmp_path, f'echo "$@" >> {tmp_path}/calls; echo $3')
    inputs = {"xi": {"normal": [0, 1], "size": "1 + level"}}
    program = md.Program([path, "{level}", "{seed}", "{xi}"], seconds=1, inputs=inputs)
    md.rates(program, 2, 4, seed=1, workers=0)
    by_seed = {}
    for level, seed, *xi in map(str.split, (tmp_path / "calls").read_text().splitlines()):
        assert len(xi) == 1 + int(level)
        by_seed.setdefault(seed, []).append(xi)
    pairs = [sorted(each, key=len) for each in by_seed.values() if each[0] != each[-1]]
    assert len(pairs) == 8
    assert all(coarse == fine[:-1] for coarse, fine in pairs)


def test_inputs_have_their_laws_and_quantities_their_places(tmp_path):
    path = script(tmp_path, 'echo "iteration 1"; echo "a = $1 m"; echo "$2, $3" > out.csv')
    laws = {"a": {"normal": [1, 2]}, "b": {"uniform": [2, 6]}, "c": {"lognormal": [0, 0.5]}}
    asked = {"a": {"after": "a", "statistic": "std"}, "bc": {"file": "out.csv"}}
    keys = {"seconds": 1, "directions": [], "inputs": laws, "quantities": asked}
    result = md.estimate(md.Program([path, "{a}", "{b}", "{c}"], **keys), 0.1, seed=1, workers=0)
    assert result["a"].estimate == pytest.approx(2, abs=0.3)
    assert result["bc"].estimate == pytest.approx([4, math.exp(0.125)], abs=0.3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("sleep 300", "did not finish within its time_limit of 0.3 s"),
        ("kill -SEGV $$", "ended by signal 11, Segmentation fault"),
        ("echo 'no licence' >&2; exit 7", r"exited with status 7\.\n  \| no licence"),
        ("true", "wrote nothing to standard output"),
        ("yes residual | head -c 3000000", "3,000,000 characters .* 'residual' is not a number"),
        ("echo NaN", "NaN, which is not finite"),
    ],
)
def test_a_program_that_always_fails(body, message, tmp_path, temporary):
    """Each call first starts a child, and a daemon that leaves its process group."""
    pids = tmp_path / "pids"
    family = f"echo $$ >> {pids}; sleep 300 & echo $! >> {pids}"
    family += f"; setsid sleep 300 & echo $! >> {pids}"
    path = script(tmp_path, f"{family}\n{body}")
    limit = 0.3 if body == "sleep 300" else None
    program = md.Program([path, "{seed}"], seconds=60, directions=[], time_limit=limit)
    with pytest.raises(md.SamplingError, match=rf"At sample \d+: .*{message}") as raised:
        md.estimate(program, 0.1, workers=0, out=tmp_path / "run")
    log = Path(re.search("Its log: (.*)", str(raised.value))[1])
    assert len(str(raised.value)) < 2000
    assert len(pids.read_text().split()) <= 3 * 12 or not limit  # Retries do not wait their turn.
    assert log.parent == tmp_path / "run" / "failures"
    assert 0 < log.stat().st_size < 300_000
    until(lambda: have_ended(recorded(pids)) and not list(temporary.iterdir()), 10)


def test_endless_output_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("mimc_dist.user_solvers.external.launcher.MOST_OUTPUT", 2**20)
    path = script(tmp_path, "while true; do head -c 2000000 /dev/zero; sleep 1; done")
    program = md.Program([path, "{seed}"], seconds=60, directions=[])
    with pytest.raises(md.SamplingError, match="printed more than 1 MiB, and was stopped"):
        md.estimate(program, 0.1, workers=0, out=tmp_path / "run")


def test_a_labelled_result_is_found_among_megabytes(tmp_path):
    path = script(tmp_path, 'yes "residual 1e-3" | head -n 100000; echo "drag $1"')
    keys = {"seconds": 60, "directions": [], "inputs": X, "output": {"after": "drag"}}
    result = md.estimate(md.Program([path, "{x}"], **keys), 0.2, seed=1, workers=0)
    assert abs(result.estimate - 0.5) < 0.2


def test_the_printed_command_repeats_the_failure_and_the_mended_run_drops_nothing(tmp_path):
    (home := tmp_path / AWKWARD).mkdir()
    script(home, 'case $2 in 0.9*) echo "$1" >&2; exit 3;; esac; echo $2')
    command = ["./model.sh", AWKWARD, "{x}"]
    program = md.Program(command, home=home, seconds=1, directions=[], inputs=X)
    with pytest.raises(md.SamplingError, match="failed all 4 times") as raised:
        md.estimate(program, 0.05, seed=1, workers=0, out=tmp_path / "run")
    line = re.search("To repeat it: (.*)", str(raised.value))[1]
    again = subprocess.run(line, shell=True, capture_output=True, text=True, check=False)
    assert (again.returncode, again.stderr) == (3, f"{AWKWARD}\n")
    script(home, "echo $2")
    resumed = md.resume(tmp_path / "run", program, workers=0)
    assert bits(resumed) == bits(md.estimate(program, 0.05, seed=1, workers=0))


def test_resuming_with_other_arguments_is_doubted_but_not_with_another_time_limit(tmp_path):
    def program(argument, **keys):
        return md.Program(["sh", "-c", "echo {x}", argument], **keys, directions=[], inputs=X)

    md.estimate(program("--fast", seconds=60), 0.2, seed=1, workers=0, out=tmp_path)
    same = md.resume(tmp_path, program("--fast", seconds=60, time_limit=9), tol=0.1, workers=0)
    assert not same.warnings
    other = md.resume(tmp_path, program("--exact", seconds=60), tol=0.05, workers=0)
    assert "have changed since this run began" in other.warnings[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [(["no-such-program"], "could not be run"), (["sh", "model.sh"], "write {home}/model.sh")],
)
def test_a_program_that_is_not_found(command, message, tmp_path):
    script(tmp_path, "echo 1")
    program = md.Program([*command, "{seed}"], home=tmp_path, seconds=60, directions=[])
    with pytest.raises(md.SamplingError, match=re.escape(message)):
        md.estimate(program, 0.1, workers=0, out=tmp_path / "run")


def test_a_program_that_ignores_its_seed_is_told_so(tmp_path):
    path = script(tmp_path, "echo 0.$(( $$ * 7919 % 9000 + 1000 ))")
    program = md.Program([path, "{level}", "{seed}"], seconds=1)
    result = md.estimate(program, 0.3, seed=1, workers=0, max_work=500)
    assert re.search("ignores its seed", result.warnings[0])


@pytest.mark.faults
@pytest.mark.parametrize(
    ("workers", "victim", "sent"),
    [
        (0, "driver", signal.SIGKILL),
        (0, "driver", signal.SIGINT),
        (1, "driver", signal.SIGKILL),
        (1, "driver", signal.SIGINT),
        (1, "worker", signal.SIGKILL),
    ],
)
def test_a_program_dies_with_its_worker(workers, victim, sent, tmp_path, temporary):
    pids = tmp_path / "pids"
    script(tmp_path, f"trap '' TERM INT; setsid sleep 300 & echo $$ $! >> {pids}; sleep 300")
    (tmp_path / "m.toml").write_text('command = ["./model.sh", "{level}", "{seed}"]\nseconds = 99')
    command = [*MIMC, "run", "m.toml", "--tol=1", f"--workers={workers}"]
    with started([*command, f"--dashboard-address={LOOPBACK}"], tmp_path) as driver:
        family = until(lambda: pids.exists() and recorded(pids))
        os.kill(driver.pid if victim == "driver" else workers_of(driver.pid)[0].pid, sent)
        until(lambda: have_ended(family), 20)
        if victim == "worker":
            driver.terminate()
        driver.wait(30)
    until(lambda: have_ended(recorded(pids)) and not list(temporary.glob("mimc-call-*")), 20)


@pytest.mark.faults
def test_a_program_on_a_standing_cluster_ends_with_its_run(client, tmp_path):
    pids = tmp_path / "pids"
    path = script(tmp_path, f"echo $$ >> {pids}; sleep 300")
    program = md.Program([path, "{level}", "{seed}"], seconds=99)
    assert md.estimate(program, 1, client=client, max_time=2).status == "max_time"
    until(lambda: have_ended(recorded(pids)), 20)


@pytest.mark.faults
def test_the_example_gives_the_same_bits_after_a_kill(example, tmp_path):
    where = ["--workers=2", f"--dashboard-address={LOOPBACK}", "--json"]
    command = [*MIMC, "run", example, "--tol=6e-4", "--seed=1", "--out=run", *where]
    with started(command, tmp_path) as driver:
        until(lambda: saved_work(tmp_path / "run"))
        driver.kill()
    assert md.open_run(tmp_path / "run").status == "stopped"
    with started([*MIMC, "resume", "run", example, *where], tmp_path) as driver:
        resumed = json.loads(driver.communicate(timeout=120)[0])
    assert bits(resumed) == bits(md.estimate(md.load(example), 6e-4, seed=1, workers=0))
