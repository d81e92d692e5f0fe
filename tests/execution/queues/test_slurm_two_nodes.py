"""A real Slurm across two nodes and a login node, each of which calls itself 127.0.1.1."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest
from desk import MAIN_JOB, desk_at
from namespaces import ADDRESSES, machines
from slurm_node import slurm_node, wait_for

pytestmark = pytest.mark.slurm


@pytest.fixture(scope="module")
def nodes():
    with machines(["login", "node1", "node2"], own_name_is_loopback=True) as made:
        yield made


@pytest.fixture(scope="module")
def slurm(nodes):
    with slurm_node(nodes) as queue:
        yield queue


@pytest.fixture
def desk(slurm, tmp_path):
    with desk_at(slurm, tmp_path, directives=["--exclusive"]) as made:
        yield made


def test_a_run_spans_both_nodes_and_outlives_a_cut_link(desk, slurm, nodes):
    desk.profile(min_jobs=2, max_jobs=2)
    driver = desk.start_run(braked=True)
    desk.held_job(besides=[desk.held_job()])
    assert sorted(slurm.run("squeue", "--noheader", "--format=%N").split()) == ["node1", "node2"]
    assert f"listens on eth0 instead, at {ADDRESSES['login']}" in desk.text("err")

    nodes["login"].run("ip link set node2 down")
    try:
        named = rf"at tls://{ADDRESSES['node2']}:\d+ is (silent|frozen)"
        desk.wait_for(lambda: re.search(named, desk.text("err")), "word of the lost node")
        (desk.path / "brake").unlink()
        desk.wait_for(lambda: '"converged"' in desk.text("run/result.json"), "the run to converge")
    finally:
        nodes["login"].run("ip link set node2 up")
    desk.result(driver)
    wait_for(desk.is_clean, "the jobs to go")


def test_check_finds_that_the_scheduler_cannot_connect_back(desk, nodes):
    for name in ("node1", "node2"):  # a network that the login node is not on
        nodes[name].run("ip link add ib0 type bridge; ip address add 198.51.100.1/24 dev ib0")
        nodes[name].run("ip link set ib0 up")
    desk.profile(worker_interface="ib0")
    assert desk.start("cluster", "check", "queue.toml").wait(120) == 1
    assert "cannot connect back" in desk.text("err")
    assert "worker_interface" in desk.text("err")
    assert desk.is_clean()


def test_a_far_schedulers_dashboard_on_loopback_gets_a_tunnel(desk, nodes):
    address = f"tcp://{ADDRESSES['node1']}:8786"
    with ExitStack() as stack:
        for arguments in (
            ["scheduler", f"--host={ADDRESSES['node1']}", "--dashboard-address=127.0.0.1:8787"],
            ["worker", address, f"--host={ADDRESSES['node1']}", "--no-nanny", "--no-dashboard"],
        ):
            command = nodes["node1"].command(sys.executable, "-m", "dask", *arguments, cwd="/tmp")
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        patient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "90s"}
        desk.result(desk.start("run", *MAIN_JOB, f"--scheduler={address}", **patient))
    assert json.loads(desk.text("out"))["dashboard"] == "http://127.0.0.1:8787/mimc"
    assert re.search(r"ssh -N -L 8787:127.0.0.1:8787 .*@node1", desk.text("err"))
