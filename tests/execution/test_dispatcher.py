"""Where and in what order tasks run must change nothing."""

import importlib.util
import json
import random
import re
import sys
import threading
from itertools import chain

import pytest
from execution_support import LOOPBACK, Geometric, started, until
from support import bits, case

import mimc_dist as md
from mimc_dist.execution.tasks.pool import LostTask, PoolStatus
from mimc_dist.execution.tasks.task import draw
from mimc_dist.runs import engine


class Unruly:
    """A pool of changing size, which ends tasks in any order, with any timing, or loses them."""

    def __init__(self, sampler, seed, most_slots=40, loses=lambda task, held: False):
        self.sampler, self.random, self.loses = sampler, random.Random(seed), loses
        self.most_slots, self.held, self.most_held, self.drawn = most_slots, [], 0, []

    def submit(self, tasks, bundles=()):
        self.held += chain(tasks, *bundles)
        self.most_held = max(self.most_held, len(self.held))

    def collect(self, timeout):
        if not self.held:
            return []
        company = list(self.held)
        task = self.held.pop(self.random.randrange(len(self.held)))
        if self.loses(task, company):
            return [(task, LostTask("tcp://127.0.0.1:1"))]
        self.drawn += [(task.index, block) for block in range(task.first, task.stop)]
        work = len(task.samples) * self.sampler.spec.memoised().cost(task.index)
        seconds = work * 10 ** self.random.uniform(-5, -3)
        return [(task, draw(self.sampler, task)._replace(seconds=seconds))]

    def pool_status(self, seconds_left):
        slots = self.random.randint(0, self.most_slots)
        return PoolStatus(slots, slots, self.most_slots)

    def close(self):
        pass


@pytest.fixture
def unruly(monkeypatch):
    """Makes the runs that follow use an `Unruly` pool, and returns the list of those pools."""

    def install(*arguments, **options):
        pools = []

        def open_pool(_, sampler):
            pools.append(Unruly(sampler, *arguments, **options))
            return pools[-1]

        monkeypatch.setattr(engine, "open_pool", open_pool)
        return pools

    return install


def test_one_seed_gives_the_same_bits_on_any_number_of_workers(client):
    def run(**where):
        return bits(md.estimate(case("paper-nonlinear"), 4e-3, seed=5, **where))

    here = run(workers=0)
    assert run(workers=1, dashboard_address=LOOPBACK) == here
    assert run(client=client) == here
    assert bits(md.estimate(case("paper-nonlinear"), 4e-3, seed=6, workers=0)) != here


@pytest.mark.parametrize(
    ("method", "schedule"), [("mimc", "adaptive"), ("mlmc", "a-priori"), ("mc", "adaptive")]
)
def test_order_timing_and_losses_change_no_bit_and_nothing_is_drawn_twice(unruly, method, schedule):
    options = {"seed": 1, "method": method, "schedule": schedule, "workers": 0}
    calm = md.estimate(case("paper-nonlinear"), 3e-2, **options)
    dice = random.Random(0)
    pools = unruly(0, loses=lambda task, held: len(held) > 1 and dice.random() < 0.2)
    assert bits(md.estimate(case("paper-nonlinear"), 3e-2, **options)) == bits(calm)
    assert len(set(pools[0].drawn)) == len(pools[0].drawn)


def test_tasks_in_flight_do_not_grow_with_the_samples(unruly):
    pools = unruly(1, most_slots=8)
    md.estimate(Geometric(), 2e-3, seed=1, workers=0)
    assert len(pools[0].drawn) > 1000
    assert pools[0].most_held <= 8 + 6 + 32


def test_a_batch_is_not_blamed_for_the_company_that_it_kept(unruly):
    def kills(task):
        return task.index == (1, 1) and 20 in task.samples

    unruly(2, loses=lambda task, held: any(map(kills, held)))
    with pytest.raises(md.SamplingError, match=r"index \(1, 1\).*every worker") as raised:
        md.estimate(Geometric(), 1e-2, seed=1, workers=0)
    first, last = map(int, re.search(r"samples (\d+) to (\d+)", str(raised.value)).groups())
    assert first <= 20 <= last


SCRIPT = """
import asyncio, json, logging, os
import psutil
import mimc_dist as md
from execution_support import Geometric
from support import bits

print("the script ran", flush=True)
logging.basicConfig()
driver = os.getpid()

def note_listeners(index, samples):
    if index == (0, 0) and samples.start == 0:
        processes = [psutil.Process(driver), *psutil.Process(driver).children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections()]
        with open("listening.json", "w") as file:
            json.dump([each.laddr.ip for each in sockets if each.status == "LISTEN"], file)

class Own(Geometric):
    pass

async def cell():  # A notebook runs its cells inside an event loop.
    return md.estimate(Own(hook=note_listeners), 1e-2, seed=3, workers=2, dashboard_address=":0")

environment = dict(os.environ)
print(bits(asyncio.run(cell())))
assert dict(os.environ) == environment
assert not psutil.Process().children()
"""


def test_a_script_with_no_main_guard_runs_once_on_loopback_and_ends_quietly(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with started([sys.executable, "script.py"], tmp_path) as process:
        out, err = process.communicate(timeout=180)
    assert (process.returncode, err) == (0, "")
    here = bits(md.estimate(Geometric(), 1e-2, seed=3, workers=0))
    assert out.splitlines() == ["the script ran", here]
    listening = json.loads((tmp_path / "listening.json").read_text())
    assert len(listening) >= 4  # the scheduler, its dashboard and two workers
    assert set(listening) == {"127.0.0.1"}
    assert {path.name for path in tmp_path.iterdir()} == {"script.py", "listening.json"}


def test_modules_that_workers_cannot_import_travel_with_the_sampler(client, tmp_path, monkeypatch):
    (tmp_path / "only_here_rates.py").write_text("def decay(level):\n    return 4.0**-level\n")
    (tmp_path / "only_here_model.py").write_text(
        "import mimc_dist as md, only_here_rates\n"
        "class Model(md.Sampler):\n"
        "    directions = 1\n"
        "    def cost(self, index):\n"
        "        return 2 ** index[0]\n"
        "    def sample(self, index, samples, rng):\n"
        "        return only_here_rates.decay(index[0]) * rng.normal(3, 1, len(samples))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert not any(client.run(importlib.util.find_spec, "only_here_model").values())
    result = md.estimate(
        importlib.import_module("only_here_model").Model(), 0.05, client=client, seed=1
    )
    assert result.estimate == pytest.approx(4, abs=4 * 0.05)


def test_a_users_client_is_left_open_and_clean_even_by_a_failed_run(client):
    def fail(index, samples):
        if index == (2, 0):
            raise ZeroDivisionError("no luck")

    with pytest.raises(md.SamplingError, match=r"index \(2, 0\).*ZeroDivisionError: no luck"):
        md.estimate(Geometric(hook=fail), 1e-2, client=client)
    until(lambda: not client.cluster.scheduler.tasks)
    assert client.submit(sum, [1, 2]).result() == 3


def test_a_large_sampler_is_sent_once_and_gives_the_same_bits(client):
    sampler = Geometric()
    sampler.table = random.Random(0).randbytes(2**20)
    there = md.estimate(sampler, 2e-2, seed=1, client=client)
    assert bits(there) == bits(md.estimate(sampler, 2e-2, seed=1, workers=0))
    until(lambda: not client.cluster.scheduler.tasks)


def test_a_sampler_that_cannot_travel_is_refused(client):
    sampler = Geometric()
    sampler.lock = threading.Lock()
    with pytest.raises(md.InputError, match=r"cannot be sent to the workers.*workers=0"):
        md.estimate(sampler, 1e-2, client=client)


def test_local_workers_that_cannot_start_are_reported(tmp_path, monkeypatch):
    importlib.import_module("mimc_dist.execution.local.cluster")
    (tmp_path / "distributed.py").write_text("raise SystemExit(7)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(md.ClusterError, match="did not start: the last exited with status 7"):
        md.estimate(Geometric(), 1e-2, workers=1, dashboard_address=LOOPBACK)


class Rebuilt(Geometric):
    """Its methods cannot be pickled, but it can, since it makes them anew."""

    def __init__(self):
        lock = threading.Lock()
        self.sample = lambda *given: lock and Geometric.sample(self, *given)
        self.allows = lambda index: lock and max(index) < 30

    def __reduce__(self):
        return Rebuilt, ()


def test_a_sampler_is_sent_as_its_own_pickling_says(client):
    assert md.estimate(Rebuilt(), 0.05, seed=1, client=client).converged
