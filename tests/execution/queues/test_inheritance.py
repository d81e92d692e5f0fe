"""A profile beside Dask's own configuration, and the address that the scheduler listens at."""

import json
import socket
from types import SimpleNamespace

import dask
import pytest
from support import posix_only

from mimc_dist.cli.main import invoke
from mimc_dist.execution.queues import jobqueue, network
from mimc_dist.execution.queues.profile import read_profile

SITE = {
    "cores": 36,
    "job-cpu": 72,
    "memory": "100 GB",
    "job-mem": "110G",
    "walltime": "4:00:00",
    "queue": "wide",
    "project": 1234,
    "interface": "ib0",
    "processes": 6,
    "local-directory": "$TMPDIR",
    "log-directory": "logs",
    "shebang": "#!/bin/bash -l",
    "job-script-prologue": ["module load python", "module load fftw"],
    "job-extra-directives": ["--qos=long", "--cpus-per-task=72"],
    "worker-extra-args": ["--resources", "GPU=1"],
}
SMALL = {"cores": 2, "memory": "1GB", "walltime": "1h"}


@pytest.fixture
def script_of(tmp_path, monkeypatch, capsys):
    """(The status, the script's lines, standard error), under a site's settings."""
    monkeypatch.chdir(tmp_path)

    def run(site, system="slurm", **keys):
        lines = (f"{k} = {json.dumps(v)}" for k, v in {"system": system, **keys}.items())
        (tmp_path / "queue.toml").write_text("\n".join([*lines, "max_jobs = 2"]))
        with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}):
            status = invoke(["cluster", "script", "queue.toml"])
            run.profile = None if status else read_profile("queue.toml")
        out, err = capsys.readouterr()
        return status, out.splitlines(), err

    return run


@posix_only
def test_what_the_profile_leaves_out_comes_from_dask(script_of, tmp_path):
    status, lines, said = script_of(SITE)
    assert status == 0, said
    wanted = ["--cpus-per-task=72", "--mem=110G", "-t 04:00:00", "-p wide", "-A 1234", "--qos=long"]
    assert {f"#SBATCH {each}" for each in wanted} | {*SITE["job-script-prologue"]} <= set(lines)
    assert lines[0] == "#!/bin/bash -l"
    for option in ("--nworkers 36", "--local-directory $TMPDIR", "--interface=ib0", "GPU=1"):
        assert option in lines[-1]
    assert script_of.profile.interface == "ib0"
    assert f"--tls-key={tmp_path}/logs/RUN/key.pem" in lines[-1]
    assert [line for line in lines if line.startswith(("#SBATCH -o", "#SBATCH -e"))] == [
        "#SBATCH -o job1.log"
    ]
    taken, left = said.splitlines()
    assert all(f"{key} = " in taken for key in SITE.keys() - {"processes"})
    assert left.endswith(": processes.")
    assert not (tmp_path / "logs").exists()


def test_the_profile_wins(script_of):
    own = {"queue": "short", "setup": ["true"], "host": "127.0.0.1", "scratch": "/fast"}
    _, lines, said = script_of(SITE, **SMALL, **own)
    assert [line for line in lines if "cpus-per-task" in line][-1] == "#SBATCH --cpus-per-task=2"
    assert {"#SBATCH --mem=1024M", "#SBATCH -p short", "#SBATCH --qos=long"} <= set(lines)
    assert not any(word in "".join(lines) for word in ("module", "ib0", "TMPDIR", "110G"))
    assert "job-cpu" in said.splitlines()[1]


@pytest.mark.parametrize(
    ("system", "site"),
    [
        ("pbs", {"resource-spec": "select=1:ncpus=72"}),
        ("sge", {"resource-spec": "h_vmem=72G"}),
        ("lsf", {"ncpus": 72, "mem": 72e9}),
        ("htcondor", {"job-extra-directives": {"RequestCpus": 72}}),
    ],
)
def test_no_queue_books_the_sites_size_for_a_smaller_profile(system, site, script_of):
    plain = script_of({}, system, **SMALL | {"cores": 1})
    assert (plain[0], plain[2]) == (0, "")
    assert sorted(script_of(site, system, **SMALL | {"cores": 1})[1]) == sorted(plain[1])
    inherited = script_of(site | {"cores": 1, "memory": "1GB"}, system, walltime="1h")[1]
    assert any("72" in line for line in inherited[:15]) == (system != "htcondor")


def test_nothing_in_an_inherited_list_overrules_the_profile(script_of):
    site = {"job-extra-directives": ["--mem-per-cpu=4G", "-M far"]}
    _, lines, said = script_of(site | {"worker-extra-args": ["--lifetime", "55m"]}, **SMALL)
    assert "#SBATCH -M far" in lines
    assert not any(word in "".join(lines) for word in ("per-cpu=4G", "55m"))
    assert said.endswith(": --mem-per-cpu=4G, --lifetime 55m.\n")
    assert "#$ -pe smp 2" in script_of({"job-extra": ["-pe smp 24"]}, "sge", **SMALL)[1]


@pytest.mark.parametrize(
    ("system", "text", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "30:15", 1815),
        ("slurm", "1-2", 93600),
        ("slurm", "1-00:30", 88200),
        ("lsf", "01:30", 5400),
        ("pbs", 600, 600),
    ],
)
def test_a_walltime_means_what_it_does_to_its_queue(system, text, seconds, script_of):
    script_of({"walltime": text}, system, cores=1, memory="1GB")
    assert script_of.profile.walltime == seconds


def test_a_bad_value_is_traced_to_the_configuration(script_of):
    status, _, said = script_of({"queue": "$(touch made)"}, **SMALL)
    assert status == 2
    assert "jobqueue.slurm.queue" in said


@pytest.mark.parametrize(
    ("keys", "name"),
    [({"directives": ["--job-name=mine"]}, "mine"), ({"skip_directives": ["-J"]}, "mimc-RUN")],
)
def test_a_job_always_has_the_name_that_it_is_known_by(keys, name, script_of):
    assert f"#SBATCH -J {name}" in script_of({}, **SMALL, **keys)[1]


def test_a_changed_dask_jobqueue_is_named(script_of, monkeypatch):
    monkeypatch.delattr(jobqueue.dask_jobqueue.core.Job, "worker_process_memory")
    status, _, said = script_of({}, **SMALL)
    assert status == 1
    assert "worker_process_memory" in said
    assert "install dask-jobqueue==" in said


@pytest.mark.parametrize(
    ("host", "networks", "expected", "remark"),
    [
        (None, {"docker0": "192.0.2.1", "eth0": "192.0.2.9"}, "192.0.2.9", "(docker0)"),
        ("login", {"ib0": "192.0.2.5"}, "192.0.2.5", "listens on ib0"),
        (None, {}, "127.0.1.1", "jobs must run on it"),
        ("localhost", {"ib0": "192.0.2.5"}, "127.0.1.1", None),
    ],
)
def test_a_name_that_means_loopback_is_not_used(host, networks, expected, remark, monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "127.0.1.1")
    monkeypatch.setattr(network, "_networks", lambda: networks)
    monkeypatch.setattr(network, "_default_routes", lambda: ["eth0"])
    address, remarks = network.listening_host(SimpleNamespace(interface=None, host=host))
    assert address == expected
    assert remark in remarks[0] if remark else not remarks
