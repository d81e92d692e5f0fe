"""One job and one batch through a queue, to find what is wrong before a long run does."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from mimc_dist.errors import ClusterError
from mimc_dist.estimand import Estimand
from mimc_dist.execution.drawing import Drawn, Task, draw
from mimc_dist.execution.placement import open_pool, usable_profile
from mimc_dist.execution.pool import Lost, Pool
from mimc_dist.execution.queues.fleet import cure_in_profile
from mimc_dist.monitor.wording import duration
from mimc_dist.runs.session import Signals
from mimc_dist.settings import Settings

if TYPE_CHECKING:
    from mimc_dist.execution.cluster import Cluster


def check_queue(
    file: Path, estimand: Estimand, max_time: float | None, say: Callable[[str], None]
) -> None:
    """Returns if all is well."""
    profile = usable_profile(file).model_copy(update={"min_jobs": 1, "max_jobs": 1})
    from mimc_dist.execution.queues.queue_cluster import queue_cluster  # needs the extra

    started = time.monotonic()
    with Signals().installed(), queue_cluster(profile, "127.0.0.1:0") as cluster:
        say(f"The scheduler listens at {cluster.client.scheduler.address}.")  # type: ignore[union-attr]
        for remark in cluster.remarks:
            say(remark)
        settings = Settings(tol=1.0, seed=0)
        hierarchy = estimand.prepare(settings, estimand.tune(settings)).hierarchy
        task = Task(0, (1, 1), hierarchy.lattice.blocks((1, 1)), 0, 1)
        with closing(open_pool(cluster, hierarchy)) as pool:
            there = _run_batch(cluster, pool, task, started + (max_time or math.inf), say)
        say(f"A worker ran one batch, {duration(time.monotonic() - started)} after the start.")
    here = draw(hierarchy, task)
    if there.signature == here.signature:
        say("It gave the same bits as this machine. The profile works.")
    elif all(map(math.isclose, there.signature, here.signature)):
        say("It rounds differently from this machine, as processors do. The profile works.")
    else:
        raise ClusterError(
            f"The worker's batch has mean and variance {there.signature}, but here it has "
            f"{here.signature}. Install the same versions of all packages on both sides."
        )


def _run_batch(
    cluster: "Cluster", pool: Pool, task: Task, deadline: float, say: Callable[[str], None]
) -> Drawn:
    pool.submit([task])
    news = ""
    while not (outcomes := pool.collect(timeout=0.2)):
        crew = pool.crew(None)
        connected = f"{crew.workers} worker(s) connected over TLS" * bool(crew.workers)
        latest = "; ".join(filter(None, (connected, crew.note)))
        if latest != news:
            say(f"{latest[:1].upper()}{latest[1:]}.")
            news = latest
        for name, ailment in cluster.given_up.items():
            raise ClusterError(f"Worker {name} {ailment.value}{cure_in_profile(ailment)}.")
        if time.monotonic() > deadline:
            if cluster.ailing:
                raise ClusterError(f"The time ran out: {news}.")
            raise ClusterError(
                f"The time ran out with nothing found wrong so far: {news}. Allow more time."
            )
    [(_, outcome)] = outcomes
    if isinstance(outcome, Lost):
        raise ClusterError(
            f"Every worker that took the batch died (the last was {outcome.last_worker}). "
            "The job's log says why; the usual cause is too little `memory` in the profile."
        )
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
