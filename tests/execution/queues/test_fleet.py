"""The rules for keeping jobs, against a model queue and clock."""

import pytest

from mimc_dist import ClusterError
from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.queues.commands import GONE, QueueListing
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.job_manager import JobManager
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.systems import SYSTEMS, JobPhase

PLENTY = 1e9


class Model:
    """A queue in which a job's id is its name, and nothing happens unless a test does it."""

    def __init__(self, path, **changes):
        keys = {"system": "slurm", "cores": 4, "memory": "4GB", "walltime": "1h", "max_jobs": 10}
        self.folder, self.system = JobFolder(path), SYSTEMS[changes.get("system", "slurm")]
        self.manager = JobManager(Profile(**keys | changes), self, self.folder, self.submit)
        self.jobs, self.workers, self.now = {}, {}, 0
        self.submissions, self.questions, self.quota, self.is_down = 0, 0, 100, False

    def submit(self, name):
        self.submissions += 1
        if len(self.jobs) >= self.quota:
            raise ClusterError("over your quota")
        self.jobs[name] = QueueListing(JobPhase.WAITING, "PENDING: Priority")
        return name

    def states(self, jobs):
        self.questions += 1
        if self.is_down:
            raise ClusterError("the controller is down")
        return {job: self.jobs.get(job, GONE) for job in jobs}

    def cancel(self, jobs):
        found = {job: self.jobs.get(job, GONE) for job in jobs}
        for job in jobs:
            self.end(job)
        return found

    def start(self, *jobs, tasks=None):
        for job in jobs or self.jobs:
            self.jobs[job] = QueueListing(JobPhase.RUNNING, "RUNNING")
            self.workers[job] = [job] if tasks is None else tasks

    def end(self, job, log=""):
        self.folder.log(job).write_text(log)
        self.jobs.pop(job, None)
        self.workers.pop(job, None)

    def run(self, seconds, work):
        for _ in range(seconds):
            self.now += 1
            while self.manager.step(self.now, dict(self.workers), work):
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
    assert queue.manager.note == "job job1 waiting in the queue (PENDING: Priority)"
    assert queue.submissions == 1
    assert queue.questions < 36_000 / 25


def test_a_job_cancelled_while_it_waits_is_replaced(queue):
    queue.run(1, None)
    queue.jobs["job1"] = QueueListing(JobPhase.REMOVED, "CANCELLED")
    queue.run(5, None)
    assert "job2" in queue.jobs


def test_a_silent_queue_is_not_taken_for_an_empty_one(queue):
    queue.run(1, PLENTY)
    queue.is_down = True
    queue.run(600, PLENTY)
    assert queue.submissions == 10
    assert "the controller is down" in queue.manager.note


def test_a_quota_slows_submission_but_does_not_end_the_run(queue):
    queue.quota = 3
    queue.run(1, None)
    queue.start()
    assert queue.run(3000, PLENTY) == 3
    assert "over your quota" in queue.manager.note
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
    assert "Illegal instruction" in queue.manager.note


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
    [
        (QueueListing(JobPhase.RUNNING, "R"), "ran for 300 s"),
        (QueueListing(JobPhase.STUCK, "Eqw"), "Eqw"),
    ],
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


def test_a_slow_setup_shortens_the_life_that_a_batch_must_outlast(tmp_path):
    queue = Model(tmp_path, walltime="100s", max_jobs=1)

    def live_lives():
        for _ in range(3):
            queue.run(3, PLENTY)
            queue.jobs[min(queue.jobs)] = QueueListing(JobPhase.RUNNING, "RUNNING")
            queue.run(50, PLENTY)
            queue.start(tasks=["long"])
            queue.run(40, PLENTY)
            queue.end(min(queue.jobs))

    with pytest.raises(ClusterError, match="Raise `walltime`"):
        live_lives()


def test_a_frozen_job_is_replaced_but_not_for_ever(queue):
    def freeze(job, work):
        queue.run(1, work)
        queue.start(job)
        queue.run(1, work)
        queue.manager.give_up(job, WorkerFault.HUNG)
        assert job not in queue.jobs

    for number in range(1, 6):  # Batches finish between these.
        freeze(f"job{number}", float(number))
    freeze("job6", 5.0)
    freeze("job7", 5.0)
    with pytest.raises(ClusterError, match="job job7 is frozen"):
        queue.run(1, 5.0)


def test_a_network_that_never_carried_a_result_ends_the_run(tmp_path):
    queue = Model(tmp_path, min_jobs=2)

    def cut_off_in_turn():
        for _ in range(10):
            queue.run(1, None)
            queue.start(job := min(queue.jobs))
            queue.manager.give_up(job, WorkerFault.UNREACHABLE)

    with pytest.raises(ClusterError, match=r"cannot connect back.*worker_interface"):
        cut_off_in_turn()
    assert queue.submissions == 2


def test_a_job_that_pbs_holds_has_failed_unless_a_directive_asked_for_that(tmp_path):
    held = QueueListing(JobPhase.STUCK, "H")
    queue = Model(tmp_path, system="pbs", directives=["-W depend=afterok:7"])
    queue.run(1, None)
    queue.jobs["job1"] = held
    assert queue.run(600, None) == 1
    assert queue.manager.note == "job job1 waiting in the queue (H)"

    queue = Model(tmp_path, system="pbs")
    queue.run(1, None)
    queue.jobs["job1"] = held
    with pytest.raises(ClusterError, match="held in an error state"):
        queue.run(5, None)
    assert not queue.jobs


@pytest.mark.parametrize("system", ["pbs", "lsf"])
def test_a_spooled_log_is_waited_for_and_its_absence_proves_nothing(system, tmp_path):
    queue = Model(tmp_path, system=system)
    queue.run(1, None)
    del queue.jobs["job1"]
    queue.run(20, None)
    queue.folder.log("job1").write_text("No module named distributed")
    with pytest.raises(ClusterError, match="No module named distributed"):
        queue.run(10, None)

    queue.folder.log("job1").unlink()
    queue = Model(tmp_path, system=system, start_timeout="10s")
    queue.run(1, None)
    queue.jobs["job1"] = QueueListing(JobPhase.RUNNING, "R")
    with pytest.raises(ClusterError, match="only some time after a job ends") as raised:
        queue.run(20, None)
    assert "must see that folder" not in str(raised.value)


LSF_REPORT = """
------------------------------------------------------------
Sender: LSF System <lsfadmin@n1>
Subject: Job 41: <mimc-x7k2q> in cluster <c> Exited

Your job looked like:
#BSUB -n 8

TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.
Exited with exit code 137.

Resource usage summary:

""" + "".join(f"    Measure {number} : 1\n" for number in range(12))


@pytest.mark.parametrize(
    "log",
    [
        f"MemoryError\n{LSF_REPORT}\nThe output (if any) is above this job summary.\n",
        f"{LSF_REPORT}\nThe output (if any) follows:\n\nMemoryError\n",
    ],
    ids=["report last", "report first"],
)
def test_lsfs_report_hides_neither_the_error_nor_its_own_verdict(log, tmp_path):
    JobFolder(tmp_path).log("job1").write_text(log)
    assert JobFolder(tmp_path).log_tail("job1").splitlines() == [
        "MemoryError",
        "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.",
        "Exited with exit code 137.",
    ]
