"""The command, through a real HTCondor pool."""

import getpass
from pathlib import Path

import pytest
from condor_pool import condor_pool
from desk import desk_at
from slurm_node import wait_for

pytestmark = pytest.mark.htcondor


@pytest.fixture(scope="module")
def pool():
    with condor_pool() as started:
        yield started


@pytest.fixture
def desk(pool, tmp_path):
    with desk_at(pool, tmp_path, system="htcondor", host="127.0.0.1", disk="10MB") as made:
        yield made


def test_a_run_gives_the_bits_of_a_local_one_though_a_job_is_removed(desk, pool):
    desk.profile(cores=2, memory="2GB")
    driver = desk.start_run(braked=True)
    pool.run("condor_rm", removed := desk.held_job())
    desk.held_job(besides=[removed])
    (desk.path / "brake").unlink()
    desk.result(driver)
    wait_for(desk.is_clean, "the jobs to go")


def test_the_setup_runs_in_a_login_shell_with_a_home_and_a_user(desk):
    desk.profile(setup=['shopt -q login_shell && echo "$USER $HOME" > seen'])
    assert desk.start("cluster", "check", "queue.toml").wait(300) == 0, desk.text("err")
    assert "same bits" in desk.text("out")
    assert desk.text("seen") == f"{getpass.getuser()} {Path.home()}\n"


def test_waiting_jobs_are_shown_in_words_and_go_with_a_killed_driver(desk):
    desk.profile(directives=["requirements = false"], min_jobs=2, max_jobs=2)
    driver = desk.start_run()
    desk.wait_for(lambda: "2 jobs waiting in the queue (Idle)" in desk.text("err"), "idle jobs")
    driver.kill()
    wait_for(desk.is_clean, "the jobs and the key to go")


def test_a_held_job_ends_the_run_with_the_reason(desk):
    desk.profile(directives=["periodic_hold = true", 'periodic_hold_reason = "not today"'])
    assert desk.start_run().wait(180) == 1
    assert "Held: not today" in desk.text("err")
    wait_for(desk.is_clean, "the job to go")


def test_a_worker_that_cannot_start_is_quoted(desk):
    desk.profile(python="/no/such python")
    assert desk.start("cluster", "check", "queue.toml").wait(180) == 1
    assert "/no/such python: No such file or directory" in desk.text("err")
