"""How busy a run keeps a large cluster: `python -m benchmarks.scaling`.

This is a simulation. The scheduler, the workers, the tasks and the adaptive rounds are real, but
the sampler sleeps for its modelled cost, so that a laptop can stand in for hundreds of cores.
"""

import asyncio
import logging
import math
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import click
import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster, Worker, get_worker

import mimc_dist as md

#: The modelled seconds for a unit of work, and the tolerance that 256 slots reach in about 70 s.
SECONDS_A_UNIT, TOL = 1.5e-4, 5.3e-4
_HOSTS = 2
#: A slow worker takes this many times as long. Its name begins with "slow".
SLOWDOWN = 10


@dataclass
class Sleeper(md.Sampler):
    """Means halve at each level, variances fall fourfold, and costs double."""

    log: Path
    directions = 2

    def cost(self, index):
        return 2.0 ** sum(index)

    def block_size(self, index):
        return 4096 >> sum(index)

    def sample(self, index, samples, rng):
        seconds = len(samples) * self.cost(index) * SECONDS_A_UNIT
        seconds *= SLOWDOWN if get_worker().name.startswith("slow") else 1
        with self.log.open("a") as file:
            file.write(f"{time.time()} {seconds}\n")
        time.sleep(seconds)
        return 2.0 ** -sum(index) * (0.01 + 0.5 * rng.standard_normal(len(samples)))


def _host(scheduler: str, names: list[str], threads: int, scratch: str) -> None:
    """One process that holds many workers."""

    async def serve():
        options = {"host": "127.0.0.1", "memory_limit": 0, "local_directory": scratch}
        started = [await Worker(scheduler, name=n, nthreads=threads, **options) for n in names]
        await asyncio.gather(*(worker.finished() for worker in started))

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "5s",
            "distributed.admin.system-monitor.interval": "5s",
        }
    )
    asyncio.run(serve())


@contextmanager
def _cluster(names: list[str], threads: int, scratch: str) -> Iterator[Client]:
    """The scheduler runs in the driver, as it does for a job queue."""
    with ExitStack() as stack:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **options)
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        for first in range(_HOSTS):
            arguments = cluster.scheduler_address, names[first::_HOSTS], threads, scratch
            host = multiprocessing.get_context("spawn").Process(target=_host, args=arguments)
            host.start()
            stack.callback(host.join)
            stack.callback(host.kill)
        client.wait_for_workers(len(names), timeout=300)
        yield client


def _measure(
    client: Client, slots: int, speed: float, tol: float, seed: int, folder: Path
) -> dict[str, str]:
    """`speed` is that of all the slots together, where a sound one has 1."""
    scheduler, driver = client.cluster.scheduler, psutil.Process()
    most_tasks, most_memory, ended = 0, 0, threading.Event()

    def watch():
        nonlocal most_tasks, most_memory
        while not ended.wait(0.05):
            most_tasks = max(most_tasks, len(scheduler.tasks))
            most_memory = max(most_memory, driver.memory_info().rss)

    def tasks_done():
        return sum(
            prefix.state_counts["memory"] for prefix in list(scheduler.task_prefixes.values())
        )

    threading.Thread(target=watch, daemon=True).start()
    log, before = folder.with_suffix(".log"), tasks_done()
    started, cpu = time.time(), time.process_time()
    result = md.estimate(Sleeper(log), tol, seed=seed, client=client, out=folder, progress=False)
    seconds, cpu = time.time() - started, time.process_time() - cpu
    ended.set()
    begins, sleeps = np.loadtxt(log).T
    edges = np.linspace(started, started + seconds, 11)
    slept_by = [np.clip(edge - begins, 0, sleeps).sum() for edge in edges]
    tenths = np.diff(slept_by) / (slots * seconds / 10)
    tasks, useful = tasks_done() - before, result.work * SECONDS_A_UNIT
    return {
        "tolerance": f"{tol:.2e}, {result.status}",
        "samples": f"{sum(row['samples'] for row in result.indices):,}",
        "seconds": f"{seconds:.1f}",
        "slots busy": f"{tenths.mean():.1%}",
        "speed used on samples that were kept": f"{useful / (speed * seconds):.1%}",
        "  in each tenth, %": " ".join(f"{100 * tenth:.0f}" for tenth in tenths),
        "tasks": f"{tasks:,}",
        "most tasks in flight": f"{most_tasks:,}",
        "most memory, driver and scheduler": f"{most_memory / 1e6:.0f} MB",
        "their CPU time for a task": f"{1e3 * cpu / tasks:.1f} ms",
    }


@click.command(help=__doc__)
@click.option("--workers", default=32, show_default=True)
@click.option("--threads", default=8, show_default=True, help="Slots on each worker.")
@click.option(
    "--times",
    multiple=True,
    default=[1.0, 3.0],
    show_default=True,
    help="Multiples of the samples.",
)
@click.option("--slow-every", default=0, help="Make one worker in so many ten times slower.")
@click.option("--seed", default=1, show_default=True)
def main(workers: int, threads: int, times: tuple[float, ...], slow_every: int, seed: int) -> None:
    slow = math.ceil(workers / slow_every) if slow_every else 0
    names = [f"slow-{j}" if j < slow else f"sound-{j}" for j in range(workers)]
    slots, speed = workers * threads, threads * (workers - slow + slow / SLOWDOWN)
    with tempfile.TemporaryDirectory() as scratch, _cluster(names, threads, scratch) as client:
        for run, multiple in enumerate(times):
            click.echo(
                f"{workers} workers ({slow} slow) x {threads} slots, {multiple:g} times the samples"
            )
            tol, folder = TOL / math.sqrt(multiple), Path(scratch, f"run-{run}")
            for label, text in _measure(client, slots, speed, tol, seed, folder).items():
                click.echo(f"  {label:<38}{text}")


if __name__ == "__main__":
    main()
