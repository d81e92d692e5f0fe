"""Runs on a scheduler that was started as users start one, with TLS and without this package."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import dask
import numpy as np
import pytest
from distributed import Client, Security
from slurm_node import free_ports, wait_for
from support import CASES, bits

import mimc_dist as md
from mimc_dist.cli.main import invoke

NO_PACKAGE = "import sys; sys.modules['mimc_dist'] = None"
OLD_VERSION = "import mimc_dist; mimc_dist.__version__ = '0.0.0'"
OTHER_SOURCE = "import mimc_dist._version as v; v.source_digest = lambda: '0badc0de'"
OTHER_PYTHON = """import distributed.versions as v
v.get_system_info = lambda usual=v.get_system_info(): usual | {"python": "3.4.0.final.0"}"""


class Shifted(md.Sampler):
    """Its answer is `shift`. It is slow until a second run comes to `meeting`, so they overlap."""

    directions = 1

    def __init__(self, shift, meeting=None):
        self.shift, self.meeting = shift, meeting

    def cost(self, index):
        return 2.0 ** index[0]

    def sample(self, index, samples, rng):
        if self.meeting:
            (self.meeting / str(self.shift)).touch()
            if len(list(self.meeting.iterdir())) < 2:
                time.sleep(0.3)
        noise = rng.standard_normal(len(samples)) * 4.0 ** -index[0]
        return noise + (self.shift if index[0] == 0 else 0.0)


def tls_settings(folder, name):
    """Dask's configuration for a fresh key and certificate."""
    security = Security.temporary()
    key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
    key.write_text(security.tls_client_key)
    certificate.write_text(security.tls_client_cert)
    settings = {"distributed.comm.tls.ca-file": str(certificate)}
    for role in ("scheduler", "worker", "client"):
        settings[f"distributed.comm.tls.{role}.key"] = str(key)
        settings[f"distributed.comm.tls.{role}.cert"] = str(certificate)
    return settings


class Standing:
    def __init__(self, folder):
        self.file, self.tls = folder / "scheduler.json", tls_settings(folder, "cluster")

    @contextmanager
    def process(self, kind, prelude, *options):
        variables = {
            "DASK_" + key.upper().replace(".", "__").replace("-", "_"): value
            for key, value in self.tls.items()
        }
        code = f"{prelude}\nfrom distributed.cli.dask_{kind} import main; main()"
        shared = ["--host=127.0.0.1", "--protocol=tls", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-c", code, f"--scheduler-file={self.file}", *shared, *options]
        with subprocess.Popen(
            command, env=os.environ | variables, stderr=subprocess.DEVNULL, cwd=self.file.parent
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def worker(self, prelude="", threads=1):
        return self.process("worker", prelude, "--no-nanny", f"--nthreads={threads}")


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    cluster = Standing(tmp_path_factory.mktemp("standing"))
    with cluster.process("scheduler", NO_PACKAGE, "--port=0"), cluster.worker(threads=2):
        wait_for(cluster.file.exists, "the scheduler")
        with dask.config.set(cluster.tls):
            cluster.client = Client(scheduler_file=str(cluster.file), set_as_default=False)
        with cluster.client:
            cluster.client.wait_for_workers(1, timeout=180)
            cluster.address = cluster.client.scheduler.address
            yield cluster


@pytest.fixture
def trusted(standing):
    with dask.config.set(standing.tls):
        yield standing


def holdings(client):
    def on_scheduler(dask_scheduler):
        return len(dask_scheduler.tasks), len(dask_scheduler.client_comms)

    def on_worker(dask_worker):
        return len(dask_worker.state.tasks) + len(dask_worker.data)

    return client.run_on_scheduler(on_scheduler), sum(client.run(on_worker).values())


def test_two_runs_share_a_scheduler_without_mixing_and_leave_it_clean(trusted, tmp_path):
    before = holdings(trusted.client)

    def run(shift, scheduler):
        return md.estimate(Shifted(shift, tmp_path), 0.01, seed=1, scheduler=scheduler)

    with ThreadPoolExecutor() as threads:
        results = list(threads.map(run, (1.0, -3.0), (trusted.file, trusted.address)))

    for shift, result in zip((1.0, -3.0), results, strict=True):
        assert bits(result) == bits(md.estimate(Shifted(shift), 0.01, seed=1, workers=0))
        assert np.isclose(result.estimate, shift, atol=0.05)
    wait_for(lambda: holdings(trusted.client) == before == ((0, 1), 0), "a clean scheduler", 60)


def test_unfit_workers_are_all_named_before_anything_is_sampled(trusted, tmp_path):
    [fit] = trusted.client.nthreads()
    with ExitStack() as stack:
        stack.callback(wait_for, lambda: len(trusted.client.nthreads()) == 1, "them to leave")
        stack.enter_context(trusted.worker(NO_PACKAGE))
        stack.enter_context(trusted.worker(OLD_VERSION))
        stack.enter_context(trusted.worker(OTHER_SOURCE))
        stack.enter_context(trusted.worker(OTHER_PYTHON))
        trusted.client.wait_for_workers(5, timeout=180)
        unfit = set(trusted.client.nthreads()) - {fit}
        for place in ({"scheduler": trusted.file}, {"client": trusted.client}):
            with pytest.raises(md.ClusterError, match="4 of 5 workers") as refusal:
                md.estimate(Shifted(1.0, tmp_path), 0.01, **place)
            message = str(refusal.value)
            assert "cannot import mimc_dist" in message
            assert "has mimc-dist 0.0.0" in message
            assert "has another copy of mimc-dist (source 0badc0de)" in message
            assert "runs Python 3.4" in message
            assert all(f"{address} " in message for address in unfit)
            assert f"{fit} " not in message
    assert not list(tmp_path.iterdir())


def command(scheduler, folder):
    problem = str(CASES / "linear-mean.toml")
    return invoke(["run", problem, "--tol=0.1", f"--out={folder}/run", f"--scheduler={scheduler}"])


def test_tls_that_is_not_set_up_is_bad_input(standing, tmp_path, capsys):
    assert command(standing.file, tmp_path) == 2
    assert "DASK_DISTRIBUTED__COMM__TLS__CA_FILE" in capsys.readouterr().err
    with dask.config.set(standing.tls | {"distributed.comm.tls.client.key": "lost.key"}):
        assert command(standing.file, tmp_path) == 2
    assert "lost.key" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("mistake", ["another authority", "no TLS", "nothing there", "no time"])
def test_a_failed_connection_says_what_to_check(standing, mistake, tmp_path, capsys):
    address, advice = {
        "another authority": (standing.address, "one authority"),
        "no TLS": (standing.address.removeprefix("tls://"), "expects tls://"),
        "nothing there": (f"tcp://127.0.0.1:{free_ports(1)[0]}", "refused"),
        "no time": (f"tcp://127.0.0.1:{free_ports(1)[0]}", "refused"),
    }[mistake]
    timeout = "1ms" if mistake == "no time" else "1s"
    settings = tls_settings(tmp_path, "other") | {"distributed.comm.timeouts.connect": timeout}
    with dask.config.set(settings):
        assert command(address, tmp_path) == 1
    message = capsys.readouterr().err
    assert address in message
    assert advice in message.lower()
    assert "Traceback" not in message


@pytest.mark.parametrize(
    ("given", "contents", "reason"),
    [
        ("missing.json", None, "No such file"),
        ("empty.json", "", "not JSON"),
        ("list.json", "[]", "not JSON"),
        ("odd.json", json.dumps({"address": 5}), "not an address"),
        ("tcp://127.0.0.1", None, "not an address"),
        ("127.0.0.1:99999", None, "not an address"),
        ("http://127.0.0.1:1/", None, "dashboard"),
        ("http://127.0.0.1:1/status", None, "dashboard"),
        ("tpc://127.0.0.1:1", None, "not an address"),
    ],
)
def test_a_bad_address_or_file_is_refused(given, contents, reason, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if contents is not None:
        (tmp_path / given).write_text(contents)
    assert command(given, tmp_path) == 2
    assert reason in capsys.readouterr().err


@pytest.mark.parametrize("place", [{"client": "127.0.0.1:1"}, {"cluster": object()}])
def test_a_place_of_the_wrong_type_is_refused(place):
    with pytest.raises(md.InputError, match=r"Client\(cluster\)"):
        md.estimate(Shifted(1.0), 0.1, **place)
