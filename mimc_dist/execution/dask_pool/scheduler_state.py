"""The scheduler's state, and pings of its workers, asked for only when a batch is overdue.

The functions sent to the scheduler are nested to pickle by value, so it needs nothing installed.
"""

import asyncio
from collections.abc import Collection
from typing import Any, NamedTuple

from distributed import Client

from mimc_dist.execution.clusters.dask_internals import changed
from mimc_dist.execution.clusters.worker_faults import WorkerFault

#: Seconds in which a node that is alive accepts a connection, and its nanny answers.
_ANSWER_SECONDS = 8.0


class WorkerState(NamedTuple):
    """One worker, as the scheduler sees it."""

    name: str
    #: The worker's threads minus its tasks, and the seconds since its last heartbeat.
    free: int
    silence: float


class SchedulerState(NamedTuple):
    """The scheduler's record of its workers, and of one run's tasks."""

    workers: dict[str, WorkerState]
    #: By task key: the worker that is processing the task or holds its result.
    holders: dict[str, str]
    #: By task key: the seconds that a task has run, if a heartbeat has reported it running.
    running: dict[str, float]
    #: The tasks whose allowed workers have all gone, and the tasks still waiting for the sampler.
    stranded: list[str]
    starved: list[str]
    #: The scheduler's `worker-ttl`: the seconds of silence after which it ends a worker, or None.
    time_to_live: float | None


async def _ask(client: Client, question: Any, *arguments: object) -> Any:
    try:
        return await client.run_on_scheduler(question, *arguments)
    except OSError:
        raise
    except Exception as error:
        raise changed("distributed", f"the scheduler's state ({error!r})") from error


async def scheduler_state(client: Client, keys: Collection[str]) -> SchedulerState:
    def look(keys: list[str], dask_scheduler: Any) -> tuple[Any, ...]:
        from distributed.metrics import time

        def is_starved(task: Any) -> bool:
            return any(task.processing_on not in (d.who_has or ()) for d in task.dependencies)

        tasks = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
        starved = {task for task in tasks if task.state != "memory" and is_starved(task)}
        workers = {}
        for address, worker in dask_scheduler.workers.items():
            free = worker.nthreads - len(worker.processing - starved)
            is_running = worker in dask_scheduler.running
            workers[address] = str(worker.name), free * is_running, time() - worker.last_seen
        places = {t.key: t.processing_on or next(iter(t.who_has or ()), None) for t in tasks}
        holders = {key: worker.address for key, worker in places.items() if worker}
        busy = [(t, w) for t in tasks if (w := t.processing_on) and t in w.executing]
        running = {task.key: w.executing[task] + time() - w.last_seen for task, w in busy}
        stranded = [t.key for t in tasks if t.state == "no-worker" and t.worker_restrictions]
        time_to_live = dask_scheduler.worker_ttl
        return workers, holders, running, stranded, [t.key for t in starved], time_to_live

    workers, *rest = await _ask(client, look, list(keys))
    return SchedulerState({address: WorkerState(*seen) for address, seen in workers.items()}, *rest)


async def examine(client: Client, silent: Collection[str]) -> dict[str, WorkerFault]:
    """Diagnose why each `silent` worker sends no heartbeats, by pinging its node and its nanny.

    A node accepts connections whatever its worker does, and a nanny is a process of its own. So
    both still answer while a sampler holds the interpreter lock.
    """

    async def ping(addresses: list[str], patience: float, dask_scheduler: Any) -> list[Any]:
        import asyncio
        from urllib.parse import urlsplit

        async def accepts(address: str | None) -> bool | None:
            if (place := urlsplit(address or "")).scheme not in ("tcp", "tls"):
                return None
            try:
                opening = asyncio.open_connection(place.hostname, place.port)
                (await asyncio.wait_for(opening, patience))[1].close()
            except OSError:
                return False
            return True

        nannies = [getattr(dask_scheduler.workers.get(each), "nanny", None) for each in addresses]
        return await asyncio.gather(*map(accepts, [*addresses, *nannies]))

    def is_stopped(dask_worker: Any) -> bool:  # On a nanny, this is the nanny.
        import psutil

        stopped = psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP
        return psutil.Process(dask_worker.pid).status() in stopped

    async def cause(
        worker: str, node_accepts: bool | None, nanny_accepts: bool | None
    ) -> WorkerFault:
        if not nanny_accepts:
            return WorkerFault.HUNG if node_accepts is False else WorkerFault.SILENT
        asking = client.run(is_stopped, workers=[worker], nanny=True, on_error="ignore")
        try:
            replies = await asyncio.wait_for(asking, _ANSWER_SECONDS)
        except TimeoutError:
            return WorkerFault.HUNG
        except Exception:  # It has just left.
            return WorkerFault.SILENT
        by_reply = {True: WorkerFault.STOPPED, False: WorkerFault.BUSY}
        return by_reply.get(replies.get(worker), WorkerFault.SILENT)

    answers = await _ask(client, ping, list(silent), _ANSWER_SECONDS)
    causes = await asyncio.gather(*map(cause, silent, answers, answers[len(silent) :]))
    return dict(zip(silent, causes, strict=True))
