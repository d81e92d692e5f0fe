"""A failed call is tried again, elsewhere, with the same random numbers."""

import os
from collections import Counter

import pytest
from support import bits

import mimc_dist as md
from mimc_dist.execution.dask_pool.failing_workers import FailingWorkers
from mimc_dist.execution.tasks.task import Task


def sound(index, random):
    return random.normal() * (1 + 4.0 ** -index[0])


@pytest.mark.parametrize("keys", [{}, {"seconds": 2}])
def test_calls_that_fail_at_first_change_no_bit_and_leave_their_logs(keys, tmp_path):
    tries = Counter()

    def flaky(index, random):
        value = sound(index, random)
        tries[value] += 1
        if value > 2.5 and tries[value] == 1 and len(tries) < 200:
            raise OSError("the licence server is busy")
        return value

    result = md.estimate(md.Solver(flaky, **keys), 0.2, seed=1, workers=0, out=tmp_path)
    assert bits(result) == bits(md.estimate(md.Solver(sound, **keys), 0.2, seed=1, workers=0))
    assert not result.warnings
    assert any("succeeded when they were tried again" in n for n in result.to_dict()["notes"])
    assert "licence server is busy" in (tmp_path / "failures" / "1.log").read_text()


@pytest.mark.parametrize("keys", [{}, {"seconds": 2}])
def test_a_worker_on_which_every_call_fails_costs_no_sample(keys, client):
    bad = min(client.run(os.getpid).values())

    def on_a_bad_node(index, random):
        if os.getpid() == bad:
            raise OSError("no such device")
        return sound(index, random)

    result = md.estimate(md.Solver(on_a_bad_node, **keys), 0.2, seed=1, client=client)
    assert bits(result) == bits(md.estimate(md.Solver(sound, **keys), 0.2, seed=1, workers=0))
    assert f"process {bad} on" in " ".join(result.to_dict()["notes"])


def test_a_call_that_always_fails_is_tried_on_every_worker(client):
    solver = md.Solver(lambda index, random: random.normal() + 1 / (2 - index[0]), seconds=2)
    with pytest.raises(md.SamplingError, match="failed all 4 times") as raised:
        md.estimate(solver, 0.2, client=client)
    assert all(f"process {pid} " in str(raised.value) for pid in client.run(os.getpid).values())


def test_a_retry_prefers_another_host_and_a_worker_that_has_delivered():
    record, workers = FailingWorkers(), ["a:1", "a:2", "b:1", "b:2"]
    task, other = (Task(0, (0,), None, block, block + 1) for block in (0, 1))
    record.failed((0,), 0, "a:1")
    assert record.best_for(task, workers) == ["b:1", "b:2"]
    record.succeeded(other, "b:2")
    assert record.best_for(task, workers) == ["b:2"]
