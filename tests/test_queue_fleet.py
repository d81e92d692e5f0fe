"""The rules for keeping jobs, against a model queue and clock; and reading each queue's words."""

import os
import subprocess
import sys

import pytest
from slurm_node import wait_for

from mimc_dist import ClusterError
from mimc_dist.execution.queues.fleet import Fleet
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.systems import GONE, SYSTEMS, Phase, State

PLENTY = 1e9


class Model:
    """A queue in which a job's id is its name, and nothing happens unless a test does it."""

    name = "Model"

    def __init__(self, path, **changes):
        keys = {"system": "slurm", "cores": 4, "memory": "4GB", "walltime": "1h", "max_jobs": 10}
        self.folder = JobFolder(path)
        self.fleet = Fleet(Profile(**keys | changes), self, self.folder, self.submit)
        self.jobs, self.workers, self.now = {}, {}, 0
        self.submissions, self.questions, self.quota, self.is_down = 0, 0, 100, False

    def submit(self, name):
        self.submissions += 1
        if len(self.jobs) >= self.quota:
            raise ClusterError("over your quota")
        self.jobs[name] = State(Phase.WAITING, "PENDING: Priority")
        return name

    def states(self, jobs):
        self.questions += 1
        if self.is_down:
            raise ClusterError("the controller is down")
        return {job: self.jobs.get(job, GONE) for job in jobs}

    def cancel(self, jobs):
        for job in jobs:
            self.end(job)

    def start(self, *jobs, tasks=None):
        for job in jobs or self.jobs:
            self.jobs[job] = State(Phase.RUNNING, "RUNNING")
            self.workers[job] = [job] if tasks is None else tasks

    def end(self, job, log=""):
        self.folder.log(job).write_text(log)
        self.jobs.pop(job, None)
        self.workers.pop(job, None)

    def run(self, seconds, work):
        for _ in range(seconds):
            self.now += 1
            while self.fleet.step(self.now, dict(self.workers), work):
                pass
        return len(self.jobs)


@pytest.fixture
def queue(tmp_path):
    return Model(tmp_path)


def test_jobs_follow_the_work_up_to_the_limit(queue):
    assert queue.run(1, None) == 1
    assert queue.run(1, 5.0) == 1
    assert queue.run(1, 3 * 4 * 20.0) == 3  # twenty seconds for each core
    assert queue.run(1, float("inf")) == 10


def test_a_dip_in_the_forecast_cancels_nothing_but_a_lasting_one_frees_waiting_jobs(queue):
    queue.run(1, PLENTY)
    queue.start("job1", "job2", "job3")
    for _ in range(5):
        queue.run(50, 1.0)
        queue.run(1, PLENTY)
    assert queue.submissions == len(queue.jobs) == 10
    queue.run(70, 1.0)
    assert list(queue.jobs) == ["job1", "job2", "job3"]


def test_idle_jobs_go_and_do_not_come_back_until_the_run_moves(queue):
    queue.run(1, PLENTY)
    queue.start(tasks=[])
    queue.start("job4")
    queue.run(600, PLENTY)
    assert (list(queue.jobs), queue.submissions) == (["job4"], 10)
    assert queue.run(1, PLENTY - 1) == 10


def test_a_waiting_job_waits_for_ever_and_the_queue_is_seldom_asked(queue):
    queue.run(36_000, None)
    assert queue.fleet.note == "job job1 waiting in the queue (PENDING: Priority)"
    assert queue.submissions == 1
    assert queue.questions < 36_000 / 25


def test_a_job_cancelled_while_it_waits_is_replaced(queue):
    queue.run(1, None)
    queue.jobs["job1"] = State(Phase.REMOVED, "CANCELLED")
    queue.run(5, None)
    assert "job2" in queue.jobs


def test_a_silent_queue_is_not_taken_for_an_empty_one(queue):
    queue.run(1, PLENTY)
    queue.is_down = True
    queue.run(600, PLENTY)
    assert queue.submissions == 10
    assert "the controller is down" in queue.fleet.note


def test_a_quota_slows_submission_but_does_not_end_the_run(queue):
    queue.quota = 3
    queue.run(1, None)
    queue.start()
    assert queue.run(3000, PLENTY) == 3
    assert "over your quota" in queue.fleet.note
    assert queue.submissions < 25
    queue.end("job1")
    assert queue.run(35, PLENTY) == 3


def test_a_queue_that_takes_no_more_jobs_ends_the_run(queue):
    queue.run(1, None)
    queue.start()
    queue.run(1, 1.0)
    queue.quota = 0
    queue.end("job1")
    with pytest.raises(ClusterError, match="over your quota"):
        queue.run(120, 1.0)


def test_one_bad_node_is_reported_and_replaced(queue):
    queue.run(1, PLENTY)
    queue.start("job1")
    queue.end("job2", log="Illegal instruction")
    assert queue.run(60, PLENTY) == 10
    assert "Illegal instruction" in queue.fleet.note


def test_jobs_that_all_fail_are_not_submitted_for_ever(tmp_path):
    queue = Model(tmp_path, min_jobs=5)

    def fail_one_at_a_time():
        for _ in range(20):
            queue.run(40, None)
            queue.end(min(queue.jobs), log="No module named distributed")

    with pytest.raises(ClusterError, match="No module named distributed"):
        fail_one_at_a_time()
    assert queue.submissions == 5


@pytest.mark.parametrize(
    ("state", "reason"),
    [(State(Phase.RUNNING, "R"), "ran for 300 s"), (State(Phase.STUCK, "Eqw"), "Eqw")],
)
def test_a_job_that_hangs_is_cancelled_and_reported(queue, state, reason):
    queue.run(1, None)
    queue.jobs["job1"] = state
    with pytest.raises(ClusterError, match=reason):
        queue.run(400, None)
    assert not queue.jobs


def test_expired_jobs_are_replaced_unless_a_batch_never_fits(tmp_path):
    queue = Model(tmp_path, walltime="100s", max_jobs=1)

    def live_lives(tasks):
        for task in tasks:
            queue.run(3, PLENTY)
            queue.start(tasks=[task])
            queue.run(90, PLENTY)
            queue.end(min(queue.jobs))

    live_lives("aabbcc")
    assert queue.submissions == 6
    with pytest.raises(ClusterError, match="Raise `walltime`"):
        live_lives("ddd")


#: What each queue prints on taking job 41; and its list when 41 runs, 42 waits and 43 is gone.
#: Only Slurm's are checked against the real thing, in test_slurm.py.
WORDS = {
    "slurm": ("Quota: 7 of 9 GB\nSubmitted batch job 41", "41 RUNNING None\n42 PENDING Priority"),
    "pbs": (
        "41.head2.example",
        "Job ID   Username Queue Jobname SessID NDS TSK Memory Time  S Time\n"
        "41.head2 me       workq mimc-j*   1234   1   8    8gb 01:00 R 00:01\n"
        "42.head2 me       workq mimc-j*    --    1   8    8gb 01:00 Q   -- ",
    ),
    "sge": (
        'Your job 41 ("mimc-job1") has been submitted',
        "job-ID  prior   name      user state submit/start at     queue   slots\n"
        "     41 0.55500 mimc-job1 me   r     01/02/2026 10:00:00 all.q@n 8\n"
        "     42 0.00000 mimc-job2 me   qw    01/02/2026 10:00:00         8",
    ),
    "lsf": (
        "Job <41> is submitted to default queue <normal>.",
        "JOBID USER STAT QUEUE  FROM_HOST EXEC_HOST JOB_NAME  SUBMIT_TIME\n"
        "41    me   RUN  normal login     8*n1      mimc-job1 Jan  2 10:00\n"
        "42    me   PEND normal login     -         mimc-job2 Jan  2 10:00",
    ),
    "htcondor": (
        "Submitting job(s).\n1 job(s) submitted to cluster 41.",
        "41 2 undefined\n42 1 undefined",
    ),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a shell script on the PATH, ahead of any real command of that name."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def write(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_queues_words_are_understood(name, install, tmp_path):
    system, (receipt, listing) = SYSTEMS[name], WORDS[name]
    install(system.submit_command, f"echo '{receipt}'")
    install(system.list_command[0], f"echo '{listing}'")
    script = tmp_path / "job.sh"
    with script.open("w") as held:
        assert system.submit(script, tmp_path / "receipt", held.fileno()) == "41"
        install(system.submit_command, "echo 'error 15: no such queue' >&2; exit 1")
        with pytest.raises(ClusterError, match="error 15: no such queue"):
            system.submit(script, tmp_path / "receipt", held.fileno())
    phases = [state.phase for state in system.states(["41", "42", "43"]).values()]
    assert phases == [Phase.RUNNING, Phase.WAITING, Phase.ENDED]


DRIVER = """
import sys
from pathlib import Path
from mimc_dist.execution.queues.janitor import Janitor
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.systems import SYSTEMS

folder = JobFolder(Path(sys.argv[1]))
janitor = Janitor("slurm", folder)
folder.write(folder.key, "secret")
folder.write(folder.script("job1"), "")
SYSTEMS["slurm"].submit(folder.script("job1"), folder.receipt("job1"), janitor.lifeline)
"""


def test_a_job_is_cancelled_even_if_the_driver_dies_while_submitting_it(install, tmp_path):
    # This sbatch kills the driver, its parent, and answers only later.
    install("sbatch", "kill -KILL $PPID; sleep 1; echo Submitted batch job 41")
    install("squeue", "")
    install("scancel", f'echo "$@" > {tmp_path}/cancelled')
    assert subprocess.run([sys.executable, "-c", DRIVER, tmp_path], check=False).returncode == -9
    wait_for(lambda: not (tmp_path / "job1.receipt").exists(), "the janitor", 60)
    assert (tmp_path / "cancelled").read_text() == "41\n"
    assert not (tmp_path / "key.pem").exists()
