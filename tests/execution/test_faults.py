"""Real processes, really killed."""

import gc
import json
import operator
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from distributed import Client, LocalCluster, Scheduler
from execution_support import (
    LOOPBACK,
    Geometric,
    have_ended,
    saved_work,
    started,
    until,
    workers_of,
)
from support import CASES, MIMC, bits

import mimc_dist as md

pytestmark = pytest.mark.faults

TOL, SEED = 5e-3, 11


@pytest.fixture(scope="module")
def undisturbed():
    return md.estimate(Geometric(), TOL, seed=SEED, workers=0)


def test_workers_killed_one_by_one_and_all_at_once_change_no_bit(tmp_path, undisturbed):
    """Each round of killing waits until a new worker is in the middle of a task."""
    gate, dice = tmp_path / "killing", random.Random(0)
    gate.touch()

    def linger(index, samples):
        if index == (0, 0) and samples.start > 1000 and gate.exists():
            (tmp_path / f"{os.getpid()}.pid").touch()
            while gate.exists():
                time.sleep(0.02)

    def lingering():
        return [each for each in workers_of() if (tmp_path / f"{each.pid}.pid").exists()]

    with ThreadPoolExecutor() as pool:
        options = {"seed": SEED, "workers": 2, "dashboard_address": LOOPBACK}
        running = pool.submit(md.estimate, Geometric(hook=linger), TOL, **options)
        try:
            for is_all in (False, True, False, False, True, False):  # more than Dask forgives
                victim = dice.choice(until(lingering))
                victims = workers_of() if is_all else [victim]
                for each in victims:
                    each.kill()
                until(lambda: have_ended(victims))  # noqa: B023
        finally:
            gate.unlink()
        result = running.result(timeout=180)
    assert bits(result) == bits(undisturbed)
    assert not workers_of()
    assert any("A worker was ended by signal 9" in note for note in result.to_dict()["notes"])


HOLDS_THE_GIL = f"""
import ctypes, os, pathlib, subprocess
import mimc_dist as md
from execution_support import Geometric

def hold(index, samples):
    program = subprocess.Popen(["sleep", "300"])
    pathlib.Path("holding").write_text(str(program.pid))
    ctypes.PyDLL(None).sleep(300)

md.estimate(Geometric(hook=hold), 0.1, workers=1, dashboard_address="{LOOPBACK}")
"""


def test_a_worker_that_holds_the_gil_ends_with_a_killed_driver(tmp_path):
    with started([sys.executable, "-c", HOLDS_THE_GIL], tmp_path) as driver:
        until(lambda: (tmp_path / "holding").exists() and (tmp_path / "holding").read_text())
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        try:
            assert int((tmp_path / "holding").read_text()) in [each.pid for each in family]
            until(lambda: have_ended(family), timeout=30)
        finally:
            for each in family:
                with suppress(psutil.Error):
                    each.kill()


@pytest.mark.parametrize(("seconds", "count"), [(0, 2), (40, 4)])
def test_local_workers_grow_only_as_far_as_the_work_and_the_machine_allow(
    seconds, count, undisturbed, monkeypatch
):
    monkeypatch.setattr(
        "mimc_dist.execution.local.cluster.most_workers", lambda: 4 if seconds else 128
    )
    sampler = Geometric(pause=seconds / undisturbed.work)
    result = md.estimate(sampler, TOL, seed=SEED, dashboard_address=LOOPBACK)
    assert bits(result) == bits(undisturbed)
    assert max(moment["workers"] for moment in result.to_dict()["history"]) == count


def test_a_run_waits_for_workers_and_uses_those_that_join_late(tmp_path, undisturbed):
    options = {"host": "127.0.0.1", "dashboard_address": LOOPBACK, "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        sampler = Geometric(pause=3 / undisturbed.work)
        running = pool.submit(md.estimate, sampler, TOL, seed=SEED, client=client, out=tmp_path)
        until((tmp_path / "result.json").exists)
        assert md.open_run(tmp_path).to_dict()["activity"] == "waiting for workers"
        cluster.scale(1)
        until(lambda: cluster.scheduler.n_tasks > 20)
        cluster.scale(3)
        assert bits(running.result(timeout=180)) == bits(undisturbed)


def test_a_batch_that_kills_every_worker_ends_the_run_with_its_cause(tmp_path, undisturbed):
    def crash(index, samples):
        if index == (1, 2) and 0 in samples:
            os._exit(42)

    options = {"seed": SEED, "workers": 2, "dashboard_address": LOOPBACK, "out": tmp_path}
    with pytest.raises(md.SamplingError, match=r"index \(1, 2\), samples 0 to \d: .*status 42"):
        md.estimate(Geometric(hook=crash), TOL, **options)
    assert not workers_of()
    assert md.open_run(tmp_path).status == "failed"
    assert bits(md.resume(tmp_path, Geometric(), workers=0)) == bits(undisturbed)


DRIVER = f"""
import os, sys
import mimc_dist as md
from execution_support import Geometric
from mimc_dist.runs import recorder

recorder._SHOW_EVERY, recorder._SAVE_EVERY, recorder._SHARE = 0, 0, 1  # Kills will hit saves.
sampler, where = Geometric(pause=float(sys.argv[1])), dict(workers=int(sys.argv[2]))
where["dashboard_address"] = "{LOOPBACK}"
if os.path.exists("run/run.json"):
    md.resume("run", sampler, **where)
else:
    md.estimate(sampler, {TOL}, seed={SEED}, out="run", **where)
"""


def test_a_driver_killed_at_random_moments_resumes_to_the_same_bits(tmp_path, undisturbed):
    folder, dice = tmp_path / "run", random.Random(0)
    for workers in (0, 0, 2, 0):
        goal = saved_work(folder) + dice.uniform(0.01, 0.08) * undisturbed.work
        command = [sys.executable, "-c", DRIVER, 20 / undisturbed.work, workers]
        with started(command, tmp_path) as driver:
            until(lambda: saved_work(folder) > goal or driver.poll())  # noqa: B023
            time.sleep(dice.uniform(0, 0.2))
            children = workers_of(driver.pid)
            for frozen in children[:1]:
                frozen.suspend()
                until(lambda: frozen.status() == psutil.STATUS_STOPPED)  # noqa: B023
            driver.kill()
        assert len(children) == workers
        until(lambda: have_ended(children))  # noqa: B023
    saved, drawn = saved_work(folder), []
    assert saved < undisturbed.work
    counting = Geometric(hook=lambda index, samples: drawn.append(len(samples) << sum(index)))
    assert bits(md.resume(folder, counting, workers=0)) == bits(undisturbed)
    assert sum(drawn) <= undisturbed.work - saved + 100  # A few blocks check the sampler.


MOMENTS = {
    "the folder is new": lambda folder, pid: (folder / "run.json").exists(),
    "workers are starting": lambda folder, pid: workers_of(pid),
    "sampling": lambda folder, pid: saved_work(folder) > 1e6,
}


@pytest.mark.parametrize(
    ("moment", "number"),
    [
        ("the folder is new", signal.SIGTERM),
        ("workers are starting", signal.SIGINT),
        ("sampling", signal.SIGINT),
        ("sampling", signal.SIGTERM),
    ],
)
def test_a_signal_to_the_process_group_saves_and_says_how_to_resume(tmp_path, moment, number):
    folder = tmp_path / "my run"
    command = [*MIMC, "run", CASES / "paper-nonlinear.toml", "--tol", "3e-5", "--seed", "1"]
    command += ["--json", "--out", "my run", "--workers", "2", "--dashboard-address", LOOPBACK]
    with started(command, tmp_path) as driver:
        until(lambda: MOMENTS[moment](folder, driver.pid))
        children = []
        with suppress(psutil.Error):
            children = workers_of(driver.pid)
        os.killpg(driver.pid, number)
        out, err = driver.communicate(timeout=120)
    assert driver.returncode == 130
    assert "To continue: mimc resume 'my run'" in err
    assert not any(word in err for word in ("Traceback", "Warning", "ERROR", "Exception"))
    assert have_ended(children)
    if moment == "sampling":
        assert json.loads(out)["status"] == md.open_run(folder).status == "interrupted"
        assert json.loads(out)["work"] == saved_work(folder)
    assert md.resume(folder, tol=2e-2, workers=0).converged


def test_runs_in_one_process_leave_no_scheduler_thread_or_file_behind():
    def held():
        md.estimate(Geometric(), 0.1, seed=1, workers=1, dashboard_address=LOOPBACK)
        gc.collect()
        schedulers = sum(type(each) is Scheduler for each in gc.get_objects())
        return schedulers, threading.active_count(), psutil.Process().num_fds()

    first, _, last = held(), held(), held()
    assert all(map(operator.le, last, first))
