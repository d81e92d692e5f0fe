"""The command, through a real Slurm."""

import json
import os
import re
import shlex
import shutil
import signal
import stat
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import psutil
import pytest
from desk import MAIN_JOB, desk_at, undisturbed
from distributed import Client, Security
from programs import build_elliptic
from slurm_node import free_ports, slurm_node, wait_for
from support import ROOT, bits

import mimc_dist as md
from mimc_dist.execution.queues import jobqueue

pytestmark = pytest.mark.slurm


@pytest.fixture(scope="module")
def slurm():
    with slurm_node() as node:
        yield node


@pytest.fixture
def desk(slurm, tmp_path):
    with desk_at(slurm, tmp_path, host="127.0.0.1") as made:
        yield made


def test_the_main_job_survives_a_cancelled_job_and_an_expired_one(desk, slurm):
    desk.profile(walltime="25s", setup=["sleep 8"])
    driver = desk.start_run(braked=True)

    cancelled = desk.held_job()
    slurm.run("scancel", cancelled)
    expired = desk.held_job(besides=[cancelled])
    desk.wait_for(lambda: slurm.state(expired) == "COMPLETED", "the worker to expire")
    (desk.path / "brake").unlink()

    desk.result(driver)
    assert slurm.state(cancelled) == "CANCELLED"
    # Its 23 s of life counted from the job's start. From the end of the setup it would be 31.
    [seconds] = re.findall(r"RunTime=00:00:(\d+)", slurm.run("scontrol", "show", "job", expired))
    assert int(seconds) < 30
    assert any("worker-lifetime-reached" in log.read_text() for log in desk.path.rglob("job*.log"))
    assert "Traceback" not in desk.text("err")
    assert desk.is_clean()


def test_a_run_is_private_and_leaves_nothing_when_killed(desk, slurm):
    # The node has room for one such job, so the other two have to wait.
    desk.profile(memory="5GB", min_jobs=3, max_jobs=3)
    driver = desk.start_run(braked=True)
    job = desk.held_job()
    worker = desk.worker_of(job)
    desk.wait_for(lambda: "2 jobs waiting in the queue" in desk.text("err"), "word of the others")

    [key] = desk.path.rglob("key.pem")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
    [address] = re.findall(r"tls://[\d.:]+", (key.parent / "job1.sh").read_text())
    for stranger, security in (
        (address.replace("tls", "tcp"), None),
        (address, Security.temporary()),
    ):
        with pytest.raises(OSError, match=r"(?i)timed out|reset|closed|certificate"):
            Client(stranger, security=security, timeout=1, set_as_default=False)
    processes = [psutil.Process(driver.pid), worker, worker.parent()]
    sockets = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    [port] = re.findall(r"ssh -N -L (\d+):127.0.0.1:\1 ", desk.text("err"))
    with urlopen(f"http://127.0.0.1:{port}/health") as page:
        assert page.read() == b"ok"
    assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"

    processes += processes[0].children()
    driver.kill()
    driver.wait()
    wait_for(desk.is_clean, "the jobs and the key to go")
    wait_for(lambda: not any(map(is_alive, processes)), "the processes to go")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Sleepy(md.Sampler):
    """Minutes of work by the clock, until three jobs have left their marks in `folder`."""

    directions = 1

    def __init__(self, folder=None):
        self.folder = folder

    def cost(self, index):
        return 2.0 ** index[0]

    def block_size(self, index):
        return 64

    def sample(self, index, samples, rng):
        if self.folder:
            (self.folder / f"seen-{os.environ['SLURM_JOB_ID']}").touch()
            if len(list(self.folder.glob("seen-*"))) < 3:
                time.sleep(2e-3 * len(samples) * self.cost(index))
        return rng.standard_normal(len(samples)) * 4.0 ** -index[0]


def test_jobs_grow_with_the_work_up_to_the_limit_from_any_thread(desk, slurm, monkeypatch):
    desk.profile(max_jobs=3, min_work="5s")
    monkeypatch.chdir(desk.path)
    for name in ("SLURM_CONF", "PATH"):
        monkeypatch.setenv(name, slurm.environment[name])
    place = {"cluster": "queue.toml", "dashboard_address": "127.0.0.1:0"}
    with ThreadPoolExecutor() as thread:
        result = thread.submit(md.estimate, Sleepy(desk.path), 5e-3, seed=1, **place).result()
    assert len(list(desk.path.glob("seen-*"))) == len(list(desk.path.rglob("job*.sh"))) == 3
    assert bits(result) == bits(md.estimate(Sleepy(), 5e-3, seed=1, workers=0))
    assert desk.is_clean()


def test_a_waiting_job_shows_as_waiting_and_goes_with_ctrl_c(desk, slurm):
    desk.profile(queue="closed")
    driver = desk.start_run()
    waiting = "waiting in the queue (PENDING: PartitionDown)"
    desk.wait_for(lambda: waiting in desk.text("err"), "the queue's reason")
    driver.send_signal(signal.SIGINT)
    assert driver.wait(60) == 130
    assert desk.is_clean()


def test_a_rejected_submission_ends_the_run_in_slurms_words(desk):
    desk.profile(queue="no such; partition")
    assert desk.start_run().wait(120) == 1
    assert "invalid partition specified: no such; partition" in desk.text("err")
    assert "Traceback" not in desk.text("err")
    assert desk.is_clean()


def test_check_passes_a_good_profile(desk):
    desk.profile(cores=2, memory="1GB", max_jobs=5, min_jobs=2)
    assert desk.start("cluster", "check", "queue.toml").wait(300) == 0, desk.text("err")
    assert "same bits" in desk.text("out")
    assert len(list(desk.path.rglob("job*.sh"))) == 1
    assert desk.is_clean()


def test_check_quotes_a_worker_that_cannot_start(desk):
    desk.profile(python="/no/such python")
    assert desk.start("cluster", "check", "queue.toml").wait(120) == 1
    assert "/no/such python: No such file or directory" in desk.text("err")
    assert desk.is_clean()


def test_a_worker_that_cannot_connect_ends_the_run_with_its_log(desk):
    # This "Python" sends the worker to a closed port, as a firewall would seem to.
    [closed] = free_ports(1)
    python = desk.path / "python"
    rerouted = f'"$1" "$2" tls://127.0.0.1:{closed} "${{@:4}}"'
    python.write_text(f"#!/bin/bash\nexec {shlex.quote(sys.executable)} {rerouted}\n")
    python.chmod(0o755)
    desk.profile(python=str(python), setup=["export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=1s"])
    assert desk.start_run().wait(120) == 1
    assert f"Timed out trying to connect to tls://127.0.0.1:{closed}" in desk.text("err")
    assert desk.is_clean()


def test_the_drivers_batch_script_requeues_itself_and_resumes(desk, slurm):
    desk.profile()
    (desk.path / "brake").touch()
    environment = slurm.environment | {"MIMC": str(Path(sys.executable).with_name("mimc"))}
    command = ("sbatch", "--parsable", ROOT / "cluster/driver.sbatch", "queue.toml", *MAIN_JOB)
    driver = slurm.run(*command, cwd=desk.path, env=environment)

    wait_for(lambda: any(desk.path.glob("held-*")) or not slurm.jobs(), "a worker to hold a batch")
    assert slurm.state(driver) == "RUNNING", desk.text(f"mimc-driver-{driver}.log")
    slurm.run("scancel", "--batch", "--signal=USR1", driver)  # as Slurm does near the walltime
    wait_for(lambda: slurm.state(driver) == "PENDING", "the driver to be requeued")
    saved = md.open_run(desk.path / f"mimc-runs/job-{driver}")
    assert saved.status == "interrupted"
    assert slurm.jobs() == [driver]
    (desk.path / "brake").unlink()

    wait_for(lambda: not slurm.jobs(), "the run to end")
    log = desk.text(f"mimc-driver-{driver}.log")
    assert slurm.state(driver) == "COMPLETED", log
    assert "Resuming" in log
    assert bits(json.loads(log.splitlines()[-1])) == undisturbed()
    assert desk.is_clean()


def test_a_program_gives_the_local_bits(desk):
    file = build_elliptic(desk.path / "my model") / "program.toml"
    desk.profile(cores=2, memory="1GB")
    options = ["--tol=1e-3", "--seed=1", "--json", "--dashboard-address=127.0.0.1:0"]
    driver = desk.start("run", "my model/program.toml", "--cluster=queue.toml", *options)
    assert driver.wait(180) == 0, desk.text("err")
    local = md.estimate(md.load(file), 1e-3, seed=1, workers=0)
    assert bits(json.loads(desk.text("out"))) == bits(local)
    assert desk.is_clean()


def test_the_drivers_batch_script_names_a_solver_again(desk, slurm):
    desk.profile()
    solver = "md.Solver(lambda index, random: random.normal() + 4.0 ** -index[0], seconds=2)"
    (desk.path / "model.py").write_text(f"import mimc_dist as md\nsolver = {solver}")
    environment = slurm.environment | {"MIMC": str(Path(sys.executable).with_name("mimc"))}
    job = ["model.py:solver", "--tol=0.1", "--json", "--dashboard-address=127.0.0.1:0"]
    command = ("sbatch", "--parsable", "--hold", ROOT / "cluster/driver.sbatch", "queue.toml", *job)
    driver = slurm.run(*command, cwd=desk.path, env=environment)
    begun = desk.start("run", *job, "--workers=0", "--max-work=80", f"--out=mimc-runs/job-{driver}")
    assert begun.wait(60) == 3
    slurm.run("scontrol", "release", driver)
    wait_for(lambda: not slurm.jobs(), "the run to end")
    log = desk.text(f"mimc-driver-{driver}.log")
    assert "Resuming" in log
    assert json.loads(log.splitlines()[-1])["status"] == "converged"


def test_a_job_whose_number_is_in_a_banner_is_left_alone(desk, slurm):
    other = slurm.run("sbatch", "--parsable", "--partition=closed", "--wrap=true")
    (desk.path / "bin").mkdir()
    real = shutil.which("sbatch")
    (desk.path / "bin/sbatch").write_text(f'#!/bin/sh\necho {other}\nexec {real} "$@"\n')
    (desk.path / "bin/sbatch").chmod(0o755)
    desk.profile(min_jobs=2, max_jobs=2, memory="5GB")
    desk.result(desk.start_run(PATH=f"{desk.path / 'bin'}:{slurm.environment['PATH']}"))
    assert slurm.jobs() == [other]


def test_a_frozen_job_is_replaced_but_one_that_holds_the_gil_is_not(desk, slurm):
    desk.profile()
    driver = desk.start_run(braked=True, DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL="2s")
    frozen = desk.held_job()
    desk.worker_of(frozen).suspend()
    busy = desk.held_job(besides=[frozen])
    (desk.path / "gil").write_text("32")  # longer than a frozen one is borne with
    (desk.path / "brake").unlink()
    [note] = desk.result(driver)["notes"]
    assert re.match(r"Worker job1 at tls://\S+ is frozen: its process was stopped", note)
    assert "is silent but at work" in desk.text("err")
    assert slurm.state(frozen) == "CANCELLED"
    assert (desk.path / f"let-go-{busy}").exists()
    assert len(list(desk.path.rglob("job*.sh"))) == 2


def test_a_sites_jobqueue_yaml_is_taken_whole(desk, slurm):
    (desk.path / "dask").mkdir()
    site = {"job-cpu": 72, "log-directory": "site logs", "interface": "lo", "queue": "debug"}
    site["job-script-prologue"] = ["echo loaded > modules"]
    (desk.path / "dask/jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": site}}))
    desk.usual = {}
    desk.profile(cores=2)
    check = desk.start("cluster", "check", "queue.toml", DASK_CONFIG=str(desk.path / "dask"))
    assert check.wait(120) == 0, desk.text("err")
    assert "listens at tls://127.0.0.1:" in desk.text("out")
    assert desk.text("modules") == "loaded\n"
    assert len(list(desk.path.glob("site logs/*/job1.log"))) == 1


def test_a_slurm_cluster_that_adapts_grows_from_nothing_and_shrinks(desk, slurm, monkeypatch):
    monkeypatch.chdir(desk.path)
    for name in ("SLURM_CONF", "PATH"):
        monkeypatch.setenv(name, slurm.environment[name])
    options = {
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"],
    }
    with (
        jobqueue.dask_jobqueue.SLURMCluster(cores=1, memory="1GB", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(maximum_jobs=3)
        result = md.estimate(Sleepy(desk.path), 5e-3, seed=1, client=client, max_time=150)
        assert len(list(desk.path.glob("seen-*"))) >= 3
        wait_for(lambda: not slurm.jobs(), "the cluster to shrink")
    assert bits(result) == bits(md.estimate(Sleepy(), 5e-3, seed=1, workers=0))
