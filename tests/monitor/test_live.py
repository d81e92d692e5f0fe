"""The live page's way from a run to the scheduler, without a browser."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import bits, case

import mimc_dist as md
from mimc_dist.monitor.live import publisher, registry
from mimc_dist.store.snapshot import MOST_ENTRIES, Snapshot

BLANK = Snapshot("id", "name", "running", "mimc", "adaptive", 0.1, 1, "sampler", None, [])


def noisy():
    return md.Solver(lambda index, random: 2.0 ** -index[0] + random.normal(), vectorised=True)


def fetch(address):
    with build_opener(ProxyHandler({})).open(address, timeout=60) as response:
        return response.read().decode()


def posted(client):
    def read(dask_scheduler):
        entries = dask_scheduler.plugins["mimc-dashboard"]._registry.entries
        return {run: entry.text for run, entry in entries.items()}

    return {run: json.loads(text) for run, text in client.run_on_scheduler(read).items()}


def threaded_cluster(stack, **scheduler):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=1, processes=False, scheduler_kwargs=scheduler, **options)
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def test_the_scheduler_ends_with_the_result_but_not_its_coefficients(client):
    result = md.estimate(case("paper-nonlinear"), 0.05, seed=1, client=client).to_dict()
    kept = posted(client)[result["run_id"]]
    assert kept == json.loads(json.dumps(result | {"estimate": None, "interval": None}))
    assert result["dashboard"] == client.dashboard_link.replace("/status", "/mimc")


def test_the_bar_names_the_page_once_however_many_runs_there_were(client):
    for seed in (1, 2):
        md.estimate(noisy(), 0.2, seed=seed, client=client)
    assert fetch(client.dashboard_link).count('href="mimc"') == 1


def test_a_long_array_is_cut_short():
    long = replace(BLANK, estimate=np.ones((300, 300)).tolist())
    assert len(publisher.abridged(long).estimate) == MOST_ENTRIES


def test_the_board_forgets_old_runs_before_one_that_is_going():
    entries = registry.RunRegistry()
    entries.post("long", "", True, "{}")
    for j in range(5 * registry.MOST_RUNS):
        entries.post(str(j), "", False, "{}")
    assert len(entries.entries) == registry.MOST_RUNS
    assert {"long", str(j)} <= set(entries.entries)
    assert entries.newest() == "long"


def test_a_run_whose_driver_fell_silent_is_no_longer_followed(monkeypatch):
    entries = registry.RunRegistry()
    entries.post("killed", "", True, "{}")
    entries.post("done", "", False, "{}")
    monkeypatch.setattr(registry, "SILENCE", 0.0)
    assert entries.newest() == "done"


def test_a_run_that_ends_in_an_error_is_not_left_running(client):
    def crash():
        with publisher.publish_to_dashboard(client) as observer:
            assert observer.mounted.wait(60)
            observer(replace(BLANK, run_id="crashed"))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        crash()
    deadline = time.monotonic() + 60
    while posted(client).get("crashed", {}).get("status") != "failed":
        assert time.monotonic() < deadline


def test_a_run_does_not_wait_for_a_stuck_page(client, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(publisher, "post", lambda *_, **__: release.wait())
    monkeypatch.setattr(publisher, "_LAST_POST", 0.1)
    try:
        assert md.estimate(noisy(), 0.1, seed=1, client=client).converged
    finally:
        release.set()


def test_the_page_follows_the_dashboards_prefix():
    with ExitStack() as stack:
        client = threaded_cluster(stack, http_prefix="/team")
        result = md.estimate(noisy(), 0.2, seed=1, client=client).to_dict()
        assert result["dashboard"].endswith("/team/mimc")
        assert 'href="mimc"' in fetch(result["dashboard"])


def test_a_run_goes_on_where_the_dashboard_is_off(capsys):
    with ExitStack() as stack:
        client = threaded_cluster(stack, dashboard=False)
        assert md.estimate(noisy(), 0.2, seed=1, client=client, progress=True).converged
    said = capsys.readouterr().err
    assert "without its live page" in said
    assert "Dashboard:" not in said


@pytest.mark.parametrize("missing", ["mimc_dist", "bokeh"])
def test_a_run_goes_on_where_the_scheduler_lacks_a_package(missing, tmp_path, capsys):
    file = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    hidden = f"import sys; sys.modules[{missing!r}] = None; from dask.__main__ import main; main()"
    with ExitStack() as stack:
        for command in (
            ["-c", hidden, "scheduler", "--port", "0"],
            ["-m", "dask", "worker", "--no-nanny", "--no-dashboard", "--nthreads", "1"],
        ):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *command, *common], stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
        client = stack.enter_context(Client(scheduler_file=file, set_as_default=False, timeout=60))
        result = md.estimate(noisy(), 0.2, seed=1, client=client, progress=True)
    assert bits(result) == bits(md.estimate(noisy(), 0.2, seed=1, workers=0))
    assert "without its live page" in capsys.readouterr().err
    assert not (result.to_dict()["dashboard"] or "").endswith("/mimc")


def test_no_figure_code_is_loaded_until_a_browser_comes():
    code = (
        "import sys, mimc_dist.monitor.live.publisher;"
        "print([m for m in sys.modules if m.startswith(('bokeh', 'mimc_dist.monitor.figures'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
