"""Real workers that freeze, lag, hold the GIL or cannot be reached. None may hold a run up."""

import asyncio
import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security, rpc
from execution_support import (
    LOOPBACK,
    Geometric,
    have_ended,
    saved_work,
    started,
    until,
    workers_of,
)
from slurm_node import free_ports
from support import bits

import mimc_dist as md
from mimc_dist.execution.dask_pool import health_monitor
from mimc_dist.execution.local.cluster import local_cluster
from mimc_dist.execution.tasks.throughput import WorkerSpeeds

pytestmark = pytest.mark.faults

TOL, SEED = 5e-3, 11
#: Only a run that has stalled takes this long.
STALLED = 90


@pytest.fixture(scope="module")
def undisturbed():
    return md.estimate(Geometric(), TOL, seed=SEED, workers=0)


def once(mark, action):
    """A hook for the first worker that gets well into the run. It leaves its pid in `mark`."""

    def hook(index, samples):
        if index == (0, 0) and samples.start > 1000:
            with suppress(FileExistsError):
                with mark.open("x") as file:
                    file.write(str(os.getpid()))
                action()

    return hook


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def estimate(sampler, **where):
    pool = ThreadPoolExecutor()
    result = pool.submit(md.estimate, sampler, TOL, seed=SEED, **where).result(STALLED)
    pool.shutdown()
    return result, " ".join(result.to_dict()["notes"])


def test_a_frozen_local_worker_is_overtaken_and_named(tmp_path, undisturbed):
    sampler = Geometric(pause=8 / undisturbed.work, hook=once(tmp_path / "pid", freeze))
    result, notes = estimate(sampler, workers=2, dashboard_address=LOOPBACK)
    assert bits(result) == bits(undisturbed)
    assert f"process {(tmp_path / 'pid').read_text()} at tls://" in notes
    assert "its process was stopped" in notes
    assert "doubt" not in repr(result)
    assert not workers_of()


def test_the_only_local_worker_is_replaced_if_it_freezes(tmp_path, undisturbed, monkeypatch):
    monkeypatch.setattr(health_monitor, "_PATIENCE", 1.0)
    sampler = Geometric(hook=once(tmp_path / "pid", freeze))
    result, notes = estimate(sampler, workers=1, dashboard_address=LOOPBACK)
    assert bits(result) == bits(undisturbed)
    assert "its process was stopped" in notes


def hold_the_gil(seconds):
    ctypes.PyDLL(None).sleep(seconds)


def test_a_local_worker_that_holds_the_gil_is_left_to_work(tmp_path, undisturbed, monkeypatch):
    def work():
        hold_the_gil(9)
        (tmp_path / "finished").touch()

    monkeypatch.setattr(health_monitor, "_PATIENCE", 1.0)
    with dask.config.set({"distributed.scheduler.worker-ttl": "1s"}):
        sampler = Geometric(hook=once(tmp_path / "pid", work))
        result, notes = estimate(sampler, workers=1, dashboard_address=LOOPBACK)
    assert (tmp_path / "finished").exists()
    assert (bits(result), notes) == (bits(undisturbed), "")


@contextmanager
def standing(*options_of_workers):
    """A scheduler here, and a `dask worker` for each list of options."""
    with ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=LOOPBACK)
        client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        for number, options in enumerate(options_of_workers):
            command = [sys.executable, "-m", "distributed.cli.dask_worker"]
            command += [cluster.scheduler_address, "--nthreads=1", f"--name=w{number}"]
            command += [f"--dashboard-address={LOOPBACK}", "--no-dashboard", *options]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        client.wait_for_workers(len(options_of_workers), timeout=STALLED)
        yield client


HEALTHY = ["--host=127.0.0.1"]


@pytest.mark.parametrize("ballast", [0, 2**17], ids=["small", "sent once"])
def test_a_standing_clusters_frozen_worker_is_overtaken(tmp_path, undisturbed, ballast):
    sampler = Geometric(pause=10 / undisturbed.work, hook=once(tmp_path / "pid", freeze))
    sampler.ballast = np.zeros(ballast)
    with standing(HEALTHY, HEALTHY) as client:
        result, notes = estimate(sampler, client=client)
        assert not have_ended([psutil.Process(int((tmp_path / "pid").read_text()))])
    assert bits(result) == bits(undisturbed)
    assert "its process was stopped" in notes


@pytest.mark.parametrize(("fault", "ballast"), [("refuses", 0), ("never answers", 2**17)])
def test_a_worker_that_cannot_be_reached_is_overtaken_and_named(undisturbed, fault, ballast):
    sampler = Geometric(pause=8 / undisturbed.work)
    sampler.ballast = np.zeros(ballast)
    with socket.socket() as dead_end:
        dead_end.bind(("127.0.0.1", 0))
        if fault == "never answers":
            dead_end.listen()
        address = f"tcp://127.0.0.1:{dead_end.getsockname()[1]}"
        cut_off = [f"--listen-address=tcp://127.0.0.1:{free_ports(1)[0]}", "--no-nanny"]
        with standing([*cut_off, f"--contact-address={address}"], HEALTHY) as client:
            result, notes = estimate(sampler, scheduler=client.scheduler.address)
    assert bits(result) == bits(undisturbed)
    assert f"w0 at {address} is unreachable" in notes or ballast
    assert "w1" not in notes


def test_a_batch_that_hangs_on_one_worker_is_drawn_on_another(tmp_path, undisturbed):
    sampler = Geometric(hook=once(tmp_path / "pid", lambda: time.sleep(10 * STALLED)))
    result, _ = estimate(sampler, workers=2, dashboard_address=LOOPBACK)
    assert bits(result) == bits(undisturbed)


def test_a_batch_that_hangs_on_two_workers_is_drawn_on_a_third(tmp_path, undisturbed, monkeypatch):
    def hang_twice(index, samples):
        if index == (0, 0) and 2000 in samples:
            for mark in ("first", "second"):
                once(tmp_path / mark, lambda: time.sleep(10 * STALLED))(index, samples)

    monkeypatch.setattr("mimc_dist.execution.dask_pool.stragglers._SLOW_SECONDS", 1.0)
    result, _ = estimate(Geometric(hook=hang_twice), workers=3, dashboard_address=LOOPBACK)
    assert (tmp_path / "second").exists()
    assert bits(result) == bits(undisturbed)


def test_only_a_few_far_slower_workers_are_left_idle():
    speeds = WorkerSpeeds()
    for seconds in (1.0, 1.1, 1.2):
        speeds.note("slow", seconds, 0.1, now=0)
        speeds.note("once slow", seconds if seconds > 1.1 else 0.1, 0.1, now=0)
    few = {"slow": 1, "once slow": 1}
    assert speeds.laggards(lambda: few | {"sound": 18}, now=1).keys() == {"slow"}
    assert not speeds.laggards(lambda: few, now=1)
    assert not speeds.laggards(lambda: few | {"sound": 18}, now=1000)


def test_a_frozen_scheduler_is_named_and_the_run_still_saves(tmp_path, undisturbed, monkeypatch):
    monkeypatch.setattr("mimc_dist.execution.clusters.cluster._UNANSWERED", 1.0)
    address, sampler = f"127.0.0.1:{free_ports(1)[0]}", Geometric(pause=12 / undisturbed.work)
    with ExitStack() as stack:
        for words in (
            ["worker", address, "--no-nanny"],
            ["scheduler", f"--port={address.partition(':')[2]}"],
        ):
            quiet = ["--host=127.0.0.1", f"--dashboard-address={LOOPBACK}", "--no-dashboard"]
            process = stack.enter_context(
                started([sys.executable, "-m", "dask", *words, *quiet], tmp_path)
            )
        stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": STALLED}))
        pool = stack.enter_context(ThreadPoolExecutor())
        running = pool.submit(estimate, sampler, scheduler=address, out=tmp_path / "run")
        until(lambda: saved_work(tmp_path / "run"))
        process.send_signal(signal.SIGSTOP)
        try:
            until(
                lambda: "stopped answering" in md.open_run(tmp_path / "run").to_dict()["activity"]
            )
        finally:
            process.send_signal(signal.SIGCONT)
        assert bits(running.result()[0]) == bits(undisturbed)


def test_a_cluster_that_adapts_grows_with_the_work_and_shrinks_after_it(tmp_path, undisturbed):
    options = {"host": "127.0.0.1", "dashboard_address": LOOPBACK, "threads_per_worker": 1}
    gate = tmp_path / "grown"

    def slow_until_grown(index, samples):
        time.sleep(0 if gate.exists() else (len(samples) << sum(index)) * 300 / undisturbed.work)

    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        cluster.adapt(maximum=6, interval="200ms")
        running = pool.submit(estimate, Geometric(hook=slow_until_grown), client=client)
        try:
            until(lambda: len(cluster.scheduler.workers) == 6)
        finally:
            gate.touch()
        assert bits(running.result()[0]) == bits(undisturbed)
        until(lambda: not cluster.scheduler.workers)


def test_a_local_cluster_admits_no_stranger():
    with local_cluster(1, LOOPBACK) as cluster:
        cluster.client.wait_for_workers(1, timeout=STALLED)
        for address in (cluster.client.scheduler.address, *cluster.client.nthreads()):
            assert ping(address, cluster.client.security)["type"] in ("Scheduler", "Worker")
            for stranger in (address.replace("tls", "tcp"), None), (address, Security.temporary()):
                with pytest.raises(OSError):  # noqa: PT011
                    ping(*stranger)
        [worker] = workers_of()
        key = cluster.client.security.tls_worker_key.splitlines()[1]
        assert key not in json.dumps([worker.cmdline(), worker.environ()])


def ping(address, security):
    async def ask():
        arguments = security.get_connection_args("client") if security else {}
        async with rpc(address, timeout=2, connection_args=arguments) as remote:
            return await asyncio.wait_for(remote.identity(), 2)

    return asyncio.run(ask())


def test_a_changed_dask_is_named(client, undisturbed):
    def rename(old, new, dask_scheduler):
        dask_scheduler.handlers[new] = dask_scheduler.handlers.pop(old)

    client.run_on_scheduler(rename, "adaptive_target", "renamed")
    try:
        result, notes = estimate(Geometric(), client=client)
    finally:
        client.run_on_scheduler(rename, "renamed", "adaptive_target")
    assert bits(result) == bits(undisturbed)
    assert "will not grow" in notes
    assert "install distributed==" in notes
