"""Profiles and the scripts made from them. None of this needs a queue."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest
from support import CASES, ROOT, posix_only

from mimc_dist.cli.main import invoke
from mimc_dist.execution.clusters.dashboard_link import tunnel_hints
from mimc_dist.execution.queues.systems import SYSTEMS

AWKWARD = """a b; touch made 'c' "d" $(touch made) `touch made` $HOME \\ # *"""


@pytest.fixture
def script_of(tmp_path, monkeypatch, capsys):
    """The status and the output of `mimc cluster script`, for a small profile with changes."""
    monkeypatch.chdir(tmp_path)

    def run(**changes):
        keys = {"system": "slurm", "cores": 1, "memory": "2GB", "walltime": "1h", "max_jobs": 2}
        lines = (f"{k} = {json.dumps(v)}" for k, v in (keys | changes).items() if v is not None)
        (tmp_path / "queue.toml").write_text("\n".join(lines))
        status = invoke(["cluster", "script", "queue.toml"])
        return status, "".join(capsys.readouterr())

    return run


def test_a_number_may_be_in_quotes(script_of):
    assert script_of(cores="8", max_jobs=" 2", port="8786") == script_of(cores=8, port=8786)
    assert script_of(cores="eight")[0] == 2


def test_the_queues_own_words_are_pointed_to_ours_all_at_once(script_of):
    status, said = script_of(partition="short", mem="2GB", memory=None)
    assert status == 2
    assert ["Write queue" in said, "Write memory" in said, "2 mistakes" in said] == [True] * 3


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=8192M", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=8:mem=8192MB", "#PBS -l walltime=01:00:00"]),
        ("sge", ["#$ -pe smp 8", "#$ -l h_rss=1024M", "#$ -l h_rt=01:00:00", "#$ -S /bin/bash"]),
        ("lsf", ["#BSUB -n 8", '#BSUB -R "span[hosts=1]"', "#BSUB -W 01:00"]),
        ("htcondor", ["MY.DaskWorkerCores = 8", f"MY.DaskWorkerMemory = {2**33}", "Queue"]),
    ],
)
def test_each_shipped_profile_asks_for_what_it_says(system, expected, tmp_path, capsys):
    shipped = ROOT / "cluster" / f"{system}.toml"
    assert invoke(["cluster", "script", str(shipped)]) == 0
    script = capsys.readouterr().out
    assert set(expected) <= set(script.splitlines())
    assert "--nworkers 8" in script

    # Every suggestion in a comment is one that would be accepted.
    text, uncommented = shipped.read_text(), tmp_path / "all.toml"
    uncommented.write_text(re.sub(r"^# (\w+ = |\[environment)", r"\1", text, flags=re.MULTILINE))
    assert invoke(["cluster", "script", str(uncommented)]) == 0, capsys.readouterr().err


def condor_command(description):
    """Undo HTCondor's macros and its quoting of arguments, by the rules of its manual."""
    [line] = re.findall(r'^Arguments = "(.*)"$', description, re.MULTILINE)
    assert "$" not in line.replace("$(DOLLAR)", "")
    words = re.findall(r"'((?:''|[^'])*)'|(\S+)", line.replace("$(DOLLAR)", "$").replace('""', '"'))
    return ["/bin/bash", *(quoted.replace("''", "'") or plain for quoted, plain in words)]


@pytest.mark.parametrize("system", SYSTEMS)
@posix_only
def test_values_reach_the_worker_as_they_were_written(system, script_of, tmp_path):
    python = tmp_path / f"python {AWKWARD}"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$VALUE" "$FROM_SETUP" "$@"\n')
    python.chmod(0o755)
    keys = dict.fromkeys(["environment.VALUE", "folder", "scratch", "worker_interface"], AWKWARD)
    setup = ["export FROM_SETUP=$((6 * 7)) # a comment"]
    status, script = script_of(system=system, python=str(python), setup=setup, **keys)
    assert status == 0, script

    command = condor_command(script) if system == "htcondor" else ["bash", "-c", script]
    bare = {"env": {"HOME": str(tmp_path), "PATH": os.defpath}, "check": True}
    seen = subprocess.run(command, capture_output=True, text=True, **bare).stdout.splitlines()  # noqa: PLW1510
    assert seen[:2] == [AWKWARD, "42"]
    assert f"--local-directory={AWKWARD}" in seen
    assert f"--interface={AWKWARD}" in seen
    assert f"--tls-key={tmp_path}/{AWKWARD}/RUN/key.pem" in seen
    assert sorted(path.name for path in tmp_path.iterdir()) == [python.name, "queue.toml"]


@posix_only
def test_a_job_whose_python_is_not_the_drivers_says_so(script_of, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 4, 0)")
    (other := tmp_path / "python").symlink_to(sys.executable)
    _, script = script_of(python=str(other), **{"environment.PYTHONPATH": str(tmp_path)})
    ended = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=False)
    assert ended.returncode == 1
    assert ended.stderr.startswith("The workers have Python 3.4, but need 3.1")


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"account": "a b --exclusive"}, '#SBATCH -A "a b --exclusive"'),
        ({"system": "pbs", "queue": "a;b"}, '#PBS -q "a;b"'),
        ({"system": "sge", "account": "a b"}, '#$ -P "a b"'),
        ({"system": "lsf", "account": "a b"}, '#BSUB -P "a b"'),
        ({"system": "lsf", "walltime": "01:59:01"}, "#BSUB -W 02:00"),
        ({"walltime": "2-01:00:00"}, "#SBATCH -t 49:00:00"),
        ({"walltime": "1.5h"}, "#SBATCH -t 01:30:00"),
        ({"memory": "1.5 GiB"}, "#SBATCH --mem=1536M"),
        ({"directives": ["--qos=long"]}, "#SBATCH --qos=long"),
        ({"system": "htcondor", "directives": ["+Short=true"]}, "+Short = true"),
    ],
)
def test_directives(changes, line, script_of):
    assert line in script_of(**changes)[1].splitlines()


def test_a_directive_can_be_left_out(script_of):
    assert "#SBATCH --mem" not in script_of(skip_directives=["--mem"])[1]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"queue": "a\ntouch made"}, "line break"),
        ({"directives": ["--qos=a\ntouch made"]}, "line break"),
        ({"environment.A": "a\n#$ -q b"}, "line break"),
        ({"account": 'a" --exclusive "'}, "cannot be quoted"),
        ({"queue": "$(touch made)"}, "cannot be quoted"),
        ({'environment."A; touch made"': "b"}, "not a variable's name"),
        ({"directives": ["#SBATCH --qos=a"]}, "not an option"),
        ({"directives": ["--comment='a"]}, "quote open"),
        ({"host": "a; b"}, "not a host name"),
        ({"host": "127.0.0.1", "interface": "lo"}, "Give one"),
        ({"walltime": "10:00"}, "01:30:00"),
        ({"walltime": 60}, "01:30:00"),
        ({"memory": 4}, "16GB"),
        ({"cores": 0}, "cores"),
        ({"max_jobs": None}, "max_jobs: it is required"),
        ({"min_jobs": 3}, "above max_jobs"),
        ({"system": "slrum"}, "slurm"),
        ({"waltime": "1h"}, "walltime"),
        ({"system": "sge", "cores": 4}, "-pe smp 4"),
    ],
)
def test_a_bad_profile_is_refused(changes, reason, script_of):
    status, message = script_of(**changes)
    assert status == 2
    assert message.startswith("mimc: queue.toml: ")
    assert reason in message


def test_a_missing_extra_is_named(script_of, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    status, message = script_of()
    assert status == 2
    assert "mimc-dist[hpc]" in message


@posix_only
def test_a_machine_without_the_queue_is_refused_at_once(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    profile = ROOT / "cluster" / "slurm.toml"
    assert invoke(["run", str(CASES / "heat-2d.toml"), "--tol=1", f"--cluster={profile}"]) == 2
    assert "sbatch is not on the PATH" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_loading_dask_jobqueue_leaves_ctrl_c_alone(script_of, monkeypatch):
    for name in list(sys.modules):
        if name.startswith("dask_jobqueue") or name.endswith(("queues.script", "queues.jobqueue")):
            monkeypatch.delitem(sys.modules, name)
    handler = signal.getsignal(signal.SIGINT)
    assert script_of()[0] == 0
    assert signal.getsignal(signal.SIGINT) is handler


def test_the_tunnel_to_a_compute_node_goes_through_the_login_node(monkeypatch):
    monkeypatch.setenv("LOGNAME", "me")
    monkeypatch.setenv("SLURM_SUBMIT_HOST", "login")
    monkeypatch.setattr("socket.gethostname", lambda: "node7")
    [hint] = tunnel_hints("http://127.0.0.1:8787")
    assert hint.endswith(": ssh -N -L 8787:127.0.0.1:8787 -J me@login me@node7")


@pytest.mark.parametrize("command", ["script", "check"])
def test_the_commands_name_the_extra_before_they_import_it(command):
    without = "import sys; sys.modules['dask_jobqueue'] = None; from mimc_dist.__main__ import main"
    arguments = ["cluster", command, str(ROOT / "cluster" / "slurm.toml")]
    done = subprocess.run(
        [sys.executable, "-c", f"{without}; main()", *arguments],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 2
    assert "mimc-dist[hpc]" in done.stderr
