"""A cluster of this machine's cores, on loopback, which admits only holders of the run's key.

The workers are plain child processes rather than Dask's nannies. They thus start while the
scheduler does, never import the user's script, leave this process's environment alone, are out of
reach of the terminal's Ctrl-C, and stop without waiting for the tasks that they hold.
"""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil
from distributed import Client, Security, SpecCluster

from mimc_dist.common.errors import ClusterError, describe_exit
from mimc_dist.execution.clusters.cluster import Cluster, own_scheduler, quiet_dask
from mimc_dist.execution.clusters.credentials import Credentials
from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.interrupts import uninterrupted
from mimc_dist.execution.local.capacity import most_workers
from mimc_dist.execution.tasks.pool import PoolStatus
from mimc_dist.execution.thread_limits import ONE_THREAD

_PROGRAM = (
    "import sys; _, scratch, *sys.path = sys.argv; "
    "from mimc_dist.execution.local.worker import main; main(scratch)"
)
#: The seconds that a run waits for all its workers, before it begins with the ones connected.
_START_SECONDS = 10.0
#: By default `_FIRST_WORKERS` start. More are added while each would have `_LEAST_WORK` seconds
#: of work, up to `_MOST_GROWTH` times the number connected.
_FIRST_WORKERS, _LEAST_WORK, _MOST_GROWTH = 2, 2.0, 4
#: The longest that a watchdog is given to end its worker.
_WATCHDOG_SECONDS = 0.5
_ADVICE = "Try fewer workers, or 0 to sample in this process."


class _WorkerProcesses:
    """The local worker processes: `count` of them, each replaced if it dies."""

    def __init__(self, count: int, scratch: str) -> None:
        self.count, self._scratch = count, scratch
        self._processes: list[subprocess.Popen[bytes]] = []
        self._connection = b""
        #: The cause of each unplanned death, and how many were not by SIGKILL or SIGTERM.
        self.deaths: list[str] = []
        self.crashes = 0

    def replenish(self) -> None:
        for process in [each for each in self._processes if each.poll() is not None]:
            self.end(process)
            self.deaths.append(describe_exit(process.returncode))
            self.crashes += process.returncode not in (-9, -15)
        while len(self._processes) < self.count:
            try:
                process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, self._scratch, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    bufsize=0,
                    env=ONE_THREAD | os.environ,
                    # Not a new session, for then the system would not wake a group that is frozen
                    # when this process dies, and its watchdog could never act.
                    process_group=0,
                )
            except OSError as error:
                raise ClusterError(f"A local worker did not start: {error}. {_ADVICE}") from error
            self._processes.append(process)
            _tell(process, self._connection)

    def connect(self, address: str, credentials: Credentials) -> None:
        self._connection = f"{json.dumps([address, *credentials])}\n".encode()
        for process in self._processes:
            _tell(process, self._connection)

    def named(self, name: str) -> "subprocess.Popen[bytes] | None":
        return next((each for each in self._processes if name == f"process {each.pid}"), None)

    def end(self, process: "subprocess.Popen[bytes]") -> None:
        """Kill a worker and its child processes. On Windows its watchdog kills the children."""
        self._processes.remove(process)
        with process, suppress(OSError):
            if sys.platform != "win32":
                os.killpg(process.pid, signal.SIGKILL)
            elif process.stdin:
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_WATCHDOG_SECONDS)
                process.kill()

    def close(self) -> None:
        for process in list(self._processes):
            self.end(process)


def _tell(process: "subprocess.Popen[bytes]", line: bytes) -> None:
    assert process.stdin
    with suppress(OSError):  # It has died, and will be replaced.
        process.stdin.write(line)


class _LocalCluster(Cluster):
    """A cluster of local processes, which grows with the work up to `most` workers."""

    def __init__(
        self, client: Client, cluster: SpecCluster, workers: _WorkerProcesses, most: int
    ) -> None:
        super().__init__(client)
        assert cluster.scheduler
        self._scheduler, self._workers = cluster.scheduler, workers
        self._most, self._has_started, self.deaths = most, False, workers.deaths

    def await_workers(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.pool_status(None).slots < self._workers.count and time.monotonic() < deadline:
            time.sleep(0.02)

    def cause_of_silence(self, name: str) -> WorkerFault | None:
        with suppress(psutil.Error):
            if process := self._workers.named(name):
                status = psutil.Process(process.pid).status()
                is_stopped = status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
                return WorkerFault.STOPPED if is_stopped else WorkerFault.BUSY
        return None

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        workers, slots = self._workers, len(self._scheduler.workers)
        with uninterrupted():
            stopped = [name for name, why in self.given_up.items() if why is WorkerFault.STOPPED]
            for process in filter(None, map(workers.named, stopped)):
                workers.end(process)
            if len(self._scheduler.tasks) > slots:  # else more workers would have no task
                worthwhile = min((seconds_left or 0.0) / _LEAST_WORK, _MOST_GROWTH * slots)
                workers.count = max(workers.count, min(math.ceil(worthwhile), self._most))
            workers.replenish()
        self._has_started |= slots > 0
        if workers.crashes > workers.count and not self._has_started:
            raise ClusterError(
                f"The local workers did not start: the last {workers.deaths[-1]}. {_ADVICE}"
            )
        note = "" if slots else "waiting for workers"
        return PoolStatus(slots, slots, self._most, note)


def _start_scheduler(dashboard_address: str | None, security: Security) -> SpecCluster:
    try:
        return own_scheduler(security, dashboard_address, host="127.0.0.1", port=0)
    except (OSError, RuntimeError) as error:
        raise ClusterError(
            f"The local cluster did not start: {error.__cause__ or error}. "
            "Check the dashboard's address, or use 0 workers to sample in this process."
        ) from error


@contextmanager
def local_cluster(workers: int | None, dashboard_address: str | None) -> Iterator[Cluster]:
    """Start single-threaded `workers`: by default, as many as the work needs and there is room for.

    The workers are still starting when this returns, so the caller can prepare meanwhile.
    """
    stack = ExitStack()
    try:
        with uninterrupted():
            stack.enter_context(quiet_dask())
            scratch = tempfile.TemporaryDirectory(prefix="mimc-", ignore_cleanup_errors=True)
            most = workers or most_workers()
            first = workers or min(most, _FIRST_WORKERS)
            processes = _WorkerProcesses(first, stack.enter_context(scratch))
            stack.enter_context(closing(processes)).replenish()
            credentials = Credentials.new()
            cluster = _start_scheduler(dashboard_address, credentials.security())
            stack.callback(cluster.close)
            processes.connect(cluster.scheduler_address, credentials)
            stack.callback(processes.close)  # before their scheduler goes
            client = stack.enter_context(closing(Client(cluster, set_as_default=False)))
        yield _LocalCluster(client, cluster, processes, most)
    finally:
        with uninterrupted():
            stack.close()
