"""Reading each queue's words, and touching only our own jobs, against stand-in commands."""

import os
import subprocess
import sys

import pytest
from slurm_node import wait_for
from support import posix_only

from mimc_dist import ClusterError
from mimc_dist.execution.queues.commands import JobId, QueueCommands
from mimc_dist.execution.queues.systems import SYSTEMS, JobPhase

pytestmark = posix_only
NAME, BANNER = "mimc-x7k2q", "Hours left on your project:\n40"

#: What each queue prints on taking job 41; and its list when 41 runs, 42 waits, 43 is gone and 40
#: is another job of the same user. Slurm and Grid Engine are also run for real.
WORDS = {
    "slurm": (
        "Submitted batch job 41",
        f"40 RUNNING None mimc-other\n41 RUNNING None {NAME}\n42 PENDING Priority {NAME}",
    ),
    "pbs": (
        "41.head2.example",
        "Job ID   Username Queue Jobname    SessID NDS TSK Memory Time  S Time\n"
        "40.head2 me       workq mimc-other   1233   1   8    8gb 01:00 R 00:01\n"
        "41.head2 me       workq mimc-x7k2*   1234   1   8    8gb 01:00 R 00:01\n"
        f"42.head2 me       workq {NAME}    --    1   8    8gb 01:00 Q   -- ",
    ),
    "sge": (
        f'Your job 41 ("{NAME}") has been submitted',
        "job-ID  prior   name       user state submit/start at     queue   slots\n"
        "     40 0.55500 mimc-other me   r     01/02/2026 10:00:00 all.q@n 8\n"
        f"     41 0.55500 {NAME} me   r     01/02/2026 10:00:00 all.q@n 8\n"
        f"     42 0.00000 {NAME} me   qw    01/02/2026 10:00:00         8",
    ),
    "lsf": (
        "Job <41> is submitted to default queue <normal>.",
        "JOBID USER STAT QUEUE  FROM_HOST EXEC_HOST JOB_NAME   SUBMIT_TIME\n"
        "40    me   RUN  normal login     8*n1      mimc-other Jan  2 10:00\n"
        f"41    me   RUN  normal login     8*n1      {NAME} Jan  2 10:00\n"
        f"42    me   PEND normal login     -         {NAME} Jan  2 10:00",
    ),
    "htcondor": (
        "Submitting job(s).\n1 job(s) submitted to cluster 41.",
        f"40 2 undefined mimc-other\n41 2 undefined {NAME}\n42 1 undefined {NAME}",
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


@pytest.fixture
def submit(install, tmp_path):
    def run(queue, body):
        install(queue.system.submit_command, body)
        with (tmp_path / "job.sh").open("w") as held:
            return queue.submit(tmp_path / "job.sh", tmp_path / "receipt", held.fileno())

    return run


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_queues_words_are_understood_after_a_banner(name, install, submit):
    queue, (receipt, listing) = QueueCommands(SYSTEMS[name], NAME), WORDS[name]
    assert submit(queue, f"echo '{BANNER}\n{receipt}'").number == "41"
    with pytest.raises(ClusterError, match="error 15: no such queue"):
        submit(queue, f"echo '{BANNER}'; echo 'error 15: no such queue' >&2; exit 1")
    install(queue.system.list_command[0], f"echo '{listing}'")
    states = queue.states([JobId(number) for number in ("41", "42", "43")]).values()
    assert [state.phase for state in states] == [JobPhase.RUNNING, JobPhase.WAITING, JobPhase.ENDED]


@pytest.mark.parametrize("name", SYSTEMS)
def test_only_a_job_that_is_confirmed_as_ours_is_cancelled(name, install, tmp_path):
    queue, jobs = QueueCommands(SYSTEMS[name], NAME), [JobId("40"), JobId("41"), JobId("43")]
    install(queue.system.cancel_command, f'echo "$@" >> {tmp_path}/cancelled')
    install(queue.system.list_command[0], "echo the controller is down >&2; exit 1")
    assert not queue.cancel(jobs)
    install(queue.system.list_command[0], f"echo '{WORDS[name][1]}'")
    assert not queue.cancel(jobs)[JobId("40")].is_ours
    assert (tmp_path / "cancelled").read_text() == "41\n"


@pytest.mark.parametrize(
    ("name", "receipt", "there", "cancelled"),
    [
        ("slurm", "Submitted batch job 41 on cluster far", "--clusters=far", "--clusters=far 41"),
        ("slurm", "41;far", "--clusters=far", "--clusters=far 41"),
        ("pbs", "41.head2.example", "@head2.example", "41.head2.example"),
    ],
)
def test_a_job_is_followed_to_its_site(name, receipt, there, cancelled, install, submit, tmp_path):
    queue = QueueCommands(SYSTEMS[name], NAME)
    job = submit(queue, f"echo '{BANNER}\n{receipt}'")
    listing = f"case \"$*\" in *{there}) echo 'CLUSTER: far\n{WORDS[name][1]}';; esac"
    install(queue.system.list_command[0], listing)
    install(queue.system.cancel_command, f'echo "$@" >> {tmp_path}/cancelled')
    assert queue.states([job])[job].phase is JobPhase.RUNNING
    queue.cancel([job])
    assert (tmp_path / "cancelled").read_text() == f"{cancelled}\n"


def test_the_users_variables_cannot_take_lsfs_receipt_away(submit, monkeypatch):
    monkeypatch.setenv("BSUB_QUIET", "1")
    monkeypatch.setenv("BSUB_STDERR", "y")
    body = f'[ -n "$BSUB_QUIET$BSUB_STDERR" ] || echo "{WORDS["lsf"][0]}"'
    assert submit(QueueCommands(SYSTEMS["lsf"], NAME), body).number == "41"


def test_a_job_that_pbs_holds_is_stuck_and_htcondors_states_are_words(install):
    install("qstat", f"echo '42.head2 me workq {NAME} -- 1 8 8gb 01:00 H -- '")
    [held] = QueueCommands(SYSTEMS["pbs"], NAME).states([JobId("42")]).values()
    assert held.phase is JobPhase.STUCK
    install("condor_q", f"echo '{WORDS['htcondor'][1]}'")
    states = QueueCommands(SYSTEMS["htcondor"], NAME).states([JobId("41"), JobId("42")])
    assert [state.words for state in states.values()] == ["Running", "Idle"]


def test_torques_alias_is_told_from_a_server_that_is_down(install, tmp_path):
    def qstat(complaint):
        listing = WORDS["pbs"][1].replace("head2", "alias")
        refusal = f"echo '{complaint}' >&2; exit 1"
        install("qstat", f"case \"$*\" in *@*) {refusal};; *) echo '{listing}';; esac")

    install("qdel", f'echo "$@" >> {tmp_path}/cancelled')
    running, gone = JobId("41", "alias"), JobId("43", "alias")
    qstat("cannot connect to server (errno=111) Connection refused")
    queue = QueueCommands(SYSTEMS["pbs"], NAME)
    with pytest.raises(ClusterError, match="refused"):
        queue.states([gone])
    assert queue.cancel([running])[running].phase is JobPhase.RUNNING
    assert (tmp_path / "cancelled").read_text() == "41\n"
    assert queue.states([gone])[gone].is_over
    qstat("Unknown Host.")
    assert QueueCommands(SYSTEMS["pbs"], NAME).states([gone])[gone].is_over


DRIVER = f"""
import sys
from pathlib import Path
from mimc_dist.execution.queues.commands import QueueCommands
from mimc_dist.execution.queues.cleanup import CleanupProcess
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.systems import SYSTEMS

folder, queue = JobFolder(Path(sys.argv[1])), QueueCommands(SYSTEMS["slurm"], "{NAME}")
janitor = CleanupProcess("slurm", queue.job_name, folder)
folder.write(folder.key, "secret")
folder.write(folder.script("job1"), "")
queue.submit(folder.script("job1"), folder.receipt("job1"), janitor.lifeline)
"""


def test_a_job_is_cancelled_even_if_the_driver_dies_while_submitting_it(install, tmp_path):
    # This sbatch kills the driver, its parent, and answers only later. The job is listed later yet.
    install("sbatch", "kill -KILL $PPID; sleep 1; echo Submitted batch job 41 on cluster far")
    is_hidden = f"[ $(wc -l < {tmp_path}/asked) -lt 3 ] || [ -e {tmp_path}/cancelled ]"
    install("squeue", f"echo >> {tmp_path}/asked; {is_hidden} || echo 41 PENDING None {NAME}")
    install("scancel", f'echo "$@" > {tmp_path}/cancelled')
    assert subprocess.run([sys.executable, "-c", DRIVER, tmp_path], check=False).returncode == -9
    wait_for(lambda: not (tmp_path / "job1.receipt").exists(), "the cleanup", 60)
    assert (tmp_path / "cancelled").read_text() == "--clusters=far 41\n"
    assert not (tmp_path / "key.pem").exists()
