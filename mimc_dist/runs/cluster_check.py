"""A short run on one job of a queue, to find what is wrong before a long run does."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mimc_dist.common.errors import ClusterError
from mimc_dist.estimand.protocol import Estimand
from mimc_dist.estimand.settings import Settings
from mimc_dist.execution.interrupts import on_a_thread
from mimc_dist.execution.placement import Placement
from mimc_dist.execution.queues.job_manager import cure_in_profile
from mimc_dist.monitor.formatting import counted, duration
from mimc_dist.runs.engine import announce, execute, turns
from mimc_dist.runs.resuming import tuned
from mimc_dist.runs.run import make_run
from mimc_dist.runs.session import open_session
from mimc_dist.store.snapshot import Observer, Snapshot

if TYPE_CHECKING:
    from mimc_dist.execution.clusters.cluster import Cluster

#: At this tolerance the starter problem takes several rounds of a few dozen tasks, in about 1 s.
_TOL = 1e-3


def check_queue(
    file: Path, estimand: Estimand, max_time: float | None, say: Callable[[str], None]
) -> None:
    """Make one short run on a queue job and in this process, and raise if they disagree."""
    placement = Placement(cluster=file, dashboard_address="127.0.0.1:0", progress=False, jobs=1)
    settings = Settings(_TOL, 0, antithetic=True, milstein=True, quasi_random=True)
    with open_session(placement) as session:
        cluster = session.cluster
        assert cluster
        say(f"The scheduler listens at {cluster.client.scheduler.address}.")  # type: ignore[union-attr]
        for remark in cluster.remarks:
            say(remark)
        session.terminal = _reporter(cluster, session.started + (max_time or math.inf), say)
        earlier = announce(estimand, settings, session, None)
        found = on_a_thread(lambda: tuned(estimand, settings))
        assert found
        far, near = found[1], make_run(estimand, settings, found[1].prepared)
        there = execute(session, turns(far, earlier, session, None))
        say(f"A short run ended there, {duration(there.seconds)} after the start.")
    alone = replace(session, cluster=None, terminal=None, page=None)
    here = execute(alone, turns(near, earlier, alone, None))
    theirs, ours = (run.store.signatures[run.store.spec.origin] for run in (far, near))
    if there.estimate == here.estimate:
        say("It gave the same bits as this machine. The profile works.")
    elif all(map(math.isclose, theirs, ours)):
        say("It rounds differently from this machine, as processors do. The profile works.")
    else:
        raise ClusterError(
            f"The workers' first batch has mean and variance {theirs}, but here it has {ours}. "
            "Install the same versions of all packages on both sides."
        )


def _reporter(cluster: "Cluster", deadline: float, say: Callable[[str], None]) -> Observer:
    """An observer that prints status changes, and raises on an unusable worker or at `deadline`."""
    news = ""

    def report(snapshot: Snapshot) -> None:
        nonlocal news
        if snapshot.status != "running":
            return
        connected = f"{counted(snapshot.workers, 'worker')} connected over TLS"
        latest = "; ".join(filter(None, (connected * bool(snapshot.workers), snapshot.activity)))
        if latest != news:
            say(f"{latest[:1].upper()}{latest[1:]}.")
            news = latest
        for name, fault in cluster.given_up.items():
            raise ClusterError(f"Worker {name} {fault.value}{cure_in_profile(fault)}.")
        if time.monotonic() > deadline:
            if cluster.faulty:
                raise ClusterError(f"The time ran out: {news}.")
            raise ClusterError(
                f"The time ran out with nothing found wrong so far: {news}. Allow more time."
            )

    return report
