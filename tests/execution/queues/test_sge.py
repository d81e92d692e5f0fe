"""The command, through a real Grid Engine."""

import pytest
from desk import desk_at
from sge_node import grid_engine
from slurm_node import wait_for

pytestmark = pytest.mark.sge


@pytest.fixture(scope="module")
def sge():
    with grid_engine() as queue:
        yield queue


@pytest.fixture
def desk(sge, tmp_path):
    with desk_at(sge, tmp_path, system="sge", memory="4GB") as made:
        yield made


def test_a_run_survives_a_deleted_job_and_leaves_other_jobs_alone(desk, sge):
    other = sge.run("qsub", "-terse", "-h", "-N", "mimc-other", "-b", "y", "/bin/true")
    desk.profile(cores=2, directives=["-pe smp 2"])
    driver = desk.start_run(braked=True)
    sge.run("qdel", deleted := desk.held_job())
    desk.held_job(besides=[deleted])
    (desk.path / "brake").unlink()
    desk.result(driver)
    assert sge.jobs() == [other]


def test_a_killed_driver_leaves_no_job(desk):
    desk.profile(directives=["-h"], min_jobs=2, max_jobs=2)
    driver = desk.start_run()
    desk.wait_for(lambda: "2 jobs waiting in the queue (hqw)" in desk.text("err"), "held jobs")
    driver.kill()
    wait_for(desk.is_clean, "the jobs and the key to go")


def test_a_rejected_submission_ends_the_run_in_the_queues_words(desk):
    desk.profile(queue="nowhere")
    assert desk.start_run().wait(120) == 1
    assert 'unknown queue "nowhere"' in desk.text("err")
    assert desk.is_clean()
