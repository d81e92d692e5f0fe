"""The command, through a real Slurm."""

import json
import os
import re
import shlex
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import psutil
import pytest
from distributed import Client, Security
from slurm_node import free_ports, slurm_node, wait_for
from support import CASES, MIMC, ROOT, bits, case

import mimc_dist as md

pytestmark = pytest.mark.slurm

TOL, SEED = 1e-3, 5
MAIN_JOB = [str(CASES / "paper-nonlinear.toml"), f"--tol={TOL}", f"--seed={SEED}", "--json"]
MAIN_JOB += ["--dashboard-address=127.0.0.1:0"]


@pytest.fixture(scope="module")
def slurm():
    with slurm_node() as node:
        yield node


@pytest.fixture(scope="module")
def undisturbed(slurm):
    return bits(md.estimate(case("paper-nonlinear"), TOL, seed=SEED, workers=0))


class Desk:
    """A folder from which a user submits. Its name needs quoting."""

    def __init__(self, slurm, path):
        self.slurm, self.path, self.processes = slurm, path, []
        path.mkdir()

    def profile(self, **changes):
        keys = {"system": "slurm", "cores": 1, "memory": "600MB", "walltime": "10m", "max_jobs": 1}
        lines = [f"{key} = {json.dumps(value)}" for key, value in (keys | changes).items()]
        preload = json.dumps([str(ROOT / "tests" / "slurm_brake.py")])
        lines += [
            'host = "127.0.0.1"',
            f"environment.DASK_DISTRIBUTED__WORKER__PRELOAD = '{preload}'",
        ]
        (self.path / "queue.toml").write_text("\n".join(lines))

    def start(self, *arguments):
        with (self.path / "out").open("w") as out, (self.path / "err").open("w") as err:
            options = {"cwd": self.path, "env": self.slurm.environment}
            self.processes.append(
                subprocess.Popen([*MIMC, *arguments], stdout=out, stderr=err, **options)
            )
        return self.processes[-1]

    def start_run(self, *, braked=False):
        if braked:
            (self.path / "brake").touch()
        return self.start("run", *MAIN_JOB, "--out=run", "--cluster=queue.toml")

    def text(self, name):
        return (self.path / name).read_text()

    def wait_for(self, condition, what):
        def checked():
            assert all(process.poll() is None for process in self.processes), self.text("err")
            return condition()

        return wait_for(checked, what)

    def held_job(self, besides=()):
        """A running job whose worker is in the middle of a batch."""

        def find():
            marked = {mark.name.removeprefix("held-") for mark in self.path.glob("held-*")}
            return (marked - set(besides)) & set(self.slurm.jobs("RUNNING"))

        return min(self.wait_for(find, "a worker to hold a batch"))

    def is_clean(self):
        return not self.slurm.jobs() and not list(self.path.rglob("*.pem"))


@pytest.fixture
def desk(slurm, tmp_path):
    desk = Desk(slurm, tmp_path / "Ada's 100% $(desk)")
    yield desk
    for process in desk.processes:
        process.kill()
        process.wait()
    slurm.clear()
    # A janitor that lost its Slurm would go on trying for minutes.
    wait_for(lambda: not any(desk.path.rglob("*.receipt")), "the janitors to finish", 60)


def test_the_main_job_survives_a_cancelled_job_and_an_expired_one(desk, slurm, undisturbed):
    desk.profile(walltime="15s")
    driver = desk.start_run(braked=True)

    cancelled = desk.held_job()
    slurm.run("scancel", cancelled)
    expired = desk.held_job(besides=[cancelled])
    desk.wait_for(lambda: slurm.state(expired) == "COMPLETED", "the worker to expire")
    (desk.path / "brake").unlink()

    assert driver.wait(180) == 0, desk.text("err")
    assert bits(json.loads(desk.text("out"))) == undisturbed
    assert slurm.state(cancelled) == "CANCELLED"
    assert any("worker-lifetime-reached" in log.read_text() for log in desk.path.rglob("job*.log"))
    assert "Traceback" not in desk.text("err")
    assert desk.is_clean()


def test_a_run_is_private_and_leaves_nothing_when_killed(desk, slurm, undisturbed):
    # The node has room for one such job, so the other two have to wait.
    desk.profile(memory="5GB", min_jobs=3, max_jobs=3)
    driver = desk.start_run(braked=True)
    job = desk.held_job()
    worker = psutil.Process(int(desk.wait_for(lambda: desk.text(f"held-{job}"), "its pid")))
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


def test_the_drivers_batch_script_requeues_itself_and_resumes(desk, slurm, undisturbed):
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
    assert bits(json.loads(log.splitlines()[-1])) == undisturbed
    assert desk.is_clean()
